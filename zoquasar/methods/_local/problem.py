"""What stays fixed during a solve, and the parts of one evaluation's outputs.

The outputs are a vector: the value or the residuals, and then the constraints.
"""

from typing import Any, NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar.methods._local import constants as c
from zoquasar.methods._protocol import Space
from zoquasar.oracle._directions import uniform


class Sample(NamedTuple):
    x: Array
    outputs: Array  # NaN where the evaluation failed, or has not been made


class Problem:
    def __init__(
        self, space: Space, dimension: int, batch_size: int, speculates: bool
    ) -> None:
        self.space, self.dtype = space, space.dtype
        self.num_parameters = len(space.start)
        self.dimension = dimension  # of the model: below n, it lives in a subspace
        self.in_subspace = dimension < self.num_parameters
        self.batch_size, self.speculates = batch_size, speculates
        self.has_residuals = space.num_residuals > 0
        self.has_constraints = space.constraints is not None
        self.has_corrections = self.has_residuals or self.has_constraints
        self.has_bounds = space.lower is not None
        self.first_constraint = max(space.num_residuals, 1)
        self.num_outputs = self.first_constraint
        if space.constraints is not None:
            self.num_outputs += len(space.constraints.lower)
        numbers = xp.finfo(space.dtype)
        self.eps = max(space.eps, float(numbers.eps))
        self.tiny, self.huge = float(numbers.tiny), float(numbers.max)
        # With speculation, a search for a longer step would cost whole rounds.
        boldness = dimension**0.5 * (3 if speculates else 1)
        self.first_step = c.FIRST_STEP * boldness
        self.first_radius = self.scalar(c.FIRST_RADIUS * boldness)
        self.first_interval = max(c.FIRST_INTERVAL, self.eps**0.5)
        # Unequal intervals break a symmetry of the start, which may lead to a saddle.
        shares = 1 - np.arange(dimension, dtype=self.dtype) / max(2 * dimension - 2, 1)
        self.first_intervals = self.first_interval * shares
        # A parameter that starts at zero has no magnitude to outgrow.
        start = xp.abs(space.start)
        self._far = xp.where(start > 0, c.OUTGROWN * xp.maximum(start, 1), np.inf)

    def scalar(self, number: Any) -> Any:
        return np.dtype(self.dtype).type(number)

    def zeros(self, *shape: int) -> Array:
        return xp.zeros(shape, self.dtype)

    def objective(self, outputs: Array) -> Array:
        """The residuals, or the value as a vector of one."""
        return (
            outputs[..., : self.first_constraint] if self.has_constraints else outputs
        )

    def constraints(self, outputs: Array) -> Array:
        return outputs[..., self.first_constraint :]

    def room(self, x: Array) -> tuple[Any, Any]:
        """The distances to the lower bounds and to the upper ones."""
        lower, upper = self.space.lower, self.space.upper
        return (
            (np.inf, np.inf)
            if lower is None or upper is None
            else (x - lower, upper - x)
        )

    def has_run_off(self, x: Array) -> Array:
        """The parameters that have gone far beyond their start's magnitude."""
        return xp.abs(x) > self._far

    def random(self, draw: Array, *shape: int) -> Array:
        """Uniform numbers in (-1, 1), which depend only on the key and on `draw`."""
        return uniform(self.space.key, draw, shape, self.dtype)

    def displaced(self, x: Array, distances: Array, draw: Array) -> Array:
        """A random point that differs from x in every entry, to leave any saddle."""
        offset = self.random(draw + 2**20, len(x))
        offset = (offset + xp.sign(offset)) * distances / 2
        if self.has_bounds:
            offset = reflected(offset, *self.room(x))
        return self.space.project(x + offset)


def reflected(move: Array, below: Array, above: Array) -> Array:
    """Reverse each entry that lacks room, if the other side has more."""
    fits = xp.where(move > 0, above, below) >= xp.abs(move)
    return xp.where(fits | ((move > 0) == (above > below)), move, -move)
