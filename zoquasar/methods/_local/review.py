"""The end of a step or of a scan: moving, and setting the stage for what follows."""

from typing import Any

import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar._status import RUNNING, Status
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.bfgs import BFGS
from zoquasar.methods._local.core import has_effect, is_stationary, updated_radius
from zoquasar.methods._local.linalg import dot, finite_or, norm, safe_norm
from zoquasar.methods._local.problem import Problem, Sample
from zoquasar.methods._local.scaling import Scaling
from zoquasar.methods._local.state import BATCH, POINT, REPEAT, VALUE, State
from zoquasar.methods._local.termination import LOST, WIDE, Outcome

DEBUG = c._e("DEBUG", 0)


def after_step(problem: Problem, state: State) -> State:
    space, search, old, before = (
        problem.space,
        state.search,
        state.here,
        state.termination,
    )
    merit, thresholds, is_noisy = state.merit, state.thresholds, state.noise.is_random
    step = state.to_coefficients(search.best.x - old.x)
    images = _images(problem, state)
    steepness = safe_norm(images.T)
    outcome, radius = _outcome(problem, state, step, steepness)
    noise, old_value = (
        _averaged(problem, state, step, images, outcome),
        state.progress.value,
    )

    # The driver returns the best point that it has seen, so that is the one to check.
    was_wide = before.stage == WIDE
    level = xp.where(before.is_rough, thresholds.rough_level(problem), thresholds.level)
    is_lower = merit.is_better(problem, search.best.outputs, state.best.outputs, level)
    improved = merit.is_better(problem, state.mark, state.best.outputs, level)
    is_back = False
    if problem.has_constraints:
        is_lower &= ~was_wide | (
            merit.reduction(problem, search.best.outputs, state.best.outputs) > 0
        )
        distance = xp.max(xp.abs(search.best.x - state.best.x) / state.sizes)
        is_back = (
            (before.num_restarts > 0)
            & before.is_checking
            & _is_feasible(problem, state, search.best)
            & (distance < c.RESTART_DISTANCE / 10)
        )
    termination, ends = before.after(outcome, improved, is_lower, is_back)
    counts = ~is_noisy
    if (
        space.keyed
    ):  # a stall under a key that has been stepped on already is no surprise
        counts &= state.has_new_key | before.is_checking | was_wide
    termination, ends = select(counts, termination, before), ends & counts
    begins = termination.is_checking & ~(before.is_checking & ~improved)
    jumps = (begins | ends | was_wide) & is_lower & ~is_noisy
    state = state.moved_to(problem, select(jumps, state.best, search.best))
    state = state._replace(termination=termination, noise=noise)
    status = _status(problem, state, outcome, ends)

    revalues = jumps & space.has_projection  # the driver does not count a probe there
    if problem.has_constraints:
        is_current = ~is_lower & ~was_wide | is_noisy
        state, restarts = _constrained_end(problem, state, ends, is_current)
        status, revalues = xp.where(restarts, RUNNING, status), revalues | restarts
        radius = xp.where(restarts, problem.first_radius, radius)
    elif state.scaling.largest is not None:
        state, restarts = _from_the_start(problem, state, ends)
        status, revalues = xp.where(restarts, RUNNING, status), revalues | restarts
        count = state.termination.num_restarts
        cautious = problem.first_radius * c._e("CA", 0.3) ** count
        radius = xp.where(
            restarts,
            cautious,
            xp.where(count > 0, xp.minimum(radius, cautious), radius),
        )
    next_step = state.progress.step + 1
    if space.keyed:
        rekeys = (
            ~state.has_new_key | ~outcome.gained | was_wide
        ) & ~termination.is_checking
        state, revalues = state._replace(has_new_key=rekeys), revalues | rekeys
        next_step = state.progress.step + rekeys
    # A step that goes badly for no plain reason calls for a look at the noise.
    is_poor = (
        search.best_length * state.plan.reach
        < c._e("PO", 0.1) * xp.minimum(state.plan.reach, 1)
    ) | ~outcome.gained
    measures = is_poor & ~(was_wide | outcome.is_settled | outcome.is_blocked) & counts
    measures &= begins | (state.plan.interval < noise.measured_at / 30)
    trusts = state.progress.trust_iterate
    if problem.has_residuals and not problem.has_constraints:
        # The driver cannot see a reduction that the rounding of the sum hides.
        trusts |= (search.best_reduction > thresholds.level) & (
            state.progress.value >= old_value
        )
    if DEBUG:
        limits, plan = state.merit.constraints, state.plan
        print(
            f"step {state.progress.step} stage {before.stage}->{termination.stage} f {state.progress.value:.10g} t {search.best_length:.2g} trials {search.num_trials:.0f} slope {search.slope:.2g} red {search.best_reduction:.2g} |s| {norm(step):.2g} h {plan.interval:.2g} R {radius:.2g} damp {plan.is_damped:d} set {outcome.is_settled:d} chk {termination.is_checking:d} noise {thresholds.noise:.2g} rev {noise.num_reversals:.1f}",
            ""
            if limits is None
            else f"viol {limits.violation(problem, problem.constraints(state.outputs)):.2g} rest {limits.is_restoring:d} mu {limits.penalty:.2g}",
            "jump" * int(jumps),
            "ray" * int(measures),
            "rev" * int(revalues),
        )

    changes_stage = termination.stage != before.stage
    guess = xp.minimum(xp.sqrt(thresholds.level) / steepness, 0.01)
    guess = xp.where(state.plan.was_blank | ~(guess > 0), 1e-4, guess)
    state = state._replace(
        noise=noise._replace(
            measured_at=xp.where(measures, state.plan.interval, noise.measured_at)
        ),
        radius=xp.where(
            changes_stage, xp.maximum(radius, problem.first_radius), radius
        ),
        mark=xp.where(begins, state.best.outputs, state.mark),
        purpose=xp.where(revalues, VALUE, REPEAT),
        search=search._replace(
            step=_ray(problem, state),
            correction=xp.zeros_like(step),
            length=problem.scalar(1),
        ),
        scan=state.scan._replace(
            intervals=xp.where(begins, guess, state.scan.intervals),
            num_rounds=np.int32(0),
        ),
    ).with_progress(
        phase=xp.where(revalues | measures | is_noisy, POINT, BATCH),
        step=next_step,
        status=status,
        trust_iterate=trusts,
    )
    if problem.has_residuals:
        state = state._replace(
            was_slow=search.best_reduction < c.SLOW_GAIN * thresholds.magnitude
        )
    elif not problem.in_subspace:
        model, went_well = state.model, outcome.gained & (search.best_length > 0.5)
        state = state._replace(model=model._replace(trusted=xp.where(went_well, model.factor, model.trusted)))
    state = state.after_move(problem, state.progress.x - old.x)
    return state._replace(last_step=xp.where(changes_stage, 0, state.last_step))


