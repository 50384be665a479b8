"""The end of a step: go to its best point, and set the course for the next."""

import math
from typing import Any

from jax import Array

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar._pytree import select
from zoquasar._status import RUNNING, Status
from zoquasar.methods._adaptive._course import CREEP, Course, Outcome
from zoquasar.methods._adaptive._setup import Setup
from zoquasar.methods._adaptive._state import MEASURE, PROBE, SURVEY, State
from zoquasar.methods._adaptive._surveys import (
    counts_as_gain,
    tolerance_at,
    widened,
    with_check,
    with_sizing,
)
from zoquasar.methods._shared._vectors import dot, finite_or, norm

_OVERSHOT = 1e-3  # of the first step: taking less calls for a survey
_FEEBLE = 1e-5  # of the value: so does a smaller change over one size


def along(setup: Setup, state: State, length: Array) -> Array:
    point = state.progress.x + length * state.search.step
    return setup.space.project(xp.clip(point, -setup.highest, setup.highest))


def move(setup: Setup, state: State) -> State:
    space, progress, x = setup.space, state.progress, state.progress.x
    count = xp.asarray(setup.counts(state.effort, state.is_replay)[1], space.dtype)
    # The sizes alone set the first step. If all are far too small, it goes anywhere.
    is_first = (progress.step == 0) & ~state.course.is_wide & (not setup.has_fresh)
    effect = state.probes.tally.largest_change / setup.eps ** (1 / 3)
    feeble = is_first & (effect < _FEEBLE * xp.abs(progress.value)) & (not space.scaled)
    best, value = select(feeble, (x, progress.value), _best(setup, state))
    # A step averages only the share of the space that it probed. But a few
    # directions can overfit a mini-batch, so such steps must shorten sooner.
    share = 1.0 if space.keyed else xp.minimum(count / setup.num_parameters, 1)
    noise = state.noise.after_step(-state.search.slope, count, share)
    new_x = x + noise.gain * (best - x)
    if space.has_projection:
        new_x = space.project(new_x)
    new_x = xp.where(noise.gain < 1, new_x, best)
    step = dot(state.metric.dual, (best - x) / setup.units(state.sizes))

    outcome = _outcome(setup, state, best, value, norm(step), count)
    course, status, futile = state.course.after(outcome)
    returns = (status == Status.CONVERGED) & _has_passed_lower(setup, state, value)
    course = select(returns, Course.wide(setup), course)
    status = xp.where(returns, RUNNING, status)
    lowest = state.lowest_point, state.lowest_value
    new_x, value = select(returns, lowest, (new_x, value))
    far = xp.any(xp.abs(new_x) * xp.finfo(space.dtype).eps ** 2 > state.largest_sizes)
    diverges = outcome.gained & (far | (value < -(setup.highest**0.9)))

    # More fresh directions may succeed where a few have failed.
    was_wide, was_full = state.course.is_wide, setup.is_full(state.effort)
    hurries = futile | ~(outcome.gained | was_wide | outcome.flat)
    effort = setup.effort_after(state.effort, count * (1 + was_wide), hurries)
    metric = state.metric._replace(last_step=noise.gain * step)
    # BFGS soon shortens rows that are too long, so new ones err that way.
    fills = setup.is_full(effort) != was_full
    metric = setup.filled_if(fills, metric, 3 * metric.spread)

    checks = (course.verdict != RUNNING) & (state.course.verdict == RUNNING) & ~feeble
    overshot = is_first & (outcome.share < _OVERSHOT) & ~outcome.flat & ~checks
    resizes = overshot | feeble
    # What misled the narrow probes has misled the metric too.
    forgets = returns | (course.is_wide & ~was_wide & ~outcome.drowned & ~resizes)
    is_replay = space.keyed & xp.any(best != x) & ~(forgets | checks | resizes)
    measures = space.keyed | (noise.size > 0) | forgets
    state = state._replace(
        probes=state.probes.cleared(),
        metric=metric,
        noise=noise,
        course=select(resizes, Course.narrow(setup), course),
        effort=effort,
        is_replay=is_replay,
    ).with_progress(
        xp.where(measures, MEASURE, xp.where(checks | resizes, SURVEY, PROBE)),
        x=new_x,
        value=value,
        step=progress.step + ~is_replay,
        status=xp.where(diverges, xp.int32(Status.DIVERGED), status),
    )

    def interrupted(state: State) -> State:
        return xp.switch(
            xp.where(forgets, 0, xp.where(checks, 1, 2)),
            [
                lambda: widened(setup, state),
                lambda: with_check(setup, state, outcome.rounding),
                lambda: with_sizing(setup, state, feeble),
            ],
        )

    return update_if(forgets | checks | resizes, interrupted, state)


def _has_passed_lower(setup: Setup, state: State, value: Array) -> Array:
    """Did an earlier trial, perhaps in another valley, lie clearly below this value?"""
    gap, fall = value - state.lowest_value, state.first_value - value
    least = setup.eps**0.5 * xp.minimum(xp.abs(value), fall) + setup.eps * fall
    is_clear = gap > xp.maximum(least, 100 * tolerance_at(setup, state, value))
    return is_clear & ~state.progress.trust_iterate


def _best(setup: Setup, state: State) -> tuple[Array, Array]:
    """The search's best point and its value, or a wide probe's if that is lower."""
    search, probes, progress = state.search, state.probes, state.progress
    margin = 6 * state.noise.size
    wins = state.course.is_wide & (probes.tally.best_value < search.best_value - margin)
    lowest = setup.space.project(probes.best_point)
    if setup.space.has_projection:  # which a probe may have left
        wins &= xp.all(lowest == probes.best_point)
    searched = along(setup, state, search.best_length), search.best_value
    searched = select(search.best_length > 0, searched, (progress.x, progress.value))
    return select(wins, (lowest, probes.tally.best_value), searched)


def _outcome(
    setup: Setup, state: State, best: Array, value: Any, length: Any, count: Any
) -> Outcome:
    metric, search, noise = state.metric, state.search, state.noise.size
    x, root = state.progress.x, math.sqrt(setup.num_parameters)
    magnitude = finite_or(xp.abs(value))
    decrease = finite_or(xp.maximum(state.progress.value - value, 0), magnitude)
    tolerance = tolerance_at(setup, state, value)
    # How far rounding moves the point, in the metric.
    blur = norm(metric.dual * (setup.eps * x / setup.units(state.sizes)), None)
    blur = blur / xp.sqrt(count)
    rounding = setup.eps * magnitude + norm(metric.slopes) * blur
    reach, promised = metric.spread / root, -search.slope
    promises = counts_as_gain(setup, state, search.step, promised, value)
    gained = counts_as_gain(setup, state, best - x, decrease, value)
    return Outcome(
        gained=gained,
        decrease=decrease,
        length=length,
        share=search.best_length,
        settled=~promises | (promised < xp.where(gained, 10, 1e3) * rounding),
        blocked=(search.num_failed >= 2) | state.probes.tally.abandoned,
        walled=xp.any(state.probes.walls != 0),
        creeps=decrease < setup.eps**CREEP * magnitude,
        flat=state.is_flat(setup) & (noise == 0),
        largest_change=state.probes.tally.largest_change,
        rounding=rounding,
        noise=noise,
        drowned=(promised < 1e3 * count * noise) & (noise > tolerance),
        covered=count >= setup.num_parameters,
        reach=reach,
        travelled=norm((x - setup.space.start) / state.sizes) / root,
        shortest=xp.maximum(10 * blur, 1e-6 * setup.eps / reach),
    )
