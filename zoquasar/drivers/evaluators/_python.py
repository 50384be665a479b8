"""Evaluating any callable in this thread: point by point, or a batch in one call."""

import operator
from typing import Any

import jax
import numpy as np

from zoquasar._pytree import detached
from zoquasar.drivers.evaluators._batch import Batch, deliver, key_keywords
from zoquasar.drivers.evaluators._remote import Catch, describe_exception
from zoquasar.drivers.task._prepare import PreparedCall
from zoquasar.oracle import describe, split_aux


def in_turn(prepared: PreparedCall, catch: Catch, batch: Batch) -> None:
    function, args, _ = prepared.objective
    keywords = key_keywords(prepared, batch.step)
    for index in batch.indices:
        point = batch.point(index)
        try:
            outcome = "returned", function(point, *args, **keywords)
        except catch as error:
            outcome = "raised", describe_exception(error)
        deliver(prepared, catch, batch, index, outcome)
        if not batch.carry_on():
            return


def together(prepared: PreparedCall, catch: Catch, batch: Batch) -> None:
    (function, args, form), indices = prepared.objective, batch.indices
    points, keywords = batch.points(indices), key_keywords(prepared, batch.step)
    try:
        returned = function(points, *args, **keywords)
    except catch as error:
        outcomes = [("raised", describe_exception(error))] * len(indices)
    else:
        rows = _rows(returned, form.has_aux, len(indices))
        outcomes = [("returned", row) for row in rows]
    for index, outcome in zip(indices, outcomes, strict=True):
        deliver(prepared, catch, batch, index, outcome)
    batch.carry_on()


def _rows(returned: Any, has_aux: bool, count: int) -> list[Any]:
    returned = jax.tree.map(detached, returned)
    output, aux = split_aux(returned, has_aux)
    if isinstance(output, list):
        output = np.asarray(output)
    for leaf in [*(jax.tree.leaves(output) or [output]), *jax.tree.leaves(aux)]:
        if np.shape(leaf)[:1] != (count,):
            raise ValueError(
                f"With `vectorized=True` the objective must return arrays with one row "
                f"for each of the {count} points, but it returned "
                f"{describe(leaf)}."
            )
    stacked = jax.tree.map(np.asanyarray, (output, aux) if has_aux else output)
    return [jax.tree.map(operator.itemgetter(row), stacked) for row in range(count)]
