"""When `GaussNewton` surveys, to find a size or to check a stop, and what follows."""

from collections.abc import Sequence
from functools import partial

from jax import Array

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar._pytree import select
from zoquasar._status import RUNNING, Status
from zoquasar.methods._gauss_newton._course import USEFUL_GAIN, Course
from zoquasar.methods._gauss_newton._effects import FAINT, Retreat
from zoquasar.methods._gauss_newton._model import decrease
from zoquasar.methods._gauss_newton._setup import Setup
from zoquasar.methods._gauss_newton._state import MEASURE, SURVEY, State
from zoquasar.methods._protocol import Request
from zoquasar.methods._shared._remarks import listed, plateau_remark, wall_remark
from zoquasar.methods._shared._survey import Survey
from zoquasar.methods._shared._vectors import dot, finite_or, norm

_MAX_RETREATS = 2


def with_survey(setup: Setup, state: State, verdict: Array | int) -> State:
    """The verdict stands if the survey finds nothing; RUNNING if there is none."""
    space, sizes = setup.space, state.frame.sizes
    value = dot(state.residuals, state.residuals)
    # Rounding the parameters moves the residuals, and so their squares.
    # A probe across a wall shows an effect far beyond any that rounding could have.
    shrinkage = xp.clip(state.frame.first_misfit / xp.sqrt(value), 1, space.eps**-0.6)
    blur = space.eps * norm(xp.fmin(state.effects.latest, shrinkage * space.eps**-0.4))
    rounding = value * (space.eps + blur)
    level = xp.maximum(rounding * space.eps**-0.35, setup.tol * value)
    guess = xp.maximum(sizes, xp.abs(state.x)) / state.effects.latest
    survey = Survey.begin(
        space,
        state.x,
        sizes,
        value=value,
        level=level,
        rounding=rounding,
        guess=finite_or(guess * xp.sqrt(level / value)),
    )
    course = state.course._replace(verdict=xp.asarray(verdict, xp.int32))
    phase = xp.where(state.progress.phase == MEASURE, MEASURE, SURVEY)
    state = state._replace(survey=survey, course=course)
    return state.with_progress(phase, status=xp.int32(RUNNING))


def survey(setup: Setup, state: State) -> Request:
    """One batch of a survey. After the last, act on what it found."""
    running = state.survey
    assert running is not None

    def tell(residuals: Array) -> State:
        rises = -decrease(state.residuals, residuals / state.unit)
        told = running.told(setup.space, state.x, rises)
        after = partial(_after_survey, setup, told)
        return update_if(~told.is_running, after, state._replace(survey=told))

    return Request(setup.batch + 1, lambda i: state.x + running.move(i), tell, 0)


def _after_survey(setup: Setup, survey: Survey, state: State) -> State:
    space, found, frame, x = setup.space, survey.entries, state.frame, state.x
    verdict, lowest = state.course.verdict, space.project(x + survey.best_move)
    gained = survey.best_fall > survey.level
    if space.has_projection:  # which a probe may have left
        gained &= xp.all(lowest == x + survey.best_move)
    is_walled = xp.any(found.is_walled) & (not space.has_projection)
    is_idle = survey.is_idle(xp.maximum(frame.sizes, xp.abs(x)))
    is_idle &= state.effects.latest < 10 * FAINT
    # A start may lie on a plateau too: most parameters act only from far away.
    is_remote = (2 * is_idle.sum() > len(x)) & xp.any(is_idle & found.is_found)
    is_lost = is_idle & (state.effects.was_clear | is_remote)
    # Along a wall, one parameter at a time would creep for ever.
    gained &= ~is_walled | (survey.best_fall > USEFUL_GAIN * survey.magnitude)

    def go_on() -> State:
        sizes = xp.maximum(frame.sizes, found.way_down)
        largest = xp.where(sizes > frame.sizes, sizes, frame.largest)
        course = Course.at_start(setup.num_coefficients, space.dtype)
        new_x = xp.where(gained, lowest, x)
        return state._replace(
            x=new_x,
            frame=frame._replace(sizes=sizes, largest=largest),
            radius=xp.full_like(state.radius, setup.first_radius),
            course=course._replace(left_since_wide=state.course.left_since_wide),
        ).with_progress(MEASURE, x=new_x, step=state.progress.step + 1)

    def stop() -> State:
        status = xp.where(is_walled, Status.FLAT, verdict).astype(xp.int32)
        return stopped(setup, state, status)

    retreats = is_lost.any() | (is_walled & (state.retreat.num_made == 0))
    index = xp.where(gained | (verdict == RUNNING), 0, xp.where(retreats, 1, 2))
    return xp.switch(index, [go_on, lambda: _retreat(setup, state, is_lost), stop])


def _retreat(setup: Setup, state: State, is_lost: Array) -> State:
    """Leave a plateau, to come from the start again with more care."""
    earlier, misfit = state.retreat, norm(state.residuals) * state.unit
    retreat = Retreat(earlier.num_made, state.x, misfit, is_lost)
    retreat = select(misfit < earlier.misfit, retreat, earlier)
    state = state._replace(retreat=retreat._replace(num_made=earlier.num_made + 1))

    def again() -> State:
        fresh = State.at_start(setup)
        return fresh._replace(
            progress=state.progress, retreat=state.retreat, radius=fresh.radius / 10
        ).with_progress(MEASURE, x=fresh.x, step=state.progress.step + 1)

    flat = xp.int32(Status.FLAT)
    return xp.cond(
        earlier.num_made < _MAX_RETREATS, again, lambda: stopped(setup, state, flat)
    )


def stopped(setup: Setup, state: State, status: Array) -> State:
    """No success, if a plateau that was left is lower than this point."""
    retreat, misfit = state.retreat, norm(state.residuals) * state.unit
    is_higher = misfit * (1 + 100 * setup.tol) >= retreat.misfit
    return state._replace(
        retreat=retreat._replace(is_lost=retreat.is_lost & is_higher)
    ).with_progress(
        x=xp.where(is_higher, retreat.point, state.progress.x),
        status=xp.where(is_higher, xp.int32(Status.FLAT), status),
    )


def remarks(state: State, names: Sequence[str]) -> str:
    if state.survey is None:
        return ""
    if state.progress.status == Status.FLAT and state.retreat.is_lost.any():
        return plateau_remark(state.retreat.is_lost, names)
    if state.progress.status == Status.FLAT:
        return wall_remark(state.survey.entries.is_walled, names)
    if state.progress.status != Status.CONVERGED:
        return ""
    is_unused = (state.outcome.signal == 0) & ~state.survey.entries.is_found
    if not (is_undetermined := state.effects.undetermined() | is_unused).any():
        return ""
    return (
        f"The residuals leave {listed(is_undetermined, names)} undetermined: to first "
        "order, other values fit as well."
    )
