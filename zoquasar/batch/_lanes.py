"""The loop over a piece of problems, in which a lane that finishes takes the next."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoquasar._arrays import on_numpy, xp
from zoquasar._pytree import Tree
from zoquasar._status import RUNNING
from zoquasar.batch._functions import on_lanes
from zoquasar.batch._iteration import Lanes, advance, begin, choose
from zoquasar.batch._linalg import once
from zoquasar.batch._setup import Box, Own, Setup, move_axis


class Solved(NamedTuple):
    """A row for each problem: its value, status and evaluations, and then its x."""

    table: Any
    aux: Tree


def _solved(setup: Setup, box: Box, lanes: Lanes, status: Array) -> Solved:
    x, level = box.to_user(lanes.x), lanes.model.level
    value = xp.where(xp.isfinite(level), level ** (1 + setup.has_residuals), np.inf)
    head = [
        a.astype(x.dtype)
        for a in (value, status, lanes.num_iterations * setup.num_points)
    ]
    return move_axis(Solved(xp.concatenate([xp.stack(head), x]), lanes.aux), -1, 0)


def _refilled(setup: Setup, own: Own, lanes: Lanes, is_done: Array) -> Lanes:
    fresh = begin(setup, Box(setup, own), len(is_done))
    chosen = choose(is_done, fresh, lanes._replace(aux=None, missing=None))
    return chosen._replace(aux=lanes.aux, missing=lanes.missing)


def solve_compiled(bound: tuple[Setup, int, int], piece: Own, count: Any) -> Solved:
    """Solve the first `count` problems of a piece, in one `while_loop`."""
    setup, num_lanes, capacity = bound

    def turn(carry: Any) -> Any:
        rows, next_row, own, lanes, solved = carry
        box = Box(setup, own)
        evaluate = functools.partial(on_lanes, setup.function, own.args)
        lanes, status = advance(setup, box, lanes, evaluate)
        is_done = status != RUNNING
        places = jnp.where(is_done & (rows < count), rows, capacity)
        solved = jax.tree.map(
            lambda whole, new: whole.at[places].set(new, mode="drop"),
            solved,
            _solved(setup, box, lanes, status),
        )
        ranks = jnp.cumsum(is_done, dtype=np.int32)
        rows = once(jnp.where(is_done, next_row + ranks - 1, rows))
        # An idle lane repeats the last problem, since the padding may not be valid.
        own = piece.take(jnp.minimum(rows, count - 1))
        lanes = _refilled(setup, own, lanes, is_done)
        return rows, next_row + ranks[-1], own, lanes, solved

    rows = jnp.arange(num_lanes, dtype=np.int32)
    own = piece.take(jnp.minimum(rows, count - 1))
    outputs, aux = setup.function.graph.outputs
    lanes = begin(setup, Box(setup, own), num_lanes)._replace(
        aux=jax.tree.map(lambda a: jnp.zeros((*a.shape, num_lanes), a.dtype), aux),
        missing=jnp.zeros((outputs.size, num_lanes), bool) if setup.omits_nan else None,
    )
    solved = Solved(
        jnp.zeros((capacity, 3 + len(own.start)), own.start.dtype),
        jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), aux),
    )
    first = rows, np.int32(num_lanes), own, lanes, solved
    return jax.lax.while_loop(lambda c: jnp.any(c[0] < count), turn, first)[-1]


def solve_on_numpy(
    setup: Setup, num_lanes: int, piece: Own, rows: Any, store: Callable[..., None]
) -> None:
    """Solve those rows, and call `store(rows, solved)` as they finish.

    Here a lane with nothing left to do is dropped, so that no evaluation is wasted.
    """
    rows, waiting = rows[:num_lanes].copy(), rows[num_lanes:]
    limits = piece._replace(args=[])
    with on_numpy():
        lanes = begin(setup, Box(setup, limits.take(rows)), len(rows))
        while len(rows):
            box, args = Box(setup, limits.take(rows)), [a[rows] for a in piece.args]
            evaluate = functools.partial(setup.function.on_lanes, args)
            lanes, status = advance(setup, box, lanes, evaluate)
            if not len(done := np.flatnonzero(status != RUNNING)):
                continue
            solved = _solved(setup, box, lanes, status)
            store(rows[done], jax.tree.map(operator.itemgetter(done), solved))
            taken, dropped = done[: len(waiting)], done[len(waiting) :]
            rows[taken], waiting = waiting[: len(taken)], waiting[len(taken) :]
            lanes = _refilled(setup, limits.take(rows), lanes, status != RUNNING)
            if len(dropped):
                kept = np.delete(np.arange(len(rows)), dropped)
                keep = operator.methodcaller("take", kept, -1)
                rows, lanes = jax.tree.map(keep, (rows, lanes))
