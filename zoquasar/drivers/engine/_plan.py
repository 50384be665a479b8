"""Which engine takes which step of a solve.

Engines round differently, so the choice reads shapes, operation counts and the step's
number: never the clock or a cache. The same call then gives the same bits, whether it
is the first or the tenth, unbroken or resumed. Only a global search reads its budget.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax

from zoquasar import _pytree
from zoquasar._packed import Packed, pack
from zoquasar._programs import bind
from zoquasar._tracing import Traced
from zoquasar.drivers.engine import _fused
from zoquasar.drivers.engine._step import Carry, Job, Outline, Outlook
from zoquasar.drivers.engine._steppers import Compiled, OnNumPy, packed
from zoquasar.drivers.evaluators._cost import DEAR_BATCH, seconds_for
from zoquasar.drivers.report._stopping import MAX_COUNT
from zoquasar.drivers.task._task import Untraced

_MAX_NUMPY_SIZE = 2**14
_MAX_JOINED_SIZE = 2**13
_COMPILED_POINT = 2e-9
_ENTRIES_IN_A_STEP = 10_000  # a step on NumPy takes twice as long with so many
_LONG_SEARCH = 10_000  # evaluations


class Plan:
    """A solve begins on NumPy. If it goes on, its method is compiled.

    That is together with a cheap JAX objective, and otherwise apart, so that a batch
    can use every core.
    """

    def __init__(self, job: Job, objective: Traced | None) -> None:
        self._job, self._objective, self.layout = job, objective, job.layout
        self.constraint_sizes = () if job.layout is None else job.layout.sizes
        task, self.num_residuals = job.task, job.num_residuals
        self._mesh = task.settings.get("mesh")
        self._size = _pytree.size(task.start)
        placed = self._mesh is not None or any(
            isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(task.start)
        )
        uncompilable = any(isinstance(x, Untraced) for x in jax.tree.leaves(task))
        may_use_numpy = uncompilable or not (placed or self._size > _MAX_NUMPY_SIZE)
        self._first: Any = self.on_numpy if may_use_numpy else Compiled(job)
        self.start: Any = self._first.start[0]
        self.outline: Outline = self._first.start[1]
        self._job = job._replace(outline=self.outline)
        if self._mesh is not None:
            self.start = _fused.on_mesh(packed(self.start), self._mesh)

        insists = objective is not None and (placed or self.outline.fuses)
        batch = 0.0 if objective is None or insists else self._batch_seconds(objective)
        drawing = _COMPILED_POINT * self._size * max(self.outline.counts)
        self.fuses = objective is not None and batch < DEAR_BATCH + 5 * drawing
        self._numpy_steps: float = math.inf if uncompilable else 0
        if may_use_numpy and not (uncompilable or insists or self._is_long()):
            self._numpy_steps = self._steps_on_numpy(batch)

    def stepper(self, step: int) -> OnNumPy | Compiled:
        """What runs the method at this step, where the fused loop does not."""
        if step < self._numpy_steps or self.fuses:
            return self._first
        return self._first if isinstance(self._first, Compiled) else self._compiled

    def is_fused(self, outlook: Outlook) -> bool:
        due = self.fuses and outlook.step >= self._numpy_steps
        return due and outlook.phase not in self.outline.rare_phases

    @functools.cached_property
    def on_numpy(self) -> OnNumPy:
        return OnNumPy(self._job)

    @functools.cached_property
    def _compiled(self) -> Compiled:
        # An array that leaves a program costs as much as copying thousands of numbers.
        return Compiled(self._job, join=_pytree.size(self.start) < _MAX_JOINED_SIZE)

    @functools.cached_property
    def stretch(self) -> Callable[..., Any]:
        return bind(_fused.stretch, (self._job, self._objective))

    def placed(self, carry: Carry) -> Carry | Packed:
        """A restored carry, on the devices of a fresh one."""
        if not isinstance(self.start, Packed):
            return carry
        return jax.tree.map(
            lambda new, old: jax.device_put(
                new, old.sharding if old.committed else None
            ),
            pack(carry),
            self.start,
        )

    def _is_long(self) -> bool:
        """Is it sure to run for long enough to be fused from the first step?"""
        task, (max_evals, _, target) = self._job.task, self._job.budget
        is_given = not task.open_ended and max_evals < MAX_COUNT and target == -math.inf
        is_large = task.method_type.explores and max_evals >= _LONG_SEARCH
        return bool(self.fuses and is_given and is_large)

    def _batch_seconds(self, objective: Traced) -> float:
        return max(self.outline.counts) * seconds_for(objective.graph)

    def _steps_on_numpy(self, batch_seconds: float) -> float:
        if batch_seconds > 10 * DEAR_BATCH:  # compiling the method would never pay
            return math.inf
        entries = self._size * max(self.outline.counts) + _pytree.size(self.start.state)
        steps = self._job.task.method_type.numpy_steps * (1 if self.fuses else 4)
        return math.ceil(steps / (1 + entries / _ENTRIES_IN_A_STEP))
