"""The search for a step's length, along a path that bends with the constraints."""

from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._constrained._model import Model, Step, propose
from zoquasar.methods._constrained._problem import Problem, Sample
from zoquasar.methods._shared._vectors import dot, norm

FARTHEST = 10.0  # sizes, in one step
# Shares of the promised fall: to accept a trial, to correct it, and to look further.
_ENOUGH, _WORTH_CORRECTING, _STRAIGHT = 1e-4, 0.2, 0.9
_GROWTH = 4.0
_MAX_TRIALS, _MAX_CORRECTIONS, _MAX_REFINEMENTS = 30, 6, 3


class Terms(NamedTuple):
    """What holds throughout one search."""

    problem: Problem
    model: Model
    here: Sample
    shortest: Array  # the slopes say nothing of a shorter step
    least_gain: Array
    blur: Array  # a rise in merit that noise or rounding could explain
    insists: Array  # correct a trial until it is feasible, whatever that gains?


class Attempt(NamedTuple):
    """A trial of one length, and its corrections."""

    step: Step
    length: Array
    promise: Array  # the fall in merit, by the slopes
    bend: Array  # that the step allows for
    overshoot: Array  # of the distance, at the last trial
    lowest: Array  # merit
    num_corrections: Array

    @classmethod
    def of(
        cls,
        problem: Problem,
        model: Model,
        here: Sample,
        step: Step,
        length: Array,
        bend: Array,
    ) -> "Attempt":
        fall = -dot(model.gradient, step.move)
        distance = model.distance(problem, problem.constraints(here.outputs))
        mending = model.penalty * (distance - step.distance)
        bending = dot(step.multipliers, bend / model.weights) / length
        promise = xp.maximum(
            xp.where(model.restoring, fall, fall + mending - bending), 0
        )
        unknown = problem.scalar(xp.inf)
        return cls(step, length, promise, bend, unknown, unknown, xp.int32(0))


