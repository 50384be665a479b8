"""The full solver, for the problems on which the lanes give no verdict."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks
from zoquasar._programs import bind
from zoquasar._status import Status
from zoquasar.batch._iteration import PARKED
from zoquasar.batch._lanes import Solved
from zoquasar.batch._setup import Own, Setup
from zoquasar.drivers import least_squares, minimize

# Compiling the full solver takes as long as about this many small solves on NumPy.
_WORTH_COMPILING = 1000


def finisher(setup: Setup, jit: bool, count: int) -> Callable[[Own, Solved], Solved]:
    """A function that finishes one problem, out of `count`."""
    if jit and count >= _WORTH_COMPILING:
        return bind(_finish, (setup, jit))
    return functools.partial(_finish, (setup, jit))


def finish_traced(setup: Setup, piece: Own, solved: Solved) -> Solved:
    """Under a trace nobody knows how many are parked, so the solver is always there."""
    is_parked = solved.table[:, 1] == PARKED
    (rows,) = jnp.nonzero(is_parked, size=len(is_parked))

    def finish(i: Any, solved: Solved) -> Solved:
        row = jax.tree.map(
            lambda a: a[jnp.minimum(rows[i], len(a) - 1)], (piece, solved)
        )
        found = _finish((setup, True), *row)
        return jax.tree.map(
            lambda whole, new: whole.at[rows[i]].set(new), solved, found
        )

    return jax.lax.fori_loop(0, is_parked.sum(), finish, solved)


def _finish(bound: tuple[Setup, bool], own: Own, parked: Solved) -> Solved:
    """Solve a problem from its start, so that its verdict is the one it has alone."""
    setup, jit = bound
    on: Any = jnp if _checks.is_traced(own) else np
    value, spent, limit = parked.table[0], parked.table[2], setup.max_evals
    scale, guess = setup.scale, abs(own.start) + (own.start == 0)
    keywords = {
        "bounds": None if own.lower is None else (own.lower, own.upper),
        "mask": np.array(setup.is_free),
        "log_scale": np.array(setup.is_log),
        "scale": None if scale is None else on.where(scale > 0, scale, guess),
        "max_evals": None if limit is None else limit - spent.astype(np.int32),
        "tol": setup.tol,
        "has_aux": True,
        "progress": False,
        "jit": jit,
    }
    if setup.has_residuals:
        keywords["nan_policy"] = "omit" if setup.omits_nan else "fail"
    solve: Any = least_squares if setup.has_residuals else minimize
    result = solve(setup.function, own.start, (own.args,), **keywords)

    # If the budget has run out, the lanes may have been to a lower point.
    keeps = (result.status == int(Status.MAX_EVALS)) & (value < result.value)
    head = on.where(keeps, value, result.value), result.status, spent + result.num_evals
    head = on.stack([on.asarray(entry, parked.table.dtype) for entry in head])
    x, aux = jax.tree.map(
        lambda old, new: on.where(keeps, old, new),
        (parked.table[3:], result.aux if parked.aux is None else parked.aux),
        (result.x, result.aux),
    )
    return Solved(on.concatenate([head, x]), aux)
