"""Slopes of every output from probes along each parameter, and how far to probe."""

from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._constrained._problem import Problem, Sample
from zoquasar.methods._shared._sizes import both_sides, box_width, first_sizes
from zoquasar.methods._shared._vectors import finite_or

_FELT = 1e3  # roundings: a smaller change says that a probe was too narrow
_FAR_TOO_LARGE = 1e3
_SOME_EFFECT = 0.1  # of an output's magnitude, over one size


class Stencil(NamedTuple):
    """Where each parameter is moved to: to both sides, or twice to one at a bound."""

    centre: Sample
    first: Array
    second: Array

    @classmethod
    def around(
        cls, problem: Problem, centre: Sample, sizes: Array, radii: Array
    ) -> "Stencil":
        x = centre.x
        above_rounding = problem.forward * xp.sqrt(xp.abs(x)) * xp.sqrt(sizes)
        widths = xp.maximum(radii * sizes, above_rounding)
        offsets = both_sides(x - problem.lower, problem.upper - x, widths)
        return cls(centre, *(problem.inside(x + offset) for offset in offsets))

    @property
    def widths(self) -> Array:
        return xp.abs(self.first - self.centre.x)

    def point(self, is_second: Array, index: Array) -> Array:
        moves = xp.arange(len(self.first)) == xp.asarray(index)[..., None]
        moved = xp.where(is_second, self.second, self.first)
        return xp.where(moves, moved, self.centre.x)

    def differences(self, changes: Array) -> tuple[Array, Array]:
        """Slopes and curvatures, a row for each parameter; NaN where unknown.

        Args:
            changes: Of shape (2, n, k), at the first and second probes. NaN for one
                that failed or was not made.
        """
        a, b = ((side - self.centre.x)[:, None] for side in (self.first, self.second))
        by_first, by_second = changes[0] / a, changes[1] / b
        slopes = by_first - a / (a - b) * (by_first - by_second)
        one_sided = finite_or(by_first, by_second)
        return finite_or(slopes, one_sided), 2 * (by_first - by_second) / (a - b)


class Sizing(NamedTuple):
    """A parameter's size is its magnitude, above a floor that the probes correct."""

    floor: Array
    ceiling: Array  # of the floor

    @classmethod
    def at_start(cls, problem: Problem) -> "Sizing":
        space = problem.space
        floor = xp.minimum(first_sizes(space), 1)
        if not space.scaled:
            floor = xp.where(
                space.start == 0, floor, xp.minimum(xp.abs(space.start), 1)
            )
        return cls(floor, first_sizes(space, least=1))

    def at(self, problem: Problem, x: Array) -> Array:
        space, magnitudes = problem.space, xp.abs(x)
        if space.scaled:
            magnitudes = xp.minimum(magnitudes, xp.abs(x - space.start))
        return xp.minimum(xp.maximum(magnitudes, self.floor), box_width(space))

    def corrected(
        self, sizes: Array, widths: Array, shares: Array, eps: float, is_first: Array
    ) -> tuple["Sizing", Array]:
        """Also say whether the probes were so far off that they must be repeated.

        Args:
            sizes: Those that the probes were made with.
            widths: How far they went.
            shares: Their changes, relative to each output's magnitude; NaN if unknown.
            eps: The rounding.
            is_first: Then a parameter with little effect grows, as well as one with
                none. Later on, it may just be near its optimum.
        """
        strongest = xp.max(finite_or(shares[0], 1), axis=1)
        is_lost = strongest < _FELT * eps
        grown = xp.where(
            is_first,
            xp.maximum(_SOME_EFFECT * widths / strongest, self.floor),
            self.floor,
        )
        floor = xp.minimum(xp.where(is_lost, xp.inf, grown), self.ceiling)

        # Only a change on both sides counts, or a cliff would shrink the size.
        both = xp.min(shares, axis=0)
        weakest = xp.min(xp.where(shares[0] > 0, both, xp.inf), axis=1)
        fitting = widths / xp.minimum(weakest, xp.sqrt(weakest))
        shrinks = (fitting > 0) & (_FAR_TOO_LARGE * fitting < floor) & (sizes <= floor)
        floor = xp.where(shrinks, fitting, floor)
        repeats = xp.any(shrinks | (is_lost & (floor > _FAR_TOO_LARGE * sizes)))
        return Sizing(floor, xp.where(shrinks, fitting, self.ceiling)), repeats
