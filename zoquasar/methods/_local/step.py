"""The model's step: updating the model, and solving its subproblem."""

from typing import Any

import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._local.linalg import dot, finite_or, norm, safe_norm
from zoquasar.methods._local.line_search import Search
from zoquasar.methods._local.model import Evidence
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.state import POINT, TRIAL, State
from zoquasar.methods._local.subproblems import solve_in_set, solve_qp


def proposed(problem: Problem, state: State, new: Evidence) -> State:
    """Begin the line search along the step that minimises the updated model."""
    model, merit = state.model.updated(problem, new), state.merit
    root, is_damped, is_singular, reach = model.quadratic(problem, new)
    state, gradient = state._replace(model=model, radius=new.radius), new.gradient
    if problem.has_constraints:
        coefficients = merit.coefficients(problem, state.outputs)
        gradient = dot(
            problem.objective(state.jacobian), problem.objective(coefficients)
        )
    if not problem.has_residuals:
        gradient = model.along_walls(gradient, new)
    if new.is_held is not None:
        gradient = xp.where(new.is_held, 0, gradient)

    if merit.constraints is None:
        scaled = new.gain * gradient
        u = _solved(problem, state, root, scaled)[0]
        step, is_engaged = dot(root, u), False
        slope = -dot(gradient, step)
    else:
        is_engaged = merit.constraints.is_engaged(
            problem, problem.constraints(state.outputs)
        )
        state, root, scaled, u, slope = _constrained(problem, state, root, gradient)
        step, is_damped = (
            dot(root, u),
            is_damped & ~state.merit.constraints.is_restoring,
        )
    is_sound = xp.isfinite(slope + xp.sum(step))
    step, slope = xp.where(is_sound, step, 0), xp.where(is_sound, slope, 0)

    length = norm(step)
    if reach is None:  # so the line search alone limits the step
        curvature, reach = dot(u, u) / 2, length
        longest = xp.where(
            state.noise.is_random,
            state.plan.interval,
            xp.maximum(10 * new.radius, 1),
        )
    else:
        curvature, longest = (
            merit.value(problem, dot(step, state.jacobian)),
            3 * new.radius,
        )
    if problem.has_constraints:  # whose subproblem has kept the trust region
        reach, longest = (
            xp.where(is_engaged, length, reach),
            xp.where(is_engaged, length, longest),
        )
        curvature = xp.where(state.merit.constraints.is_restoring, 0, curvature)
    plan = state.plan._replace(
        reach=finite_or(reach),
        curvature=finite_or(curvature),
        is_damped=is_damped,
        is_singular=is_singular,
        is_complete=state.plan.is_complete & is_sound,
    )
    if problem.has_corrections:
        plan = plan._replace(root=root, gradient=scaled)
    search = Search.begin(
        state.here, step, xp.where(length > longest, longest / length, 1), slope
    )
    state = state._replace(plan=plan, search=search, purpose=TRIAL, draw=state.draw + 1)
    return state.with_progress(phase=POINT)


def correction(problem: Problem, state: State, missed: Array, t: Array) -> Array:
    """The second-order correction a, for outputs that the linear model misses by t²e."""
    merit, plan, limits = state.merit, state.plan, state.merit.constraints
    gradient, shift, restores = plan.gradient, 0, False
    if problem.has_residuals:
        pull = 2 * dot(
            merit.scaled(problem, state.jacobian), merit.scaled(problem, missed)
        )
        pull = xp.where(gradient == 0, 0, pull)
        if not (
            problem.has_bounds
            or problem.has_constraints
            or problem.space.has_projection
        ):
            return -dot(plan.root, dot(pull, plan.root))
        gradient = gradient + t * t * pull
    if limits is not None:
        shift, restores = t * t * problem.constraints(missed), limits.is_restoring
    u = _solved(problem, state, plan.root, gradient, shift, restores)[0]
    return xp.where(
        restores, 0, finite_or((dot(plan.root, u) - state.search.step) / t / t)
    )


