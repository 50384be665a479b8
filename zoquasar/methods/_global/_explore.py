"""A batch of one of the three explorers, and the start that it offers a local solve."""

from functools import partial
from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._global._integers import spacings
from zoquasar.methods._global._problem import (
    Problem,
    chosen,
    feasible_values,
    latin_hypercube,
    ranked,
    ranks_of,
)
from zoquasar.methods._global._state import SCATTER, SMOOTH, State
from zoquasar.methods._global._strategies import Evolution, Gaussian, mirrored
from zoquasar.methods._protocol import Request

# In evaluations for each entry: two explorers' turns, and a crossover's first part.
_SMOOTH_TURN, _EVOLVE_TURN, _ONE_ENTRY_TURN = 15.0, 5.0, 2.0
_SMOOTH_GROWTH = 0.3  # the share of its batches so far that lie between its offers
# The kinds of scatter, which follow each other in this order.
_ANYWHERE, _NEARBY, _CROSSOVER = _SCATTERS = range(3)
_MANY_MINIMA = 4  # until so many are known, starts are better spread than nearby
_HOP_LENGTH = 0.75  # of the way from the best point to the nearest other minimum
_WIDEST_IN_BOX = 0.3  # a population's sigma, above which its draws are mostly clipped
_BOUNDARY_PENALTY = 0.22
_NARROW = 0.005  # standard deviations, in the cube, at which a basin has been chosen
# The least standard deviation of an integer entry, in whole numbers.
_INTEGER_DEVIATION = 0.25


class _Batch(NamedTuple):
    normals: Array
    ranks: Array  # of the Gaussian's draws: all rows but the first
    values: Array  # of those draws; inf unless feasible
    all_failed: Array  # did they?
    best_point: Array
    has_new_best: Array


class _Outcome(NamedTuple):
    state: State
    is_over: Array  # the turn
    offers: Array
    start: Array


def explore(problem: Problem, state: State) -> Request:
    space, explorer, count = problem.space, state.turns.explorer, problem.batch_size
    normals = problem.normals(count, state.progress.step)
    smoothing, evolving = state.smoothing, state.evolution.gaussian
    gaussian, centre = select(
        explorer == SMOOTH,
        (smoothing.gaussian, smoothing.average),
        (evolving, evolving.mean),
    )
    wanted = xp.cond(
        explorer == SCATTER,
        lambda: _scattered(problem, state, normals),
        lambda: problem.from_cube(
            xp.concatenate([centre[None], gaussian.at(mirrored(normals[1:]))])
        ),
    )
    project = xp.vmap(space.project) if space.has_projection else space.project
    inside = project(wanted)
    # After failures, a known point shows whether the objective still works at all.
    first = xp.where(
        (state.num_failed > 0) & state.has_best, state.progress.x, inside[0]
    )
    checks_noise = ~state.has_checked_noise & state.has_best
    if problem.num_integers:
        first = xp.where(checks_noise, _nudged(problem, state.progress.x), first)
    points = xp.concatenate([first[None], inside[1:]])

    def tell(outputs: Array) -> State:
        summaries = problem.summaries(outputs)
        standard = state.current_standard(problem)
        told = state.counted(summaries, 1)
        if problem.num_integers:
            noisy = checks_noise & _shows_noise(problem, state, summaries)
            told = told._replace(
                progress=told.progress._replace(trust_iterate=state.is_noisy | noisy),
                has_checked_noise=state.has_checked_noise | checks_noise,
            )
        told, wins = told.having_seen(problem, summaries, points, standard)
        creeps = state.solve.is_unfinished & state.solve.is_deferred
        told = told._replace(is_rugged=state.is_rugged | (wins & creeps))
        told = told.noted(points, summaries)
        ranks = ranked(summaries[1:], standard)
        penalties = _penalties(wanted, inside, problem.half_width * gaussian.sigma)
        batch = _Batch(
            normals=normals,
            ranks=ranks_of(ranks + len(ranks) * penalties),
            values=feasible_values(summaries[1:], standard),
            all_failed=xp.all(xp.isinf(summaries[1:, 0])),
            best_point=points[1 + xp.argmin(ranks)],
            has_new_best=wins,
        )
        turns = told.turns._replace(num_batches=told.turns.num_batches + 1)
        told = told._replace(turns=turns)
        explorers = [
            partial(f, problem, told, batch) for f in (_scatter, _smooth, _evolve)
        ]
        told, is_over, offers, start = xp.switch(explorer, explorers)
        return told.offered(problem, offers, start, is_over)

    return Request(count, lambda i: points[i], tell, count)


