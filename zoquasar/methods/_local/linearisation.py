"""From a round of differences to the Jacobian, and to what the model learns from it."""

from typing import Any

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.differences import Stencil, differences
from zoquasar.methods._local.linalg import dot, finite_or, norm, safe_norm
from zoquasar.methods._local.merit import Thresholds
from zoquasar.methods._local.model import Evidence, SecondDifferences
from zoquasar.methods._local.noise import decimal_step
from zoquasar.methods._local.problem import Problem, Sample
from zoquasar.methods._local.scaling import Scaling
from zoquasar.methods._local.state import State

Sides = tuple[Array, Array]  # the outputs at the probes; NaN where there are none


def linearised(
    problem: Problem, state: State, stencil: Stencil, sides: Sides, has_both: Array
) -> tuple[State, Evidence]:
    before, intervals = state, xp.abs(stencil.offsets[0])
    is_central = state.is_central
    changes = sides[0] - state.outputs, sides[1] - state.outputs
    changes, walls = xp.cond(
        has_both & ~state.noise.is_random if problem.has_residuals else has_both,
        lambda: _without_walls(problem, state, sides, changes),
        lambda: (changes, xp.zeros_like(intervals)),
    )
    walls *= is_central  # a forward step may well lead away from its wall
    state, slopes, curvatures, dual = _differenced(problem, state, stencil, changes)
    state, growth = _rescaled(problem, state, intervals)
    if problem.eps < 1e-12:  # in float32, the digits cannot be told from the bits
        is_due = ~is_central & ((state.draw < 2) | xp.any(state.noise.level > 0))
        level = xp.cond(
            is_due,
            lambda: _printed(problem, state, changes[0]),
            lambda: state.noise.level,
        )
        state = state._replace(noise=state.noise._replace(level=level))
    state, coefficients = _with_errors(problem, state)
    merit, jacobian, thresholds = state.merit, state.jacobian, state.thresholds
    noise = xp.cond(
        state.noise.is_random,
        lambda: state.noise.with_slopes(
            dot(slopes, coefficients), stencil.offsets, thresholds.noise
        ),
        lambda: state.noise,
    )

    is_engaged, is_wide = state.is_engaged(problem), is_central
    shortest = problem.scalar(c.SHORTEST_SECANT)
    if problem.has_constraints and not problem.has_residuals:
        # Second differences misjudge a Lagrangian that is not convex. So under noise,
        # shorter steps give secants, and very clear slopes pass for forward ones.
        is_hard = noise.is_random & is_engaged
        shortest = xp.where(is_hard, c.SHORTEST_NOISY_SECANT, shortest)
        is_wide = is_wide & ~(noise.is_random & (noise.significance > c.CLEAR_SLOPES))

    gradient, step = dot(jacobian, coefficients), state.last_step / growth
    change = dot(jacobian - before.jacobian * growth[:, None], coefficients)
    if state.subspace is not None:  # the old gradient is known on the kept rows alone
        is_kept = np.arange(len(change)) < len(state.subspace.recent)
        change = xp.where(is_kept, change, 0)
    # A secant needs a step that is long beside the differences and their errors.
    length = norm(finite_or((step if dual is None else dot(step, dual)) / intervals))
    signal = xp.abs(dot(step, change))
    if not problem.has_residuals:
        signal = xp.maximum(signal, state.model.curvatures(step))
    has_secant = signal > 4 * (thresholds.rounding + thresholds.noise) * length
    has_secant &= length > xp.where(is_wide, shortest, 0)
    has_secant &= ~(state.is_blank | state.plan.is_flat)
    if problem.space.keyed:  # both gradients must be those of one function
        has_secant &= ~state.has_new_key
    if problem.has_constraints:
        has_secant &= ~before.limits.is_restoring

    errors = safe_norm(merit.scaled(problem, state.rounding + noise.level))
    second = needs_curvature = None
    if problem.has_residuals:  # an old secant would swamp what long probes resolve
        needs_curvature = state.was_slow & ~(is_wide & state.cancels) | is_engaged
    else:
        along = dot(curvatures, coefficients), intervals, thresholds.noise, walls
        second = SecondDifferences(stencil.basis, dual, *along)
    evidence = Evidence(
        gradient=gradient,
        jacobian=merit.scaled(problem, jacobian),
        accuracy=xp.min(errors * growth / intervals),
        growth=growth,
        is_blank=state.is_blank,
        step=step,
        change=change,
        has_secant=has_secant,
        needs_curvature=needs_curvature,
        is_wide=is_wide,
        second=second,
        is_held=_held(problem, state, gradient, walls, is_engaged),
        gain=noise.gain,
        radius=xp.where(
            is_central, _wide_radius(problem, state, is_engaged), state.radius
        ),
    )
    if state.gram is not None:
        gram = dot(evidence.jacobian, evidence.jacobian.T)
        state = state._replace(gram=xp.where(is_wide, state.gram, gram))
    is_blank = state.is_blank & state.plan.is_flat
    return state._replace(noise=noise, is_blank=is_blank), evidence


