"""When `Adaptive` surveys, to find the sizes or to check a stop, and what follows."""

from collections.abc import Sequence

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar._status import RUNNING, Status
from zoquasar.methods._adaptive._course import CREEP, Course
from zoquasar.methods._adaptive._setup import Setup
from zoquasar.methods._adaptive._state import PROBE, State
from zoquasar.methods._shared._remarks import plateau_remark, wall_remark
from zoquasar.methods._shared._survey import Survey
from zoquasar.methods._shared._vectors import finite_or, wide_range_norm

_SIZING_LEVEL = 0.01  # of the value
_FAR = 1e3  # assumed sizes


def tolerance_at(setup: Setup, state: State, value: Array) -> Array:
    magnitude = finite_or(xp.abs(value))
    tolerance = 4 * setup.eps * magnitude
    if setup.space.tol is None:
        return tolerance
    # The second term takes over where the minimum is zero.
    magnitude = xp.maximum(magnitude, 1e-8 * (state.first_value - value))
    return xp.fmax(tolerance, setup.space.tol * magnitude)


def counts_as_gain(
    setup: Setup, state: State, move: Array, fall: Array, value: Array
) -> Array:
    """Towards a minimum of zero at zero, gains would go on until they underflow."""
    resolution = 4 * setup.eps * (xp.abs(state.progress.x) + 1e-3 * setup.by_start)
    matters = xp.any(xp.abs(move) > resolution)
    matters |= fall > setup.eps**1.5 * xp.abs(state.first_value - value)
    return matters & (fall > tolerance_at(setup, state, value))


def widened(setup: Setup, state: State) -> State:
    """A blank metric for a wide pass: the sizes' proportions, at the start's scale."""
    has_grown = state.largest_sizes > setup.assumed
    widest = xp.where(has_grown, state.largest_sizes, setup.by_start)
    sizes = state.sizes * xp.maximum(xp.min(widest / state.sizes), 1)
    course = state.course._replace(width=Course.wide(setup).width)
    return state._replace(course=course).with_blank_metric(setup, sizes)


def with_sizing(setup: Setup, state: State, may_grow: Array | bool = False) -> State:
    value, noise = state.progress.value, state.noise.size
    survey = Survey.begin(
        setup.space,
        state.progress.x,
        setup.assumed,
        value=value,
        level=_SIZING_LEVEL * xp.abs(value) + 100 * noise,
        rounding=setup.eps * xp.abs(value) + noise / 10,
        guess=setup.by_start / 10,
        may_grow=may_grow,
    )
    return state._replace(survey=survey)


def with_check(setup: Setup, state: State, rounding: Array) -> State:
    value = state.progress.value
    # Slopes taken across a wall put the rounding far beyond any that is possible.
    most = setup.eps**0.6 * xp.maximum(xp.abs(state.first_value), xp.abs(value))
    rounding = xp.where(most > 0, xp.fmin(rounding, most), rounding) + state.noise.size
    level = rounding * setup.eps**-0.35
    level = xp.maximum(level, tolerance_at(setup, state, value))
    # A metric that has settled knows the curvature along each parameter.
    guess = xp.sqrt(level) * setup.units(state.sizes)
    guess = finite_or(guess / wide_range_norm(state.metric.dual))
    survey = Survey.begin(
        setup.space,
        state.progress.x,
        state.largest_sizes,
        value=value,
        level=level,
        rounding=rounding,
        guess=xp.where(state.course.is_last_look, guess, 0),
    )
    return state._replace(survey=survey)


def after_survey(setup: Setup, state: State) -> State:
    space, survey, course = setup.space, state.survey, state.course
    found, x, value = survey.entries, state.progress.x, state.progress.value
    checks = course.verdict != RUNNING
    largest = xp.maximum(state.largest_sizes, xp.where(checks, found.way_down, 0))
    grows = ~checks & (survey.farthest > survey.sizes) & survey.has_reached_level
    largest = xp.maximum(largest, xp.where(grows, survey.measured_sizes(largest), 0))
    sizes = survey.measured_sizes(xp.where(checks, state.sizes, largest))
    sizes = xp.minimum(sizes, largest)
    is_start = state.progress.step == 0
    sizes = xp.where(is_start, xp.maximum(sizes, setup.by_start), sizes)

    lowest = space.project(x + survey.best_move)
    moves = checks & (survey.best_fall > 6 * state.noise.size)
    if space.has_projection:  # which a probe may have left
        moves &= xp.all(lowest == x + survey.best_move)
    gained = moves & (survey.best_fall > survey.level)
    gained &= counts_as_gain(setup, state, survey.best_move, survey.best_fall, value)

    is_walled = xp.any(found.is_walled) & (not space.has_projection)
    gained &= ~is_walled | (survey.best_fall > setup.eps**CREEP * survey.magnitude)
    is_doubtful = is_walled | xp.any(_has_run_off(setup, state))
    verdict = xp.where(
        is_doubtful & (course.verdict == Status.CONVERGED), Status.FLAT, course.verdict
    )
    verdict = xp.where(gained, RUNNING, verdict).astype(xp.int32)
    narrow = Course.narrow(setup)._replace(
        verdict=verdict, fruitful=gained, at_wall=is_walled
    )
    is_smooth = ~(is_doubtful | xp.any(found.is_kinked))
    wide = Course.wide(setup)._replace(is_last_look=is_smooth)
    widens = course.is_last_look & ~gained
    state = state._replace(
        sizes=sizes,
        largest_sizes=largest,
        pressure=0 * state.pressure,
        course=select(checks, select(widens, wide, narrow), course),
    ).with_progress(
        PROBE,
        x=xp.where(moves, lowest, x),
        value=xp.where(moves, value - survey.best_fall, value),
    )
    return xp.cond(
        widens,
        lambda: widened(setup, state),
        lambda: state.with_blank_metric(setup, sizes),
    )


def _has_run_off(setup: Setup, state: State) -> Array:
    """The parameters that have gone very far, to where they no longer matter."""
    travelled = xp.abs(state.progress.x - setup.space.start)
    return (travelled > _FAR * setup.assumed) & state.survey.is_idle(travelled)


def remarks(setup: Setup, state: State, names: Sequence[str]) -> str:
    if state.progress.status not in (Status.FLAT, Status.NON_FINITE):
        return ""
    if (is_lost := _has_run_off(setup, state)).any():
        return plateau_remark(is_lost, names)
    return wall_remark(state.survey.entries.is_walled, names)
