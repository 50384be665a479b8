"""How far a point misses its constraints, and which of two points is better."""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp


class Limits(NamedTuple):
    """What the constraint functions must stay between, an entry for each value."""

    lower: Array
    upper: Array

    def astype(self, dtype: Any) -> "Limits":
        return Limits(*(xp.asarray(side, dtype) for side in self))

    def excess(self, constraints: Array) -> Array:
        """How far their values lie above the limits, or if negative, below."""
        return constraints - xp.clip(constraints, self.lower, self.upper)

    def misses(self, constraints: Array) -> Array:
        return xp.abs(self.excess(constraints))


class Standard(NamedTuple):
    """How to judge points by their constraints' values. The method sets it."""

    limits: Limits
    tolerances: Array
    # Charged for each unit of a miss, so that none is worth making within tolerance.
    prices: Array
    multipliers: (
        Array  # of Lagrange, at the best point; zero where a limit does not bind
    )

    def violation(self, constraints: Array) -> Array:
        """The largest miss beyond its tolerance: 0 if feasible, inf if unknown."""
        misses = self.limits.misses(constraints)
        counted = xp.where(misses <= self.tolerances, 0, misses)
        return xp.max(xp.where(xp.isnan(counted), xp.inf, counted), axis=-1)

    def cost(self, values: Array, constraints: Array) -> Array:
        return values + xp.sum(self.prices * self.limits.misses(constraints), axis=-1)

    def best(self, values: Array, constraints: Array) -> Array:
        """The index of the first point with the least violation, and then cost."""
        violations = xp.where(xp.isfinite(values), self.violation(constraints), xp.inf)
        costs = xp.fmin(self.cost(values, constraints), xp.finfo(values.dtype).max)
        costs = xp.where(violations == xp.min(violations), costs, xp.inf)
        return xp.argmin(costs).astype(xp.int32)


def tolerances(scales: Array, magnitudes: Array, eps: float) -> Array:
    """How far each constraint may be missed, without noise.

    Args:
        scales: Its change over the parameters' magnitudes.
        magnitudes: Of the terms that are rounded in computing it.
        eps: The unit of that rounding.
    """
    rounding = 8 * eps * xp.maximum(magnitudes, scales)
    return xp.maximum(xp.minimum(1e-6, 1e-7 * scales), rounding)
