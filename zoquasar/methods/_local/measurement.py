"""The points that are not trials: the value at a new iterate, and the look at noise."""

import numpy as np

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.linalg import finite_or, safe_norm
from zoquasar.methods._local.problem import Problem, Sample
from zoquasar.methods._local.state import BATCH, POINT, RAY, REPEAT, State


def with_value(problem: Problem, state: State, sample: Sample) -> State:
    """At the start, after a restart, and for each new key."""
    space, is_start = problem.space, xp.isnan(state.best.outputs[0])

    def failed() -> State:
        """Try once more, and then look further and further from the start."""
        count = state.count + 1
        distances = state.sizes * (
            c.RESTART_DISTANCE * 2 ** (count - 2).astype(problem.dtype)
        )
        x = xp.where(
            is_start, problem.displaced(state.best.x, distances, count), state.best.x
        )
        return state._replace(count=count).with_progress(
            x=xp.where(count > 1, x, sample.x), step=state.progress.step + space.keyed
        )

    def worked() -> State:
        part = problem.objective(sample.outputs)
        level = safe_norm(part) if problem.has_residuals else part[0]
        told = state.moved_to(problem, sample)._replace(
            start_level=xp.where(is_start, level, state.start_level),
            best=select(is_start | space.keyed, sample, state.best),
            purpose=REPEAT,
            count=np.int32(0),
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
    count, old = state.count + 1, state.noise
    weight, gaps = count.astype(problem.dtype), sample.outputs - state.outputs
    noise = select(
        xp.isnan(gaps[0]), old, old.repeated(problem, state.outputs, gaps, weight)
    )
    is_random, is_new = noise.is_random, noise.is_random & ~old.is_random
    mean = state.outputs + xp.where(is_random, finite_or(gaps) / (weight + 1), 0)
    is_over = (
        ~is_random | (count >= c._e("REP", 2)) & (noise.num_repeats >= 4) | (count > 8)
    )
    goes_along_ray = ~is_random & (state.draw > 0)
    scaling = state.scaling
    if not (problem.has_residuals or problem.space.scaled):
        scaling = select(
            is_new & (state.draw == 0), scaling.raised(problem.space, 1), scaling
        )
    return (
        state.moved_to(problem, Sample(sample.x, mean))
        ._replace(
            noise=noise,
            scaling=scaling,
            count=xp.where(is_over, 0, count),
            purpose=xp.where(goes_along_ray, RAY, REPEAT),
            is_blank=state.is_blank | is_new,
            termination=state.termination.called_off(is_new),
        )
        .with_progress(
            phase=xp.where(is_over & ~goes_along_ray, BATCH, POINT),
            trust_iterate=state.progress.trust_iterate | is_random,
        )
    )


def with_ray_point(problem: Problem, state: State, sample: Sample) -> State:
    """Noise that repeats shows here. If it is small, it is a floor for the solve."""
    count, old, thresholds = state.count + 1, state.noise, state.thresholds
    noise, search = old.along_ray(state.outputs, sample.outputs, count), state.search
    failed = xp.isnan(sample.outputs[0])
    # Outputs that are rounded coarsely do not change at all over too short a spacing.
    is_still = (sample.outputs == state.outputs) & (
        (state.rounding > problem.eps * xp.abs(state.outputs)) | state.plan.is_flat
    )
    is_short = (
        xp.all(problem.objective(is_still))
        & (count == 1)
        & (xp.max(xp.abs(search.step)) < problem.first_interval)
    )
    is_over = (count >= c.RAY_POINTS) | failed

    found = noise.from_ray()
    found = xp.where(found > 10 * state.rounding, found, 0)
    error = state.merit.error(
        problem, state.merit.coefficients(problem, state.outputs), found
    )
    is_floor = is_over & ~failed & (error < c.FLOOR * thresholds.scale)
    # Differences that the noise has spoilt deserve another try, at a longer interval.
    is_news = is_floor & (error > 5 * thresholds.noise + thresholds.rounding)
    error = xp.where(
        is_floor, xp.maximum(error, thresholds.noise / 10), thresholds.noise
    )
    return state._replace(
        noise=noise._replace(
            level=xp.where(is_floor, xp.maximum(found, old.level / 10), old.level)
        ),
        thresholds=thresholds._replace(noise=error),
        count=xp.where(is_over | is_short, 0, count),
        termination=state.termination.called_off(is_news),
        search=search._replace(
            step=xp.where(is_short, 10 * search.step, search.step),
            length=search.length + ~is_short,
        ),
    ).with_progress(phase=xp.where(is_over, BATCH, POINT))