def _without_walls(problem: Problem, state: State, sides: Sides, changes: Sides) -> Any:
    """Leave out a side that fails, or that rises out of all proportion to the other.

    Returns:
        The changes, and for each row the side of its wall: 1, -1, or 0 for none.
    """
    up, down = (
        xp.abs(state.merit.reduction(problem, state.outputs, side)) for side in sides
    )
    if not problem.has_residuals:  # noise can make either side look level
        least = xp.where(state.noise.is_random, state.noise.level[0], 0)
        up, down = xp.maximum(up, least), xp.maximum(down, least)
    ahead = (up > c.LOPSIDED * down) & (down > 0)
    behind = (down > c.LOPSIDED * up) & (up > 0)
    first = xp.where(ahead[:, None], np.nan, changes[0])
    second = xp.where(behind[:, None], np.nan, changes[1])
    return (first, second), ahead.astype(up.dtype) - behind.astype(up.dtype)


def _differenced(
    problem: Problem, state: State, stencil: Stencil, changes: Sides
) -> Any:
    """The state with a new Jacobian, the slopes and curvatures, the basis inverted."""
    basis, old, intervals = stencil.basis, state.jacobian, xp.abs(stencil.offsets[0])
    assumed, dual = 0, None
    if basis is not None:  # the model's curvature cancels most of a forward error
        own = xp.where(state.is_blank, 0, state.model.curvatures(basis))
        assumed = own[:, None] * (np.arange(problem.num_outputs) == 0)
        old, dual = dot(basis, old), xp.inv(basis)
    slopes, curvatures = differences(
        stencil.offsets, changes, assumed, state.noise.level
    )
    if problem.has_bounds:  # equal bounds leave no room at all
        slopes = xp.where((intervals == 0)[:, None], 0, slopes)
    is_known = xp.isfinite(slopes)
    slopes = xp.where(is_known, slopes, old)
    # On stairs, some wide probes change the value though the iterate is on a flat.
    is_still = xp.all(changes[0] == 0, -1) | xp.all(changes[1] == 0, -1)
    num_still, count = xp.sum(is_still, dtype=np.int32), np.int32(len(is_still))
    plan = state.plan._replace(
        interval=xp.max(intervals),
        was_blank=state.is_blank,
        is_flat=num_still > xp.where(state.is_central, count // 2, count - 1),
        is_complete=xp.all(is_known),
    )
    jacobian = slopes if dual is None else finite_or(dot(dual, slopes))
    return state._replace(jacobian=jacobian, plan=plan), slopes, curvatures, dual


def _rescaled(problem: Problem, state: State, intervals: Array) -> tuple[State, Array]:
    """The state in its new sizes, and how much they have grown."""
    if problem.in_subspace:
        return state, xp.ones_like(state.last_step)
    kept = state.scaling  # since across noise or jumps, a slope says nothing of a size
    if problem.has_residuals:  # in the units of those long probes, the rows are alike
        is_long = state.cancels & (intervals > 0)
        kept = kept._replace(
            sizes=xp.where(is_long, intervals * kept.sizes, kept.sizes)
        )
    else:  # but a long way travelled under noise does
        way = xp.abs(state.progress.x - problem.space.start) * state.noise.is_random
        kept = kept._replace(sizes=xp.maximum(kept.sizes, way / 3))
    scaling = xp.cond(
        state.is_central, lambda: kept, lambda: _new_scaling(problem, state)
    )
    growth = scaling.sizes / state.sizes
    jacobian = state.jacobian * growth[:, None]
    return state._replace(scaling=scaling, jacobian=jacobian), growth


def _new_scaling(problem: Problem, state: State) -> Scaling:
    scaling, space = state.scaling, problem.space
    if problem.has_residuals:
        here = Sample(state.progress.x, problem.objective(state.outputs))
        slopes = safe_norm(problem.objective(state.jacobian).T)
        return scaling.following(problem, here, slopes, state.start_level)
    if not space.scaled:
        natural = xp.abs(state.outputs[0] / state.jacobian[:, 0]) * scaling.sizes
        scaling = scaling.raised(space, xp.where(state.draw == 0, natural, 0))
    # A parameter may outgrow its size.
    moves = xp.abs(state.last_step) * state.sizes
    return scaling._replace(sizes=xp.maximum(scaling.sizes, moves / 3))


def _printed(problem: Problem, state: State, changes: Array) -> Array:
    """Each output's noise, where its changes show that it has only a few digits."""
    level = decimal_step(changes) / 12**0.5
    # Coarser steps are stairs or walls, and must not be taken for a floor.
    is_fine = level < 10 * c.FLOOR * dot(state.extents() + 1, xp.abs(state.jacobian))
    is_small = level < 10 * c.FLOOR * (
        xp.abs(state.outputs) + xp.abs(state.start_level)
    )
    if problem.has_constraints:  # whose values may well be near zero
        is_small |= np.arange(len(level)) >= problem.first_constraint
    is_fine &= is_small | (state.draw == 0)
    return xp.where((level > 0) & is_fine, level, state.noise.level)


def _with_errors(problem: Problem, state: State) -> tuple[State, Array]:
    """Set the rounding of each output, and all that follows from it and the noise.

    Returns:
        The state, and the derivative of the Lagrangian with respect to each output.
    """
    outputs, merit, noise = state.outputs, state.merit, state.noise
    extents = state.extents()
    terms = dot(extents, xp.abs(state.jacobian))
    responding, start = outputs, state.start_level
    if problem.has_residuals:
        # A residual that nothing changes cancels exactly, however large it is.
        responding = xp.where((terms > 0) | xp.all(terms == 0), outputs, 0)
        largest = xp.max(xp.abs(problem.objective(outputs)))
        unit = xp.where(state.is_blank & (largest > 0), largest, merit.unit)
        merit, start = merit._replace(unit=unit), (start / unit) ** 2
    rounding = problem.eps * (xp.abs(responding) + terms)
    if problem.has_constraints:
        limits = state.limits.linearised(
            problem, outputs, state.jacobian, noise, extents
        )
        merit = merit._replace(constraints=limits)
    coefficients = merit.coefficients(problem, outputs)
    fall = xp.abs(start - merit.value(problem, outputs))
    thresholds = Thresholds.of(
        problem,
        magnitude=xp.abs(merit.value(problem, responding)),
        fall=xp.minimum(fall, problem.huge / 4),
        rounding=merit.error(problem, coefficients, rounding),
        noise=merit.error(problem, coefficients, noise.level),
    )
    state = state._replace(rounding=rounding, merit=merit, thresholds=thresholds)
    return state, coefficients


def _held(
    problem: Problem, state: State, gradient: Array, walls: Array, is_engaged: Any
) -> Array | None:
    """The coordinates that the step leaves alone: idle, or pushed against something."""
    is_held = None
    if problem.has_residuals:
        is_held = xp.all(state.jacobian == 0, -1) | (walls * gradient < 0)
    if problem.has_bounds:  # but a constraint may need to pull one off its bound
        is_pushed = (xp.where(gradient > 0, *state.room(problem)) <= 0) & ~is_engaged
        is_held = is_pushed if is_held is None else is_held | is_pushed
    return is_held


def _wide_radius(problem: Problem, state: State, is_engaged: Any) -> Array:
    """A step may go as far as wide probes have."""
    wide = xp.maximum(state.radius, state.plan.interval)
    if problem.has_residuals:  # where terms cancel, the answer may lie at any distance
        wide = xp.where(state.cancels & ~is_engaged, c.FREE_RADIUS, wide)
    return wide
