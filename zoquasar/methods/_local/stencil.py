"""Where the next probes go: along which directions, and at what intervals."""

from functools import partial
from typing import NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.core import forward_interval
from zoquasar.methods._local.differences import Stencil, offsets_within, room_along
from zoquasar.methods._local.linalg import dot, finite_or, safe_norm
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.state import State
from zoquasar.methods._local.termination import SCAN, WIDE


class _Directions(NamedTuple):
    """Rows of length 1, or None for the axes, and three lengths along each."""

    basis: Array | None
    last_step: Array  # the length that changes the model as much as that step did
    floor: Array  # the best forward interval for the rounding and the noise
    wide: Array


def stencil_at(problem: Problem, state: State) -> Stencil:
    x, stage, is_blank = state.progress.x, state.termination.stage, state.is_blank
    extents = state.extents()
    choose = _axes if problem.has_residuals else _conjugate_directions
    basis, last_step, floor, wide = choose(problem, state, extents)
    if problem.has_constraints:
        floor = _floor_with_constraints(problem, state, floor)

    forward = xp.where(
        is_blank, problem.first_intervals, forward_interval(last_step, floor)
    )
    # Residuals need only change clearly. A value must show its curvature as well.
    clear = xp.maximum(1, c.CLEAR_OF_NOISE * floor)
    noisy = floor * (clear if problem.has_residuals else c.NOISY_INTERVAL)
    sounded = state.scan.intervals if problem.has_residuals else wide
    noisy = xp.minimum(xp.where(is_blank, sounded, noisy), wide)
    if problem.has_constraints:
        noisy = xp.minimum(noisy, _widest_with_constraints(problem, state))
    intervals = xp.where(
        stage == WIDE, wide, xp.where(stage == SCAN, state.scan.intervals, forward)
    )
    intervals = xp.where(state.noise.is_random, noisy, intervals)
    extents = extents if basis is None else dot(xp.abs(basis), extents)
    intervals = xp.maximum(intervals, 8 * problem.eps * extents)

    rows = xp.identity(problem.dimension, problem.dtype) if basis is None else basis
    moves, offsets = state.to_move(rows), (intervals, -intervals)
    if problem.has_bounds and basis is None:
        offsets = offsets_within(intervals, *state.room(problem))
    elif problem.has_bounds:
        offsets = offsets_within(intervals, *room_along(moves, *problem.room(x)))
    if problem.in_subspace:
        return Stencil(x, basis, moves, offsets)
    # Differences are divided by the moves that were made, after rounding.
    if basis is None:
        first, second = (
            ((x + side * state.sizes) - x) / state.sizes for side in offsets
        )
        return Stencil(x, None, moves, (first, second))
    first = offsets[0][:, None]
    moves = finite_or(((x + first * moves) - x) / first, moves)
    return Stencil(x, moves / state.sizes, moves, offsets)


def _axes(problem: Problem, state: State, extents: Array) -> _Directions:
    """For residuals, whose Jacobian is taken as it is."""
    jacobian = problem.objective(state.jacobian)
    errors = safe_norm(problem.objective(state.rounding + state.noise.level))
    steepness = safe_norm(jacobian.T)
    last_step = finite_or(safe_norm(dot(state.last_step, jacobian)) / steepness, 1)
    unknown = xp.where(state.noise.is_random, 1, problem.scalar(problem.first_interval))
    floor = finite_or(xp.sqrt(errors / steepness), unknown)
    # Where terms cancel, probes must change the residuals as much as the terms do.
    spread = problem.num_parameters**0.5 if problem.in_subspace else 1
    longest = finite_or(xp.max(state.rounding) / steepness / problem.eps, spread)
    spreads = xp.where(state.cancels, longest, spread)
    return _Directions(None, last_step, floor, state.termination.interval * spreads)


