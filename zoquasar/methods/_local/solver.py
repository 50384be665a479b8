"""The local solver's loop. docs/local-solver.md explains it, with a figure.

Each iteration takes differences (`stencil.py`), updates a model with them
(`linearisation.py`), solves the model for a step (`step.py`), searches along that step
(`line_search.py`), and reviews the result (`review.py`). It needs two kinds of request,
a batch of probes and one point, and this file sends each answer to its place.
"""

from functools import partial
from typing import Any

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.differences import Stencil
from zoquasar.methods._local.line_search import Terms
from zoquasar.methods._local.linearisation import linearised
from zoquasar.methods._local.measurement import with_ray_point, with_repeat, with_value
from zoquasar.methods._local.problem import Problem, Sample
from zoquasar.methods._local.remarks import remarks
from zoquasar.methods._local.review import after_step
from zoquasar.methods._local.scanning import scanned
from zoquasar.methods._local.state import (
    BATCH,
    POINT,
    RAY,
    REPEAT,
    SPECULATIVE,
    TRIAL,
    VALUE,
    State,
)
from zoquasar.methods._local.stencil import stencil_at
from zoquasar.methods._local.step import correction, proposed
from zoquasar.methods._local.termination import SCAN
from zoquasar.methods._protocol import Machine, Request


def machine(problem: Problem) -> Machine:
    phases = [_point, _batch, *[_speculative] * problem.speculates]
    built = Machine(
        init=partial(State.at_start, problem),
        phases=[partial(phase, problem) for phase in phases],
        remarks=partial(remarks, problem),
        is_noisy=lambda state: state.noise.is_random | problem.space.keyed,
    )
    if not problem.has_constraints:
        return built

    def standard(state: State) -> Any:
        unit = state.merit.unit
        return state.limits.standard(problem, 1 if unit is None else unit)

    return built._replace(standard=standard)


def _point(problem: Problem, state: State) -> Request:
    """A trial, or a point that measures the value or its noise."""
    centre, move = state.progress.x, state.to_move(state.search.coefficients)
    x = problem.space.project(xp.clip(centre + move, -problem.huge, problem.huge))
    x = xp.where(state.purpose >= RAY, x, centre)

    def tell(outputs: Array) -> State:
        sample = Sample(x, outputs.reshape(-1))
        best = state.merit.best_of(
            problem, state.best, sample.outputs[None], lambda _: x
        )
        told = state._replace(best=select(state.purpose == VALUE, state.best, best))
        takers = with_value, with_repeat, with_ray_point, _with_trial
        told = xp.switch(
            state.purpose, [partial(take, problem, told, sample) for take in takers]
        )
        return _speculating(problem, told)

    return Request.trial(x, tell)


def _with_trial(problem: Problem, state: State, trial: Sample) -> State:
    search, plan, thresholds = state.search, state.plan, state.thresholds
    noise = xp.where(state.noise.is_random, thresholds.noise, 0)
    terms = Terms(
        problem,
        state.merit,
        state.outputs,
        state.jacobian,
        noise=noise,
        shortest=xp.where(state.is_central, plan.interval / 20, plan.interval),
        longest=xp.where(
            state.noise.num_reversals > 0,
            1,
            xp.maximum(c.LONGEST_STEP * state.radius / plan.reach, 4),
        ),
        is_smoothed=state.is_central,
        correction=partial(correction, problem, state)
        if problem.has_corrections
        else None,
    )
    made = (
        search.coefficients
        if problem.in_subspace
        else state.to_coefficients(trial.x - state.progress.x)
    )
    searched, is_over = search.told(terms, trial, made)
    # Under random noise a faint step is taken on trust, once it has been corrected.
    is_faint = search.slope * search.length < thresholds.tolerance
    is_over |= is_faint & (searched.num_failed == 0) & (noise == 0)
    told = state._replace(search=searched)
    return xp.cond(is_over, lambda: after_step(problem, told), lambda: told)


