"""The trials of one round: the steps that a model proposes, and their bends."""

from functools import partial
from typing import Any

import jax
from jax import Array

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar._pytree import select
from zoquasar.methods._gauss_newton._model import Trial, decrease
from zoquasar.methods._gauss_newton._rounds import end_round
from zoquasar.methods._gauss_newton._setup import Setup
from zoquasar.methods._gauss_newton._state import Search, State
from zoquasar.methods._protocol import Request
from zoquasar.methods._shared._subproblem import Step, step_in_box, step_in_set
from zoquasar.methods._shared._vectors import (
    cho_solve,
    cholesky,
    dot,
    finite_or,
    norm,
    pad,
)

_MAX_BENDS = 2
_BEND_GAIN = 0.1  # of the step's predicted decrease, for a bend to be worth a trial
_REUSE_GAIN = 0.1  # of the value, for a model to be kept for another step
_MAX_FAILURES = 3
_GOOD, _FAIR = 0.7, 0.25  # of the predicted decrease
_MAX_RADIUS = 1e6


def search(setup: Setup, state: State) -> Request:
    """One trial: the model's step, or that step bent by what the last trial showed."""
    before, model, frame = state.search, state.model, state.frame
    step = _plan(setup, state)
    reach, is_bent = norm(step.coefficients), before.num_bends > 0
    if setup.space.has_projection:
        step = _within_projection(setup, state, step)
    wanted = xp.where(is_bent, before.coefficients, step.coefficients)
    move = frame.to_move(wanted)
    x = setup.space.project(state.x + move)
    x = xp.where(xp.isfinite(x).all(), x, state.x)
    made = wanted + frame.to_coefficients(x - state.x - move, len(wanted))

    def tell(residuals: Array) -> State:
        residuals = residuals / state.unit
        fall = decrease(state.residuals, residuals)
        length = xp.where(is_bent, before.length, 1)
        trial = Trial(x, made, length, finite_or(residuals), fall)
        improved = fall > xp.where(is_bent, before.best.decrease, -xp.inf)
        best = select(improved | ~is_bent, trial, before.best)
        bent, length, promised = model.bend(step, state.residuals, best, is_bent)
        margin = _BEND_GAIN * model.predicted_decrease(step.coefficients)
        margin = xp.maximum(margin, setup.tol * state.outcome.value)
        again = improved & (before.num_bends < _MAX_BENDS) & step.free.any()
        again &= promised > xp.maximum(best.decrease, 0) + margin
        # A failed trial's decrease is -inf, which the state must not hold.
        kept = best._replace(decrease=finite_or(best.decrease))
        num_bends = xp.where(again, before.num_bends + 1, 0)
        told = state._replace(search=Search(num_bends, kept, finite_or(bent), length))
        return update_if(~again, partial(_move, setup, step, reach, best), told)

    return Request.trial(x, tell)


def _plan(setup: Setup, state: State) -> Step:
    model, total = state.model, setup.num_coefficients
    room = state.frame.room(setup.space, state.x, total)

    def among_first(count: int) -> Step:
        step = step_in_box(
            model.hessian[:count, :count],
            model.gradient[:count],
            state.radius,
            room and (room[0][:count], room[1][:count]),
        )
        factor = xp.eye(total, dtype=step.factor.dtype)
        factor = xp.set_at(factor, (slice(count), slice(count)), step.factor)
        return Step(
            pad(step.coefficients, total), step.damping, factor, pad(step.free, total)
        )

    if setup.num_directions in (0, total):
        return among_first(total)
    return xp.cond(
        state.frame.is_full,
        lambda: among_first(total),
        lambda: among_first(setup.num_directions),
    )


def _within_projection(setup: Setup, state: State, step: Step) -> Step:
    """The step with the same damping, within the user's constraint set."""
    space, x, frame, model = setup.space, state.x, state.frame, state.model
    count = setup.num_coefficients

    def constrained() -> Step:
        hessian = model.hessian + step.damping * xp.eye(count, dtype=x.dtype)
        metric = frame.metric()

        def pulled(weight: Array) -> Any:
            factor = cholesky(hessian + weight * metric)
            return lambda move: frame.to_move(
                cho_solve(
                    factor,
                    weight * frame.to_coefficients(move * frame.sizes**2, count)
                    - model.gradient,
                )
            )

        def project(move: Array) -> Array:
            return space.project(x + move) - x

        move = project(frame.to_move(step.coefficients))
        move = finite_or(
            step_in_set(
                pulled,
                project,
                (move, 0 * move, xp.trace(hessian) / xp.trace(metric)),
                errors=lambda gap, drift, move, _: (
                    norm(gap) / norm(move),
                    norm(drift) / norm(move),
                ),
                accuracy=8 * space.eps,
                max_weights=16,
            )[0]
        )
        # With nothing free, the step is not bent: a bend would ignore the constraint.
        nothing = xp.zeros_like(step.free)
        return step._replace(
            coefficients=frame.to_coefficients(move, count), free=nothing
        )

    target = x + frame.to_move(step.coefficients)
    slack = 4 * space.eps * xp.abs(target)
    is_inside = xp.all(xp.abs(space.project(target) - target) <= slack)
    return xp.cond(is_inside, lambda: step, constrained)


