"""The end of a Gauss-Newton round: where the next model is built, and how."""

from jax import Array

from zoquasar import _pytree
from zoquasar._arrays import xp
from zoquasar._status import RUNNING, Status
from zoquasar.methods._gauss_newton._course import Course, Round
from zoquasar.methods._gauss_newton._state import PROBE, TRY, Setup, State
from zoquasar.methods._shared._vectors import (
    dot,
)

_PATIENCE = 3  # rounds, where one round's model is a matter of chance
_SLOW_GAIN = 0.2


def end_round(setup: Setup, state: State) -> State:
    space, frame, step = setup.space, state.frame, state.progress.step + 1
    x, found, jumped = _or_lowest_probe(setup, state)
    course, status = _review(setup, state, found)
    if setup.num_directions and setup.has_full_space:
        window = 3 * setup.num_parameters // setup.num_directions
        course, outgrown = course.judge_subspace(found, step % window == 0)
        frame = frame._replace(is_full=frame.is_full | outgrown)

    move = x - found.start
    is_noisy = course.noise > 0
    is_averaged = is_noisy | (space.keyed & (status == RUNNING))
    advancing = dot(move / frame.size, state.recent[0] / frame.size) > 0
    course, estimate = course.average(state.progress.x, x, is_averaged & ~advancing)
    recent = xp.concatenate([move[None], state.recent[:-1]])
    is_stale = jumped | space.keyed
    sweep_begins = course.is_wide & ~state.course.is_wide
    return state._replace(
        progress=state.progress._replace(
            x=xp.where(is_averaged, space.project(estimate), x),
            step=step,
            phase=xp.where(is_stale, TRY, PROBE).astype(xp.int32),
            status=status,
            trust_iterate=state.progress.trust_iterate | is_noisy,
        ),
        x=x,
        is_measured=~is_stale,
        radius=xp.where(sweep_begins, setup.first_radius, state.radius),
        frame=frame,
        is_slow=(found.gain > 0) & (found.gain < _SLOW_GAIN),
        recent=xp.where(xp.any(move != 0) | is_noisy, recent, state.recent),
        course=course,
    )


def _or_lowest_probe(setup: Setup, state: State) -> tuple[Array, Round, Array]:
    """On stairs, a wide probe can be lower than any step of the model."""
    found, probing = state.round, state.probing
    if setup.space.has_projection:  # probes need not be feasible
        return state.x, found, xp.asarray(False)
    jump = state.course.is_wide & (state.course.noise == 0)
    jump &= probing.best_decrease > found.decrease
    x = xp.where(jump, setup.space.project(probing.best_x), state.x)
    decrease = xp.where(jump, probing.best_decrease, found.decrease)
    return x, found._replace(decrease=decrease), jump


def _review(setup: Setup, state: State, found: Round) -> tuple[Course, Array]:
    """The next round's course, and the status."""
    space, frame, value = setup.space, state.frame, state.progress.value
    patience = xp.where(frame.is_full & (not space.keyed), 1, _PATIENCE)
    turns: Array | int = 0
    if space.lower is not None and not setup.has_full_space:
        held = frame.near_bounds(space, state.x, 1e-3).sum(dtype=xp.int32)
        turns = 6 * held // setup.num_directions  # until each has been probed
    rounding = (16 * space.eps) ** 2 * xp.trace(state.model.gram)
    after_narrow = state.course.after_narrow(
        found,
        patience=patience + turns,
        is_exact=(value <= rounding) & found.is_stalled & ~found.is_rough,
        is_final=frame.is_full | (not setup.has_full_space),
    )
    after_wide = state.course.after_wide(
        found,
        frame.is_full | (xp.arange(setup.num_coefficients) < setup.num_directions),
        patience=patience,
        tol=setup.tol,
        open_ended=space.open_ended,
    )
    course, status = _pytree.select(state.course.is_wide, after_wide, after_narrow)
    is_solved = (value == 0) & (not space.keyed)
    return course, xp.where(is_solved, Status.CONVERGED, status).astype(xp.int32)
