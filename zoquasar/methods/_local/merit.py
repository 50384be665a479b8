"""The merit function that every step must lower: f + μ‖violation‖.

f is the value, or the sum of squares. The second term exists only with constraints,
and is zero while none is violated. See Nocedal and Wright (2006), section 15.4.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.linalg import dot, finite_or, safe_norm
from zoquasar.methods._local.problem import Problem, Sample

if TYPE_CHECKING:
    from zoquasar.methods._local.sqp import Constraints


class Merit(NamedTuple):
    # Residuals are measured in this unit, so that their squares stay in range.
    unit: Array | None
    constraints: "Constraints | None"

    def scaled(self, problem: Problem, outputs: Array) -> Array:
        part = problem.objective(outputs)
        return part if self.unit is None else part / self.unit

    def value(self, problem: Problem, outputs: Array) -> Array:
        part = self.scaled(problem, outputs)
        return part[0] if self.unit is None else dot(part, part)

    def reduction(self, problem: Problem, before: Array, after: Array) -> Array:
        """How far the merit falls, to one set of outputs or each; -inf if it failed."""
        old, new = self.scaled(problem, before), self.scaled(problem, after)
        # As a product, so that residuals which do not change cancel exactly.
        terms = old - new if self.unit is None else (old - new) * (old + new)
        fall = xp.sum(terms, -1)
        if self.constraints is not None:
            values = problem.constraints(before), problem.constraints(after)
            fall = self.constraints.reduction(problem, fall, *values)
        return finite_or(fall, -np.inf)

    def coefficients(self, problem: Problem, outputs: Array) -> Array:
        """The derivative of the Lagrangian with respect to each output."""
        if self.unit is None:
            own = xp.ones(1, problem.dtype)
        else:
            own = self.scaled(problem, outputs) * (2 / self.unit)
        if self.constraints is None:
            return own
        return xp.concatenate([own, -self.constraints.multipliers])

    def error(self, problem: Problem, coefficients: Array, errors: Array) -> Array:
        """What independent errors in the outputs do to the merit."""
        if problem.has_residuals:
            return safe_norm(coefficients * errors) + self.value(problem, errors)
        return (
            safe_norm(coefficients * errors) if problem.has_constraints else errors[0]
        )

    def is_feasible(self, problem: Problem, outputs: Array) -> Any:
        limits = self.constraints
        return limits is None or limits.is_feasible(
            problem, problem.constraints(outputs)
        )

    def reporting_if(self, condition: Array) -> "Merit":
        """Keep the present multipliers for the result, in the user's units."""
        limits, unit = self.constraints, 1 if self.unit is None else self.unit
        assert limits is not None
        reported = xp.where(
            condition, limits.multipliers * unit * unit, limits.reported
        )
        return self._replace(constraints=limits._replace(reported=reported))

    def is_better(
        self, problem: Problem, old: Array, new: Array, margin: Array
    ) -> Array:
        """Are the new outputs less infeasible, or feasible and lower by the margin?"""
        if self.constraints is None:
            return self.reduction(problem, old, new) > margin
        limits = self.constraints._replace(is_restoring=np.False_)
        is_lower = (
            self._replace(constraints=limits).reduction(problem, old, new) > margin
        )
        violation = limits.standard(problem).violation
        before, after = (violation(problem.constraints(row)) for row in (old, new))
        return (after < 0.99 * before) | (after == 0) & is_lower

    def best_of(
        self, problem: Problem, best: Sample, rows: Array, point: Any
    ) -> Sample:
        """The best among a sample and rows of outputs, by the driver's own ranking."""
        if self.constraints is None:
            reductions = self.reduction(problem, best.outputs, rows)
            index, wins = xp.argmax(reductions), xp.max(reductions) > 0
        else:
            every = xp.concatenate([best.outputs[None], rows])
            part = self.scaled(problem, every)
            values = xp.sum(part * part, -1) if problem.has_residuals else part[:, 0]
            standard = self.constraints.standard(problem)
            index = standard.best(values, problem.constraints(every)) - 1
            index, wins = xp.maximum(index, 0), index >= 0
        if len(rows) == 1:
            index = np.int32(0)
        return select(wins, Sample(point(index.astype(np.int32)), rows[index]), best)


class Thresholds(NamedTuple):
    """Amounts of merit, against which its changes are judged."""

    rounding: Array
    noise: Array
    tolerance: Array  # a smaller reduction is no gain
    level: Array  # a smaller reduction does not overturn a stop
    rough_level: Array  # the same at kinks and walls, along which steps could creep on
    magnitude: Array  # of the value
    scale: Array  # that, and its fall since the start

    @classmethod
    def of(
        cls,
        problem: Problem,
        magnitude: Array,
        fall: Array,
        rounding: Array,
        noise: Array,
    ) -> "Thresholds":
        scale, tol = magnitude + fall, problem.space.tol
        # Differences across a jump put the rounding far beyond any that is possible.
        rounding = xp.where(
            scale > 0, xp.minimum(rounding, problem.eps**0.6 * scale), rounding
        )
        tolerance = 2 * (rounding + noise) + problem.tiny
        if problem.has_residuals:
            tolerance = xp.maximum(
                tolerance, (c.DEFAULT_TOL if tol is None else tol) * magnitude
            )
        elif tol is not None:  # the fall takes over where the minimum is zero
            tolerance = xp.maximum(tolerance, tol * xp.maximum(magnitude, 1e-8 * fall))
        # About 1e-10 of the value in float64, unless its rounding is unusually coarse.
        most = rounding * problem.eps**-0.35
        level = xp.clip(problem.eps**0.4 * magnitude, 100 * rounding, most)
        level = xp.maximum(level + c.LEVEL_OVER_NOISE * noise, tolerance)
        rough_level = xp.maximum(level, problem.eps**0.45 * xp.minimum(magnitude, fall))
        return cls(rounding, noise, tolerance, level, rough_level, magnitude, scale)
