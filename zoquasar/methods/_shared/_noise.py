"""Measuring noise, and averaging it away."""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp

_SAMPLES = 3  # of a noisy iterate's value, at each step
_AVERAGING = 3.0  # the gain falls as 3/k, which forgives a metric that is somewhat off


def averaging_share(count: Array) -> Array:
    """The share of a step to take. Falling as 1/k, it averages k steps."""
    return 1 / (1 + count / _AVERAGING)


class Samples(NamedTuple):
    """Repeated values at the iterate, by Welford's recurrence."""

    num_taken: Array
    mean: Array
    root_sum_squares: Array  # of the deviations
    num_failed: Array

    @classmethod
    def none(cls, dtype: Any) -> "Samples":
        return cls(*[xp.zeros((), dtype)] * 4)

    def plus(self, value: Array) -> "Samples":
        failed = xp.isnan(value)
        change = xp.where(failed, 0, value - self.mean)
        share = 1 / (self.num_taken + 1)
        return Samples(
            self.num_taken + ~failed,
            self.mean + share * change,
            xp.hypot(self.root_sum_squares, change * xp.sqrt(1 - share)),
            self.num_failed + failed,
        )


class Noise(NamedTuple):
    size: Array  # the standard deviation of repeated values; 0 if they agree
    slope_variance: Array  # of all of a step's slopes together
    num_averaged: Array  # steps that the noise has dominated

    @classmethod
    def none(cls, dtype: Any) -> "Noise":
        return cls(*[xp.zeros((), dtype)] * 3)

    @property
    def gain(self) -> Array:
        return averaging_share(self.num_averaged)

    def with_values(
        self, samples: Samples, fewest: Any, eps: float
    ) -> tuple["Noise", Array]:
        """Update the size if the samples are enough, and say whether to stop."""
        size = samples.root_sum_squares / (_SAMPLES - 1) ** 0.5
        differ = (size > 100 * eps * xp.abs(samples.mean)) & xp.isfinite(size)
        enough = samples.num_taken >= xp.where(
            differ | (self.size > 0), _SAMPLES, fewest
        )
        # The cap follows noise that falls with the value.
        smoothed = xp.minimum(0.7 * self.size + 0.3 * size, 10 * size)
        size = xp.where(
            differ, xp.where(self.size > 0, smoothed, size), 0.8 * self.size
        )
        noise = self._replace(size=xp.where(enough, size, self.size))
        return noise, enough | (samples.num_failed >= _SAMPLES)

    def with_slopes(self, variance: Array) -> "Noise":
        smoothed = xp.minimum((self.slope_variance + variance) / 2, 100 * variance)
        smoothed = xp.where(xp.isfinite(smoothed), smoothed, self.slope_variance)
        return self._replace(slope_variance=smoothed)

    def after_step(self, promised: Array, count: Array, share: Any) -> "Noise":
        """Average longer if noise in `count` slopes could explain the promised fall."""
        explained = promised < (1.5 + 3 / xp.sqrt(count)) ** 2 * self.slope_variance
        longer = self.num_averaged + share
        shorter = xp.where(self.num_averaged < 1, 0, self.num_averaged / 2)
        return self._replace(num_averaged=xp.where(explained, longer, shorter))
