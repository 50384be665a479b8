"""The points that are not trials: the value at a new iterate, and the look at noise."""

from functools import partial

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.linalg import finite_or, norm, safe_norm
from zoquasar.methods._local.problem import Problem, Sample, reflected
from zoquasar.methods._local.state import BATCH, POINT, RAY, REPEAT, State


def with_value(problem: Problem, state: State, sample: Sample) -> State:
    """At the start, after a restart, and for each new key."""
    space, is_start = problem.space, xp.isnan(state.best.outputs[0])

    def failed() -> State:
        """Try once more, and then look further and further from the start."""
        count = state.num_made + 1
        distances = state.sizes * (
            c.RESTART_DISTANCE * 2 ** (count - 2).astype(problem.dtype)
        )
        x = xp.where(
            is_start, problem.displaced(state.best.x, distances, count), state.best.x
        )
        return state._replace(num_made=count).with_progress(
            x=xp.where(count > 1, x, sample.x), step=state.progress.step + space.keyed
        )

    def worked() -> State:
        part = problem.objective(sample.outputs)
        level = safe_norm(part) if problem.has_residuals else part[0]
        told = state.moved_to(problem, sample)._replace(
            start_level=xp.where(is_start, level, state.start_level),
            best=select(is_start | space.keyed, sample, state.best),
            purpose=REPEAT,
            num_made=np.int32(0),
        )
        if problem.in_subspace:
            told = xp.cond(
                is_start, lambda: told.after_move(problem, 0 * sample.x), lambda: told
            )
        return told.with_progress(
            phase=xp.where(is_start | state.noise.is_random, POINT, BATCH)
        )

    return xp.cond(xp.isnan(sample.outputs[0]), failed, worked)


def with_repeat(problem: Problem, state: State, sample: Sample) -> State:
    """Random noise shows here. While there is some, each step ends with repeats."""
    count, old, gaps = state.num_made + 1, state.noise, sample.outputs - state.outputs
    weight = count.astype(problem.dtype)
    noise = old.repeated(problem, state.outputs, gaps, weight)
    noise = select(xp.isnan(gaps[0]), old, noise)
    is_random, is_new = noise.is_random, noise.is_random & ~old.is_random
    mean = state.outputs + xp.where(is_random, finite_or(gaps) / (weight + 1), 0)
    has_enough = (count >= c.REPEATS) & (noise.num_repeats >= 2 * c.REPEATS)
    is_over = ~is_random | has_enough | (count > 4 * c.REPEATS)
    takes_ray = is_over & xp.where(is_random, state.is_blank, state.draw > 0)

    scaling, termination = state.scaling, state.termination.called_off(is_new)
    if not (problem.has_residuals or problem.space.scaled):
        is_start = is_new & (state.draw == 0)
        scaling = scaling.raised(problem.space, is_start.astype(problem.dtype))
    # Under random noise, the ray looks for the distance at which the value responds.
    outwards = (
        c.NOISY_INTERVAL_CAP * (problem.num_parameters / problem.dimension) ** 0.5
    )
    step = xp.where(is_random, outwards, state.search.step)
    nearest = problem.scalar(1 / 16 if problem.has_residuals else 1)
    length = xp.where(is_random, nearest, 1)
    interval = xp.where(is_new, c.NOISY_INTERVAL_CAP, termination.interval)
    state = state.moved_to(problem, Sample(sample.x, mean))._replace(
        noise=noise,
        scaling=scaling,
        num_made=xp.where(is_over, 0, count),
        purpose=xp.where(takes_ray, RAY, REPEAT),
        search=state.search._replace(step=step, length=length),
        is_blank=state.is_blank | is_new,
        termination=termination._replace(interval=interval),
    )
    return state.with_progress(
        phase=xp.where(is_over & ~takes_ray, BATCH, POINT),
        trust_iterate=state.progress.trust_iterate | is_random,
    )


