"""From a round of differences to the Jacobian, and to what the model learns from it."""

from typing import Any

import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.differences import Stencil, differences
from zoquasar.methods._local.linalg import dot, finite_or, norm, safe_norm
from zoquasar.methods._local.merit import Thresholds
from zoquasar.methods._local.model import Evidence
from zoquasar.methods._local.noise import decimal_step
from zoquasar.methods._local.problem import Problem, Sample
from zoquasar.methods._local.state import State


def linearised(
    problem: Problem, state: State, stencil: Stencil, sides: tuple[Array, Array]
) -> tuple[State, Evidence]:
    """Take the outputs at the probes on both sides; NaN where there are none."""
    basis, old, is_wide = stencil.basis, state.jacobian, state.is_central
    intervals, assumed = xp.abs(stencil.offsets[0]), 0
    changes = sides[0] - state.outputs, sides[1] - state.outputs
    changes, walls = xp.cond(
        is_wide & ~state.noise.is_random,
        lambda: _without_walls(problem, state, sides, changes),
        lambda: (changes, xp.zeros_like(intervals)),
    )
    if basis is not None:  # the model's curvature cancels most of a forward error
        own = xp.where(state.is_blank, 0, state.model.curvatures(basis))
        assumed = own[:, None] * (np.arange(problem.num_outputs) == 0)
    slopes, curvatures = differences(
        stencil.offsets, changes, assumed, state.noise.level
    )
    if problem.has_bounds:  # equal bounds leave no room at all
        slopes = xp.where((intervals == 0)[:, None], 0, slopes)
    is_known = xp.isfinite(slopes)
    slopes = xp.where(is_known, slopes, old if basis is None else dot(basis, old))
    dual = None if basis is None else xp.inv(basis)
    jacobian = slopes if dual is None else finite_or(dot(dual, slopes))
    is_still = xp.all(changes[0] == 0, -1) | xp.all(changes[1] == 0, -1)
    is_flat = xp.mean(is_still.astype(problem.dtype)) > xp.where(is_wide, 0.5, 1 - 1e-4)

    scaling = _rescaled(problem, state, jacobian)
    growth = (
        xp.ones_like(intervals) if problem.in_subspace else scaling.sizes / state.sizes
    )
    jacobian, old, step = (
        jacobian * growth[:, None],
        old * growth[:, None],
        state.last_step / growth,
    )
    limits = state.merit.constraints
    has_secant = (
        ~(state.is_blank | is_flat)
        if limits is None
        else ~(state.is_blank | is_flat | limits.is_restoring)
    )
    if problem.space.keyed:  # both gradients must be those of one function
        has_secant &= ~state.has_new_key
    state = state._replace(scaling=scaling, jacobian=jacobian)
    if problem.eps < 1e-12:
        state = _with_printed_digits(problem, state, changes[0], intervals)
    state = _with_errors(problem, state)

    merit, thresholds = state.merit, state.thresholds
    coefficients = merit.coefficients(problem, state.outputs)
    gradient, change = dot(jacobian, coefficients), dot(jacobian - old, coefficients)
    if state.subspace is not None:  # the old gradient is known on the kept rows alone
        change = xp.where(
            np.arange(len(change)) < len(state.subspace.recent), change, 0
        )
    # A secant needs a step that is long beside the differences and their errors.
    length = norm(finite_or((step if dual is None else dot(step, dual)) / intervals))
    signal = xp.abs(dot(step, change))
    if basis is not None:
        signal = xp.maximum(signal, state.model.curvatures(step))
    has_secant &= signal > 4 * (thresholds.rounding + thresholds.noise) * length
    has_secant &= length > xp.where(is_wide, 2, 0)

    noise = state.noise.with_slopes(
        dot(slopes, coefficients), stencil.offsets, thresholds.noise
    )
    state = state._replace(noise=noise)

    is_engaged = limits is not None and merit.constraints.is_engaged(
        problem, problem.constraints(state.outputs)
    )
    is_held = None
    if problem.has_residuals:
        is_held = xp.all(jacobian == 0, -1) | (walls * gradient < 0)
    if problem.has_bounds:
        is_pushed = xp.where(gradient > 0, *state.room(problem)) <= 0
        is_pushed = is_pushed if limits is None else is_pushed & ~is_engaged
        is_held = is_pushed if is_held is None else is_held | is_pushed
    errors = safe_norm(merit.scaled(problem, state.rounding + state.noise.level))
    radius = xp.where(
        is_wide, xp.maximum(state.radius, xp.max(intervals)), state.radius
    )
    if problem.has_residuals:  # the answer to such a fit may lie at any distance
        is_free = (
            is_wide
            & state.plan.is_singular
            & ~(state.termination.is_rough | state.noise.is_random | is_engaged)
        )
        radius = xp.where(is_free, c.LARGEST_RADIUS**1.5, radius)
    evidence = Evidence(
        gradient=gradient,
        jacobian=merit.scaled(problem, jacobian),
        accuracy=xp.min(errors * growth / intervals),
        growth=growth,
        is_blank=state.is_blank,
        step=step,
        change=change,
        has_secant=has_secant,
        needs_curvature=state.was_slow | is_engaged if problem.has_residuals else None,
        is_wide=is_wide,
        basis=basis,
        dual=dual,
        intervals=intervals,
        curvatures=dot(curvatures, coefficients),
        noise=thresholds.noise,
        walls=walls,
        is_held=is_held,
        gain=state.noise.gain,
        radius=radius,
    )
    plan = state.plan._replace(
        interval=xp.max(intervals),
        was_blank=state.is_blank,
        is_flat=is_flat,
        is_complete=xp.all(is_known),
    )
    if state.report is not None:
        gram = dot(evidence.jacobian, evidence.jacobian.T)
        state = state._replace(report=xp.where(is_wide, state.report, gram))
    return state._replace(plan=plan, is_blank=state.is_blank & is_flat), evidence


