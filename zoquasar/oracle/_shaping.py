"""`shaping="ranks"`: differences of the values' order, in place of their size."""

import jax

from zoquasar._arrays import xp


def standard_ranks(values: jax.Array) -> jax.Array:
    """The ranks of the finite values, moved and scaled to mean 0 and variance 1.

    Equal values share the mean of their ranks, which lowers the variance, to 0 if all
    are equal.
    """
    finite = xp.isfinite(values)
    values = xp.where(finite, values, xp.inf)
    ordered, count = xp.sort(values), xp.sum(finite, dtype=values.dtype)
    below = xp.searchsorted(ordered, values, "left")
    up_to = xp.searchsorted(ordered, values, "right")
    spread = xp.sqrt(xp.maximum(count**2 - 1, 1) / 3)
    return ((below + up_to).astype(values.dtype) - count) / spread


def typical_size(slopes: jax.Array) -> jax.Array:
    """The lower median of the sizes that are not zero, or 0."""
    ordered = xp.sort(xp.abs(slopes))
    return ordered[len(slopes) - 1 - xp.sum(ordered > 0) // 2]
