"""Measuring each entry's size, one entry at a time.

Every other probe moves all entries together. If one is far more sensitive than its
assumed size suggests, it drowns the rest, and the solve would stop short.
"""

from typing import NamedTuple

import jax

from zoquasar._arrays import xp
from zoquasar.methods._protocol import Space

_ROUNDS = 6  # each halves a range of at most 48 decades
_SHARE = 0.01  # of the value: the change whose distance is sought
_SIZE = 30.0  # in such distances: about what changes the value by its own magnitude


class Survey(NamedTuple):
    """A bisection for each entry, on the logarithm of its distance."""

    low: jax.Array
    high: jax.Array
    failed: jax.Array  # did the entry's last probe fail?
    first: jax.Array  # the next batch's first entry
    rounds_left: jax.Array

    @classmethod
    def begin(
        cls, x: jax.Array, largest: jax.Array, eps: float, wanted: jax.Array | bool
    ) -> "Survey":
        high = xp.log(largest)
        low = xp.clip(xp.log(eps * xp.abs(x)), high + 3 * xp.log(eps), high)
        rounds = xp.where(wanted, _ROUNDS, 0).astype(xp.int32)
        return cls(low, high, xp.zeros(len(x), bool), xp.int32(0), rounds)

    @property
    def is_running(self) -> jax.Array:
        return self.rounds_left > 0

    @property
    def sizes(self) -> jax.Array:
        return _SIZE * xp.exp(self._middle)

    @property
    def _middle(self) -> jax.Array:
        return (self.low + self.high) / 2

    def point(self, space: Space, x: jax.Array, i: jax.Array) -> jax.Array:
        """Rounds take turns at the two sides, as far as the bounds allow."""
        move = xp.where(self.rounds_left % 2 == 0, 1, -1) * xp.exp(self._middle)
        if space.lower is not None and space.upper is not None:
            inside = (space.lower <= x + move) & (x + move <= space.upper)
            move = xp.where(inside, move, -move)
        return xp.where(xp.arange(len(x)) == self.first + i[..., None], x + move, x)

    def told(self, values: jax.Array, value: jax.Array, noise: jax.Array) -> "Survey":
        place = xp.arange(len(self.low), dtype=xp.int32) - self.first
        due = (place >= 0) & (place < len(values))
        change = xp.abs(values[xp.clip(place, 0, len(values) - 1)] - value)
        failed = xp.isnan(change)
        # One failure may be chance, or a wall on that side.
        too_far = xp.where(
            failed, self.failed, change > _SHARE * xp.abs(value) + 10 * noise
        )
        ends = self.first + len(values) >= len(self.low)
        return Survey(
            low=xp.where(due & ~failed & ~too_far, self._middle, self.low),
            high=xp.where(due & too_far, self._middle, self.high),
            failed=xp.where(due, failed, self.failed),
            first=xp.where(ends, 0, self.first + len(values)),
            rounds_left=self.rounds_left - ends,
        )