def _images(problem: Problem, state: State) -> Array:
    """Rows whose inner products are the model's curvature, up to a factor."""
    if problem.has_residuals:
        return state.merit.scaled(problem, state.jacobian)
    return state.model.factor.T


def _is_feasible(problem: Problem, state: State, sample: Sample) -> Any:
    limits = state.merit.constraints
    return limits is None or limits.is_feasible(
        problem, problem.constraints(sample.outputs)
    )


def _outcome(
    problem: Problem, state: State, step: Array, steepness: Array
) -> tuple[Outcome, Array]:
    """How the step went, and the next trust region."""
    search, plan, thresholds = state.search, state.plan, state.thresholds
    t, reduction = search.best_length, search.best_reduction
    gained, share = reduction > thresholds.tolerance, xp.minimum(t, 1)
    predicted = share * (search.slope - share * plan.curvature)
    taken = xp.where(t > 0, t, search.length) * plan.reach
    radius = updated_radius(state.radius, taken, reduction, predicted)
    # A step that the line search had to cut counts against the region, however it fell.
    radius = xp.where(t < 1, xp.minimum(radius, c._e("SHR", 1.5) * taken), radius)
    radius = xp.maximum(
        radius,
        xp.where(
            state.noise.is_random | (plan.reach == 0),
            state.radius / 2,
            xp.minimum(state.radius, plan.reach) / 10,
        ),
    )
    # The trust region may be too small for any step within it to show a gain.
    is_cramped = (
        plan.is_damped
        & (search.slope < 10 * thresholds.tolerance)
        & (state.radius < c.LARGEST_RADIUS)
        & (state.termination.trouble == 0)
    )
    radius = xp.where(
        is_cramped,
        100 * state.radius,
        xp.clip(radius, problem.eps**1.5, problem.eps**-2),
    )

    tolerance = xp.maximum(thresholds.tolerance, problem.dimension * thresholds.noise)
    is_settled = is_stationary(search.slope, gained, thresholds.rounding, tolerance)
    is_settled &= plan.is_complete & ~(plan.is_flat | plan.is_damped | plan.was_blank)
    is_plain = np.False_
    if (limits := state.merit.constraints) is not None:
        is_settled &= _is_feasible(problem, state, search.best)
        violation = limits.violation(problem, problem.constraints(state.outputs))
        gained = xp.where(
            limits.is_restoring, reduction > 1e-4 * limits.penalty * violation, gained
        )
    if problem.in_subspace:  # one subspace may miss the way down
        is_settled &= state.termination.trouble >= 1
    elif problem.has_residuals:
        is_plain = is_settled & xp.all(
            has_effect(steepness, state.extents(), xp.sqrt(thresholds.magnitude))
            & ~_has_run_off(problem, state)
        )
    # A smooth minimum leaves the model nothing to predict.
    is_doubtful = ~state.is_central & (search.slope > xp.maximum(100 * thresholds.level, c.FAINT_EFFECT * thresholds.magnitude))
    if problem.has_residuals:  # nor should rounding hide a direction where terms cancel
        cancels = safe_norm(problem.objective(state.rounding)) > c.OUTGROWN * problem.eps * state.start_level
        is_doubtful |= state.is_central & plan.is_singular & cancels
    is_misled = t * plan.reach < c.MISLED * xp.minimum(plan.reach, 1)
    is_feeble = (search.slope < c.FAINT_EFFECT * thresholds.magnitude * plan.reach) & (
        not problem.space.scaled
    )
    return Outcome(
        gained=gained | is_cramped,
        gained_clearly=reduction > thresholds.rough_level(problem),
        is_misled=is_misled | (search.num_failed >= 2) | (norm(step) < plan.interval),
        is_settled=is_settled,
        is_plain=is_plain,
        is_flat=plan.is_flat,
        is_blocked=((search.num_failed >= 2) | ~plan.is_complete) & ~is_settled,
        is_doubtful=is_doubtful,
        promises=search.slope > thresholds.rough_level(problem),
        doubts_sizes=(state.draw == 1) & (is_feeble if problem.has_residuals else is_misled | is_feeble),
        length=norm(step) / plan.interval,
    ), radius


