"""The range of each entry's size, and how sizes enter the metric."""

from typing import Any

import jax

from zoquasar._arrays import xp
from zoquasar.methods._adaptive._layout import Layout
from zoquasar.methods._protocol import Space

_WIDEST_BOX = 1e7  # relative to the start; a wider one stands for no bounds
_DOUBTFUL = 0.01  # of its assumed size: an entry that starts smaller is surveyed first


class Sizing:
    def __init__(self, space: Space, layout: Layout) -> None:
        self._space, self._layout = space, layout
        self.assumed = _assumed(space)
        magnitude = xp.where(space.start == 0, xp.inf, xp.abs(space.start))
        self.by_start = xp.minimum(magnitude, self.assumed)

    @property
    def is_doubtful(self) -> jax.Array:
        applies = not (self._space.scaled or self._layout.has_fresh)
        return applies & (self.by_start < _DOUBTFUL * self.assumed).any()

    def widened(self, sizes: jax.Array) -> jax.Array:
        """The same proportions at the start's scale, for a wide pass."""
        return sizes * xp.maximum(xp.min(self.by_start / sizes), 1)

    def units(self, sizes: jax.Array) -> jax.Array:
        """Those in which the metric works."""
        if self._space.has_projection:  # which must stay Euclidean
            return xp.full_like(sizes, xp.exp(xp.log(sizes).mean()))
        return sizes

    def shape(self, sizes: jax.Array) -> Any:
        """What the metric's rows must hold of the sizes, because the units cannot."""
        if self._space.has_projection and not self._layout.has_fresh:
            return sizes / self.units(sizes)
        return 1


def _assumed(space: Space) -> jax.Array:
    """Each entry's size: the user's scale, or else from the box, or from the start."""
    if space.scaled:
        sizes = xp.ones_like(space.start)
    else:
        sizes = xp.maximum(xp.abs(space.start), 1)
    if space.lower is None or space.upper is None:
        return sizes
    quarter = space.upper / 4 - space.lower / 4
    if space.scaled:
        return xp.minimum(sizes, quarter)
    return xp.where(quarter < _WIDEST_BOX * sizes, quarter, sizes)
