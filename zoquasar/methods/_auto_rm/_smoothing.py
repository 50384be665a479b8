"""Choosing the smoothing mu: overall, for each leaf, and for each entry.

A pair of probes f± = f(x ± mu u) has an odd part (f₊ - f₋)/2, which measures the slope,
and an even part f₊ + f₋ - 2f, which measures the curvature. On a smooth loss, mu is
kept where the two are of one size. Flat steps and noise need wider probes, and are told
from a smooth loss by the first pair, which is far shorter than the others.

The constants were chosen on the development tasks of `benchmarks/training.py`, and on
small regressions, ellipsoids and Rosenbrock's function.
"""

from typing import Any, NamedTuple

import jax

from zoquasar._arrays import xp
from zoquasar.oracle import typical_size

SHORT = 1 / 32  # the length of the first pair, as a share of the others'
_FIRST, _LARGEST = 0.15, 0.7  # mu, as a share of a leaf's root mean square
_SIZE_OF_ZERO = 0.3  # assumed for a leaf that starts at zero
_OUTLIER = 3.0  # pairs are scaled down to this multiple of the median response
_SLACK = 5.0  # how far the even part may exceed its balance, on a rough loss
_GAIN, _LEAF_GAIN, _ENTRY_GAIN = 0.05, 0.025, 0.5  # changes of log mu in one step
_RANGE = 30.0  # of mu over size between leaves, beyond which a leaf only narrows
_ENTRY_DECAY = 0.003  # forgets the differences between a leaf's entries
_MODULATION = 0.6  # of a leaf's variance between directions, to measure its share
_ROUNDS = 4  # of probing each leaf alone, to find the scale of those at zero


class Differences(NamedTuple):
    """What the pairs show, in units of `unit`. Failed pairs count as zero."""

    unit: jax.Array  # the median response of a pair; 0 if the loss is flat
    odd: jax.Array  # of each long pair, with outliers scaled down
    even: jax.Array
    response: jax.Array  # |odd| + |even| / 2, before that
    usable: jax.Array
    slope: jax.Array  # the root mean square of `odd`
    curvature: jax.Array  # the mean of `even`, or 0: the trace of the Hessian
    spread: jax.Array  # its standard deviation, which bounds the largest eigenvalue
    short_odd: jax.Array
    short_even: jax.Array

    @classmethod
    def of(cls, centre: jax.Array, values: jax.Array) -> "Differences":
        up, down = (values - centre).reshape(2, -1)
        usable = xp.isfinite(up + down)
        odd, even = xp.where(usable, (up - down) / 2, 0), xp.where(usable, up + down, 0)
        response = xp.abs(odd) + xp.abs(even) / 2
        unit = typical_size(response[1:])
        divisor = xp.where(unit > 0, xp.maximum(unit, response / _OUTLIER), xp.inf)
        odd, even = odd / divisor, even / divisor
        return cls(
            unit=unit,
            odd=odd[1:],
            even=even[1:],
            response=response[1:],
            usable=usable[1:],
            slope=xp.sqrt(xp.mean(odd[1:] ** 2)),
            curvature=xp.maximum(xp.mean(even[1:]), 0),
            spread=xp.std(even[1:]),
            short_odd=odd[0],
            short_even=even[0],
        )

    @property
    def mostly_failed(self) -> jax.Array:
        return 2 * xp.sum(self.usable) < len(self.usable)

    @property
    def is_smooth(self) -> jax.Array:
        """Is the loss a sloping line along the short pair?"""
        return xp.abs(self.short_odd) > 2 * xp.abs(self.short_even)

    @property
    def scores(self) -> jax.Array:
        """The even parts at mean 0 and variance 1, with a failure as the highest."""
        even = xp.where(self.usable, self.even, 2 * _OUTLIER)
        return (even - xp.mean(even)) / xp.maximum(xp.std(even), 1e-3)


class Landscape(NamedTuple):
    """Running means of what the loss is like."""

    kinks: jax.Array  # how often the short pair is not a sloping line
    noise: jax.Array  # its response, as a share of the long pairs'
    first_loss: jax.Array
    mean_loss: jax.Array

    @classmethod
    def at_start(cls, dtype: Any) -> "Landscape":
        return cls(*(xp.full((), x, dtype) for x in (0.5, 0, xp.nan, xp.nan)))

    def after(self, found: Differences, loss: jax.Array, k: jax.Array) -> "Landscape":
        weight = xp.maximum(1 / (k + 2), 0.1)
        noise = xp.minimum(xp.abs(found.short_odd) + xp.abs(found.short_even) / 2, 2)
        kink = (~found.is_smooth).astype(k.dtype)
        mean = xp.where(xp.isnan(self.mean_loss), loss, self.mean_loss)
        return Landscape(
            kinks=self.kinks + weight * (kink - self.kinks),
            noise=self.noise + weight * (noise - self.noise),
            first_loss=xp.where(xp.isnan(self.first_loss), loss, self.first_loss),
            mean_loss=xp.where(xp.isnan(loss), mean, mean + weight * (loss - mean)),
        )

    @property
    def roughness(self) -> jax.Array:
        return xp.clip((self.kinks - 0.3) / 0.4, 0, 1)


