"""The loop's side of a coordinate scan: what is scanned, and what follows from it."""

from typing import Any

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar._status import Status
from zoquasar.methods._local import constants as c
from zoquasar.methods._local import restart
from zoquasar.methods._local.bfgs import BFGS
from zoquasar.methods._local.differences import Stencil
from zoquasar.methods._local.linalg import dot, finite_or
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.state import State
from zoquasar.methods._local.termination import LOST


def scanned(problem: Problem, state: State, stencil: Stencil, sides: Any) -> State:
    """Take the outputs of one round, on both sides."""
    thresholds = state.thresholds
    if problem.has_constraints:  # a way down the Lagrangian need not be followed far
        far = xp.where(state.limits.binds, thresholds.level, thresholds.magnitude)
        thresholds = thresholds._replace(magnitude=far)
    if problem.has_residuals:  # far enough away, even a constant residual may change
        rounding = problem.eps * state.merit.value(problem, state.outputs)
        rounding = xp.maximum(thresholds.rounding, rounding)
        level = xp.maximum(thresholds.level, 100 * rounding)
        thresholds = thresholds._replace(rounding=rounding, level=level)
    rises = _rises(problem, state, xp.stack(sides))
    narrowest = 16 * problem.eps * state.extents()
    told = state._replace(
        scan=state.scan.told(stencil.offsets, rises, thresholds, narrowest)
    )
    return xp.cond(told.scan.is_over, lambda: _concluded(problem, told), lambda: told)


def _rises(problem: Problem, state: State, probed: Array) -> Array:
    """Of the merit, or at a feasible point of the Lagrangian, which adds no kinks."""
    merit, here = state.merit, state.outputs
    if not problem.has_constraints:
        return -merit.reduction(problem, here, probed)
    rows = probed.reshape(-1, problem.num_outputs)
    fall = merit._replace(constraints=None).reduction(problem, here, rows)
    fall += dot(problem.constraints(rows - here), state.limits.multipliers)
    fall = xp.where(
        merit.is_feasible(problem, here), fall, merit.reduction(problem, here, rows)
    )
    return finite_or(-fall, np.inf).reshape(2, -1)


def _concluded(problem: Problem, state: State) -> State:
    """Judge the stop, go to any lower point, and begin a new model there."""
    scan, thresholds, merit = state.scan, state.thresholds, state.merit
    jumps, is_idle = scan.jumps(thresholds), scan.is_idle(thresholds, state.extents())
    # Under a projection, a jump may lie outside the set.
    is_cliff = (jumps > c.FLOOR * thresholds.scale) & (not problem.space.has_projection)
    if problem.in_subspace:
        is_lost = xp.zeros_like(is_idle)
    elif problem.has_residuals:
        is_lost = is_idle & state.scaling.was_clear
        is_lost |= restart.is_in_endless_valley(problem, state)
    else:
        is_lost = is_idle & problem.has_run_off(state.progress.x)
    is_flat = xp.any(is_cliff | is_lost)
    if not problem.has_constraints:  # with them, a constant asks for any feasible point
        is_flat |= xp.all(is_idle)
    is_smooth = xp.all((scan.power > 1.5) & (jumps == 0)) & ~is_flat
    is_smooth &= state.termination.verdict == Status.CONVERGED
    level = xp.where(is_smooth, thresholds.level, thresholds.rough_level)
    gained = merit.is_better(problem, state.mark, state.best.outputs, level)
    on_plateau = xp.any(is_cliff & scan.was_flat)
    doubts = xp.where(is_lost, LOST, (is_cliff | (scan.barrier > 0)).astype(np.int32))
    termination = state.termination.after_scan(
        gained, is_smooth, is_flat, on_plateau, doubts
    )
    state = _resized(problem, state._replace(termination=termination), jumps == 0)
    return state.moved_to(problem, select(gained, state.best, state.here))


def _resized(problem: Problem, state: State, is_continuous: Array) -> State:
    """Correct the sizes that the scan contradicts, and keep the curvature it found."""
    scan, scale = state.scan, state.thresholds.scale
    is_measured = (scan.difference > 0) & is_continuous
    roots = xp.sqrt(scan.difference) / scan.measured_at
    if not problem.in_subspace:
        # The distance over which the value changes by as much as it has so far.
        natural = scan.measured_at * (scale / scan.difference) ** (
            1 / xp.clip(scan.power, 1, 2)
        )
        growth = xp.where(is_measured & (natural > 0), xp.minimum(10 * natural, 1), 1)
        descent = (
            scan.descent * ~state.limits.binds
            if problem.has_constraints
            else scan.descent
        )
        growth = xp.maximum(growth, descent)
        roots, jacobian = roots * growth, state.jacobian * growth[:, None]
        state = state._replace(
            scaling=state.scaling.corrected(growth), jacobian=jacobian
        )
    state = state._replace(is_blank=np.True_, radius=problem.first_radius)
    if problem.has_residuals:
        return state
    roots = xp.where(is_measured, roots, xp.sqrt(scale))
    is_blank = state.termination.on_plateau | ~xp.all((roots > 0) & (roots < np.inf))
    return state._replace(
        model=BFGS.of(xp.where(is_blank, 1, roots)), is_blank=is_blank
    )
