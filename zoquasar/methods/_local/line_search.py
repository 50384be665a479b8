"""The search along a step, on an arc that bends with the residuals and constraints.

Trials lie on x + ts + t²a. What the linear model missed at a trial, e, is taken to grow
as t². The model answers with the second-order correction a that best cancels it, and
the outputs along the arc are then predicted as o + tJs + t²(e + Ja). The next trial is
at the t with the lowest predicted merit.

For a plain value a is zero, and this is interpolation by parabolas. For residuals a is
the geodesic acceleration of Transtrum and Sethna (2012). For constraints it is the cure
for the Maratos effect (Nocedal and Wright, 2006, section 15.6).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.core import is_acceptable
from zoquasar.methods._local.linalg import dot, finite_or, norm
from zoquasar.methods._local.merit import Merit
from zoquasar.methods._local.problem import Problem, Sample

# The next t, as a multiple of the last: from a tenth to four.
_MULTIPLES = 2 ** (np.arange(-27, 17) / 8)


class Terms(NamedTuple):
    """What holds throughout one search."""

    problem: Problem
    merit: Merit
    outputs: Array  # at t = 0
    jacobian: Array
    noise: Array  # in the merit
    shortest: Array  # the differences say nothing of a shorter step
    longest: Array  # t
    is_smoothed: Array  # by wide differences, so that no kink shows
    correction: Callable[[Array, Array], Array] | None  # a, from e and t


class Search(NamedTuple):
    step: Array  # s
    correction: Array  # a
    length: Array  # t, of the next trial
    slope: Array  # the rate at which the merit falls at t = 0
    too_long: Array
    best: Sample
    best_length: Array  # zero until a trial is accepted
    best_reduction: Array
    num_trials: Array
    num_failed: Array
    last_rise: Array  # of the merit, at the last trial that worked

    @classmethod
    def begin(cls, here: Sample, step: Array, length: Array, slope: Array) -> "Search":
        zero = xp.zeros_like(length)
        correction = xp.zeros_like(step)
        return cls(step, correction, length, slope, zero + np.inf, here, *[zero] * 5)

    @property
    def coefficients(self) -> Array:
        """Of the next trial."""
        return self.length * (self.step + self.length * self.correction)

    def told(self, terms: Terms, trial: Sample, made: Array) -> tuple["Search", Array]:
        """Take a trial, reached by the step `made`. Say whether the search is over."""
        problem, t = terms.problem, self.length
        reduction = terms.merit.reduction(problem, terms.outputs, trial.outputs)
        failed, expected = reduction == -np.inf, self.slope * t
        is_explained = False
        if (limits := terms.merit.constraints) is not None:
            # An objective may fail outside its constraints, which show the way back.
            values = problem.constraints(trial.outputs)
            is_explained = (
                failed
                & xp.all(xp.isfinite(values))
                & ~limits.is_inside(problem, values)
            )
        # Values cannot judge a step that promises less than their noise.
        on_trust = (expected < 10 * terms.noise) & (reduction > -4 * terms.noise)
        on_trust &= self.best_length == 0
        # A step that stops short of a kink teaches BFGS nothing. So, as the weak Wolfe
        # condition does, prefer a trial beyond it (Lewis and Overton, 2013).
        was_straight = self.best_reduction > c.STRAIGHT * self.slope * self.best_length
        crosses = was_straight & ~terms.is_smoothed & (reduction != self.best_reduction)
        needed = xp.where(crosses, c.PAST_KINK, 1) * self.best_reduction
        wins = on_trust | is_acceptable(reduction, expected) & (reduction > needed)
        if limits is not None:  # first correct such a step, if it leaves them
            retries = on_trust & (self.num_trials < c.MAX_CORRECTIONS)
            retries &= ~limits.is_feasible(problem, values)
            wins &= ~retries
        won = self._replace(best=trial, best_length=t, best_reduction=reduction)
        search = select(wins, won, self)
        has_best, count = search.best_length > 0, self.num_trials + 1
        too_long = xp.where(wins | ~has_best & (count < 2), self.too_long, t)

        longest = xp.minimum(terms.longest, too_long / 2)
        correction, length, predicted = self._next(terms, trial, made, longest)
        straight = search.best_reduction > c.STRAIGHT * self.slope * search.best_length
        bisects = (
            straight
            & (too_long < np.inf)
            & (too_long > search.best_length)
            & ~terms.is_smoothed
        )
        worth = 1 + (c.WORTH_A_ROUND if problem.speculates else c.WORTH_A_TRIAL)
        refines = wins & (predicted > worth * reduction) & (too_long == np.inf)
        refines &= (count <= c.MAX_REFINEMENTS) | (length > 1.5 * t)
        length = xp.where(failed, 0.3 * t, length)
        if problem.has_constraints:
            length = xp.where(is_explained & (count % 2 == 1), t, length)
            correction = xp.where(is_explained, 1.3 * correction, correction)
            failed &= ~is_explained
        length = xp.where(bisects, xp.sqrt(search.best_length * too_long), length)
        backtracks = ~has_best & (
            (length * norm(self.step) > terms.shortest) | failed & (count < 2)
        )
        goes_on = (refines | bisects | backtracks) & ~on_trust
        if limits is not None:
            length, goes_on = xp.where(retries, t, length), goes_on | retries
        return search._replace(
            correction=xp.where(bisects | failed, self.correction, correction),
            length=length,
            too_long=too_long,
            num_trials=count,
            num_failed=self.num_failed + failed,
            last_rise=finite_or(-reduction),
        ), ~(goes_on & (self.slope > 0) & (count < c.MAX_TRIALS))

    def _next(
        self, terms: Terms, trial: Sample, made: Array, longest: Array
    ) -> tuple[Array, Array, Array]:
        """The arc's correction, its best t, and the reduction predicted there."""
        problem, outputs, jacobian = terms.problem, terms.outputs, terms.jacobian
        t, correction = self.length, self.correction
        second = finite_or((trial.outputs - outputs - dot(made, jacobian)) / t / t)
        lengths = t * _MULTIPLES.astype(problem.dtype)
        allowed = lengths <= longest
        if terms.correction is not None:
            correction = terms.correction(second, xp.minimum(t, 1))
            # The expansion holds only while the correction is the smaller term.
            limit = norm(self.step) / norm(correction)
            correction = xp.where(limit > lengths[0], correction, 0)
            allowed &= ~(lengths > limit)
            second = second + dot(correction, jacobian)
        reductions = _predicted(terms, dot(self.step, jacobian), second, lengths)
        best = xp.argmax(xp.where(allowed, finite_or(reductions, -np.inf), -np.inf))
        return correction, lengths[best], reductions[best]


def _predicted(terms: Terms, first: Array, second: Array, t: Array) -> Array:
    """The merit's reduction for outputs that change by t first + t² second."""
    problem, merit, outputs = terms[:3]
    u, v = merit.scaled(problem, first), merit.scaled(problem, second)
    if problem.has_residuals:
        r = merit.scaled(problem, outputs)
        rest = 2 * dot(r, v) + dot(u, u) + t * (2 * dot(u, v) + t * dot(v, v))
        fall = -t * (2 * dot(r, u) + t * rest)
    else:
        fall = -t * (u + t * v)
    if merit.constraints is None:
        return fall
    before, u, v = map(problem.constraints, (outputs, first, second))
    after = before + t[:, None] * (u + t[:, None] * v)
    return merit.constraints.reduction(problem, fall, before, after)
