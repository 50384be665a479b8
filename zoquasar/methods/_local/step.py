"""The step: updating the model, and minimising it within the bounds and constraints."""

from typing import Any, NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.linalg import dot, finite_or, norm, safe_norm
from zoquasar.methods._local.line_search import Search
from zoquasar.methods._local.model import Evidence
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.state import POINT, TRIAL, State
from zoquasar.methods._local.subproblems import solve_in_set, solve_qp


class _Step(NamedTuple):
    """s = root u, which minimises the model with this root and this gradient."""

    root: Array
    gradient: Array
    u: Array
    slope: Array  # the rate at which the merit falls along it


def proposed(problem: Problem, state: State, new: Evidence) -> State:
    """Begin the line search along the step that minimises the updated model."""
    model = state.model.updated(problem, new)
    quadratic = model.quadratic(problem, new)
    state = state._replace(model=model, radius=new.radius)
    merit, gradient, is_engaged = state.merit, new.gradient, state.is_engaged(problem)
    if problem.has_constraints:  # which enter the subproblem themselves
        coefficients = problem.objective(merit.coefficients(problem, state.outputs))
        gradient = dot(problem.objective(state.jacobian), coefficients)
    if new.second is not None:
        gradient = new.second.along_walls(gradient)
    if new.is_held is not None:
        gradient = xp.where(new.is_held, 0, gradient)

    root, is_damped = quadratic.root, quadratic.is_damped
    if problem.has_constraints:
        state, found = _constrained(problem, state, root, gradient)
        is_damped &= ~state.limits.is_restoring
    else:
        u = _bounded(problem, state, root, new.gain * gradient)
        found = _Step(root, new.gain * gradient, u, -dot(dot(gradient, root), u))
    step = dot(found.root, found.u)
    is_sound = xp.isfinite(found.slope + xp.sum(step))
    step, slope = xp.where(is_sound, step, 0), xp.where(is_sound, found.slope, 0)

    length = norm(step)
    if problem.has_residuals:  # whose damping has all but kept the trust region
        curvature = merit.value(problem, dot(step, state.jacobian))
        reach, longest = quadratic.reach, 3 * new.radius
    else:  # under noise, no line search would notice a step that is too long
        curvature, reach = dot(found.u, found.u) / 2, length
        longest = xp.maximum(c.LONGEST_STEP * new.radius, 1)
        longest = xp.where(state.noise.is_random, state.plan.interval, longest)
    if problem.has_constraints:  # whose subproblem has kept the trust region itself
        reach, longest = select(is_engaged, (length, length), (reach, longest))
        curvature = xp.where(state.limits.is_restoring, 0, curvature)
    plan = state.plan._replace(
        reach=finite_or(reach),
        curvature=finite_or(curvature),
        is_damped=is_damped,
        is_complete=state.plan.is_complete & is_sound,
    )
    if problem.has_corrections:
        plan = plan._replace(root=found.root, gradient=found.gradient)
    first = xp.where(length > longest, longest / length, 1)
    search = Search.begin(state.here, step, first, slope)
    state = state._replace(plan=plan, search=search, purpose=TRIAL, draw=state.draw + 1)
    return state.with_progress(phase=POINT)


def correction(problem: Problem, state: State, missed: Array, t: Array) -> Array:
    """The second-order correction, for outputs that the model misses by t² `missed`."""
    merit, root, gradient = state.merit, state.plan.root, state.plan.gradient
    if problem.has_residuals:
        jacobian = merit.scaled(problem, state.jacobian)
        # A correction that chased the noise would never settle on the constraints.
        is_clear = t * t * xp.abs(missed) > c.DEVIATIONS * state.noise.level
        pull = 2 * dot(jacobian, merit.scaled(problem, is_clear * missed))
        pull = xp.where(gradient == 0, 0, pull)  # a held coordinate stays held
        is_confined = problem.has_bounds or problem.space.has_projection
        if not (is_confined or problem.has_constraints):
            return -dot(root, dot(pull, root))
        gradient = gradient + t * t * pull
    if problem.has_constraints:
        shift, restores = t * t * problem.constraints(missed), state.limits.is_restoring
        u = _within_constraints(problem, state, root, gradient, shift, restores)[0]
    else:
        u, restores = _bounded(problem, state, root, gradient), np.False_
    return xp.where(restores, 0, finite_or((dot(root, u) - state.search.step) / t / t))