def _averaged(
    problem: Problem, state: State, step: Array, images: Array, outcome: Outcome
) -> Any:
    """Under random noise or a key, shorten the steps that keep turning back."""
    noise, search, keyed = state.noise, state.search, problem.space.keyed

    def counted() -> Array:
        advances = dot(dot(step, images), dot(state.last_step, images)) > 0
        least = c._e("DR", 1) * problem.dimension * state.thresholds.noise
        is_drowned = (noise.significance < 6) | (search.slope < noise.gain * least)
        if keyed:  # steps under two keys disagree by any amount, however exact each is
            is_drowned |= outcome.gained
        return noise.reversals_after(advances, is_drowned)

    is_due = (
        noise.is_random | state.has_new_key & (state.draw > 1)
        if keyed
        else noise.is_random
    )
    return noise._replace(
        num_reversals=xp.cond(is_due, counted, lambda: noise.num_reversals)
    )


def _status(problem: Problem, state: State, outcome: Outcome, ends: Array) -> Array:
    space, progress = problem.space, state.progress
    is_solved = np.False_
    if space.open_ended:
        is_solved = state.noise.num_reversals >= c.ENOUGH_AVERAGING
    if problem.has_residuals and not space.keyed:
        is_solved |= _is_zero(problem, state) & ~state.noise.is_random
    status = xp.where(ends, state.termination.verdict, RUNNING)
    status = xp.where(
        is_solved & _is_feasible(problem, state, state.here),
        np.int32(Status.CONVERGED),
        status,
    )
    is_far = xp.any(
        xp.abs(progress.x) * problem.eps**2 > xp.maximum(xp.abs(space.start), 1)
    )
    diverges = outcome.gained & (is_far | (progress.value < -(problem.huge**0.9)))
    return xp.where(diverges, np.int32(Status.DIVERGED), status)