def _batch(problem: Problem, state: State, stencil: Stencil | None = None) -> Request:
    """Probes on one side of the stencil, or a part of that side."""
    stencil = stencil_at(problem, state) if stencil is None else stencil
    p, size = problem.dimension, problem.batch_size
    per_side = -(-p // size)
    is_second = state.num_made >= per_side
    points = (
        xp.where(is_second, stencil.offsets[1], stencil.offsets[0])[:, None]
        * stencil.moves
    )
    if per_side > 1:
        first = xp.minimum(state.num_made % per_side * size, p - size)
        points = xp.dynamic_slice(points, first, size)
    points = stencil.centre + points

    def tell(outputs: Array) -> State:
        probed = outputs = outputs.reshape(size, -1)
        if per_side == 1:
            sides = (
                xp.where(is_second, state.probed, outputs),
                xp.where(is_second, outputs, np.nan),
            )
        else:
            probed = xp.where(state.num_made == 0, np.nan, state.probed)
            probed = xp.dynamic_update(probed, outputs, first + p * is_second, 0)
            sides = probed[:p], probed[p:]
        needs_both = state.is_central | _may_cross_a_wall(problem, state, sides[0])
        is_over = state.num_made + 1 >= xp.where(
            needs_both, np.int32(2 * per_side), np.int32(per_side)
        )
        told = state._replace(
            probed=probed,
            num_made=xp.where(is_over, 0, state.num_made + 1),
            # A forward probe is too near the iterate to be worth keeping.
            best=xp.cond(
                state.is_central,
                lambda: _best_probe(problem, state, points, outputs),
                lambda: state.best,
            ),
        )
        branches = [
            lambda: told,
            lambda: proposed(
                problem, *linearised(problem, told, stencil, sides, needs_both)
            ),
            lambda: scanned(problem, told, stencil, sides),
        ]
        index = is_over.astype(np.int32) + (is_over & (state.termination.stage == SCAN))
        return _speculating(problem, xp.switch(index, branches))

    return Request(size, lambda i: xp.take_row(points, i), tell, 0)


def _may_cross_a_wall(problem: Problem, state: State, probed: Array) -> Array:
    """Did a probe fail, or return far more than the start and the iterate did?"""
    level = state.start_level
    if not problem.has_residuals:
        level = xp.abs(level) + xp.abs(state.outputs[0])
        level = xp.where(level > 0, level, 1)
    is_sound = xp.all(xp.abs(problem.objective(probed)) <= c.LOPSIDED * level)
    if problem.has_constraints:
        is_sound &= ~xp.any(xp.isnan(probed))
    return ~is_sound


def _best_probe(
    problem: Problem, state: State, points: Array, outputs: Array
) -> Sample:
    best = state.merit.best_of(
        problem, state.best, outputs, lambda i: xp.take_row(points, i)
    )
    inside = problem.space.project(best.x)
    if problem.space.has_projection:  # whose set a probe may leave
        return select(xp.all(inside == best.x), best, state.best)
    return best._replace(x=inside)


def _speculating(problem: Problem, state: State) -> State:
    """Send the probes along with a trial, if forward differences would follow it."""
    if not problem.speculates:
        return state
    is_single = state.progress.phase != BATCH
    is_start = (state.purpose == REPEAT) & (state.draw == 0) & (not problem.in_subspace)
    joins = ((state.purpose == TRIAL) | is_start) & ~state.is_central
    return state.with_progress(
        phase=xp.where(is_single, xp.where(joins, SPECULATIVE, POINT), BATCH)
    )


def _speculative(problem: Problem, state: State) -> Request:
    """A trial and the probes round it. They are wasted if the trial is not taken."""
    trial = _point(problem, state)
    x = trial.point(xp.int32(0))
    hoped = state.with_progress(x=x).after_move(problem, x - state.progress.x)
    stencil = stencil_at(problem, hoped)
    probes = _batch(problem, hoped, stencil)

    def point(i: Array) -> Array:
        return xp.where((i == 0)[..., None], x, probes.point(xp.maximum(i - 1, 0)))

    def tell(outputs: Array) -> State:
        told = trial.tell(outputs[:1])
        is_taken = (
            (told.progress.phase == BATCH)
            & ~told.is_central
            & xp.all(told.progress.x == x)
        )
        return xp.cond(
            is_taken,
            lambda: _batch(problem, told, stencil).tell(outputs[1:]),
            lambda: told,
        )

    return Request(probes.count + 1, point, tell, 1)
