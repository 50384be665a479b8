"""Two ways to move a Gaussian search distribution by the ranks of its draws.

`Evolution` is CMA-ES, with its usual learning rates, and with
populations that grow at each restart. `Smoothing` follows the minimiser of the
objective as a wide Gaussian blurs it. Both work in the cube [-1, 1]ⁿ. Constants
without a source were chosen on COCO's BBOB functions, on instances from 101 up.
"""

import math
from typing import Any, NamedTuple

import jax
from jax import Array

from zoquasar._arrays import xp

_MOST_FULL = 100  # entries; more get a diagonal covariance


class Moments(NamedTuple):
    """Weighted sums over standard normal draws z, in which low values count most."""

    first: Array  # Σ w z: the step of the mean
    second: Array  # Σ w (zzᵀ - I): the rank-μ update


class Gaussian(NamedTuple):
    """The distribution of mean + sigma · factor z. The factor's rows have rms 1."""

    mean: Array
    sigma: Array
    factor: Array  # a matrix, or the diagonal of one

    @classmethod
    def isotropic(cls, mean: Array, sigma: Any) -> "Gaussian":
        n, dtype = len(mean), mean.dtype
        factor = xp.eye(n, dtype=dtype) if n <= _MOST_FULL else xp.ones(n, dtype)
        return cls(mean, xp.asarray(sigma, dtype), factor)

    @property
    def is_full(self) -> bool:
        return self.factor.ndim == 2

    @property
    def deviations(self) -> Array:
        squares = self.factor * self.factor
        return self.sigma * xp.sqrt(
            xp.sum(squares, axis=1) if self.is_full else squares
        )

    def at(self, z: Array) -> Array:
        moves = xp.matmul(z, self.factor.T) if self.is_full else z * self.factor
        return self.mean + self.sigma * moves

    def outer(self, z: Array, weights: Array) -> Array:
        """Σ w (zzᵀ - I), or its diagonal."""
        if not self.is_full:
            return xp.matmul(weights, z * z - 1)
        identity = xp.eye(len(self.mean), dtype=z.dtype)
        return xp.matmul(z.T * weights, z) - xp.sum(weights) * identity

    def moments(self, z: Array, ranks: Array) -> Moments:
        """With negative weights for the worse half, as in active CMA-ES."""
        weights = math.log((len(z) + 1) / 2) - xp.log1p(ranks)
        better, worse = xp.maximum(weights, 0), xp.minimum(weights, 0)
        better /= xp.maximum(xp.sum(better), 0.1)  # ties can leave none
        worse /= xp.maximum(-xp.sum(worse), 0.1)
        # At equal lengths, no one draw can make the covariance singular.
        worse *= z.shape[1] / xp.maximum(xp.sum(z * z, axis=1), 1e-12)
        return Moments(xp.matmul(better, z), self.outer(z, better + worse))

    def stretched(self, change: Array) -> "Gaussian":
        """Multiply the covariance by about exp(change), in the draws' coordinates."""
        if not self.is_full:
            return self._with_factor(self.factor * xp.exp(change / 2))
        # This much of the series is positive definite for any change.
        series = change / 2 + xp.matmul(change, change) / 8
        return self._with_factor(self.factor + xp.matmul(self.factor, series))

    def widened(self, least: Array) -> "Gaussian":
        """With at least these standard deviations, and the same correlations."""
        growth = xp.fmax(least / self.deviations, 1)
        return self._with_factor((self.factor.T * growth).T)

    def _with_factor(self, factor: Array) -> "Gaussian":
        growth = xp.sqrt(xp.sum(factor * factor) / len(self.mean))
        return Gaussian(self.mean, self.sigma * growth, factor / growth)

    def rank_mu_rate(self, mass: Any) -> Any:
        n = len(self.mean)
        rate = 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass)
        return xp.minimum(rate * (1 if self.is_full else (n + 2) / 3), 0.8)


