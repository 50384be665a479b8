"""Measuring the noise in each output, and averaging it away.

Random noise shows when a point is evaluated again. The noise of a simulator that rounds
or integrates to a tolerance repeats, so it is measured from second differences along a
short ray, after Moré and Wild (2011).
"""

from typing import NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.linalg import dot, finite_or
from zoquasar.methods._local.problem import Problem


class Noise(NamedTuple):
    level: Array  # each output's standard deviation, beyond its rounding
    is_random: Array
    response: Array  # the largest change in the value that probes have shown
    num_repeats: Array  # since they first differed
    num_reversals: Array  # of steps that the noise could explain
    significance: Array  # the mean square of the last slopes, in units of their noise
    measured_at: Array  # the interval of the differences when the ray was last taken
    # The ray's last outputs and difference, and its extreme second differences.
    ray: Array

    @classmethod
    def none(cls, problem: Problem) -> "Noise":
        k, zero, far = problem.num_outputs, problem.scalar(0), problem.scalar(np.inf)
        level, ray = problem.zeros(k), problem.zeros(4, k)
        return cls(level, np.False_, zero, zero, zero, far, far, ray)

    @property
    def gain(self) -> Array:
        """The share of a step to take. Falling as 1/k, it averages k steps."""
        # The shrinkage is James and Stein's.
        shrinkage = xp.maximum(1 - 1 / self.significance, c.LEAST_SHRINKAGE)
        return xp.minimum(1 / (1 + self.num_reversals / c.AVERAGING), shrinkage)

    def with_slopes(
        self, slopes: Array, offsets: tuple[Array, Array], noise: Array
    ) -> "Noise":
        # A slope against a bound does not vanish at the minimum.
        is_two_sided = (offsets[0] * offsets[1] < 0).astype(slopes.dtype)
        changes = slopes * (offsets[0] - offsets[1])
        scores = is_two_sided * changes / noise
        significance = dot(scores, scores) / (2 * xp.sum(is_two_sided))
        is_known = significance >= 0  # and not NaN, as at a corner
        return self._replace(
            significance=xp.where(is_known, significance, np.inf),
            response=xp.maximum(self.response, xp.max(xp.abs(changes))),
        )

    def repeated(
        self, problem: Problem, mean: Array, gaps: Array, count: Array
    ) -> "Noise":
        """Take another sample of a point that has this `mean` of `count` samples."""
        gaps = xp.abs(finite_or(gaps)) * xp.sqrt(count / (count + 1))
        gaps = xp.where(gaps > 100 * problem.eps * xp.abs(mean), gaps, 0)
        is_random = self.is_random | xp.any(gaps > 0)
        num_repeats = self.num_repeats + is_random
        # Forgetting faster after a tiny gap follows noise that falls with the value.
        share = xp.maximum(
            xp.where((30 * gaps < self.level) & (gaps > 0), 0.5, 0.1 + 0 * gaps),
            1 / num_repeats,
        )
        level = self.level + share * (1.25 * gaps - self.level)  # E|z| = 1/1.25
        return self._replace(
            level=xp.where(is_random, level, self.level),
            is_random=is_random,
            num_repeats=num_repeats,
        )

    def along_ray(self, centre: Array, outputs: Array, count: Array) -> "Noise":
        """Take point number `count` of the ray, from 1 on."""
        last, change, lowest, highest = self.ray
        new = outputs - xp.where(count == 1, centre, last)
        second = finite_or(new - change)
        lowest, highest = xp.minimum(lowest, second), xp.maximum(highest, second)
        ray = xp.stack([outputs, new, lowest * (count > 1), highest * (count > 1)])
        return self._replace(ray=finite_or(ray))

    def from_ray(self) -> Array:
        """Only noise bends the ray both ways, and by like amounts.

        Curvature bends it one way, and a kink may bend it far more the other.
        """
        down, up = -self.ray[2], self.ray[3]
        less, more = xp.minimum(down, up), xp.maximum(down, up)
        return xp.where(c.MAX_CURVATURE_RATIO * less > more, less / 2, 0)

    def reversals_after(self, advances: Array, is_drowned: Array) -> Array:
        """Kesten's rule (1958): shorten the steps each time that they turn back."""
        count = self.num_reversals
        counted = xp.where(advances, xp.maximum(count - c.FORGIVENESS, 0), count + 1)
        # A clear step shows that the minimum is not yet near, above all if it goes on.
        forgotten = xp.floor(xp.where(advances, count / 2, count / 1.2))
        return xp.where(is_drowned, counted, forgotten)


def decimal_step(changes: Array) -> Array:
    """For each column, the power of ten of which all its changes are multiples, or 0.

    A simulator that prints its outputs gives its rounding away at no cost.
    """
    # From the smallest change, which a jump would make seem a multiple of anything.
    least = xp.min(xp.where(changes == 0, np.inf, xp.abs(changes)), 0)
    digits = np.arange(c.MOST_DIGITS, dtype=changes.dtype)[:, None]
    steps = 10 ** (xp.rint(xp.log10(least)) - digits)
    counts = least / steps, xp.sum(changes, 0) / steps
    misfit = sum(xp.abs(count - xp.rint(count)) for count in counts)
    return xp.max(xp.where(misfit < 1e-7, steps, 0), 0)