def _bounded(problem: Problem, state: State, root: Array, gradient: Array) -> Array:
    """u, within the bounds or the user's projection."""
    space, x, free = problem.space, state.progress.x, -dot(gradient, root)
    if not (space.has_projection or problem.has_bounds):
        return free
    step = dot(root, free)
    if space.has_projection:
        target = x + state.to_move(step)
        errors = xp.abs(space.project(target) - target)
        is_inside = xp.all(errors <= 4 * problem.eps * xp.abs(target))

        def solve() -> Array:
            moves = state.to_move(root.T)
            return solve_in_set(moves, free, lambda move: space.project(x + move) - x)

        return xp.cond(is_inside, lambda: free, solve)

    below, above = state.room(problem)
    if state.subspace is not None:  # a dense row is clipped to the bounds afterwards
        is_axis = xp.max(xp.abs(state.subspace.frame), -1) > 0.999
        below, above = (xp.where(is_axis, side, np.inf) for side in (below, above))
    rows, accuracy = xp.identity(len(free), problem.dtype), 100 * problem.eps
    return xp.cond(
        xp.all((step >= -below) & (step <= above)),
        lambda: free,
        lambda: solve_qp(root, free, rows, -below, above, 0, accuracy)[0],
    )


def _within_constraints(
    problem: Problem,
    state: State,
    root: Array,
    gradient: Array,
    shift: Any,
    restores: Array,
) -> tuple[Array, Array, Array]:
    """The quadratic programme, with `shift` added to the constraints' values.

    Returns:
        u, the multipliers, and whether the step keeps the bounds and the trust region.
        A step that `restores` is held to those two alone.
    """
    limits, free = state.limits, -dot(gradient, root)
    reach = xp.where(state.is_engaged(problem), state.radius, np.inf)
    below, above = (xp.minimum(side, reach) for side in state.room(problem))
    values = problem.constraints(state.outputs) + shift
    lower, upper = ((aim - values) / limits.weights for aim in limits.aims(problem))
    rows = (problem.constraints(state.jacobian) / limits.weights).T
    u, multipliers = solve_qp(
        root,
        free,
        rows=xp.concatenate([rows, xp.identity(len(free), problem.dtype)]),
        lower=xp.concatenate([xp.where(restores, -np.inf, lower), -below]),
        upper=xp.concatenate([xp.where(restores, np.inf, upper), above]),
        slack=xp.concatenate(
            [limits.margins / limits.weights / 4, xp.zeros_like(free)]
        ),
        accuracy=min(100 * problem.eps**0.5, 3e-3),
    )
    step = dot(root, u)
    excess = xp.max(xp.abs(xp.clip(step, -below, above) - step))
    return u, multipliers, excess <= 0.01 * xp.minimum(reach, norm(step))


def _constrained(
    problem: Problem, state: State, root: Array, gradient: Array
) -> tuple[State, _Step]:
    """The SQP step, or a restoration step if that would mend too little."""
    limits, gain = state.limits, state.noise.gain
    values, rates = map(problem.constraints, (state.outputs, state.jacobian))
    before = limits.violation(problem, values)
    is_infeasible = ~limits.is_feasible(problem, values)

    def attempt(last: Any) -> Any:
        """In a loop, so that the subproblem is compiled once."""
        restores = last[-2]
        chosen = xp.cond(
            restores,
            lambda: limits.restoration(problem, values, rates, state.radius),
            lambda: (root, gain * gradient),
        )
        u, multipliers, is_inside = _within_constraints(
            problem, state, chosen[0], chosen[1], 0, restores
        )
        after = limits.violation(problem, values + dot(dot(chosen[0], u), rates))
        fails = is_infeasible & ~restores & ~((after < 0.1 * before) & is_inside)
        return *chosen, u, multipliers, after, restores | fails, fails

    is_stuck = is_infeasible & (state.termination.trouble >= 1)
    none = problem.zeros(len(values) + len(gradient))
    first = root, gradient, gradient, none, before, is_stuck, np.True_
    *found, multipliers, after, restores, _ = xp.while_loop(
        lambda last: last[-1], attempt, first
    )

    forces, steepness = xp.abs(multipliers), safe_norm(gradient)
    steepness = xp.where(steepness > 0, steepness, 1)
    num_active = xp.sum(forces > problem.eps ** (1 / 3) * xp.max(forces))
    priced = limits.with_multipliers(multipliers[: len(values)] / gain, steepness)
    priced = priced._replace(is_vertex=num_active >= len(gradient))
    penalty = xp.maximum(limits.penalty, steepness)
    limits = select(
        restores, limits._replace(is_restoring=restores, penalty=penalty), priced
    )
    fall = xp.where(restores, 0, -dot(gradient, dot(found[0], found[2])))
    step = _Step(found[0], found[1], found[2], fall + limits.penalty * (before - after))
    return state._replace(merit=state.merit._replace(constraints=limits)), step