def mirrored(normals: Array) -> Array:
    """The first half, and its negatives. A pair's difference ignores the curvature."""
    half = normals[: (len(normals) + 1) // 2]
    return xp.concatenate([half, -half])[: len(normals)]


def _selection_mass(count: int) -> float:
    """How many equal weights would average as well as the better half's do."""
    weights = [math.log((count + 1) / 2 / rank) for rank in range(1, count // 2 + 1)]
    return sum(weights) ** 2 / sum(weight**2 for weight in weights)


_FIRST_SIGMA, _RESTART_SIGMA, _LARGEST_SIGMA = 0.2, 0.3, 1e3
_FIRST_GROWTH = 0.2  # batches for each entry that the second run adds to a generation
_STAGNATION = 4.0  # generations for each entry, without a lower value
_HOPELESS = 30.0  # a gap to the best value, in ranges of a batch's values


class Evolution(NamedTuple):
    """A generation is several batches, each ranked by itself.

    So a population can grow without end in fixed arrays, and values under different
    keys are never compared.
    """

    gaussian: Gaussian
    path: Array  # the evolution path, in the draws' coordinates
    sums: Moments  # over this generation's batches so far
    num_summed: Array
    num_restarts: Array
    lowest: Array  # value of this run
    num_stale: Array  # generations since

    @classmethod
    def begin(cls, gaussian: Gaussian, num_restarts: Array) -> "Evolution":
        zero, origin = xp.zeros_like(gaussian.sigma), xp.zeros_like(gaussian.mean)
        sigma = xp.where(num_restarts == 0, zero + _FIRST_SIGMA, zero + _RESTART_SIGMA)
        sums = Moments(origin, xp.zeros_like(gaussian.factor))
        gaussian = gaussian._replace(sigma=sigma)
        return cls(gaussian, origin, sums, zero, num_restarts, zero + xp.inf, zero)

    @property
    def num_batches(self) -> Array:
        """In a generation: one in the first run, then more, and doubling."""
        second = xp.ceil(1 + _FIRST_GROWTH * len(self.path) - 0.01)
        later = xp.round(second * xp.exp2(xp.minimum(self.num_restarts, 20) - 1))
        return xp.where(self.num_restarts == 0, 1, later).astype(self.path.dtype)

    def told(self, z: Array, ranks: Array, lowest: Array) -> "Evolution":
        moments = self.gaussian.moments(z, ranks)
        told = self._replace(
            sums=jax.tree.map(xp.add, self.sums, moments),
            num_summed=self.num_summed + 1,
            lowest=xp.minimum(self.lowest, lowest),
            num_stale=xp.where(lowest < self.lowest, 0, self.num_stale),
        )
        is_complete = told.num_summed >= self.num_batches
        return xp.cond(is_complete, lambda: told._next(len(z)), lambda: told)

    def _next(self, batch_size: int) -> "Evolution":
        gaussian, n = self.gaussian, len(self.path)
        step, second = (total / self.num_summed for total in self.sums)
        mass = self.num_summed * _selection_mass(batch_size)
        fading = (mass + 2) / (n + mass + 5)
        path = (1 - fading) * self.path + xp.sqrt(fading * (2 - fading) * mass) * step
        rank_one_rate = 2 / ((n + 1.3) ** 2 + mass)
        change = gaussian.rank_mu_rate(mass) * second
        change += gaussian.outer(path[None], rank_one_rate[None])
        _, sigma, factor = gaussian.stretched(change)

        # Cumulative step-size adaptation: compare the path with a random walk's.
        random_length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        excess = xp.sqrt(xp.sum(path * path)) / random_length - 1
        damping = 1 + fading + 2 * xp.maximum(xp.sqrt((mass - 1) / (n + 1)) - 1, 0)
        sigma = sigma * xp.exp(xp.minimum(fading / damping * excess, 1))
        sigma = xp.minimum(sigma, _LARGEST_SIGMA)
        return self._replace(
            gaussian=Gaussian(gaussian.at(step), sigma, factor),
            path=path,
            sums=jax.tree.map(xp.zeros_like, self.sums),
            num_summed=xp.zeros_like(self.num_summed),
            num_stale=self.num_stale + 1,
        )

    def is_over(self, values: Array, best: Array, rounding: Array) -> Array:
        """Has the run stagnated, or levelled out, perhaps well above the best value?"""
        low, high = xp.min(values), xp.max(values)
        is_level = high - low <= xp.maximum(rounding, (low - best) / _HOPELESS)
        stagnates = self.num_stale > 30 + _STAGNATION * len(self.path)
        return (is_level & xp.isfinite(high)) | stagnates


_SMOOTHING_SIGMAS = 1e-3, 0.35, 0.45  # the least, the first and the most
_SETTLING = 10.0  # draws for each entry, after which the steps fall
_STEP, _SIGMA_RATE = 1.4, 0.1
# Sigma is steered to this `_bowl_correlation`, which falls as this power of the age.
_CORRELATION, _NARROWING = 0.55, 0.1


class Smoothing(NamedTuple):
    """Stochastic approximation with falling steps and an averaged iterate.

    An evolution strategy narrows once ripples outweigh the trend, and falls into one.
    This distribution stays just wide enough for the bowl to show.
    """

    gaussian: Gaussian
    average: Array  # of the means, the later ones weighing more
    num_batches: Array
    num_unoffered: Array  # batches since a local solve last started from the average

    @classmethod
    def begin(cls, mean: Array) -> "Smoothing":
        zero = xp.zeros((), mean.dtype)
        return cls(Gaussian.isotropic(mean, _SMOOTHING_SIGMAS[1]), mean, zero, zero)

    @property
    def estimate(self) -> Gaussian:
        return self.gaussian._replace(mean=self.average)

    def told(self, z: Array, ranks: Array) -> "Smoothing":
        (count, n), num_batches, old = z.shape, self.num_batches + 1, self.gaussian
        age = 1 + num_batches * (count / n / _SETTLING)
        gain = xp.rsqrt(age)
        moments = old.moments(z, ranks)
        rate = old.rank_mu_rate(xp.asarray(_selection_mass(count), z.dtype))
        mean = old.at(_STEP * gain * moments.first)
        factor = old.stretched(gain * rate * moments.second).factor
        shortfall = _CORRELATION * age**-_NARROWING - _bowl_correlation(z, ranks)
        change = xp.clip(_SIGMA_RATE * gain * (count / n) * shortfall, -0.3, 0.3)
        least, _, most = _SMOOTHING_SIGMAS
        return Smoothing(
            Gaussian(mean, xp.clip(old.sigma * xp.exp(change), least, most), factor),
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
