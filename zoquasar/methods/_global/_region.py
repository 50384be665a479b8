"""The box that is searched, and batches of points spread over it."""

from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._protocol import Space

_REACH = 3.0  # in units of `scale`, from the start, where a bound is missing


class Region(NamedTuple):
    """Maps the cube [-1, 1]ⁿ, in which the explorers work, to the method's points."""

    centre: Array
    half_width: Array

    @classmethod
    def of(cls, space: Space) -> "Region":
        start = space.start
        reach = _REACH if space.scaled else _REACH * xp.maximum(xp.abs(start), 1)
        low, high = start - reach, start + reach
        if space.lower is not None and space.upper is not None:
            boxed = xp.isfinite(space.lower) & xp.isfinite(space.upper)
            low = xp.where(boxed, space.lower, xp.maximum(low, space.lower))
            high = xp.where(boxed, space.upper, xp.minimum(high, space.upper))
        # Rounding can leave no width, far from the origin.
        least = xp.finfo(space.dtype).eps * xp.abs(start)
        return cls(low / 2 + high / 2, xp.maximum(high / 2 - low / 2, least))

    def point(self, unit: Array) -> Array:
        return self.centre + self.half_width * unit

    def unit(self, point: Array) -> Array:
        return (point - self.centre) / self.half_width


def spread(normals: Array) -> Array:
    """A Latin hypercube, with a row for each row of normal numbers."""
    strata = xp.argsort(normals, axis=0).astype(normals.dtype)
    return 2 * (strata + _uniform(normals, 64)) / len(normals) - 1


def redrawn(normals: Array, share: Array) -> Array:
    """True at about this share of each row's entries, and at one at least."""
    lots = _uniform(normals, 4096)
    return (lots < share) | (lots == xp.min(lots, axis=1, keepdims=True))


def _uniform(normals: Array, shift: int) -> Array:
    """The later digits of a normal number are uniform, and say nothing of its size."""
    return normals * shift - xp.floor(normals * shift)