def _without_walls(problem: Problem, state: State, sides: Any, changes: Any) -> Any:
    """Leave out a side that fails, or that rises out of all proportion to the other.

    Returns:
        The changes, and for each row the side of its wall: 1, -1, or 0 for none.
    """
    up, down = (
        xp.abs(state.merit.reduction(problem, state.outputs, side)) for side in sides
    )
    ratio = c.LOPSIDED
    meets = (up > ratio * down) & (down > 0), (down > ratio * up) & (up > 0)
    kept = (
        xp.where(wall[:, None], np.nan, change)
        for wall, change in zip(meets, changes, strict=True)
    )
    return tuple(kept), meets[0].astype(up.dtype) - meets[1].astype(up.dtype)


def _rescaled(problem: Problem, state: State, jacobian: Array) -> Any:
    scaling, space = state.scaling, problem.space
    if scaling.largest is not None:
        here = Sample(state.progress.x, problem.objective(state.outputs))
        slopes = safe_norm(problem.objective(jacobian).T)
        # Across noise or jumps, a slope says nothing of a size.
        return select(
            state.is_central,
            scaling,
            scaling.following(problem, here, slopes, state.start_level),
        )
    if problem.in_subspace:
        return scaling
    if not space.scaled:
        natural = xp.abs(state.outputs[0] / jacobian[:, 0]) * scaling.sizes
        scaling = scaling.raised(space, xp.where(state.draw == 0, natural, 0))
    # A parameter may outgrow its size.
    sizes = xp.maximum(scaling.sizes, xp.abs(state.last_step) * state.sizes / 3)
    return select(state.is_central, state.scaling, scaling._replace(sizes=sizes))


def _with_printed_digits(
    problem: Problem, state: State, changes: Array, intervals: Array
) -> State:
    level = decimal_step(changes) / 12**0.5
    # Coarser steps are stairs, to be descended and not taken for a floor.
    is_fine = level < 10 * c.FLOOR * dot(state.extents() + 1, xp.abs(state.jacobian))
    scale = 10 * c.FLOOR * (xp.abs(state.outputs) + xp.abs(state.start_level))
    is_constraint = np.arange(len(level)) >= problem.first_constraint
    is_fine &= (level < scale) | is_constraint | (state.draw == 0)
    is_found = (level > 0) & is_fine & ~state.is_central
    return state._replace(
        noise=state.noise._replace(level=xp.where(is_found, level, state.noise.level))
    )


def _with_errors(problem: Problem, state: State) -> State:
    """Set the rounding of each output, and all that follows from it and the noise."""
    outputs, merit, extents = state.outputs, state.merit, state.extents()
    terms = dot(extents, xp.abs(state.jacobian))
    responding, start = outputs, state.start_level
    if problem.has_residuals:
        # A residual that nothing changes cancels exactly, however large it is.
        responding = xp.where((terms > 0) | xp.all(terms == 0), outputs, 0)
        largest = xp.max(xp.abs(problem.objective(outputs)))
        merit = merit._replace(
            unit=xp.where(state.is_blank & (largest > 0), largest, merit.unit)
        )
        start = (start / merit.unit) ** 2
    rounding = problem.eps * (xp.abs(responding) + terms)
    if merit.constraints is not None:
        parts = map(problem.constraints, (outputs, state.jacobian, state.noise.level))
        merit = merit._replace(
            constraints=merit.constraints.linearised(
                problem, *parts, extents, state.noise.is_random
            )
        )
    coefficients = merit.coefficients(problem, outputs)
    thresholds = Thresholds.of(
        problem,
        magnitude=xp.abs(merit.value(problem, responding)),
        fall=xp.minimum(
            xp.abs(start - merit.value(problem, outputs)), problem.huge / 4
        ),
        rounding=merit.error(problem, coefficients, rounding),
        noise=merit.error(problem, coefficients, state.noise.level),
    )
    return state._replace(rounding=rounding, merit=merit, thresholds=thresholds)
