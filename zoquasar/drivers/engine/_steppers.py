"""Two ways to run the method apart from the objective: on NumPy, and compiled.

Each takes a carry in either form, a tree of NumPy arrays or a `Packed`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._arrays import on_numpy
from zoquasar._packed import Packed, pack, unpack
from zoquasar._programs import bind, with_data_on_device
from zoquasar._pytree import Tree
from zoquasar._tracing import Traced
from zoquasar.drivers.engine._step import Carry, Job, Outline, Outlook, Solve

_FEW_ENTRIES = 2048

Points = list[np.ndarray]  # the leaves of a stack of points


class Told(NamedTuple):
    carry: Carry | Packed
    outlook: Outlook
    points: Points | None = None  # all those of the next request, if they came too


def read_outlook(vector: Any) -> Outlook:
    return Outlook(*np.asarray(vector).tolist())


def on_host(carry: Carry | Packed) -> Carry:
    return unpack(jax.device_get(carry)) if isinstance(carry, Packed) else carry


def packed(carry: Carry | Packed, join: bool = False) -> Packed:
    return carry if isinstance(carry, Packed) else pack(carry, join)


class OnNumPy:
    """Starts at once, and takes some hundreds of microseconds for a request."""

    def __init__(self, job: Job) -> None:
        job = jax.tree.map(
            lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf,
            job,
            is_leaf=lambda node: isinstance(node, Traced),
        )
        with on_numpy():
            self.solve = Solve(job)
        self._asked: tuple[Any, ...] = (None,)

    @functools.cached_property
    def start(self) -> tuple[Carry, Outline]:
        with on_numpy():
            return self.solve.begin(), self.solve.outline

    @functools.cached_property
    def _types(self) -> list[Any]:
        return [leaf.dtype for leaf in jax.tree.leaves(self.start[0])]

    def outlook(self, carry: Carry | Packed) -> Outlook:
        with on_numpy():
            return read_outlook(self.solve.outlook(on_host(carry)))

    def points(
        self, carry: Carry | Packed, phase: int, first: int, rows: int
    ) -> Points:
        with on_numpy():
            request = self._ask(carry, phase)[1]
            return jax.tree.leaves(self.solve.points(request, first, rows))

    def tell(self, carry: Carry | Packed, phase: int, outputs: np.ndarray) -> Told:
        with on_numpy():
            tree, request = self._ask(carry, phase)
            told, winner = self.solve.tell(tree, request, outputs)
            # NumPy widens types where JAX does not.
            leaves, structure = jax.tree.flatten(told)
            told = jax.tree.unflatten(structure, map(_as_type, leaves, self._types))
            return Told(told, read_outlook(self.solve.outlook(told, winner)))

    def last_x(self, carry: Carry | Packed) -> Tree:
        with on_numpy():
            return self.solve.space.to_user(on_host(carry).state.progress.x)

    def _ask(self, carry: Carry | Packed, phase: int) -> tuple[Any, ...]:
        if self._asked[0] is not carry:
            tree = on_host(carry)
            self._asked = carry, tree, self.solve.ask(tree, phase)
        return self._asked[1:]


def _as_type(leaf: Any, dtype: np.dtype) -> Any:
    if type(leaf) is dtype.type:
        return leaf
    array = np.asarray(leaf, dtype)
    array.flags.writeable = False  # so that a careless `+=` raises
    return array[()]


class Compiled:
    """Compiles for seconds, once for each shape of problem, whatever the objective."""

    def __init__(self, job: Job, join: bool = False) -> None:
        self._job, self._join = with_data_on_device(job), join
        self._programs: dict[Any, Callable[..., Any]] = {}

    @functools.cached_property
    def start(self) -> tuple[Packed, Outline]:
        carry, outline = bind(_begin, (self._job,))()
        self._job = self._job._replace(outline=outline)
        return carry, outline

    def outlook(self, carry: Carry | Packed) -> Outlook:
        return read_outlook(self._run(carry, (_outlook,)))

    def points(
        self, carry: Carry | Packed, phase: int, first: int, rows: int
    ) -> Points:
        points = self._run(carry, (_points, phase, rows), np.int32(first))
        return [np.asarray(leaf) for leaf in jax.tree.leaves(points)]

    def tell(self, carry: Carry | Packed, phase: int, outputs: np.ndarray) -> Told:
        carry, vector, points = self._run(carry, (_tell, phase), outputs)
        return Told(carry, read_outlook(vector), points and [*map(np.asarray, points)])

    def last_x(self, carry: Carry | Packed) -> Tree:
        return self._run(carry, (_last_x,))

    def _run(self, carry: Carry | Packed, key: tuple[Any, ...], *args: Any) -> Any:
        if key not in self._programs:
            self._programs[key] = bind(key[0], (self._job, *key[1:]))
        return self._programs[key](packed(carry, self._join), *args)


def _begin(fixed: tuple[Job]) -> tuple[Packed, Outline]:
    solve = Solve(*fixed)
    return pack(solve.begin()), solve.outline


def _outlook(fixed: tuple[Job], carry: Packed) -> jax.Array:
    return Solve(*fixed).outlook(unpack(carry))


def _points(fixed: tuple[Job, int, int], carry: Packed, first: jax.Array) -> Tree:
    job, phase, rows = fixed
    solve = Solve(job)
    return solve.points(solve.ask(unpack(carry), phase), first, rows)


def _tell(fixed: tuple[Job, int], before: Packed, outputs: jax.Array) -> Any:
    job, phase = fixed
    solve, carry = Solve(job), unpack(before)
    carry, winner = solve.tell(carry, solve.ask(carry, phase), outputs)
    outlook = solve.outlook(carry, winner)
    return pack(carry, bool(before.joined)), outlook, _next_points(solve, carry)


def _next_points(solve: Solve, carry: Carry) -> list[jax.Array] | None:
    """A call costs more than a few points do, so these come with the last one."""
    counts = solve.outline.counts
    rows = max(counts)
    few = min(solve.outline.chunk_size, _FEW_ENTRIES // _pytree.size(solve.space.start))
    if rows > few or len(counts) > 2:  # each phase's program would hold every phase
        return None
    stacks = [solve.points(solve.ask(carry, i), 0, rows) for i in range(len(counts))]
    first = carry.state.progress.phase == 0
    return jax.tree.leaves(_pytree.select(first, stacks[0], stacks[-1]))


def _last_x(fixed: tuple[Job], carry: Packed) -> Tree:
    return Solve(*fixed).space.to_user(unpack(carry).state.progress.x)
