"""Finite differences along the rows of a basis, within the bounds.

The first side of a stencil gives forward differences. With the second they are
central, or next to a bound one-sided of second order. A probe that fails is replaced by
the one on the other side.
"""

from typing import Any, NamedTuple

from zoquasar._arrays import Array, xp
from zoquasar.methods._local.linalg import finite_or


class Stencil(NamedTuple):
    """The probe on side s of row i is centre + offsets[s][i] moves[i]."""

    centre: Array
    basis: Array | None  # the moves in the model's coordinates; None for its own axes
    moves: Array
    offsets: tuple[Array, Array]


class Differences(NamedTuple):
    """A row for each direction and a column for each output; NaN where unknown."""

    slopes: Array
    curvatures: Array


def offsets_within(interval: Array, below: Any, above: Any) -> tuple[Array, Array]:
    """Two probes on each line, given the room on either side: the roomier side first.

    Where the other side has no room, the second probe goes half way to the first.
    """
    below, above = xp.minimum(below, interval), xp.minimum(above, interval)
    first = xp.where(above >= below, above, -below)
    second = xp.where(above >= below, -below, above)
    return first, xp.where(10 * xp.abs(second) < xp.abs(first), first / 2, second)


def room_along(moves: Array, below: Array, above: Array) -> tuple[Array, Array]:
    """How many times each move fits backwards and forwards, given each entry's room."""
    lengths = xp.abs(moves)

    def fits(ahead: Array, behind: Array) -> Array:
        times = xp.where(moves > 0, ahead, behind) / lengths
        return xp.min(xp.where(lengths > 0, times, xp.inf), -1)

    return fits(below, above), fits(above, below)


def differences(
    offsets: tuple[Array, Array], changes: tuple[Array, Array], assumed: Any, noise: Any
) -> Differences:
    """Fit a parabola through the centre and the probes that worked.

    Args:
        offsets: Of the probes on each side.
        changes: Of the outputs there; NaN where a probe failed, or was not made.
        assumed: The curvature, where the probes cannot tell it.
        noise: Of each output. It makes a measured curvature count for less.
    """
    a, b = offsets[0][:, None], offsets[1][:, None]
    first, second = changes[0] / a, changes[1] / b
    curvatures = 2 * (first - second) / (a - b)
    news = curvatures - assumed
    half = (assumed + finite_or(news / (1 + (8 * noise / (a * b) / news) ** 2))) / 2
    first, second = first - half * a, second - half * b
    both = first + (second - first) / (1 + (a / b) ** 2)
    return Differences(finite_or(both, finite_or(first, second)), curvatures)
