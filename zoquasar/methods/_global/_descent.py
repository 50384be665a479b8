"""One local solve, and when to give it up."""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select

_WINDOW = 3.0  # evaluations between reviews, for each entry
_HOPE = 2.0  # how many windows like the last may be needed to reach the record
_MOST_STALLS = 3.0
# Under noise no local solve ends by itself. These are evaluations for each entry.
_NOISY_TRIAL, _NOISY_LEAD = 20, 40


class Descent(NamedTuple):
    local: Any  # the local method's state
    start: Array
    number: Array  # uint32; the user's start is number 0
    owner: Array  # the explorer that pays for it
    is_running: Array
    leads: Array  # is its iterate the best point?
    age: Array  # in evaluations
    patience: Array  # evaluations that it is granted to average noise away; mostly 0
    reviewed_at: Array  # an age
    reviewed_level: Array  # its value then; under noise, its excess over the record
    num_stalls: Array  # reviews in a row that found no gain

    @classmethod
    def begin(
        cls, local: Any, start: Array, number: Array, owner: Array, patience: Array
    ) -> "Descent":
        zero = xp.zeros_like(patience)
        return cls(
            local=local,
            start=start,
            number=number,
            owner=owner,
            is_running=xp.asarray(True),
            leads=number == 0,
            age=zero,
            patience=patience,
            reviewed_at=zero,
            reviewed_level=zero + xp.inf,
            num_stalls=zero,
        )

    @property
    def is_protected(self) -> Array:
        """Must new starts wait for it? It then shares the turns with the explorers."""
        return self.is_running & (self.leads | (self.patience > 0) & (self.number > 0))

    @property
    def yields(self) -> Array:
        """Does it pass the turn on at a review? Any other runs until it ends."""
        return self.is_protected | ~self.is_running

    @property
    def is_favoured(self) -> Array:
        """There may be only one minimum, so the first two descents get more turns."""
        return self.leads & (self.number <= 1) & (self.num_stalls == 0)

    @property
    def has_outlived_noise(self) -> Array:
        life = xp.where(self.leads, _NOISY_LEAD, _NOISY_TRIAL) * len(self.start)
        return (self.age > life) & (self.age > self.patience)

    def is_due(self, noisy: Array) -> Array:
        window = _WINDOW * (len(self.start) + 3)
        window = xp.maximum(xp.where(noisy, self.reviewed_at, 0), window)
        return self.age >= self.reviewed_at + window

    def reviewed(self, level: Array, gap: Array, rounding: Array) -> "Descent":
        """Stop if it has stalled, or gains too slowly to reach the record."""
        gain = self.reviewed_level - level
        num_stalls = xp.where(gain > rounding, 0, self.num_stalls + 1)
        hopeless = (gap > 0) & (_HOPE * gain < gap)
        return self._replace(
            is_running=self.is_running & ~hopeless & (num_stalls < _MOST_STALLS),
            reviewed_at=self.age,
            reviewed_level=level,
            num_stalls=num_stalls,
        )


class Duel(NamedTuple):
    """Pairs of noisy values, at a descent's iterate and at the best point."""

    num_pairs: Array
    gap: Array  # the mean of the descent's excess
    sum_squares: Array  # of the deviations from that
    value: Array  # the descent's mean
    num_failed: Array

    @classmethod
    def begin(cls, dtype: Any) -> "Duel":
        return cls(*[xp.zeros((), dtype)] * 5)

    def told(self, own: Array, best: Array) -> "Duel":
        excess, count = own - best, self.num_pairs + 1
        gap = self.gap + (excess - self.gap) / count
        sum_squares = self.sum_squares + (excess - self.gap) * (excess - gap)
        value = self.value + (own - self.value) / count
        told = Duel(count, gap, sum_squares, value, self.num_failed)
        failed = self._replace(num_failed=self.num_failed + 1)
        return select(xp.isnan(excess), failed, told)

    @property
    def is_clear(self) -> Array:
        """Is the gap three standard errors or more?"""
        variance = self.sum_squares / xp.maximum(self.num_pairs - 1, 1)
        return (self.num_pairs >= 4) & (self.gap**2 * self.num_pairs >= 9 * variance)

    def is_over(self, age: Array) -> Array:
        return self.is_clear | (
            self.num_pairs + self.num_failed >= xp.maximum(age / 16, 12)
        )
