"""Evaluating any callable in this thread: point by point, or a batch in one call."""

from collections.abc import Callable

import jax
import numpy as np

from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.evaluators._remote import Catch, describe_exception
from zoquasar.drivers.task._objective import keywords, read_on_host
from zoquasar.oracle import describe, split_aux


def in_turn(
    catch: Catch, run: Run, indices: list[int], carry_on: Callable[[], bool]
) -> None:
    function, args, form = run.prepared.objective
    extra = keywords(run.key())
    for index in indices:
        point = run.point(index)
        try:
            returned = function(point, *args, **extra)
        except catch as error:
            run.record_failure(index, "raised", describe_exception(error))
        else:
            run.record(index, read_on_host(form, run.prepared.gaps, returned))
        if not carry_on():
            return


def together(
    catch: Catch, run: Run, indices: list[int], carry_on: Callable[[], bool]
) -> None:
    function, args, form = run.prepared.objective
    points, extra = run.points(indices), keywords(run.key())
    try:
        returned = function(points, *args, **extra)
    except catch as error:
        for index in indices:
            run.record_failure(index, "raised", describe_exception(error))
        carry_on()
        return
    output, aux = split_aux(returned, form.has_aux)
    if isinstance(output, list):
        output = np.asarray(output)
    for leaf in [*(jax.tree.leaves(output) or [output]), *jax.tree.leaves(aux)]:
        if np.shape(leaf)[:1] != (len(indices),):
            raise ValueError(
                f"With `vectorized=True` the objective must return arrays with one row "
                f"for each of the {len(indices)} points, but it returned "
                f"{describe(leaf)}."
            )
    stacked = jax.tree.map(np.asanyarray, (output, aux) if form.has_aux else output)
    for row, index in enumerate(indices):
        returned = jax.tree.map(lambda leaf, row=row: leaf[row], stacked)
        run.record(index, read_on_host(form, run.prepared.gaps, returned))
    carry_on()
