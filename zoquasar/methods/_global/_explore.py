"""A batch of one of the three explorers, and the start it offers for a descent."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._global._cloud import Cloud, mirrored, ranked
from zoquasar.methods._global._evolution import Evolution
from zoquasar.methods._global._region import redrawn, spread
from zoquasar.methods._global._smoothing import Smoothing
from zoquasar.methods._global._state import Setup, State, values_of
from zoquasar.methods._global._turns import SCATTER, SMOOTH
from zoquasar.methods._protocol import Request
from zoquasar.oracle import direction

_OWN_STREAM = np.uint32(0x9E3779B9)  # parts these draws from the local method's
# In evaluations for each entry: two explorers' turns, and a hop's one-entry changes.
_SMOOTH_TURN, _EVOLVE_TURN, _NUDGES = 15.0, 5.0, 2.0
_SMOOTH_GROWTH = 0.3  # the share of its batches so far that lie between its offers
_HOP = 3.0  # one scatter in so many keeps some of the best point's entries
_TRESPASS = 0.22


class _Batch(NamedTuple):
    normals: Array
    ranks: Array  # of the cloud's draws: all rows but the first
    values: Array  # inf for a failure
    best_point: Array
    sets_record: Array


class _Outcome(NamedTuple):
    smoothing: Smoothing
    evolution: Evolution
    is_over: Array  # the turn
    offers: Array
    start: Array


def explore(setup: Setup, state: State) -> Request:
    space, region, explorer = setup.space, setup.region, state.turns.explorer
    indices = xp.arange(setup.batch_size, dtype=xp.int32)
    key = space.key ^ _OWN_STREAM
    normals = direction("gaussian", space.start, key, state.progress.step, indices)
    smoothing, evolving = state.smoothing, state.evolution.cloud
    cloud, centre = select(
        explorer == SMOOTH,
        (smoothing.cloud, smoothing.average),
        (evolving, evolving.mean),
    )
    wanted = xp.cond(
        explorer == SCATTER,
        lambda: _scattered(setup, state, normals),
        lambda: region.point(
            xp.concatenate([centre[None], cloud.at(mirrored(normals[1:]))])
        ),
    )
    project = xp.vmap(space.project) if space.has_projection else space.project
    feasible = project(wanted)
    # After failures, a known point shows whether the objective still works at all.
    checks = (state.num_failed > 0) & xp.isfinite(state.progress.value)
    points = xp.where((checks & (indices == 0))[:, None], state.progress.x, feasible)

    def tell(outputs: Array) -> State:
        values = values_of(outputs)
        values = xp.where(xp.isnan(values), xp.inf, values)
        ranks = ranked(
            values[1:], _trespass(wanted, feasible, region.half_width * cloud.size)
        )
        best, record = xp.argmin(values), state.progress.value
        believed = ~state.progress.trust_iterate | xp.isinf(record)
        batch = _Batch(
            normals, ranks, values, points[best], believed & (values[best] < record)
        )
        return _explored(setup, state.counted(outputs, 1), batch)

    return Request(setup.batch_size, lambda i: points[i], tell, setup.batch_size)


def _trespass(wanted: Array, feasible: Array, sizes: Array) -> Array:
    """The share of the ranks that each draw loses for having been projected.

    It stands for the rise of a bowl round the centre, which the projection cut off.
    Without it, a cloud near a bound would be drawn towards that bound.
    """
    drawn, kept = ((points[1:] - feasible[0]) / sizes for points in (wanted, feasible))
    return _TRESPASS * xp.sum(drawn * drawn - kept * kept, axis=1) / len(sizes) ** 0.5


def _explored(setup: Setup, state: State, batch: _Batch) -> State:
    wins, turns = batch.sets_record, state.turns
    state = state._replace(
        turns=turns._replace(num_batches=turns.num_batches + 1),
        descent=state.descent._replace(leads=state.descent.leads & ~wins),
        is_polished=state.is_polished & ~wins,
    ).with_best(setup, wins, batch.best_point, xp.min(batch.values))
    explorers = [partial(f, setup, state, batch) for f in (_scatter, _smooth, _evolve)]
    outcome = xp.switch(turns.explorer, explorers)

    begins = outcome.offers & ~state.descent.is_protected
    # Under noise, precision takes a long descent from the best point, now and then.
    settles = (
        begins & state.progress.trust_iterate & (state.num_evals > state.settle_after)
    )
    descent = xp.cond(
        begins,
        lambda: setup.descent(
            xp.where(settles, state.progress.x, setup.space.project(outcome.start)),
            state.descent.number + xp.uint32(1),
            turns.explorer,
            xp.where(settles, state.num_evals / 4, 0),
        ),
        lambda: state.descent,
    )
    return state._replace(
        descent=descent,
        settle_after=xp.where(settles, 2.5 * state.num_evals, state.settle_after),
        smoothing=outcome.smoothing,
        evolution=outcome.evolution,
        num_scatters=state.num_scatters
        + (outcome.is_over & (turns.explorer == SCATTER)),
    ).continued(outcome.is_over & ~begins)


def _hops(state: State) -> Array:
    """Does this scatter keep some of the best point's entries?"""
    return (state.num_scatters % _HOP == _HOP - 1) & xp.isfinite(state.progress.value)


