"""Which engine takes which step of a solve: NumPy, the compiled method, or a fusion.

Engines round differently, so the choice reads shapes, operation counts and the step's
number: never the clock or a cache. The same call then gives the same bits, whether it
is the first or the tenth, unbroken or resumed. Only a global search reads its budget.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from zoquasar import _programs, _pytree
from zoquasar._packed import Packed, pack
from zoquasar._tracing import Traced
from zoquasar.drivers.engine import _fused
from zoquasar.drivers.engine._step import SMALL_SIZE, Carry, Counters, StepInputs
from zoquasar.drivers.engine._steppers import (
    CompiledStepper,
    NumPyStepper,
    options_for,
    packed,
)
from zoquasar.drivers.evaluators._cost import DEAR_BATCH, work_of
from zoquasar.drivers.report._stopping import MAX_COUNT
from zoquasar.drivers.task._task import Untraced
from zoquasar.oracle import on_cpu

# An array that leaves a program costs as much as copying thousands of numbers.
_MAX_JOINED_SIZE = 2**13
_DRAWING = 50  # the work of a batch, for each entry, up to which fusing still pays
_ENTRIES_IN_A_STEP = 10_000  # a step on NumPy takes twice as long with so many
_FEW_LEAVES = 20  # of the parameters: so many more make compiling that much longer
_LONG_SEARCH = 10_000  # evaluations
_RECORDED_AT_ONCE = 2**18  # numbers, in a stretch


class Engines:
    """A solve begins on NumPy. If it goes on, its method is compiled.

    That is together with a cheap JAX objective, and otherwise apart, so that a batch
    can use every core. Off the CPU, a JAX objective is fused from the first step.
    """

    def __init__(self, inputs: StepInputs, objective: Traced | None) -> None:
        task, self.inputs, self._objective = inputs.task, inputs, objective
        self.num_residuals, self._mesh = inputs.num_residuals, task.settings.get("mesh")
        self.layout = inputs.layout
        self.constraint_sizes = () if inputs.layout is None else inputs.layout.sizes
        placed = self._mesh is not None or any(
            isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(task.start)
        )
        placed |= objective is not None and not on_cpu()
        uncompilable = objective is None and (
            not _programs.can_compile_on_cpu()
            or any(isinstance(leaf, Untraced) for leaf in jax.tree.leaves(task))
        )
        size = _pytree.size(task.start)
        uses_numpy = uncompilable or not (placed or size > SMALL_SIZE)
        self._first: Any = self.on_numpy if uses_numpy else CompiledStepper(inputs)
        start: Any
        start, self.shapes = self._first.start
        self._start: Any = start
        self.inputs = inputs._replace(shapes=self.shapes)

        largest = max(self.shapes.counts)
        insists = objective is not None and (placed or self.shapes.fuses)
        work = 0 if objective is None or insists else largest * work_of(objective.graph)
        is_cheap = work < DEAR_BATCH + _DRAWING * size * largest
        self.fuses = objective is not None and is_cheap
        state = start.state if uses_numpy else ()
        self._state_size = sum([leaf.size for leaf in jax.tree.leaves(state)])
        self._numpy_steps: float = math.inf  # beside dear work, compiling never pays
        if not uses_numpy or insists or (self.fuses and self._is_long_search()):
            self._numpy_steps = 0
        elif not uncompilable and work < 10 * DEAR_BATCH:
            # Compiled apart from the objective, the method gains far less.
            steps = task.method_type.numpy_steps * (1 if self.fuses else 4)
            steps *= 1 + len(jax.tree.leaves(task.start)) // _FEW_LEAVES
            entries = size * largest + self._state_size
            self._numpy_steps = math.ceil(steps / (1 + entries / _ENTRIES_IN_A_STEP))

    def first_carry(self) -> Carry | Packed:
        """It may be large, so it is not kept once it has been handed out."""
        carry, self._start = self._start or self._first.start[0], None
        if self._mesh is None or _pytree.explicit_mesh(carry):
            return carry
        # Put it where the loop leaves it, or the second stretch compiles again.
        mesh = Mesh(self._mesh.devices, self._mesh.axis_names)
        everywhere = NamedSharding(mesh, PartitionSpec())
        return jax.tree.map(
            lambda leaf: leaf if leaf.committed else jax.device_put(leaf, everywhere),
            packed(carry),
        )

    def placed(self, carry: Carry) -> Carry | Packed:
        """A carry from the host, on the devices of a fresh one."""
        if isinstance(self._first, NumPyStepper):
            return carry
        return jax.tree.map(
            lambda new, old: jax.device_put(
                new, old.sharding if old.committed else None
            ),
            pack(carry),
            self.first_carry(),
        )

    def stepper(self, step: int) -> NumPyStepper | CompiledStepper:
        """What runs the method at this step, where the fused loop does not."""
        if step < self._numpy_steps or self.fuses:
            return self._first
        return self._compiled if isinstance(self._first, NumPyStepper) else self._first

    def is_fused(self, counters: Counters) -> bool:
        due = self.fuses and counters.step >= self._numpy_steps
        return due and counters.phase not in self.shapes.rare_phases

    @functools.cached_property
    def on_numpy(self) -> NumPyStepper:
        return NumPyStepper(self.inputs)

    @functools.cached_property
    def _compiled(self) -> CompiledStepper:
        return CompiledStepper(self.inputs, join=self._state_size < _MAX_JOINED_SIZE)

    @property
    def recorded_at_once(self) -> int:
        """The evaluations after which a stretch with a record must pause."""
        return max(_RECORDED_AT_ONCE // self.inputs.record_width, 1)

    @functools.cached_property
    def stretch(self) -> Callable[..., Any]:
        return self._stretch(0)

    @functools.cached_property
    def recorded_stretch(self) -> Callable[..., Any]:
        return self._stretch(self.recorded_at_once)

    def _stretch(self, record_length: int) -> Callable[..., Any]:
        assert self._objective is not None
        fusion = _fused.Fusion(self.inputs, self._objective, record_length, True)
        return _programs.bind(_fused.stretch, fusion, options_for(self.inputs))

    def _is_long_search(self) -> bool:
        """Is this a global search that is sure to use a large budget?"""
        task, (max_evals, _, target) = self.inputs.task, self.inputs.budget
        is_given = not task.open_ended and max_evals < MAX_COUNT and target == -math.inf
        return bool(
            task.method_type.explores and is_given and max_evals >= _LONG_SEARCH
        )
