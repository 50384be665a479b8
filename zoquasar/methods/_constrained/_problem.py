"""What stays fixed in a constrained solve, and the parts of an evaluation."""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._protocol import Space
from zoquasar.methods._shared._vectors import dot


class Sample(NamedTuple):
    x: Array
    outputs: Array  # the value or the residuals, then the constraints; NaN if none

    @property
    def is_known(self) -> Array:
        return ~xp.isnan(self.outputs[0])


class Problem:
    def __init__(self, space: Space) -> None:
        assert space.constraints is not None
        self.space, self.limits, self.dtype = space, space.constraints, space.dtype
        self.num_parameters = len(space.start)
        self.num_constraints = len(self.limits.lower)
        self.first_constraint = max(space.num_residuals, 1)
        self.num_outputs = self.first_constraint + self.num_constraints
        numbers = xp.finfo(space.dtype)
        self.eps = max(space.eps, float(numbers.eps))
        self.tiny, self.huge = float(numbers.tiny), float(numbers.max)
        # The best radii for one-sided and for two-sided differences.
        self.forward, self.central = self.eps ** (1 / 2), self.eps ** (1 / 3)
        edge = xp.full_like(space.start, self.huge / 4)
        self.lower = -edge if space.lower is None else xp.maximum(space.lower, -edge)
        self.upper = edge if space.upper is None else xp.minimum(space.upper, edge)

    def scalar(self, number: Any) -> Array:
        return xp.asarray(number, self.dtype)

    def unmeasured(self, x: Array) -> Sample:
        return Sample(x, xp.full(self.num_outputs, xp.nan, self.dtype))

    def inside(self, x: Array) -> Array:
        return xp.clip(x, self.lower, self.upper)

    def value(self, outputs: Array) -> Array:
        if not self.space.num_residuals:
            return outputs[..., 0]
        return xp.sum(outputs[..., : self.first_constraint] ** 2, axis=-1)

    def constraints(self, outputs: Array) -> Array:
        return outputs[..., self.first_constraint :]

    def misses(self, outputs: Array) -> Array:
        return self.limits.misses(self.constraints(outputs))

    def summary(self, outputs: Array) -> Array:
        """The value, then the constraints."""
        value = self.value(outputs)[..., None]
        return xp.concatenate([value, self.constraints(outputs)], axis=-1)

    def summary_slopes(self, slopes: Array, outputs: Array) -> Array:
        """The slopes of the summary from those of the outputs, a row a parameter."""
        if not (count := self.space.num_residuals):
            return slopes
        gradient = 2 * dot(slopes[:, :count], outputs[:count])
        return xp.column_stack([gradient, self.constraints(slopes)])