def _nudged(problem: Problem, x: Array) -> Array:
    """The real entries moved inwards by a few roundings.

    With integers no point is repeated, so this is how noise is looked for.
    """
    step = 4 * problem.eps * xp.maximum(xp.abs(x), problem.half_width)
    moved = x + xp.where(x > problem.centre, -step, step)
    return problem.space.project(xp.where(problem.is_integer, x, moved))


def _shows_noise(problem: Problem, state: State, summaries: Array) -> Array:
    """Did the nudged first point change more than a smooth function could?"""
    known = state.best.summary
    changes = xp.where(xp.isfinite(summaries), xp.abs(summaries - known), 0)
    typical = xp.median(changes[1:], axis=0)
    return xp.any(changes[0] > problem.eps**0.5 * (xp.abs(known) + typical))


def _penalties(wanted: Array, inside: Array, deviations: Array) -> Array:
    """The share of the ranks that each draw loses for having been projected.

    It stands for the rise of a bowl round the centre, which the projection cut off.
    Without it, a distribution near a bound would be drawn towards that bound.
    """
    drawn, kept = ((points[1:] - inside[0]) / deviations for points in (wanted, inside))
    rise = xp.sum(drawn * drawn - kept * kept, axis=1)
    return _BOUNDARY_PENALTY * rise / len(deviations) ** 0.5


def _kind_of_scatter(state: State) -> Array:
    return xp.where(state.has_best, state.num_scatters % len(_SCATTERS), _ANYWHERE)


def _changes_one_entry(problem: Problem, state: State, batch_number: Array) -> Array:
    """A crossover first redraws the best point's entries one at a time."""
    is_early = batch_number * problem.batch_size < _ONE_ENTRY_TURN * problem.size
    return (_kind_of_scatter(state) == _CROSSOVER) & is_early


def _scattered(problem: Problem, state: State, normals: Array) -> Array:
    kind, best = _kind_of_scatter(state), state.progress.x
    singly = _changes_one_entry(problem, state, state.turns.num_batches)
    share = xp.where(singly, 0.0, xp.where(kind == _CROSSOVER, 0.5, 1.0))
    anywhere = problem.from_cube(latin_hypercube(normals))
    redrawn = xp.where(chosen(normals, share), anywhere, best)
    # Basin hopping: where minima lie in a funnel, a lower one is often next door.
    radius = _HOP_LENGTH * state.minima.spacing(problem, best)
    hops = radius * normals / xp.sqrt(xp.sum(normals**2, axis=1, keepdims=True))
    has_many = xp.sum(xp.isfinite(state.minima.values)) >= _MANY_MINIMA
    nearby = best + problem.half_width * hops
    return xp.where((kind == _NEARBY) & has_many & (radius < xp.inf), nearby, redrawn)


def _scatter(problem: Problem, state: State, batch: _Batch) -> _Outcome:
    goes_on = _changes_one_entry(problem, state, state.turns.num_batches - 1)
    is_over = batch.has_new_best | ~goes_on
    # A kind of scatter that has found a lower point goes again.
    moves_on = is_over & ~batch.has_new_best
    state = state._replace(num_scatters=state.num_scatters + moves_on)
    return _Outcome(state, is_over, is_over & ~batch.all_failed, batch.best_point)


