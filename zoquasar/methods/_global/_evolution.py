"""An evolution strategy that adapts its covariance, restarted with larger populations.

The rates are CMA-ES's. A generation is several batches, each ranked by itself, so a
population can grow without end in fixed arrays, and values under different keys are
never compared.
"""

import math
from typing import NamedTuple

import jax
from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._global._cloud import Cloud, Moments, effective_draws

_EARLY_SIZE, _LATER_SIZE = 0.2, 0.3  # of the first run's cloud, and of the others'
_LARGEST_SIZE = 1e3
_FIRST_GROWTH = 0.2  # batches for each entry that the second run adds to a generation
_PATIENCE = 4.0  # generations for each entry, without a lower value
_HOPELESS = 30.0  # a gap to the record, in spreads of a batch's values
_RIPE_SIZE = 0.005


class Evolution(NamedTuple):
    cloud: Cloud
    path: Array  # a fading sum of the mean's steps, in the draws' coordinates
    sums: Moments  # over this generation's batches so far
    num_summed: Array
    num_runs: Array  # before this one
    lowest: Array  # value of this run
    num_stale: Array  # generations since
    has_offered: Array  # its best point for a polish, before its end

    @classmethod
    def begin(cls, cloud: Cloud, num_runs: Array) -> "Evolution":
        zero, origin = xp.zeros_like(cloud.size), xp.zeros_like(cloud.mean)
        size = xp.where(num_runs == 0, zero + _EARLY_SIZE, zero + _LATER_SIZE)
        sums = Moments(origin, xp.zeros_like(cloud.shape))
        cloud = cloud._replace(size=size)
        return cls(
            cloud, origin, sums, zero, num_runs, zero + xp.inf, zero, xp.asarray(False)
        )

    @property
    def num_batches(self) -> Array:
        """In a generation: one in the first run, then more, and doubling."""
        second = xp.ceil(1 + _FIRST_GROWTH * len(self.path) - 0.01)
        later = second * xp.exp2(xp.minimum(self.num_runs, 20) - 1)
        return xp.where(self.num_runs == 0, 1, xp.round(later)).astype(self.path.dtype)

    @property
    def is_ripe(self) -> Array:
        """Has it chosen a basin, in which a local method may be much faster?"""
        return (self.cloud.size < _RIPE_SIZE) & ~self.has_offered

    def told(self, z: Array, ranks: Array, lowest: Array) -> "Evolution":
        moments = self.cloud.moments(z, ranks)
        told = self._replace(
            sums=jax.tree.map(xp.add, self.sums, moments),
            num_summed=self.num_summed + 1,
            lowest=xp.minimum(self.lowest, lowest),
            num_stale=xp.where(lowest < self.lowest, 0, self.num_stale),
        )
        is_complete = told.num_summed >= self.num_batches
        return xp.cond(is_complete, lambda: told._next(len(z)), lambda: told)

    def _next(self, batch_size: int) -> "Evolution":
        cloud, n = self.cloud, len(self.path)
        step, second = (total / self.num_summed for total in self.sums)
        mass = self.num_summed * effective_draws(batch_size)
        fading = (mass + 2) / (n + mass + 5)
        path = (1 - fading) * self.path + xp.sqrt(fading * (2 - fading) * mass) * step
        path_rate = 2 / ((n + 1.3) ** 2 + mass)
        change = cloud.shape_rate(mass) * second
        change += cloud.square(path[None], path_rate[None])
        stretched = cloud.stretched(change)

        # A path longer than a random walk's calls for longer steps.
        random_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        excess = xp.sqrt(xp.sum(path * path)) / random_length - 1
        damping = 1 + fading + 2 * xp.maximum(xp.sqrt((mass - 1) / (n + 1)) - 1, 0)
        size = stretched.size * xp.exp(xp.minimum(fading / damping * excess, 1))
        return self._replace(
            cloud=Cloud(
                cloud.at(step), xp.minimum(size, _LARGEST_SIZE), stretched.shape
            ),
            path=path,
            sums=jax.tree.map(xp.zeros_like, self.sums),
            num_summed=xp.zeros_like(self.num_summed),
            num_stale=self.num_stale + 1,
        )

    def is_over(self, values: Array, record: Array, eps: float) -> Array:
        """Has the run converged, stalled, or settled well above the record?"""
        low, high = xp.min(values), xp.max(values)
        rounding = min(100 * eps, 1e-5) * xp.abs(low)
        level = high - low <= xp.maximum(rounding, (low - record) / _HOPELESS)
        stalled = self.num_stale > 30 + _PATIENCE * len(self.path)
        return (level & xp.isfinite(high)) | stalled | (self.cloud.size < eps**0.7)