def _nudges(setup: Setup, state: State, batch_number: Array) -> Array:
    """Does this batch change only one entry at a time?"""
    used = batch_number * setup.batch_size
    return _hops(state) & (used < _NUDGES * len(setup.space.start))


def _scattered(setup: Setup, state: State, normals: Array) -> Array:
    nudges = _nudges(setup, state, state.turns.num_batches)
    share = xp.where(nudges, 0.0, xp.where(_hops(state), 0.5, 1.0))
    anywhere = setup.region.point(spread(normals))
    return xp.where(redrawn(normals, share), anywhere, state.progress.x)


def _scatter(setup: Setup, state: State, batch: _Batch) -> _Outcome:
    is_over = batch.sets_record | ~_nudges(setup, state, state.turns.num_batches - 1)
    offers = is_over & xp.isfinite(xp.min(batch.values))
    return _Outcome(state.smoothing, state.evolution, is_over, offers, batch.best_point)


def _smooth(setup: Setup, state: State, batch: _Batch) -> _Outcome:
    smoothing = state.smoothing.told(mirrored(batch.normals[1:]), batch.ranks)
    smoothing = smoothing._replace(cloud=_rescued(setup, state, batch, smoothing.cloud))
    shortest = _SMOOTH_TURN * len(setup.space.start) / setup.batch_size
    length = xp.maximum(shortest, _SMOOTH_GROWTH * smoothing.num_batches)
    # An offer that had to wait for another descent is made as soon as it can be.
    offers = (smoothing.num_unoffered >= length) & ~state.descent.is_protected
    is_over = offers | (state.turns.num_batches >= shortest)
    smoothing = smoothing._replace(
        num_unoffered=xp.where(offers, 0, smoothing.num_unoffered)
    )
    # The first population sets out from what the smoothing has learnt by then.
    evolution = state.evolution
    waits = (evolution.num_runs == 0) & xp.isinf(evolution.lowest)
    evolution = select(
        waits, Evolution.begin(smoothing.estimate, evolution.num_runs), evolution
    )
    start = setup.region.point(smoothing.average)
    return _Outcome(smoothing, evolution, is_over, offers, start)


def _evolve(setup: Setup, state: State, batch: _Batch) -> _Outcome:
    values, progress = batch.values[1:], state.progress
    z = mirrored(batch.normals[1:])
    evolution = state.evolution.told(z, batch.ranks, xp.min(values))
    evolution = evolution._replace(cloud=_rescued(setup, state, batch, evolution.cloud))
    record = xp.where(progress.trust_iterate, xp.inf, progress.value)
    ends = evolution.is_over(values, record, setup.eps)
    # Under noise no record shows that a run is hopeless, so a duel must.
    ends = ends | (progress.trust_iterate & evolution.is_ripe)
    polishes = ~state.is_polished & evolution.is_ripe
    evolution = evolution._replace(has_offered=evolution.has_offered | polishes)
    mean = setup.region.point(evolution.cloud.mean)
    start = xp.where(state.is_polished | progress.trust_iterate, mean, progress.x)

    # Every other run starts anywhere, in case the broad shape misleads.
    num_runs = evolution.num_runs + 1
    anywhere = Cloud.round(0.8 * xp.tanh(batch.normals[0]), 1)
    cloud = select(num_runs % 2 == 0, anywhere, state.smoothing.estimate)
    evolution = select(ends, Evolution.begin(cloud, num_runs), evolution)
    used = state.turns.num_batches * setup.batch_size
    is_over = ends | polishes | (used >= _EVOLVE_TURN * len(mean))
    return _Outcome(state.smoothing, evolution, is_over, ends | polishes, start)


def _rescued(setup: Setup, state: State, batch: _Batch, cloud: Cloud) -> Cloud:
    """Move a cloud whose draws have all failed to the best point."""
    is_lost = xp.isinf(xp.min(batch.values[1:]))
    best = setup.region.unit(state.progress.x)
    return cloud._replace(mean=xp.where(is_lost, best, cloud.mean))
