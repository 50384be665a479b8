"""Evaluating any callable in this thread: point by point, or a batch in one call."""

from collections.abc import Callable

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.task._objective import keywords, read_on_host
from zoquasar.oracle import describe, split_aux


def in_turn(run: Run, indices: list[int], carry_on: Callable[[], bool]) -> None:
    function, args, form = run.prepared.objective
    extra = keywords(run.key())
    for index in indices:
        returned = function(run.point(index), *args, **extra)
        run.record(index, read_on_host(form, returned))
        if not carry_on():
            return


def together(run: Run, indices: list[int], carry_on: Callable[[], bool]) -> None:
    function, args, form = run.prepared.objective
    returned = function(run.points(indices), *args, **keywords(run.key()))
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
    output = jax.tree.map(_pytree.unmasked, output)
    stacked = jax.tree.map(np.asarray, (output, aux) if form.has_aux else output)
    for row, index in enumerate(indices):
        returned = jax.tree.map(lambda leaf, row=row: leaf[row], stacked)
        run.record(index, read_on_host(form, returned))
    carry_on()
