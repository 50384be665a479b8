"""Two ways to run the method apart from the objective: on NumPy, and compiled.

Each takes a carry in either form, a tree of NumPy arrays or a `Packed`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _pytree
from zoquasar._arrays import on_numpy
from zoquasar._packed import Packed, pack, unpack
from zoquasar._programs import Options, bind, with_data_on_device
from zoquasar._pytree import Tree
from zoquasar._tracing import Traced
from zoquasar.drivers.engine._step import (
    Carry,
    Counters,
    RequestShapes,
    Step,
    StepInputs,
)
from zoquasar.drivers.task._task import Untraced

_FEW_ENTRIES = 2048  # of points, which cost less to build than a call does
# XLA's older emitters compile a method of hundreds of tiny kernels in half the time.
_FOR_MANY_KERNELS = (("xla_cpu_use_fusion_emitters", False),)

Points = list[np.ndarray]  # the leaves of a stack of points


class Told(NamedTuple):
    carry: Carry | Packed
    counters: Counters
    winner: int  # the index of a new best point, or -1
    points: Points | None  # all those of the next request, if they came too


def options_for(inputs: StepInputs) -> Options:
    return _FOR_MANY_KERNELS if inputs.task.method_type.on_vectors else ()


def as_vector(counters: Counters, last: Any = -1) -> jax.Array:
    """With one more number. One vector leaves a program faster than scalars do."""
    return jnp.array([*counters, last], jnp.int32)


def from_vector(vector: Any) -> tuple[Counters, int]:
    *counters, last = np.asarray(vector).tolist()
    return Counters(*counters), last


def on_host(carry: Carry | Packed) -> Carry:
    return unpack(jax.device_get(carry)) if isinstance(carry, Packed) else carry


def packed(carry: Carry | Packed, join: bool = False) -> Packed:
    return carry if isinstance(carry, Packed) else pack(carry, join)


class NumPyStepper:
    """Starts at once, and takes some hundreds of microseconds for a request."""

    def __init__(self, inputs: StepInputs) -> None:
        structure: Any
        leaves, structure = jax.tree.flatten(inputs, lambda x: isinstance(x, Traced))
        leaves = [np.asarray(x) if isinstance(x, jax.Array) else x for x in leaves]
        inputs = structure.unflatten(leaves)
        # Building every kind of request just for its size would slow a repeated fit.
        known = _shapes_for(structure, tuple(map(_form, leaves)))
        with on_numpy():
            self.step = Step(inputs._replace(shapes=known[0]) if known else inputs)
            self.start = self.step.begin(), self.step.shapes
        known[:] = [self.step.shapes]
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(self.start[0].state)
        self._types = [leaf.dtype.type for leaf in leaves]
        self._typed: list[Any] = [None] * len(leaves)  # those of the latest state
        self._asked: tuple[Any, ...] = (None,)

    def counters(self, carry: Carry | Packed) -> Counters:
        with on_numpy():
            return Counters(*map(int, self.step.counters(on_host(carry))))

    def points(
        self, carry: Carry | Packed, phase: int, first: int, rows: int
    ) -> Points:
        with on_numpy():
            return self._points(carry, phase, first, rows)

    def tell(self, carry: Carry | Packed, phase: int, outputs: np.ndarray) -> Told:
        step, points = self.step, None
        with on_numpy():
            before, request = self._ask(carry, phase)
            (state, ledger), winner = step.tell(before, request, step.read(outputs))
            carry = step.logged(before, Carry(self.typed(state), ledger))
            counters = Counters(*map(int, step.counters(carry)))
            count = step.shapes.counts[counters.phase]
            if not counters.status and count <= step.shapes.chunk_size:
                points = self._points(carry, counters.phase, 0, count)
        return Told(carry, counters, int(winner), points)

    def last_x(self, carry: Carry | Packed) -> Tree:
        with on_numpy():
            return self.step.space.to_user(on_host(carry).state.progress.x)

    def typed(self, state: Any) -> Any:
        """In the types of the first state, since NumPy widens where JAX does not."""
        leaves = zip(jax.tree.leaves(state), self._typed, self._types, strict=True)
        self._typed = [
            x if x is before or type(x) is kind else _as_type(x, kind)
            for x, before, kind in leaves
        ]
        return self._structure.unflatten(self._typed)

    def _points(self, carry: Any, phase: int, first: int, rows: int) -> Points:
        return jax.tree.leaves(
            self.step.points(self._ask(carry, phase)[1], first, rows)
        )

    def _ask(self, carry: Carry | Packed, phase: int) -> tuple[Any, ...]:
        if self._asked[0] is not carry:
            tree = on_host(carry)
            self._asked = carry, tree, self.step.ask(tree, phase)
        return self._asked[1:]


def _form(leaf: Any) -> Any:
    """All of a leaf that a trace would see."""
    if hasattr(type(leaf), "__array__"):
        return leaf.shape, getattr(leaf, "dtype", None)
    return type(leaf) if isinstance(leaf, float | Traced | Untraced) else leaf


@functools.lru_cache(64)
def _shapes_for(structure: Any, forms: tuple[Any, ...]) -> list[RequestShapes]:
    """Empty until the first solve of this form fills it in."""
    return []


def _as_type(leaf: Any, kind: type) -> Any:
    array: Any = np.asarray(leaf, kind)
    array.setflags(write=False)  # so that a careless `+=` raises
    return array if array.ndim else array[()]


class CompiledStepper:
    """Compiles for seconds, once for each shape of problem, whatever the objective."""

    def __init__(self, inputs: StepInputs, join: bool = False) -> None:
        self._inputs, self._join = with_data_on_device(inputs), join
        self._programs: dict[Any, Callable[..., Any]] = {}

    @property
    def start(self) -> tuple[Packed, RequestShapes]:
        """Made afresh, since it may be too large to keep."""
        carry, shapes = bind(_begin, (self._inputs._replace(shapes=None),))()
        self._inputs = self._inputs._replace(shapes=shapes)
        return carry, shapes

    def counters(self, carry: Carry | Packed) -> Counters:
        return from_vector(self._run(carry, (_counters,)))[0]

    def points(
        self, carry: Carry | Packed, phase: int, first: int, rows: int
    ) -> Points:
        points = self._run(carry, (_points, phase, rows), np.int32(first))
        return [np.asarray(leaf) for leaf in jax.tree.leaves(points)]

    def tell(self, carry: Carry | Packed, phase: int, outputs: np.ndarray) -> Told:
        carry, vector, points = self._run(carry, (_tell, phase), outputs)
        return Told(carry, *from_vector(vector), points and [*map(np.asarray, points)])

    def last_x(self, carry: Carry | Packed) -> Tree:
        return self._run(carry, (_last_x,))

    def _run(self, carry: Carry | Packed, key: tuple[Any, ...], *args: Any) -> Any:
        if key not in self._programs:
            fixed = self._inputs, *key[1:]
            self._programs[key] = bind(key[0], fixed, options_for(self._inputs))
        return self._programs[key](packed(carry, self._join), *args)


def _begin(fixed: tuple[StepInputs]) -> tuple[Packed, RequestShapes]:
    step = Step(*fixed)
    return pack(step.begin()), step.shapes


def _counters(fixed: tuple[StepInputs], carry: Packed) -> jax.Array:
    return as_vector(Step(*fixed).counters(unpack(carry)))


def _points(fixed: tuple[StepInputs, int, int], carry: Packed, first: Any) -> Tree:
    inputs, phase, rows = fixed
    step = Step(inputs)
    return step.points(step.ask(unpack(carry), phase), first, rows)


def _tell(fixed: tuple[StepInputs, int], given: Packed, outputs: jax.Array) -> Any:
    inputs, phase = fixed
    step, before = Step(inputs), unpack(given)
    carry, winner = step.tell(before, step.ask(before, phase), step.read(outputs))
    carry = step.logged(before, carry)
    vector = as_vector(step.counters(carry), winner)
    return pack(carry, bool(given.joined)), vector, _next_points(step, carry)


def _next_points(step: Step, carry: Carry) -> list[jax.Array] | None:
    counts = step.shapes.counts
    rows = max(counts)
    few = min(step.shapes.chunk_size, _FEW_ENTRIES // _pytree.size(step.space.start))
    if rows > few or len(counts) > 2:  # each phase's program would hold every phase
        return None
    stacks = [step.points(step.ask(carry, i), 0, rows) for i in range(len(counts))]
    first = carry.state.progress.phase == 0
    return jax.tree.leaves(_pytree.select(first, stacks[0], stacks[-1]))


def _last_x(fixed: tuple[StepInputs], carry: Packed) -> Tree:
    return Step(*fixed).space.to_user(unpack(carry).state.progress.x)
