"""The end of a step: moving, judging how it went, and choosing the next request."""

from typing import Any

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar._status import RUNNING, Status
from zoquasar.methods._local import constants as c
from zoquasar.methods._local import restart
from zoquasar.methods._local.core import has_effect, is_stationary, updated_radius
from zoquasar.methods._local.linalg import dot, norm
from zoquasar.methods._local.measurement import with_ray
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.state import BATCH, POINT, REPEAT, VALUE, State
from zoquasar.methods._local.termination import WIDE, Outcome


def after_step(problem: Problem, state: State) -> State:
    """Once the line search is over."""
    space, before = problem.space, state
    step = state.to_coefficients(state.search.best.x - state.progress.x)
    outcome = _outcome(problem, state, step)
    state = _learned(problem, state, step, outcome)
    state, begins, ends, jumps = _moved(problem, state, outcome)
    status = _status(problem, state, outcome, ends)

    restarts: Any = np.False_
    if problem.has_constraints:
        state, restarts = restart.near_the_best(problem, state, ends)
    elif problem.has_residuals and not problem.in_subspace:
        state, restarts = restart.from_the_start(problem, state, ends)
    # The driver does not count a probe under a projection, until it is evaluated alone.
    needs_value = restarts | jumps if space.has_projection else restarts
    is_new_step: Any = True
    if space.keyed:  # each key serves two steps, so that a secant can span the first
        is_spent = (
            ~state.has_new_key | ~outcome.gained | (before.termination.stage == WIDE)
        )
        is_new_step = is_spent & ~state.termination.is_checking
        state = state._replace(has_new_key=is_new_step)
        needs_value = needs_value | is_new_step

    # A step that goes badly for no plain reason calls for a look at the noise. Between
    # stalls, once for every few decades of the interval is enough.
    is_unexplained = ~(before.is_central | outcome.is_settled | outcome.is_blocked)
    is_due = begins | (state.plan.interval < state.noise.measured_at / 30)
    measures = outcome.is_poor & is_unexplained & is_due
    state = xp.cond(measures, lambda: with_ray(problem, state), lambda: state)
    state = xp.cond(begins, lambda: _with_check(problem, state), lambda: state)

    state = state.after_move(problem, state.progress.x - before.progress.x)
    changes_stage = state.termination.stage != before.termination.stage
    state = state._replace(
        purpose=xp.where(needs_value, VALUE, REPEAT),
        last_step=xp.where(changes_stage, 0, state.last_step),
        radius=xp.where(
            changes_stage, xp.maximum(state.radius, problem.first_radius), state.radius
        ),
    )
    return state.with_progress(
        phase=xp.where(needs_value | measures | state.noise.is_random, POINT, BATCH),
        step=state.progress.step + is_new_step,
        status=xp.where(restarts, RUNNING, status),
    )


