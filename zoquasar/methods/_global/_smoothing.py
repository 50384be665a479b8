"""Wide smoothing: the minimiser of the objective as a wide cloud blurs it.

An evolution strategy narrows as soon as ripples outweigh the trend, and falls into one.
This cloud stays just wide enough for the bowl to show, and averages the ripples away.
"""

from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._global._cloud import Cloud, effective_draws

_SMALLEST, _FIRST_SIZE, _LARGEST = 1e-3, 0.35, 0.45
_SETTLING = 10.0  # draws for each entry, after which the steps fall
_STEP = 1.4
# The size is steered to this `_bowl_correlation`, which falls as this power of the age.
_CLARITY, _NARROWING = 0.55, 0.1
_SIZE_RATE = 0.1


class Smoothing(NamedTuple):
    cloud: Cloud
    average: Array  # of the cloud's means, the later ones weighing more
    num_batches: Array
    num_unoffered: Array  # batches since a descent last started from the average

    @classmethod
    def begin(cls, mean: Array) -> "Smoothing":
        zero = xp.zeros((), mean.dtype)
        return cls(Cloud.round(mean, _FIRST_SIZE), mean, zero, zero)

    @property
    def estimate(self) -> Cloud:
        return self.cloud._replace(mean=self.average)

    def told(self, z: Array, ranks: Array) -> "Smoothing":
        (count, n), num_batches = z.shape, self.num_batches + 1
        age = 1 + num_batches * (count / n / _SETTLING)
        gain = xp.rsqrt(age)
        moments = self.cloud.moments(z, ranks)
        rate = self.cloud.shape_rate(xp.asarray(effective_draws(count), z.dtype))
        mean = self.cloud.at(_STEP * gain * moments.first)
        shape = self.cloud.stretched(gain * rate * moments.second).shape
        wanted = _CLARITY * age**-_NARROWING
        blur = wanted - _bowl_correlation(z, ranks)
        change = xp.clip(_SIZE_RATE * gain * (count / n) * blur, -0.3, 0.3)
        size = xp.clip(self.cloud.size * xp.exp(change), _SMALLEST, _LARGEST)
        return Smoothing(
            Cloud(mean, size, shape),
            self.average + (mean - self.average) * (4 / (num_batches + 3)),
            num_batches,
            self.num_unoffered + 1,
        )


def _bowl_correlation(z: Array, ranks: Array) -> Array:
    """Of a draw's rank with its length: near 1 in a clean bowl, 0 among ripples."""
    lengths = xp.sum(z * z, axis=1)
    lengths, ranks = lengths - xp.mean(lengths), ranks - xp.mean(ranks)
    spread = xp.sum(lengths * lengths) * xp.sum(ranks * ranks)
    return xp.sum(lengths * ranks) * xp.rsqrt(xp.maximum(spread, 1e-12))