def _move(setup: Setup, step: Step, reach: Array, best: Trial, state: State) -> State:
    """Take or refuse a step, and keep or drop the model."""
    space, model, outcome, sizes = (
        setup.space,
        state.model,
        state.outcome,
        state.frame.sizes,
    )
    s, is_fresh, is_interior = step.coefficients, ~outcome.has_moved, step.damping == 0
    accepted, failed = best.decrease > 0, xp.isinf(best.decrease)
    predicted = model.predicted_decrease(xp.minimum(best.length, 1) * s)
    is_good = accepted & (best.decrease > _GOOD * predicted)
    is_fair = accepted & (best.decrease > _FAIR * predicted)
    x = xp.where(accepted, best.x, state.x)
    residuals = xp.where(accepted, best.residuals, state.residuals)
    value = state.value_of(residuals)

    resolution = 2 * space.eps * (xp.abs(state.x) + space.eps**0.5 * sizes)
    is_negligible = xp.all(xp.abs(state.frame.to_move(s)) <= resolution)
    promise = xp.abs(model.predicted_decrease(s))
    is_minor = xp.maximum(promise, best.decrease) <= setup.tol * outcome.value
    is_stalled = is_negligible | (is_minor & (is_interior | ~(is_good | failed)))
    is_blocked = failed | (state.course.is_blocked & (accepted | is_negligible))
    is_blocked &= ~is_interior
    if space.has_projection and not setup.has_full_space:
        is_blocked |= ~step.free.any()  # a subspace may miss the ways along the edge
    # The driver cannot see a decrease that the rounding of the sum hides.
    is_hidden = accepted & ~is_minor & (value >= state.progress.value)

    curvature = state.curvature
    if setup.has_full_space and not space.keyed:
        is_secant = is_fresh & state.frame.is_full & ~state.course.is_wide
        noted = curvature._replace(
            move=xp.where(is_secant, (x - state.x) / sizes, 0),
            old_gradient=model.gradient,
            mixed_gradient=dot(model.slopes, residuals),
        )
        curvature = select(accepted, noted, curvature)
    # A model that has been moved gets the blame for a poor step, not the radius.
    radius = _resized(setup, state.radius, reach, best, is_good, is_fair)
    widest = xp.where(
        state.retreat.num_made > 0,
        setup.first_radius * 0.3 ** state.retreat.num_made.astype(x.dtype),
        _MAX_RADIUS,
    )
    radius = xp.minimum(radius, widest)
    is_averaged = (state.course.noise > 0) | space.keyed
    after = state._replace(
        progress=state.progress._replace(
            x=xp.where(is_averaged, state.progress.x, x),
            value=value,
            trust_iterate=state.progress.trust_iterate | is_hidden,
        ),
        x=x,
        residuals=residuals,
        radius=xp.where((is_good | is_fresh) & (reach > 0), radius, state.radius),
        curvature=curvature,
        outcome=outcome._replace(
            decrease=outcome.decrease + xp.maximum(best.decrease, 0),
            num_failures=outcome.num_failures + ~accepted,
            has_moved=outcome.has_moved | accepted,
            is_stalled=is_stalled & is_fresh,
            is_expanding=is_good & ~is_interior & ~is_minor,
        ),
        course=state.course._replace(is_blocked=is_blocked),
    )

    def with_moved_model() -> State:
        moved = model.moved(best.coefficients, state.residuals, residuals)
        return after._replace(model=jax.tree.map(finite_or, moved))

    remaining = outcome.value - outcome.decrease
    reuse = (
        (best.decrease > _REUSE_GAIN * remaining)
        & (remaining > 0)
        & (dot(residuals, residuals) > 0)
    )
    reuse &= ~is_negligible & (state.course.noise == 0)
    retry = ~accepted & is_fresh & ~is_stalled
    retry &= after.outcome.num_failures < _MAX_FAILURES
    return xp.switch(
        xp.where(reuse, 0, xp.where(retry, 1, 2)),
        [with_moved_model, lambda: after, lambda: end_round(setup, after)],
    )


def _resized(
    setup: Setup,
    radius: Array,
    reach: Array,
    best: Trial,
    is_good: Array,
    is_fair: Array,
) -> Array:
    """The trust region after a step of length `reach`, before it was bent."""
    taken = best.length * reach
    grown = xp.clip(radius, 2 * taken, xp.where(best.length < 1, 2, 10) * taken)
    shrunk = taken * xp.where(is_fair, 1, xp.where(best.decrease > 0, 0.5, 0.25))
    shrunk = xp.maximum(shrunk, 0.1 * reach)
    if setup.space.keyed:  # a short step for this key says little of the next key's
        grown, shrunk = xp.maximum(grown, radius), xp.maximum(shrunk, 0.25 * radius)
    resized = xp.where(is_good, grown, shrunk)
    return xp.clip(resized, setup.space.eps**1.5, _MAX_RADIUS)