def _outcome(problem: Problem, state: State, step: Array) -> Outcome:
    search, plan, thresholds = state.search, state.plan, state.thresholds
    t, reduction = search.best_length, search.best_reduction
    is_central = state.is_central
    gained = reduction > thresholds.tolerance
    gained_clearly = reduction > thresholds.rough_level
    promises = search.slope > thresholds.rough_level
    tolerance = xp.maximum(thresholds.tolerance, problem.dimension * thresholds.noise)
    is_settled = is_stationary(search.slope, gained, thresholds.rounding, tolerance)
    is_settled &= plan.is_complete & ~(plan.is_flat | plan.is_damped | plan.was_blank)
    # Even the shortest trial may meet a jump.
    least_jump = xp.maximum(100 * thresholds.level, c.FLOOR * thresholds.scale)
    is_doubtful = ~is_central & (t == 0) & (search.last_rise > least_jump)
    if problem.has_constraints:
        limits, values = state.limits, problem.constraints(state.outputs)
        is_feasible = state.merit.is_feasible(problem, search.best.outputs)
        is_settled &= ~limits.is_restoring & is_feasible
        is_doubtful &= ~limits.binds  # where the penalty would pass for one
        least = c.FLOOR * limits.penalty * limits.violation(problem, values)
        gained = xp.where(limits.is_restoring, reduction > least, gained)
    if problem.in_subspace:  # one subspace may miss the way down
        is_settled &= state.termination.trouble >= 1
        if problem.space.has_projection:  # and few directions keep to the edge of a set
            is_doubtful |= _is_on_edge(problem, state)

    share = t * xp.maximum(plan.reach, 1)  # of the step, or of one size if that is less
    is_feeble = search.slope < c.FAINT_EFFECT * thresholds.magnitude * plan.reach
    doubts_sizes = is_feeble & (not problem.space.scaled)
    needs_no_scan: Any = np.False_
    if not problem.has_residuals:
        doubts_sizes |= share < c.MISLED
    else:
        needs_no_scan = xp.cond(
            is_settled, lambda: _shows_a_minimum(problem, state), lambda: is_settled
        )
        is_long, falls_short = is_central & state.cancels, promises & ~gained_clearly
        is_doubtful |= xp.cond(
            is_long,
            lambda: _is_unresolved(problem, state, falls_short),
            lambda: is_long,
        )
    is_hindered = search.num_failed >= 2
    is_radius_short = plan.is_damped & (search.slope < 10 * thresholds.tolerance)
    is_radius_short &= (state.radius < c.LARGEST_RADIUS) & (
        state.termination.trouble == 0
    )
    return Outcome(
        gained=gained | is_radius_short,
        is_radius_short=is_radius_short,
        gained_clearly=gained_clearly,
        promises=promises,
        is_poor=~gained | (share < c.POOR),
        is_misled=(share < c.MISLED) | is_hindered | (norm(step) < plan.interval),
        is_settled=is_settled,
        needs_no_scan=needs_no_scan,
        is_flat=plan.is_flat,
        is_blocked=(is_hindered | ~plan.is_complete) & ~is_settled,
        is_barred=is_hindered & state.noise.is_random,
        is_doubtful=is_doubtful,
        doubts_sizes=doubts_sizes & (state.draw == 1),
        length=norm(step) / plan.interval,
    )


def _is_on_edge(problem: Problem, state: State) -> Array:
    move = state.to_move(xp.full_like(state.last_step, problem.first_interval))
    sides = state.progress.x + move, state.progress.x - move
    errors = xp.stack([problem.space.project(side) - side for side in sides])
    return xp.max(xp.abs(errors)) > c.FLOOR * xp.max(xp.abs(move))


def _shows_a_minimum(problem: Problem, state: State) -> Array:
    """Does every parameter affect the residuals, and yet have no gradient to speak of?

    This is MINPACK's test of the gradient. It asks the Jacobian and not the model,
    whose secant term a probe across a jump may have inflated.
    """
    if problem.in_subspace:
        return np.False_
    effects, gradient = norm(state.images(problem)), state.plan.gradient
    if problem.has_constraints:
        rates = problem.constraints(state.jacobian)
        gradient = gradient - dot(rates, state.limits.multipliers)
    is_small = (gradient / effects) ** 2 < state.thresholds.rough_level
    is_clear = has_effect(effects, xp.sqrt(state.thresholds.magnitude))
    return xp.all(is_small & is_clear & ~problem.has_run_off(state.progress.x))


def _cancellation(problem: Problem, state: State) -> Array:
    """The residuals' largest terms, over their largest sum."""
    jacobian = problem.objective(state.jacobian)
    x = state.to_coefficients(state.progress.x)
    total = xp.abs(dot(x, jacobian)) + xp.abs(problem.objective(state.outputs))
    return xp.max(dot(xp.abs(x), xp.abs(jacobian))) / xp.max(total)


def _is_unresolved(problem: Problem, state: State, falls_short: Array) -> Array:
    """May rounding hide a way down, even from long probes?"""
    collinearity = xp.max(norm(state.plan.root) * norm(state.images(problem)))
    cancellation = _cancellation(problem, state)
    is_hidden = (cancellation > problem.eps**-0.3) & (collinearity > 1e-3 / problem.eps)
    # Otherwise they are for a heavily weighted residual, which may be too curved.
    return xp.where(cancellation > c.CANCELLATION, is_hidden, falls_short)