class Search(NamedTuple):
    attempt: Attempt
    extent: Array  # the largest entry of the first step
    too_short: Array
    too_long: Array
    best: Sample
    best_merit: Array  # inf until a trial is good enough
    best_length: Array
    num_trials: Array
    num_refinements: Array  # new lengths after a good one
    num_failed: Array

    @classmethod
    def begin(
        cls, problem: Problem, model: Model, here: Sample, step: Step
    ) -> "Search":
        zero, far, none = problem.scalar(0), problem.scalar(xp.inf), xp.int32(0)
        attempt = Attempt.of(problem, model, here, step, zero + 1, 0 * model.weights)
        extent = xp.max(xp.abs(step.move))
        return cls(attempt, extent, zero, far, here, far, zero, none, none, none)

    def point(self, problem: Problem, model: Model, here: Sample) -> Array:
        return problem.inside(here.x + model.sizes * self.attempt.step.move)

    def told(self, terms: Terms, outputs: Array) -> tuple["Search", Array]:
        """Take a trial's outputs, and aim the next. Also say if the search is over."""
        (problem, model, here, *_), attempt = terms, self.attempt
        start, merit = (model.merit(problem, o) for o in (here.outputs, outputs))
        before, distance = (
            model.distance(problem, problem.constraints(o))
            for o in (here.outputs, outputs)
        )
        # Far from the constraints, the value may fall faster than any penalty rises.
        merit = xp.where(distance > xp.maximum(before, 1), xp.inf, merit)
        needed = start - _ENOUGH * attempt.promise + terms.blur
        mends = terms.insists & (attempt.num_corrections > 0)
        wins = (merit < self.best_merit) | (mends & (distance < attempt.overshoot))
        trial = Sample(self.point(problem, model, here), outputs)
        won = self._replace(best=trial, best_merit=merit, best_length=attempt.length)
        search = select(wins & (merit <= needed), won, self)._replace(
            attempt=attempt._replace(lowest=xp.minimum(attempt.lowest, merit)),
            num_trials=self.num_trials + 1,
            num_failed=self.num_failed + ~trial.is_known,
        )

        correction, corrects = _correction(terms, search.attempt, outputs, needed)
        bracketed, length, changes = search._bracketed(terms, start, needed)
        length = xp.where(corrects, attempt.length, length)
        bend = xp.where(corrects, correction.bend, attempt.bend)
        bend = bend * (length / attempt.length) ** 2

        def aimed() -> tuple["Search", Array]:
            reach = xp.minimum(length * self.extent, FARTHEST)
            reach = xp.where(corrects, 2 * reach, reach)
            step = propose(problem, model, here, length, reach, bend)
            fresh = Attempt.of(problem, model, here, step, length, bend)
            # The constraints may hold a longer step where the last one was.
            is_held = norm(step.move - attempt.step.move) < 0.3 * norm(
                attempt.step.move
            )
            return select(
                corrects,
                (search._replace(attempt=correction._replace(step=step)), ~corrects),
                (bracketed._replace(attempt=fresh), (length > 1) & is_held),
            )

        is_futile = (before == 0) & (attempt.promise <= terms.least_gain)
        goes_on = (corrects | changes) & ~is_futile & (search.num_trials < _MAX_TRIALS)
        return xp.cond(goes_on, aimed, lambda: (search, xp.array(True)))

    def _bracketed(
        self, terms: Terms, start: Array, needed: Array
    ) -> tuple["Search", Array, Array]:
        """The search with this length judged, the next length, and whether to try it.

        A search that ends where the slope has changed crosses a kink, which the metric
        then learns.
        """
        length, promise, lowest = (
            self.attempt.length,
            self.attempt.promise,
            self.attempt.lowest,
        )
        fails = (lowest > needed) | (lowest > self.best_merit)
        straight = start - lowest - 3 * terms.blur > _STRAIGHT * promise
        straight = straight & ~fails & ~terms.insists
        too_short = xp.where(straight, length, self.too_short)
        too_long = xp.where(fails, length, self.too_long)
        by_parabola = promise / (2 * (promise - (start - lowest)))
        share = xp.where(xp.isinf(lowest), 0.3, xp.fmin(xp.fmax(by_parabola, 0.1), 0.5))
        wanted = xp.where(too_short > 0, (too_short + too_long) / 2, share * length)
        wanted = xp.where(xp.isinf(too_long), _GROWTH * length, wanted)
        changes = (
            (straight | (fails & (too_short < 1)))
            & (wanted * self.extent > terms.shortest)
            & (self.num_refinements < _MAX_REFINEMENTS)
        )
        count = self.num_refinements + xp.isfinite(self.best_merit)
        judged = self._replace(
            too_short=too_short, too_long=too_long, num_refinements=count
        )
        return judged, wanted, changes


def _correction(
    terms: Terms, attempt: Attempt, outputs: Array, needed: Array
) -> tuple[Attempt, Array]:
    """What the slopes missed is the constraints' curvature. Is it worth cancelling?"""
    (problem, model, here, *_), step = terms, attempt.step
    constraints = problem.constraints(outputs)
    bend = constraints - problem.constraints(here.outputs)
    bend = bend - model.weights * dot(model.rows, step.move)
    cost = dot(step.multipliers, (attempt.bend - bend) / model.weights) / attempt.length
    hope = problem.value(outputs) + cost + model.penalty * step.distance
    overshoot = model.distance(problem, constraints) - step.distance
    pays = (
        (attempt.lowest > needed)
        | (attempt.lowest - hope > _WORTH_CORRECTING * attempt.promise)
        | (terms.insists & ~model.accepts(problem, outputs))
    )
    converges = (overshoot > 0) & (
        2 * overshoot < xp.minimum(attempt.overshoot, norm(step.move))
    )
    may = (attempt.num_corrections < _MAX_CORRECTIONS) & ~model.restoring
    count = attempt.num_corrections + 1
    corrected = attempt._replace(bend=bend, overshoot=overshoot, num_corrections=count)
    return corrected, pays & (hope <= needed) & converges & may
