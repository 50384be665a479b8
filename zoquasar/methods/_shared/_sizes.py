"""A parameter's size: the distance over which it is expected to matter."""

from typing import Any

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._protocol import Space

_LOOSE_BOX = 1e3  # a box this much wider than the start says nothing of the size


def typical_sizes(start: Array, width: Any, fallback: Any = 1, least: Any = 0) -> Array:
    """The width of each entry's box, or its magnitude where the box is far wider.

    Args:
        start: The entries.
        width: Of their boxes; may be infinite.
        fallback: The magnitude of an entry that starts at zero.
        least: No entry's magnitude counts as less.
    """
    magnitude = xp.maximum(xp.abs(start), least)
    magnitude = xp.where(magnitude > 0, magnitude, fallback)
    return xp.where(width <= _LOOSE_BOX * magnitude, width, magnitude)


def first_sizes(space: Space, least: Any = 0) -> Array:
    """The user's `scale`, which is 1 in a method's units, or else the typical sizes."""
    if space.scaled:
        return xp.minimum(1, box_width(space))
    return typical_sizes(space.start, box_width(space), least=least)


def box_width(space: Space) -> Array:
    if space.lower is None or space.upper is None:
        return xp.full_like(space.start, xp.inf)
    return space.upper - space.lower


def both_sides(below: Any, above: Any, distance: Array) -> tuple[Array, Array]:
    """Offsets of two probes, given the room below and above: the roomier side first.

    Where the other side has no room, the second probe goes half way to the first.
    """
    below, above = xp.minimum(below, distance), xp.minimum(above, distance)
    ahead = xp.where(above >= below, above, -below)
    behind = xp.where(above >= below, -below, above)
    return ahead, xp.where(xp.abs(behind) < 0.01 * xp.abs(ahead), ahead / 2, behind)