def _learned(problem: Problem, state: State, step: Array, outcome: Outcome) -> State:
    """The trust region, and what else the next model takes from this step."""
    search, plan, noise, old = state.search, state.plan, state.noise, state.radius
    t, reduction = search.best_length, search.best_reduction
    share = xp.minimum(t, 1)
    predicted = share * (search.slope - share * plan.curvature)
    taken = xp.where(t > 0, t, search.length) * plan.reach
    radius = updated_radius(old, taken, reduction, predicted)
    # A step that the line search had to cut counts against the region, however it fell.
    radius = xp.where(t < 1, xp.minimum(radius, 1.5 * taken), radius)
    says_little = noise.is_random | (plan.reach == 0)
    least = xp.where(says_little, old / 2, xp.minimum(old, plan.reach) / 10)
    radius = xp.clip(xp.maximum(radius, least), problem.eps**1.5, problem.eps**-2)
    state = state._replace(radius=xp.where(outcome.is_radius_short, 100 * old, radius))
    if problem.has_residuals:
        least = c.SLOW_GAIN * state.thresholds.magnitude
        state = state._replace(was_slow=reduction < least)

    def reversals() -> Array:
        images = state.images(problem)
        advances = dot(dot(step, images), dot(state.last_step, images)) > 0
        is_drowned = (
            search.slope < noise.gain * problem.dimension * state.thresholds.noise
        )
        is_drowned |= noise.significance < c.SIGNIFICANT
        if problem.space.keyed:  # steps under two keys disagree, however exact each is
            is_drowned |= outcome.gained
        return noise.reversals_after(advances, is_drowned)

    is_random = noise.is_random
    if problem.space.keyed:
        is_random |= state.has_new_key & (state.draw > 1)
    count = xp.cond(is_random, reversals, lambda: noise.num_reversals)
    return state._replace(noise=noise._replace(num_reversals=count))


def _moved(
    problem: Problem, state: State, outcome: Outcome
) -> tuple[State, Array, Array, Array]:
    """Go to the step's end and to the next stage.

    The driver returns the best point that it has seen, so a check goes there first.

    Returns:
        The state, whether a check begins, whether one ends, and whether it went there.
    """
    merit, thresholds, old = state.merit, state.thresholds, state.termination
    end, best, was_wide = state.search.best, state.best, old.stage == WIDE
    level = xp.where(old.is_rough, thresholds.rough_level, thresholds.level)
    is_lower = merit.is_better(problem, end.outputs, best.outputs, level)
    is_back: Any = False
    if problem.has_constraints:  # a wide step may gain, and not be feasible yet
        is_lower &= ~was_wide | (
            merit.reduction(problem, end.outputs, best.outputs) > 0
        )
        is_back = restart.has_come_back(problem, state)
    improved = xp.cond(
        old.is_checking,
        lambda: merit.is_better(problem, state.mark, best.outputs, level),
        lambda: old.is_checking,
    )
    current = old._replace(is_checking=old.is_checking & ~improved)
    counts = ~state.noise.is_random
    if problem.space.keyed:  # a stall on the second step under one key is no surprise
        counts &= state.has_new_key | old.is_checking | was_wide
    if (subspace := state.subspace) is not None:  # nor one before all have had a turn
        num_quiet = xp.where(outcome.gained, 0, subspace.num_quiet + 1)
        state = state._replace(subspace=subspace._replace(num_quiet=num_quiet))
        counts &= (num_quiet >= subspace.num_turns) | was_wide
    new, ends = xp.cond(
        counts,
        lambda: current.after(outcome, is_lower, is_back),
        lambda: (current.after_unjudged(outcome), counts),
    )
    begins = new.is_checking & ~current.is_checking
    jumps = (begins | ends | was_wide) & is_lower & counts

    moved = state.moved_to(problem, select(jumps, best, end))._replace(termination=new)
    if problem.has_constraints:
        is_current = ~(is_lower | was_wide) | state.noise.is_random
        return moved._replace(merit=merit.reporting_if(is_current)), begins, ends, jumps
    if problem.has_residuals:  # the driver cannot see a gain that the sum rounds away
        is_hidden = outcome.gained_clearly & (
            moved.progress.value >= state.progress.value
        )
        moved = moved.with_progress(
            trust_iterate=state.progress.trust_iterate | is_hidden
        )
    return moved, begins, ends, jumps