def with_ray(problem: Problem, state: State) -> State:
    """Aim the points that measure noise: uphill, and so away from any wall."""
    step, plan = state.search.step, state.plan
    # Once the intervals stand clear of the noise, curvature would hide it at them.
    is_clear = (state.thresholds.noise > 0) | plan.was_blank
    spacing = xp.minimum(plan.interval, 3 * problem.first_interval)
    spacing = xp.where(is_clear, spacing / 4, 3 * spacing)
    ray = spacing * finite_or(-step / norm(step), problem.dimension**-0.5)
    if problem.has_bounds:
        below, above = (side / c.RAY_POINTS for side in state.room(problem))
        ray = xp.clip(reflected(ray, below, above), -below, above)
    search = state.search._replace(step=ray, correction=xp.zeros_like(ray))
    return state._replace(
        search=search, noise=state.noise._replace(measured_at=plan.interval)
    )


def with_ray_point(problem: Problem, state: State, sample: Sample) -> State:
    take = _sounding, _ray_point
    return xp.cond(
        state.noise.is_random, *(partial(one, problem, state, sample) for one in take)
    )


def _error(problem: Problem, state: State, errors: Array) -> Array:
    coefficients = state.merit.coefficients(problem, state.outputs)
    return state.merit.error(problem, coefficients, errors)


def _sounding(problem: Problem, state: State, sample: Sample) -> State:
    """Go outwards until the value stands clear of the noise, and probe that far.

    Wider probes would only lose the shape of a bounded value, so the change must still
    be growing at one more point, uphill, as it does if the value is convex.
    """
    length, count, old = state.search.length, state.num_made + 1, state.noise
    change = safe_norm(problem.objective(sample.outputs - state.outputs))
    clear = c.CLEAR_OF_NOISE * safe_norm(problem.objective(old.level))
    is_clear, was_clear = change > clear, old.response > clear
    is_near = is_clear & (length <= 1)
    is_over = is_near | was_clear | ~is_clear & (length >= c.LONGEST_SOUNDING)
    cap = state.termination.interval
    is_found = is_near | was_clear & (change > c.GROWING * old.response)
    found = xp.where(is_found, cap * length * xp.sqrt(clear / change), cap)
    search = state.search._replace(length=4 * length)
    if not problem.has_residuals:
        turns = state.outputs[0] - sample.outputs[0] > clear
        search = search._replace(step=xp.where(turns, -search.step, search.step))
    return state._replace(
        num_made=xp.where(is_over, 0, count),
        noise=old._replace(response=xp.maximum(old.response, change)),
        search=search,
        scan=state.scan._replace(intervals=xp.full_like(state.last_step, found)),
        termination=state.termination._replace(interval=xp.maximum(cap, found)),
    ).with_progress(phase=xp.where(is_over, BATCH, POINT))


def _ray_point(problem: Problem, state: State, sample: Sample) -> State:
    """Noise that repeats shows here. If it is small, it is a floor for the solve."""
    count, old, thresholds = state.num_made + 1, state.noise, state.thresholds
    noise, search = old.along_ray(state.outputs, sample.outputs, count), state.search
    # Outputs that are rounded coarsely do not change at all over too short a spacing.
    is_still = xp.all(problem.objective(sample.outputs == state.outputs))
    spacing = xp.max(xp.abs(search.step))
    may_widen = (spacing > 0) & (spacing < problem.first_interval)
    widens = is_still & may_widen & (count == 1) & (thresholds.noise == 0)
    failed = xp.isnan(sample.outputs[0])
    is_over = (count >= c.RAY_POINTS) | failed

    found = noise.from_ray()
    found = xp.where(found > 10 * state.rounding, found, 0)
    error = _error(problem, state, found)
    is_floor = is_over & ~failed & (error < c.FLOOR * thresholds.scale)
    # Differences that the noise has spoilt deserve another try, at a longer interval.
    is_news = is_floor & (c.LEVEL_OVER_NOISE * error > 3 * thresholds.level)
    level = xp.where(is_floor, xp.maximum(found, old.level / 10), old.level)
    error = xp.where(
        is_floor, xp.maximum(error, thresholds.noise / 10), thresholds.noise
    )
    return state._replace(
        noise=noise._replace(level=level),
        thresholds=thresholds._replace(noise=error),
        num_made=xp.where(is_over | widens, 0, count),
        termination=state.termination.called_off(is_news),
        search=search._replace(
            step=xp.where(widens, 10 * search.step, search.step),
            length=search.length + ~widens,
        ),
    ).with_progress(phase=xp.where(is_over, BATCH, POINT))