def _is_zero(problem: Problem, state: State) -> Array:
    """Towards a singular zero, or one at the origin, gains go on until they underflow."""
    misfit, eps = safe_norm(problem.objective(state.outputs)), problem.eps
    is_rounding = misfit * eps**0.5 <= safe_norm(problem.objective(state.rounding))
    is_origin = xp.all(xp.abs(state.progress.x) <= eps**2 * xp.abs(problem.space.start))
    is_slow = state.search.best_reduction < (1 - 1e-6) * state.thresholds.magnitude
    return (misfit == 0) | (misfit < eps * state.start_level) & (
        is_rounding & is_slow | is_origin
    )


def _constrained_end(
    problem: Problem, state: State, ends: Array, is_current: Array
) -> tuple[State, Array]:
    """Keep the multipliers. Before a stop, start again near the best point.

    Probes along straight lines cannot see a way down that curves with the constraints,
    so a stop there may be a saddle. And a restart may find a feasible point.
    """
    limits, unit, termination = (
        state.merit.constraints,
        state.merit.unit,
        state.termination,
    )
    own = limits.multipliers if unit is None else limits.multipliers * unit * unit
    limits = limits._replace(reported=xp.where(is_current, own, limits.reported))
    may_be_saddle = (
        xp.any(limits.multipliers != 0)
        & ~limits.is_vertex
        & (state.thresholds.noise == 0)
        & (not problem.space.keyed)
    )
    has_feasible = _is_feasible(problem, state, state.best)
    restarts = ends & (
        termination.num_restarts < xp.where(has_feasible, may_be_saddle, c.MAX_RESTARTS)
    )
    distances = state.sizes * (c.RESTART_DISTANCE * 3**termination.num_restarts)
    x = xp.cond(
        restarts,
        lambda: problem.displaced(state.best.x, distances, state.draw),
        lambda: state.progress.x,
    )
    return state._replace(
        merit=state.merit._replace(constraints=limits),
        termination=termination._replace(
            num_restarts=termination.num_restarts + restarts
        ),
        is_blank=state.is_blank | restarts & ~has_feasible,
    ).with_progress(x=x), restarts


def _has_run_off(problem: Problem, state: State) -> Array:
    start = xp.abs(problem.space.start)
    return xp.abs(state.progress.x) > c.OUTGROWN * xp.maximum(start, 1)


def _from_the_start(problem: Problem, state: State, ends: Array) -> tuple[State, Array]:
    """A fit that has run onto a plateau begins again, with shorter steps."""
    termination = state.termination
    restarts = (
        ends & xp.any(termination.doubts == LOST) & (termination.num_restarts < 2)
    )
    return state._replace(
        scaling=select(restarts, Scaling.at_start(problem), state.scaling),
        termination=termination._replace(
            num_restarts=termination.num_restarts + restarts
        ),
        is_blank=state.is_blank | restarts,
    ).with_progress(
        x=xp.where(restarts, problem.space.start, state.progress.x)
    ), restarts


