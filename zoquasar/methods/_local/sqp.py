"""Sequential quadratic programming: what constraints add to either model.

The step minimises the model subject to the linearised constraints, lower ≤ c + As ≤
upper, and the model's Hessian is that of the Lagrangian (Nocedal and Wright, 2006,
chapter 18). Where no step within the trust region satisfies them, a restoration step
lowers the violation alone. A constraint that never binds changes nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar.constraints._feasibility import Limits, Standard, tolerances
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.linalg import dot, finite_or, inverse_root, safe_norm
from zoquasar.methods._local.noise import Noise
from zoquasar.methods._local.problem import Problem


def _limits(problem: Problem) -> Limits:
    assert problem.space.constraints is not None
    return problem.space.constraints


class Constraints(NamedTuple):
    weights: Array  # about how much each changes over a step of one size
    margins: Array  # how far inside its limits a step aims
    tolerances: Array
    multipliers: Array
    penalty: Array  # μ, for each unit of `violation`
    is_restoring: Array
    is_vertex: Array  # the constraints and the bounds alone determined the last step
    reported: Array  # the multipliers of f itself, as last found at the best point

    @classmethod
    def at_start(cls, problem: Problem) -> "Constraints":
        nearer = xp.min(finite_or(xp.abs(xp.stack(_limits(problem))), problem.huge), 0)
        zeros, no = xp.zeros_like(nearer), np.False_
        least = tolerances(zeros, nearer, problem.eps)
        return cls(zeros + problem.tiny, zeros, least, zeros, zeros[0], no, no, zeros)

    @property
    def binds(self) -> Array:
        """Did any constraint bind the last step?"""
        return xp.any(self.multipliers != 0)

    def standard(self, problem: Problem, unit: Any = 1) -> Standard:
        prices = finite_or(self.penalty / self.weights * unit * unit)
        return Standard(_limits(problem), self.tolerances, prices, self.reported)

    def is_feasible(self, problem: Problem, values: Array) -> Array:
        return self.standard(problem).violation(values) == 0

    def is_inside(self, problem: Problem, values: Array) -> Array:
        """As `is_feasible`, with no tolerance."""
        return xp.all(_limits(problem).excess(values) == 0)

    def violation(self, problem: Problem, values: Array) -> Array:
        """About how long a step it takes to satisfy the constraints."""
        misses = xp.maximum(_limits(problem).misses(values) - self.margins / 2, 0)
        return safe_norm((misses / self.weights).T)

    def reduction(
        self, problem: Problem, fall: Array, before: Array, after: Array
    ) -> Array:
        """The fall of the merit, from that of f and the constraints' values."""
        old, new = self.violation(problem, before), self.violation(problem, after)
        fall = xp.where(self.is_restoring, 0, fall) + self.penalty * (old - new)
        # Far from the constraints, f may fall faster than any penalty rises.
        return xp.where(new > xp.maximum(old, 1), xp.minimum(fall, 0), fall)

    def aims(self, problem: Problem) -> Limits:
        lower, upper = _limits(problem)
        margins = xp.minimum(self.margins, (upper - lower) / 2)
        return Limits(lower + margins, upper - margins)

    def linearised(
        self,
        problem: Problem,
        outputs: Array,
        jacobian: Array,
        measured: Noise,
        extents: Array,
    ) -> "Constraints":
        """Set the weights and tolerances. `extents` is |x| in units of the sizes."""
        values, jacobian, noise = map(
            problem.constraints, (outputs, jacobian, measured.level)
        )
        # Weights that followed a vanishing slope would keep changing what is least bad.
        weights = xp.maximum(safe_norm(jacobian), self.weights / 2)
        least = problem.eps * _limits(problem).misses(values) + problem.tiny
        terms = dot(extents, xp.abs(jacobian))
        rounding = problem.eps * (xp.abs(values) + terms)
        plain = tolerances(
            terms + safe_norm(jacobian), xp.abs(values) + terms, problem.eps
        )
        # Noise that repeats is not forgiven where there is room to keep clear of it.
        lower, upper = _limits(problem)
        spread = c.DEVIATIONS * noise
        spread = xp.where(measured.is_random | (upper - lower < 2 * spread), spread, 0)
        return self._replace(
            weights=xp.maximum(weights, least),
            margins=2 * (rounding + noise),
            tolerances=finite_or(plain + spread),
            is_restoring=np.False_,
        )

    def with_multipliers(self, multipliers: Array, steepness: Array) -> "Constraints":
        """Keep the penalty above them, so that the step lowers the merit."""
        needed = xp.maximum(1.5 * safe_norm(multipliers), 0.01 * steepness)
        penalty = xp.maximum(needed, xp.sqrt(needed) * xp.sqrt(self.penalty))
        return self._replace(
            multipliers=finite_or(multipliers / self.weights),
            penalty=finite_or(penalty),
        )

    def restoration(
        self, problem: Problem, values: Array, jacobian: Array, radius: Array
    ) -> tuple[Array, Array]:
        """The root and the gradient of a Levenberg-Marquardt model of the violation."""
        limits, rows = _limits(problem), (jacobian / self.weights).T
        excess = self.aims(problem).excess(values) / self.weights
        counts = (excess != 0) | (limits.lower == limits.upper)
        gradient = dot(excess, rows)
        damping = xp.maximum(safe_norm(gradient) / radius, problem.eps)
        rows = xp.where(counts[:, None], rows, 0)
        # As Marquardt does, damp a weak parameter less: its size may be far too small.
        effects = safe_norm(rows)
        diagonal = xp.sqrt(damping) * xp.clip(
            finite_or(10 * effects / xp.max(effects), 1), 0.01, 1
        )
        return inverse_root(rows, diagonal), gradient
