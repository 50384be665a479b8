"""Noise in the value and in each constraint: measuring it, and averaging it away."""

from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._constrained._problem import Problem

FIRST_RADIUS, _WIDEST = 0.03, 0.3
_CLEAR_BEND, _CLEAR_SLOPE = 30.0, 1e4  # in deviations, over one probe


class Noise(NamedTuple):
    deviations: Array  # of the summary; 0 where repeated evaluations agree
    num_pairs: Array
    num_reversals: Array  # of steps that the noise could explain
    last_move: Array

    @classmethod
    def none(cls, problem: Problem) -> "Noise":
        deviations = xp.zeros(1 + problem.num_constraints, problem.dtype)
        zero = problem.scalar(0)
        return cls(deviations, zero, zero, xp.zeros_like(problem.space.start))

    @property
    def is_present(self) -> Array:
        return xp.any(self.deviations > 0)

    @property
    def is_measured(self) -> Array:
        return (self.num_pairs >= 3) | ((self.num_pairs > 0) & ~self.is_present)

    @property
    def gain(self) -> Array:
        """The share of a step to take, by Kesten's rule: as 1/k, it averages k."""
        return 1 / (1 + self.num_reversals / 2)

    def with_pair(self, one: Array, other: Array, eps: float) -> "Noise":
        """Take two summaries of one point."""
        gaps = xp.abs(one - other)
        gaps = xp.where(gaps > 100 * eps * xp.abs(one), gaps, 0)
        count = self.num_pairs + 1
        # Forgetting faster after a tiny gap follows noise that falls with the value.
        shares = xp.where(gaps < 0.01 * self.deviations, 0.5, 0.15 + 0 * gaps)
        news = 0.89 * gaps - self.deviations  # the mean gap is 1.13 deviations
        deviations = self.deviations + xp.maximum(shares, 1 / count) * news
        return self._replace(deviations=deviations, num_pairs=count)

    def after_move(self, move: Array, reverses: Array, is_drowned: Array) -> "Noise":
        count = self.num_reversals
        counted = xp.where(reverses, count + 1, xp.maximum(count - 0.3, 0))
        return self._replace(
            num_reversals=xp.where(is_drowned, counted, count / 2), last_move=move
        )


def radii_for_noise(
    radii: Array, rises: Array, bends: Array, level: Array, least: Array
) -> Array:
    """Make each probe just so wide that its bend, or its rise, stands clear."""
    ratios = xp.minimum(
        xp.sqrt(_CLEAR_BEND * level / xp.abs(bends)),
        _CLEAR_SLOPE * level / xp.abs(rises),
    )
    ratios = xp.where(xp.isnan(ratios), 0.5, xp.clip(ratios, 0.1, 2))
    return xp.clip(radii * ratios, least, _WIDEST)