def _smooth(problem: Problem, state: State, batch: _Batch) -> _Outcome:
    smoothing = state.smoothing.told(mirrored(batch.normals[1:]), batch.ranks)
    gaussian = _kept_useful(problem, state, batch, smoothing.gaussian)
    shortest = _SMOOTH_TURN * problem.size / problem.batch_size
    length = xp.maximum(shortest, _SMOOTH_GROWTH * smoothing.num_batches)
    # An offer that had to wait for another solve is made as soon as it can be.
    is_free = state.is_polished & ~state.solve.is_protected
    offers = (smoothing.num_unoffered >= length) & is_free
    is_over = offers | (state.turns.num_batches >= shortest)
    smoothing = smoothing._replace(
        gaussian=gaussian, num_unoffered=xp.where(offers, 0, smoothing.num_unoffered)
    )
    # The first population sets out from what the smoothing has learnt by then.
    evolution = state.evolution
    waits = (evolution.num_restarts == 0) & xp.isinf(evolution.lowest)
    waits = waits & (evolution.num_stale == 0)
    fresh = Evolution.begin(smoothing.estimate, evolution.num_restarts)
    state = state._replace(
        smoothing=smoothing, evolution=select(waits, fresh, evolution)
    )
    return _Outcome(state, is_over, offers, problem.from_cube(smoothing.average))


def _evolve(problem: Problem, state: State, batch: _Batch) -> _Outcome:
    lowest = xp.min(batch.values)
    evolution = state.evolution.told(mirrored(batch.normals[1:]), batch.ranks, lowest)
    gaussian = _kept_useful(problem, state, batch, evolution.gaussian)
    sigma = xp.minimum(gaussian.sigma, _WIDEST_IN_BOX)
    gaussian = gaussian._replace(
        sigma=xp.where(problem.is_boxed, sigma, gaussian.sigma)
    )
    best = xp.where(state.is_noisy, xp.inf, state.best_feasible_value(problem))
    ends = evolution.is_over(batch.values, best, problem.rounding(lowest))
    # Under noise no value shows that a run is hopeless, so a comparison must.
    narrow = xp.where(state.is_noisy, _NARROW, problem.eps**0.7)
    least = xp.maximum(2 * _least_deviations(problem, gaussian), narrow)
    ends = ends | (xp.mean((gaussian.deviations / least) ** 2) < 1)

    # Every other run starts anywhere, in case the broad shape misleads.
    num_restarts = evolution.num_restarts + 1
    anywhere = Gaussian.isotropic(0.8 * xp.tanh(batch.normals[0]), 1)
    fresh = select(num_restarts % 2 == 0, anywhere, state.smoothing.estimate)
    evolution = select(
        ends,
        Evolution.begin(fresh, num_restarts),
        evolution._replace(gaussian=gaussian),
    )
    used = state.turns.num_batches * problem.batch_size
    is_over = ends | (used >= _EVOLVE_TURN * problem.size)
    start = problem.from_cube(gaussian.mean)
    return _Outcome(state._replace(evolution=evolution), is_over, ends, start)


def _least_deviations(problem: Problem, gaussian: Gaussian) -> Array:
    """An integer entry whose draws all round alike would never move again."""
    if not problem.num_integers:
        return problem.zero
    return _INTEGER_DEVIATION * spacings(problem, problem.from_cube(gaussian.mean))


def _kept_useful(
    problem: Problem, state: State, batch: _Batch, gaussian: Gaussian
) -> Gaussian:
    """Widen it where integers need that. If every draw failed, move it to the best."""
    if problem.num_integers:
        gaussian = gaussian.widened(_least_deviations(problem, gaussian))
    best = problem.to_cube(state.progress.x)
    return gaussian._replace(mean=xp.where(batch.all_failed, best, gaussian.mean))