def first_smoothing(sizes: jax.Array) -> jax.Array:
    return _FIRST * xp.where(sizes > 0, sizes, _SIZE_OF_ZERO)


def calibration_steps(from_zero: jax.Array, num_pairs: int) -> jax.Array:
    """A leaf at zero says nothing of its units, so it is compared with the others."""
    count = len(from_zero)
    steps = _ROUNDS * -(-count // num_pairs) if count > 1 else 0
    return xp.where(xp.any(from_zero), xp.int32(steps), xp.int32(0))


def amplitudes(signs: jax.Array) -> jax.Array:
    return xp.sqrt(1 + _MODULATION * signs)


def calibrated(
    smoothing: jax.Array, from_zero: jax.Array, alone: jax.Array, found: Differences
) -> jax.Array:
    """Bring each leaf at zero to about the response of the others.

    `alone` has a row for each long pair, with a 1 at the only leaf that it moved.
    """
    response = xp.matmul(found.response, alone) / xp.maximum(xp.sum(alone, 0), 1)
    seen = response > 0
    known = seen & ~from_zero
    reference = xp.where(xp.any(known), known, seen).astype(response.dtype)
    levels = xp.log(xp.where(seen, response, 1))
    gap = xp.sum(levels * reference) / xp.maximum(xp.sum(reference), 1) - levels
    # One pair's response is known only to a factor of e or so.
    change = xp.where(seen & from_zero, gap - xp.clip(gap, -0.5, 1.5), 0)
    failed = xp.matmul((~found.usable).astype(alone.dtype), alone) > 0
    return smoothing * xp.exp(xp.where(from_zero & failed & ~seen, -3, change))


def imbalance(found: Differences, landscape: Landscape, decay: jax.Array) -> jax.Array:
    """Positive if the probes should be wider, on a logarithmic scale."""
    slope = xp.maximum(found.slope, 1e-6)
    # On a rough loss, probes may rise well above the noise, or by as much as the loss
    # has fallen. Any higher, and they would see only the plateau of a ruined model.
    fallen = (landscape.first_loss - landscape.mean_loss) / (found.unit * slope)
    slack = xp.clip(xp.fmax(3 * landscape.noise, fallen), 1, _SLACK)
    # Once the step size has had to decay, wider probes help to leave a poor basin.
    slack = xp.maximum(slack**landscape.roughness, xp.minimum(decay**-2, _SLACK - 1))
    even = 0.7 * found.curvature + 0.6 * found.spread
    ratio = xp.clip(xp.log(slack * slope / xp.maximum(even, 1e-6)) / 2, -4, 4)
    return xp.where(found.unit > 0, ratio, 1)


def adapted(
    smoothing: jax.Array,
    push: jax.Array,
    found: Differences,
    signs: jax.Array,
    counts: jax.Array,
    sizes: jax.Array,
    k: jax.Array,
) -> jax.Array:
    """Follow `push`. A leaf's share of the curvature tends to √(its entries)."""
    shares = xp.matmul(found.scores, signs) / len(signs)
    # A leaf that the loss ignores would widen for ever, and its entries would wander.
    relative = smoothing / xp.where(counts > 0, sizes, 0)
    wide = relative > _RANGE * xp.min(relative, initial=xp.inf)
    roots = xp.where(wide, 0, xp.sqrt(counts))
    due = roots / xp.maximum(xp.sum(roots), 1) * xp.sum(xp.where(wide, 0, shares))
    excess = xp.where(wide, xp.maximum(shares, 0), shares - due)
    change = _GAIN * push - _LEAF_GAIN * excess
    return smoothing * xp.exp((1 + 20 / (k + 5)) * change)  # quicker at first


def limit(sizes: jax.Array, decay: jax.Array, landscape: Landscape) -> jax.Array:
    """Random steps enlarge the parameters, so mu must not simply follow their size."""
    # Against noise in the values, narrower probes would only make things worse.
    return _LARGEST * xp.where(landscape.noise > 0.5, 1, xp.minimum(decay, 1)) * sizes


def within(smoothing: Any, factors: Any, x: Any, lower: Any, upper: Any) -> jax.Array:
    """Narrow the entries near a bound, where clipped probes would mislead."""
    room = xp.minimum(x - lower, upper - x).astype(smoothing.dtype)
    return xp.clip(room / (2 * smoothing), factors / 10, factors)


def adapted_entries(logs: jax.Array, shares: jax.Array) -> jax.Array:
    """Narrow the entries that bring curvature, as separable NES does."""
    return (1 - _ENTRY_DECAY) * logs - _ENTRY_GAIN / len(logs) ** 0.5 * shares
