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
import numpy as np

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
# Rough seconds for each entry: of a batch's points and of the state on NumPy, and of a
# batch's points when compiled.
_NUMPY_POINT, _NUMPY_STATE, _COMPILED_POINT = 1e-7, 5e-8, 2e-9
_PROJECTING = 3  # how many times longer a step takes on NumPy with a projection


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
        is_large = max_evals >= task.method_type.fuses_from_budget
        return bool(self.fuses and is_given and is_large)

    def _batch_seconds(self, objective: Traced) -> float:
        return max(self.outline.counts) * seconds_for(objective.graph)

    def _steps_on_numpy(self, batch_seconds: float) -> float:
        task = self._job.task
        seconds = task.method_type.numpy_step_cost
        seconds += _NUMPY_POINT * self._size * max(self.outline.counts)
        seconds += _NUMPY_STATE * sum(map(np.size, jax.tree.leaves(self.start.state)))
        if task.projection is not None:
            seconds *= _PROJECTING
        if batch_seconds > 10 * seconds:  # compiling the method would never pay
            return math.inf
        most = task.method_type.allowance_if_fused if self.fuses else math.inf
        return min(task.method_type.numpy_allowance, most) // seconds