def _constrained(problem: Problem, state: State, root: Array, gradient: Array) -> Any:
    """The SQP step, or a restoration step if that would mend too little."""
    limits, gain = state.merit.constraints, state.noise.gain
    values, rates = (
        problem.constraints(state.outputs),
        problem.constraints(state.jacobian),
    )
    before, is_feasible = (
        limits.violation(problem, values),
        limits.is_feasible(problem, values),
    )

    def attempt(last: Any) -> Any:
        """In a loop, so that the subproblem is compiled once."""
        restores = last[-1] == 1
        model = xp.cond(
            restores,
            lambda: limits.restoration(problem, values, rates, state.radius),
            lambda: (root, gain * gradient),
        )
        u, multipliers, is_inside = _solved(problem, state, *model, restores=restores)
        after = limits.violation(problem, values + dot(dot(model[0], u), rates))
        fails = ~is_feasible & ~restores & ~((after < 0.1 * before) & is_inside)
        return (
            *model,
            u,
            multipliers,
            after,
            restores,
            xp.where(fails, np.int32(1), np.int32(2)),
        )

    is_stuck = ~is_feasible & (state.termination.trouble >= 1)
    none = problem.zeros(len(values) + len(gradient))
    first = root, gradient, gradient, none, before, is_stuck, is_stuck.astype(np.int32)
    root, scaled, u, multipliers, after, restores, _ = xp.while_loop(
        lambda last: last[-1] < 2, attempt, first
    )

    forces, steepness = xp.abs(multipliers), safe_norm(gradient)
    steepness = xp.where(steepness > 0, steepness, 1)
    is_vertex = xp.sum(forces > problem.eps ** (1 / 3) * xp.max(forces)) >= len(u)
    priced = limits.with_multipliers(multipliers[: len(values)] / gain, steepness)
    restoring = limits._replace(
        is_restoring=restores, penalty=xp.maximum(limits.penalty, steepness)
    )
    limits = select(restores, restoring, priced._replace(is_vertex=is_vertex))
    slope = xp.where(restores, 0, -dot(gradient, dot(root, u))) + limits.penalty * (
        before - after
    )
    return (
        state._replace(merit=state.merit._replace(constraints=limits)),
        root,
        scaled,
        u,
        slope,
    )


def _solved(
    problem: Problem,
    state: State,
    root: Array,
    gradient: Array,
    shift: Any = 0,
    restores: Any = False,
) -> Any:
    """The u of the step W u. With constraints, also the multipliers and whether the
    step keeps the bounds and the trust region. `shift` is added to the constraints."""
    space, x, limits = problem.space, state.progress.x, state.merit.constraints
    free = -dot(gradient, root)
    if space.has_projection:
        target = x + state.to_move(dot(root, free))
        is_inside = xp.all(
            xp.abs(space.project(target) - target) <= 4 * problem.eps * xp.abs(target)
        )
        moves = state.to_move(root.T)
        return (
            xp.cond(
                is_inside,
                lambda: free,
                lambda: solve_in_set(
                    moves, free, lambda move: space.project(x + move) - x
                ),
            ),
        )
    if not (problem.has_bounds or problem.has_constraints):
        return (free,)

    rows, (below, above) = xp.identity(len(free), problem.dtype), state.room(problem)
    if state.subspace is not None:  # a dense row is clipped to the bounds afterwards
        is_axis = xp.max(xp.abs(state.subspace.frame), -1) > 0.999
        below, above = (
            xp.where(is_axis, below, np.inf),
            xp.where(is_axis, above, np.inf),
        )
    if limits is None:
        step = dot(root, free)
        is_inside = xp.all((step >= -below) & (step <= above))
        return (
            xp.cond(
                is_inside,
                lambda: free,
                lambda: solve_qp(root, free, rows, -below, above, 0, 100 * problem.eps)[
                    0
                ],
            ),
        )

    values = problem.constraints(state.outputs)
    reach = xp.where(limits.is_engaged(problem, values), state.radius, np.inf)
    below, above = xp.minimum(below, reach), xp.minimum(above, reach)
    lower, upper = (
        (aim - values - shift) / limits.weights for aim in limits.aims(problem)
    )
    u, multipliers = solve_qp(
        root,
        free,
        xp.concatenate(
            [(problem.constraints(state.jacobian) / limits.weights).T, rows]
        ),
        xp.concatenate([xp.where(restores, -np.inf, lower), -below]),
        xp.concatenate([xp.where(restores, np.inf, upper), above]),
        xp.concatenate([limits.margins / limits.weights / 4, xp.zeros_like(free)]),
        min(100 * problem.eps**0.5, 3e-3),
    )
    step = dot(root, u)
    return (
        u,
        multipliers,
        xp.max(xp.abs(xp.clip(step, -below, above) - step))
        <= 0.01 * xp.minimum(reach, norm(step)),
    )