def _with_check(problem: Problem, state: State) -> State:
    """The scan begins where the model expects the second differences at their level."""
    guess = xp.sqrt(state.thresholds.level) / norm(state.images(problem))
    is_known = (guess > 0) & ~state.plan.was_blank
    intervals = xp.where(is_known, xp.minimum(guess, 0.01), c.NARROWEST_WIDE)
    scan = state.scan._replace(intervals=intervals, num_rounds=np.int32(0))
    state = state._replace(scan=scan, mark=state.best.outputs)
    if not problem.has_residuals:
        return state
    # The rounding of a heavily weighted residual may swamp others that are clear.
    sizes, errors = map(problem.objective, (xp.abs(state.outputs), state.rounding))
    blurs = problem.eps**c.SWAMPING_POWER * sizes
    is_swamped = (xp.max(errors) > xp.max(blurs)) & xp.any(errors < blurs)
    cancels = is_swamped | (_cancellation(problem, state) > c.CANCELLATION)
    return state._replace(has_cancelled=cancels)


def _status(problem: Problem, state: State, outcome: Outcome, ends: Array) -> Array:
    space, progress, noise = problem.space, state.progress, state.noise
    status = xp.where(ends, state.termination.verdict, RUNNING)
    is_feasible = state.merit.is_feasible(problem, state.outputs)
    if space.open_ended:  # with a budget, averaging uses all of it
        # With constraints, a value that never responds asks for any feasible point.
        is_flat = noise.response < c.RESPONSE * state.thresholds.noise
        is_flat &= noise.is_random & (not problem.has_constraints)
        verdict = xp.where(is_flat, np.int32(Status.FLAT), np.int32(Status.CONVERGED))
        is_averaged = noise.num_reversals >= c.ENOUGH_AVERAGING
        status = xp.where(is_averaged & is_feasible, verdict, status)
    if problem.has_residuals and not space.keyed:
        is_solved = _is_zero(problem, state) & ~noise.is_random & is_feasible
        status = xp.where(is_solved, np.int32(Status.CONVERGED), status)
    is_barred = state.termination.num_barred >= c.MAX_BARRED
    status = xp.where(is_barred, np.int32(Status.NON_FINITE), status)
    horizon = xp.maximum(xp.abs(space.start), 1) / problem.eps**2
    is_far = xp.any(xp.abs(progress.x) > horizon)
    is_far |= progress.value < -(problem.huge**0.9)
    return xp.where(outcome.gained & is_far, np.int32(Status.DIVERGED), status)


def _is_zero(problem: Problem, state: State) -> Array:
    """Towards a singular zero, or one at the origin, gains would never end."""
    misfit, eps = xp.max(xp.abs(problem.objective(state.outputs))), problem.eps

    def is_negligible() -> Array:
        is_rounding = misfit * eps**0.5 <= xp.max(problem.objective(state.rounding))
        x, start = xp.abs(state.progress.x), xp.abs(problem.space.start)
        move = xp.abs(state.to_move(state.search.step))
        is_still = xp.all(move <= eps**0.5 * xp.maximum(x, start + (start == 0)))
        # One step may remove all but the rounding, and leave that to the next.
        fall, before = state.search.best_reduction, state.thresholds.magnitude
        is_steady = is_still & (fall > before / 2) & (fall < (1 - 1e-6) * before)
        return (misfit == 0) | is_rounding & is_steady | xp.all(x <= eps**2 * start)

    is_tiny = misfit <= eps * state.start_level
    return xp.cond(is_tiny, is_negligible, lambda: is_tiny)
