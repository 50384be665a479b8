"""A round's two ends: measuring at its centre, and setting the course for the next."""

from functools import partial

from jax import Array

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar._status import RUNNING, Status
from zoquasar.methods._gauss_newton._course import Course, Outcome
from zoquasar.methods._gauss_newton._effects import FAINT
from zoquasar.methods._gauss_newton._setup import Setup
from zoquasar.methods._gauss_newton._state import MEASURE, PROBE, SURVEY, State
from zoquasar.methods._gauss_newton._surveys import stopped, with_survey
from zoquasar.methods._protocol import Request
from zoquasar.methods._shared._vectors import dot, norm

_PATIENCE = 3  # rounds, where one round's model is a matter of chance


def measure(setup: Setup, state: State) -> Request:
    """Take the residuals at x: at the start, after a jump, and for each new key."""
    keyed, progress = setup.space.keyed, state.progress

    def measured(residuals: Array, state: State) -> State:
        state = state._replace(residuals=residuals).in_range()
        frame, residuals = state.frame, state.residuals
        misfit = xp.where(frame.first_misfit > 0, frame.first_misfit, norm(residuals))
        is_solved = xp.all(residuals == 0) & (not keyed)
        surveys = state.survey is not None and state.survey.is_running
        return state._replace(frame=frame._replace(first_misfit=misfit)).with_progress(
            xp.where(surveys, SURVEY, PROBE),
            value=state.value_of(residuals),
            status=xp.where(is_solved, xp.int32(Status.CONVERGED), progress.status),
        )

    def tell(residuals: Array) -> State:
        residuals = residuals / state.unit
        worked = xp.all(xp.isfinite(residuals))
        told = state.with_progress(step=progress.step + (~worked & keyed))
        return update_if(worked, partial(measured, residuals), told)

    return Request.trial(state.x, tell)


def end_round(setup: Setup, state: State) -> State:
    space, frame, step = setup.space, state.frame, state.progress.step + 1
    x, outcome, jumped = _or_lowest_probe(setup, state)
    is_exact = _is_exact(setup, state)
    course, status = _review(setup, state, outcome, is_exact)
    if setup.num_directions and setup.has_full_space:
        window = 3 * setup.num_parameters // setup.num_directions
        course, outgrown = course.judge_subspace(outcome, step % window == 0)
        frame = frame._replace(is_full=frame.is_full | outgrown)

    move = x - outcome.start
    is_noisy = course.noise > 0
    is_averaged = is_noisy | (space.keyed & (status == RUNNING))
    advancing = dot(move / frame.sizes, state.recent[0] / frame.sizes) > 0
    course, estimate = course.average(state.progress.x, x, is_averaged & ~advancing)
    recent = xp.concatenate([move[None], state.recent[:-1]])
    widens = course.is_wide & ~state.course.is_wide
    state = state._replace(
        x=x,
        radius=xp.where(widens, setup.first_radius, state.radius),
        frame=frame,
        recent=xp.where(xp.any(move != 0) | is_noisy, recent, state.recent),
        course=course,
    ).with_progress(
        xp.where(jumped | space.keyed, MEASURE, PROBE),
        x=xp.where(is_averaged, space.project(estimate), x),
        step=step,
        status=status,
        trust_iterate=state.progress.trust_iterate | is_noisy,
    )
    stops = (status != RUNNING) & ~is_noisy
    if setup.has_full_space:
        state = update_if(stops, partial(_checked, setup, is_exact), state)
    return update_if(status == RUNNING, State.in_range, state)


def _checked(setup: Setup, is_exact: Array, state: State) -> State:
    """A stop needs a survey, unless every parameter responds and none promises more."""
    effects, status = state.effects, state.progress.status
    is_plain = effects.is_level | setup.space.has_projection
    is_plain &= xp.all(effects.latest > FAINT)
    return xp.cond(
        is_exact | (is_plain & (status == Status.CONVERGED)),
        lambda: stopped(setup, state, status),
        lambda: with_survey(setup, state, status),
    )


def _or_lowest_probe(setup: Setup, state: State) -> tuple[Array, Outcome, Array]:
    """On stairs, a wide probe can be lower than any step of the model."""
    outcome, probes = state.outcome, state.probes
    if setup.space.has_projection:  # probes need not be feasible
        return state.x, outcome, xp.asarray(False)
    jump = state.course.is_wide & (state.course.noise == 0)
    jump &= probes.best_decrease > outcome.decrease
    x = xp.where(jump, setup.space.project(probes.best_point), state.x)
    decrease = xp.where(jump, probes.best_decrease, outcome.decrease)
    return x, outcome._replace(decrease=decrease), jump


def _is_exact(setup: Setup, state: State) -> Array:
    """Are the residuals as near zero as rounding lets them come?"""
    frame, outcome, eps = state.frame, state.outcome, setup.space.eps
    # Residuals that nothing changes are left out, unless a parameter may be too weak.
    all_respond = xp.all(outcome.signal > 0) & frame.is_full
    misfit = xp.where(all_respond, xp.sqrt(outcome.value), norm(state.residuals))
    left, slopes = misfit / frame.first_misfit, xp.sqrt(xp.diag(state.model.gram))
    terms = norm(slopes * (frame.magnitudes(state.x, len(slopes)) + ~frame.is_full))
    # At a singular zero the model fails early. A jump gives slopes of any size.
    is_rounding = misfit <= xp.where(left < eps, eps**0.5, 16 * eps) * terms
    is_rounding &= (left < eps**0.5) & (outcome.gain < 0.5) & ~outcome.is_rough
    is_rounding &= outcome.is_stalled | (left < eps)
    # Towards the origin, gains would go on until they underflow.
    is_origin = (left < eps**2) & xp.all(xp.abs(state.x) <= eps**2 * frame.largest)
    is_zero = xp.all(state.residuals == 0)
    return ((is_rounding | is_origin) & ~state.course.is_wide) | is_zero


def _review(
    setup: Setup, state: State, outcome: Outcome, is_exact: Array
) -> tuple[Course, Array]:
    """The next round's course, and the status."""
    space, frame, course = setup.space, state.frame, state.course
    patience = xp.where(frame.is_full & (not space.keyed), 1, _PATIENCE)

    def after_narrow() -> tuple[Course, Array]:
        turns: Array | int = 0
        if space.lower is not None and not setup.has_full_space:
            held = frame.near_bounds(space, state.x, 1e-3).sum(dtype=xp.int32)
            turns = 6 * held // setup.num_directions  # until each has been probed
        is_final = frame.is_full | (not setup.has_full_space)
        return course.after_narrow(
            outcome, patience=patience + turns, is_exact=is_exact, is_final=is_final
        )

    def after_wide() -> tuple[Course, Array]:
        in_subspace = xp.arange(setup.num_coefficients) < setup.num_directions
        return course.after_wide(
            outcome,
            frame.is_full | in_subspace,
            patience=patience,
            tol=setup.tol,
            open_ended=space.open_ended,
        )

    course, status = xp.cond(course.is_wide, after_wide, after_narrow)
    is_solved = is_exact & (not space.keyed)
    return course, xp.where(is_solved, Status.CONVERGED, status).astype(xp.int32)
