"""Where the next probes go: along which directions, and at what intervals."""

from typing import Any

import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.core import forward_interval
from zoquasar.methods._local.differences import Stencil, offsets_within, room_along
from zoquasar.methods._local.linalg import dot, finite_or, safe_norm
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.state import State
from zoquasar.methods._local.termination import SCAN, WIDE


def stencil_at(problem: Problem, state: State) -> Stencil:
    x, stage, is_noisy = (
        state.progress.x,
        state.termination.stage,
        state.noise.is_random,
    )
    errors, extents = state.rounding + state.noise.level, state.extents()
    width = state.termination.interval
    along = _axes if problem.has_residuals else _conjugate_directions
    basis, last_step, floor, width = along(problem, state, errors, extents, width)
    if (limits := state.merit.constraints) is not None:
        relative = problem.constraints(errors) / limits.weights
        worst = xp.max(xp.where(limits.multipliers != 0, relative, 0))
        # The Lagrangian may have no curvature where the constraints themselves have some.
        _, noise, *_, magnitude, scale = state.thresholds
        most = xp.where(
            (worst > 0) & ~is_noisy,
            5 * xp.sqrt((noise + state.thresholds.rounding) / (scale - magnitude)),
            np.inf,
        )
        floor = xp.maximum(xp.fmin(floor, most), xp.sqrt(worst))

    # Unequal first intervals break any symmetry, which could lead to a saddle.
    first = problem.first_interval * np.linspace(
        1, 0.5, problem.dimension, dtype=problem.dtype
    )
    forward = xp.where(state.is_blank, first, forward_interval(last_step, floor))
    noisy = xp.where(state.is_blank, width, xp.minimum(c.NOISY_INTERVAL * floor, width))
    intervals = xp.where(is_noisy, noisy, xp.where(stage == WIDE, width, forward))
    intervals = xp.where(stage == SCAN, state.scan.intervals, intervals)
    extents = extents if basis is None else dot(xp.abs(basis), extents)
    intervals = xp.maximum(intervals, 8 * problem.eps * extents)

    identity = xp.identity(problem.dimension, problem.dtype)
    moves, offsets = (
        state.to_move(identity if basis is None else basis),
        (intervals, -intervals),
    )
    if problem.has_bounds:
        room = (
            state.room(problem)
            if basis is None
            else room_along(moves, *problem.room(x))
        )
        offsets = offsets_within(intervals, *room)
    if problem.in_subspace:
        return Stencil(x, basis, moves, offsets)
    # Differences are divided by the moves that were made, after rounding.
    if basis is None:
        made = [((x + side * state.sizes) - x) / state.sizes for side in offsets]
        return Stencil(x, None, moves, (made[0], made[1]))
    first_side = offsets[0][:, None]
    moves = finite_or(((x + first_side * moves) - x) / first_side, moves)
    return Stencil(x, moves / state.sizes, moves, offsets)


def _axes(
    problem: Problem, state: State, errors: Array, extents: Array, width: Array
) -> Any:
    """For residuals: no basis, the last step and the floor along each axis, the width."""
    jacobian = problem.objective(state.jacobian)
    steepness = safe_norm(jacobian.T)
    last_step = finite_or(safe_norm(dot(state.last_step, jacobian)) / steepness, 1)
    floor = xp.sqrt(safe_norm(problem.objective(errors)) / steepness)
    floor = finite_or(
        floor,
        xp.where(state.noise.is_random, 1, problem.scalar(problem.first_interval)),
    )
    spread = problem.num_parameters**0.5 if problem.in_subspace else 1
    # Only probes as long as the parameters themselves resolve a nearly singular fit.
    termination = state.termination
    is_long = state.plan.is_singular & ~(termination.is_rough | state.noise.is_random)
    return (
        None,
        last_step,
        floor,
        width * xp.where(is_long, xp.maximum(extents, spread), spread),
    )


def _conjugate_directions(
    problem: Problem, state: State, errors: Array, extents: Array, width: Array
) -> Any:
    """The same for a plain value. The rows of the basis have length 1."""
    model, stage, thresholds = state.model, state.termination.stage, state.thresholds
    is_noisy, spread = state.noise.is_random, problem.num_parameters**0.5
    # So far, lengths are in the model's own norm, in which the curvature is 1.
    blur = problem.eps * safe_norm((model.factor * extents).ravel())
    floor = 2 * xp.sqrt(thresholds.rounding + thresholds.noise) + 10 * blur
    last_step = safe_norm(dot(model.factor, state.last_step))
    # Axes show each parameter's own scale. Otherwise wide probes move all parameters at
    # once, which lifts their effect further above the noise.
    is_dense = (stage == WIDE) | is_noisy & ~state.is_blank
    near, dense_width = None, xp.where(is_dense, spread * width, width)
    if problem.has_bounds:
        lengths = safe_norm(model.root(None).T)
        reach = forward_interval(last_step * lengths, floor * lengths)
        noisy = xp.minimum(c.NOISY_INTERVAL / spread * floor * lengths, width)
        reach = xp.where(is_noisy, noisy, xp.where(stage == WIDE, width, reach))
        near = xp.minimum(*state.room(problem)) < reach
        dense_width = xp.where(near, xp.where(is_noisy, 2 * width, width), dense_width)
    basis = model.basis(problem, near, is_dense, state.draw)
    basis = xp.where(stage == SCAN, xp.identity(len(basis), basis.dtype), basis)
    lengths = safe_norm(basis.T)
    return basis / lengths[:, None], last_step * lengths, floor * lengths, dense_width
