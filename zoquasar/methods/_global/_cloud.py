"""A normal distribution, and what the order of a batch's values says about it."""

import math
from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp

_MOST_FULL = 100  # entries; more get a diagonal shape


class Moments(NamedTuple):
    """Weighted sums over standard normal draws z, in which low values count most."""

    first: Array  # Σ w z: the way down
    second: Array  # Σ w (zzᵀ - I): along which axes to stretch


class Cloud(NamedTuple):
    """The distribution of mean + size · shape z. Rows of `shape` have mean square 1."""

    mean: Array
    size: Array
    shape: Array  # a matrix, or the diagonal of one

    @classmethod
    def round(cls, mean: Array, size: Any) -> "Cloud":
        n, dtype = len(mean), mean.dtype
        shape = xp.eye(n, dtype=dtype) if n <= _MOST_FULL else xp.ones(n, dtype)
        return cls(mean, xp.asarray(size, dtype), shape)

    @property
    def is_full(self) -> bool:
        return self.shape.ndim == 2

    def at(self, z: Array) -> Array:
        moves = xp.matmul(z, self.shape.T) if self.is_full else z * self.shape
        return self.mean + self.size * moves

    def square(self, z: Array, weights: Array) -> Array:
        """Σ w (zzᵀ - I), or its diagonal."""
        if not self.is_full:
            return xp.matmul(weights, z * z - 1)
        identity = xp.eye(len(self.mean), dtype=z.dtype)
        return xp.matmul(z.T * weights, z) - xp.sum(weights) * identity

    def moments(self, z: Array, ranks: Array) -> Moments:
        """The better half stretches the cloud along its draws; the worse shrinks it."""
        weights = math.log((len(z) + 1) / 2) - xp.log1p(ranks)
        better, worse = xp.maximum(weights, 0), xp.minimum(weights, 0)
        better /= xp.maximum(xp.sum(better), 0.1)  # ties can leave none
        worse /= xp.maximum(-xp.sum(worse), 0.1)
        # At equal lengths, no one draw can flatten the cloud.
        worse *= z.shape[1] / xp.maximum(xp.sum(z * z, axis=1), 1e-12)
        return Moments(xp.matmul(better, z), self.square(z, better + worse))

    def stretched(self, change: Array) -> "Cloud":
        """Multiply the covariance by about exp(change), in the draws' coordinates."""
        n = len(self.mean)
        if self.is_full:
            # This much of the series is positive definite for any change.
            series = change / 2 + xp.matmul(change, change) / 8
            shape = self.shape + xp.matmul(self.shape, series)
        else:
            shape = self.shape * xp.exp(change / 2)
        growth = xp.sqrt(xp.sum(shape * shape) / n)
        return Cloud(self.mean, self.size * growth, shape / growth)

    def shape_rate(self, mass: Any) -> Any:
        """CMA-ES's rank-μ learning rate, for this many effective draws."""
        n = len(self.mean)
        rate = 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass)
        return xp.minimum(rate * (1 if self.is_full else (n + 2) / 3), 0.8)


def mirrored(normals: Array) -> Array:
    """The first half, and its negatives. A pair's difference ignores the curvature."""
    half = normals[: (len(normals) + 1) // 2]
    return xp.concatenate([half, -half])[: len(normals)]


def effective_draws(count: int) -> float:
    """How many equal weights would average as well as the better half's do."""
    weights = [math.log((count + 1) / 2 / rank) for rank in range(1, count // 2 + 1)]
    return sum(weights) ** 2 / sum(weight**2 for weight in weights)


def ranked(values: Array, trespass: Array) -> Array:
    """Ranks from 0. A draw falls back for being infeasible."""
    return _ranks(_ranks(values) + len(values) * trespass)


def _ranks(values: Array) -> Array:
    """Ties share their mean rank, so that a plateau pulls nowhere."""
    others, own = values[None, :], values[:, None]
    wins = (others < own).astype(values.dtype) + (others <= own).astype(values.dtype)
    return (xp.sum(wins, axis=1) - 1) / 2