def _ray(problem: Problem, state: State) -> Array:
    """The spacing of the points that measure noise: uphill, away from any wall."""
    step, plan = state.search.step, state.plan
    direction = finite_or(-step / norm(step), problem.dimension**-0.5)
    # Once the intervals stand clear of the noise, curvature would hide it there.
    share = xp.where(
        (state.thresholds.noise > 0) | plan.was_blank, 0.25, problem.scalar(3)
    )
    ray = direction * (share * xp.minimum(plan.interval, problem.first_interval * 3))
    if not problem.has_bounds:
        return ray
    below, above = state.room(problem)
    return xp.where(
        xp.where(ray > 0, above, below) > c.RAY_POINTS * xp.abs(ray), ray, 0
    )


def after_scan(problem: Problem, state: State) -> State:
    """Correct the sizes, go to any lower point, and begin a new model there."""
    scan, thresholds, space = state.scan, state.thresholds, problem.space
    jumps, is_idle = scan.jumps(thresholds), scan.is_idle(thresholds, state.extents())
    is_jump, is_cliff = (
        jumps > 0,
        (jumps > c.FLOOR * thresholds.scale) & (not space.has_projection),
    )
    is_lost = is_idle & False
    if (was_clear := state.scaling.was_clear) is not None:
        # A valley may run to infinity, though no parameter alone is idle in it.
        weakness = safe_norm(state.plan.root.T) * xp.sqrt(thresholds.magnitude)
        is_lost = is_idle & was_clear | _has_run_off(problem, state) & (
            weakness > c.OUTGROWN
        )
    elif not problem.in_subspace:
        is_lost = is_idle & _has_run_off(problem, state)
    # A value that never changes is how a user asks for any feasible point.
    is_flat = xp.any(is_cliff | is_lost) | xp.all(is_idle) & (
        not problem.has_constraints
    )
    is_smooth = xp.all((scan.power > 1.5) & ~is_jump)
    if (limits := state.merit.constraints) is not None:  # the merit has its own kinks
        is_smooth |= state.termination.is_settled & xp.any(limits.multipliers != 0)
    on_plateau = xp.any(is_cliff & scan.was_flat)
    is_smooth &= ~is_flat & (state.termination.verdict == Status.CONVERGED)
    level = xp.where(is_smooth, thresholds.level, thresholds.rough_level(problem))
    gained = state.merit.is_better(problem, state.mark, state.best.outputs, level)
    termination = state.termination.after_scan(gained, is_smooth, is_flat, on_plateau)

    is_measured = (scan.difference > 0) & ~is_jump
    natural = scan.measured_at * (thresholds.scale / scan.difference) ** (
        1 / xp.clip(scan.power, 1, 2)
    )
    growth = xp.maximum(
        xp.where(is_measured & (natural > 0), xp.minimum(10 * natural, 1), 1),
        scan.descent,
    )
    if DEBUG:
        print(
            "  scanned",
            scan.num_rounds,
            "gained",
            gained,
            "smooth",
            is_smooth,
            "flat",
            is_flat,
            "plateau",
            on_plateau,
            "growth",
            growth,
            scan.power,
        )
    roots = xp.sqrt(scan.difference) / scan.measured_at
    if not problem.in_subspace:
        roots = roots * growth
        state = state._replace(
            scaling=state.scaling.corrected(growth),
            jacobian=state.jacobian * growth[:, None],
        )
    is_blank = np.True_
    if not problem.has_residuals:
        roots = xp.where(is_measured, roots, xp.sqrt(thresholds.scale))
        is_blank = on_plateau | ~xp.all((roots > 0) & (roots < np.inf))
        state = state._replace(model=BFGS.of(xp.where(is_blank, 1, roots)))
    doubts = xp.where(
        is_lost, np.int32(2), (is_cliff | (scan.barrier > 0)).astype(np.int32)
    )
    return state.moved_to(problem, select(gained, state.best, state.here))._replace(
        termination=termination._replace(doubts=doubts),
        is_blank=is_blank,
        radius=problem.first_radius,
    )