def _conjugate_directions(
    problem: Problem, state: State, extents: Array
) -> _Directions:
    """For a plain value."""
    model, stage, thresholds = state.model, state.termination.stage, state.thresholds
    is_noisy, interval = state.noise.is_random, state.termination.interval
    # These two lengths are in the model's own norm, in which the curvature is 1.
    last_step = safe_norm(dot(model.factor, state.last_step))
    floor = 2 * xp.sqrt(thresholds.rounding + thresholds.noise)
    floor += 10 * problem.eps * safe_norm((model.factor * extents).ravel())
    # Axes show each parameter's own scale. Otherwise wide probes move all parameters at
    # once, which lifts their effect further above the noise.
    is_dense = (stage == WIDE) | is_noisy & ~state.is_blank
    spread = problem.num_parameters**0.5
    near, wide = None, xp.where(is_dense, spread * interval, interval)
    if problem.has_bounds:
        lengths = safe_norm(model.root(None).T)
        reach = forward_interval(last_step * lengths, floor * lengths)
        noisy = xp.minimum(c.NOISY_INTERVAL / spread * floor * lengths, interval)
        reach = xp.where(is_noisy, noisy, xp.where(stage == WIDE, interval, reach))
        near = xp.minimum(*state.room(problem)) < reach
        # Both probes of such a parameter lie to one side, so they need twice the room.
        wide = xp.where(near, xp.where(is_noisy, 2 * interval, interval), wide)
    basis = model.basis(problem, near, is_dense, state.draw)
    if problem.has_constraints:
        aligned = partial(_aligned, problem, state, basis, near)
        basis = xp.cond(is_noisy & state.limits.binds, aligned, lambda: basis)
    basis = xp.where(stage == SCAN, xp.identity(len(basis), basis.dtype), basis)
    lengths = safe_norm(basis.T)
    return _Directions(
        basis / lengths[:, None], last_step * lengths, floor * lengths, wide
    )


def _aligned(problem: Problem, state: State, basis: Array, near: Array | None) -> Array:
    """Turn the rows, so that the first cross the binding constraints and the rest not.

    Second differences along the rest then show the curvature that sets the step.
    """
    binds = state.limits.multipliers != 0
    rates = dot(basis, problem.constraints(state.jacobian)) * binds
    rates = rates if near is None else xp.where(near[:, None], 0, rates)
    rates = finite_or(rates / safe_norm(rates))
    # This matrix is all but the projection on the normals, so its QR factorisation
    # spans them first. The identity keeps its rank full, however many bind.
    spanning = xp.identity(len(basis), basis.dtype) + c.ALIGNMENT * dot(rates, rates.T)
    return dot(xp.qr(spanning)[0].T, basis)


def _floor_with_constraints(problem: Problem, state: State, floor: Array) -> Array:
    """The constraints that bind have their own errors, and their own curvature."""
    limits, thresholds = state.limits, state.thresholds
    errors = problem.constraints(state.rounding + state.noise.level) / limits.weights
    worst = xp.max(xp.where(limits.multipliers != 0, errors, 0))
    # The Lagrangian may have next to none, so assume some from the fall so far.
    fall = thresholds.scale - thresholds.magnitude
    most = 5 * xp.sqrt((thresholds.noise + thresholds.rounding) / fall)
    most = xp.where((worst > 0) & ~state.noise.is_random, most, np.inf)
    return xp.maximum(xp.fmin(floor, most), xp.sqrt(worst))


def _widest_with_constraints(problem: Problem, state: State) -> Array:
    """Limit the noisy intervals by the last ones, and by how the last step went.

    B sets them otherwise, and is far too flat where the Lagrangian is not convex.
    """
    is_clear = state.noise.significance > c.SIGNIFICANT
    is_misled = is_clear & (state.search.best_length < c.CUT_SHORT)
    last = state.plan.interval
    widest = xp.where(is_misled, c.NARROWING * last, c.WIDENING * last)
    widest = xp.maximum(widest, c.NARROWEST_NOISY)
    return xp.where(state.is_engaged(problem) & ~state.is_blank, widest, np.inf)
