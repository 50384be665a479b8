"""The four kinds of request: measure the value, probe, search, and survey."""

from functools import partial

from jax import Array

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar._pytree import select
from zoquasar.methods._adaptive._aim import aim
from zoquasar.methods._adaptive._course import Course
from zoquasar.methods._adaptive._learn import MEASURED, UNKNOWN, learn
from zoquasar.methods._adaptive._move import along, move
from zoquasar.methods._adaptive._probes import Stencil
from zoquasar.methods._adaptive._search import Search
from zoquasar.methods._adaptive._setup import Setup
from zoquasar.methods._adaptive._state import (
    MAX_DRAW,
    MEASURE,
    PROBE,
    SEARCH,
    SURVEY,
    State,
)
from zoquasar.methods._adaptive._surveys import after_survey, with_sizing
from zoquasar.methods._protocol import Request
from zoquasar.methods._shared._noise import Samples

_DOUBTFUL = 0.01  # of its assumed size: a parameter that starts smaller is surveyed
# A search gives up on steps shorter than this many widths.
_SHORTEST_NARROW, _SHORTEST_WIDE = 10.0, 0.05


def measure(setup: Setup, state: State) -> Request:
    """Take values at the iterate, to average them and to find any noise."""
    space, progress = setup.space, state.progress
    is_start = (progress.step == 0) & ~state.is_replay

    def tell(value: Array) -> State:
        samples = state.samples.plus(value)
        fewest = xp.where(space.keyed & ~is_start, 1, 2)
        noise, done = state.noise.with_values(samples, fewest, setup.eps)
        told = state._replace(samples=samples, noise=noise)
        told = told.with_progress(trust_iterate=space.keyed | (noise.size > 0))
        return update_if(done, conclude, told)

    def conclude(state: State) -> State:
        samples = state.samples
        is_known = (samples.num_taken > 0) & xp.isfinite(samples.mean)
        value = xp.where(is_known, samples.mean, progress.value)
        widens = is_start & ((state.noise.size > 0) | ~is_known)
        state = state._replace(
            samples=Samples.none(space.dtype),
            course=select(widens, Course.wide(setup), state.course),
            first_value=xp.where(is_start & is_known, value, state.first_value),
        ).with_progress(value=value)
        if not (space.scaled or setup.has_fresh):
            is_doubtful = xp.any(setup.by_start < _DOUBTFUL * setup.assumed)
            surveys = is_start & is_known & is_doubtful
            state = update_if(surveys, partial(with_sizing, setup), state)
        return state.with_progress(xp.where(state.survey.is_running, SURVEY, PROBE))

    return Request.trial(progress.x, tell)


def probe(setup: Setup, state: State) -> Request:
    """One batch of probes. After the step's last, learn from them and take aim."""
    stencil = state.stencil(setup).inside_bounds()

    def tell(values: Array) -> State:
        curvature = (state.knowledge > UNKNOWN).astype(values.dtype)
        value, is_wide = state.progress.value, state.course.is_wide
        probes = stencil.told(
            state.probes, values, value, is_wide, curvature, state.pressure
        )
        return update_if(
            stencil.is_finished(probes),
            partial(_begin_search, setup, stencil),
            state._replace(probes=probes),
        )

    return Request(setup.num_points, partial(stencil.point, state.probes), tell, 0)


def _begin_search(setup: Setup, stencil: Stencil, state: State) -> State:
    space, progress, x = setup.space, state.progress, state.progress.x
    lesson = learn(
        stencil,
        state.probes,
        x,
        progress.value,
        wide=state.course.is_wide,
        flat=state.is_flat(setup),
        knowledge=state.knowledge,
        noise=state.noise.size,
    )
    metric = lesson.metric
    step, slope, pressure = aim(
        space, stencil.units, x, metric, stencil.num_rows, state.pressure
    )
    step = step * stencil.units
    # A NaN or an infinity anywhere reaches this sum. The step is then skipped.
    total = xp.sum(0 * (step + pressure + metric.dual.sum(axis=0)))
    sound = xp.isfinite(total + slope + metric.spread) & ~state.probes.tally.abandoned
    slopes = xp.where(sound, metric.slopes, 0)
    metric = select(sound, metric, state.metric)
    step, slope, pressure = (xp.where(sound, a, 0) for a in (step, slope, pressure))

    variance, probes = lesson.slope_variance, state.probes
    if space.keyed:  # the last slopes were taken here, under another key
        compares = ~state.is_replay & (state.knowledge == MEASURED)
        variance = xp.where(compares, lesson.disagreement, xp.nan)
        probes = select(state.is_replay, probes.cleared(), probes)
    width = xp.where(sound, lesson.width, stencil.width)
    return state._replace(
        probes=probes,
        search=Search.begin(xp.minimum(progress.value, setup.highest), step, slope),
        metric=metric._replace(slopes=slopes, last_slopes=slopes, last_step=0 * slopes),
        knowledge=xp.where(sound, lesson.knowledge, state.knowledge),
        pressure=pressure,
        noise=state.noise.with_slopes(variance),
        course=state.course._replace(width=width),
        draw=state.draw % (MAX_DRAW - 1) + 1,
        is_replay=xp.array(False),
    ).with_progress(
        xp.where(state.is_replay, MEASURE, SEARCH), step=progress.step + state.is_replay
    )


def search(setup: Setup, state: State) -> Request:
    """One trial along the step. After the last, move."""
    course, trial = state.course, along(setup, state, state.search.length)

    def tell(value: Array) -> State:
        widths = xp.where(course.is_wide, _SHORTEST_WIDE, _SHORTEST_NARROW)
        shortest = widths * course.width / xp.sqrt(-state.search.slope)
        searched, is_over = state.search.told(
            value, state.progress.value, state.noise.size, shortest, ~course.is_wide
        )
        is_lowest = value < state.lowest_value
        told = state._replace(
            search=searched,
            lowest_point=xp.where(is_lowest, trial, state.lowest_point),
            lowest_value=xp.fmin(value, state.lowest_value),
        )
        return update_if(is_over, partial(move, setup), told)

    return Request.trial(trial, tell)


def survey(setup: Setup, state: State) -> Request:
    """One batch of a survey. After the last, act on what it found."""
    x, value = state.progress.x, state.progress.value

    def tell(values: Array) -> State:
        told = state._replace(survey=state.survey.told(setup.space, x, values - value))
        return update_if(~told.survey.is_running, partial(after_survey, setup), told)

    return Request(setup.num_points, lambda i: x + state.survey.move(i), tell, 0)
