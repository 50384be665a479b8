"""A global search, put together.

Three explorers take turns: a scatter of spread points, a wide smoothing, and an
evolution strategy. Each offers starts for a local solve. Only one of those exists at a
time, and it is given up once it cannot reach the best value so far.

A new best point is polished before anything else is done, so as a rule the budget
decides only where the search stops. `_wind_down` is the exception.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar._status import Status
from zoquasar.constraints._feasibility import tolerances
from zoquasar.methods._global import _integers
from zoquasar.methods._global._descend import compare, descend
from zoquasar.methods._global._explore import explore
from zoquasar.methods._global._problem import Problem, ranked
from zoquasar.methods._global._state import (
    COMPARE,
    EXPLORE,
    FIRST_LOCAL,
    Poll,
    State,
    polish_cost,
    poll_phase,
    poll_size,
)
from zoquasar.methods._protocol import Machine, Request

Phase = Callable[[State], Request]

# A region that works in 0.5% of the box is then found 99 times in 100.
_MOST_FAILURES = 1000
_MOST_ENTRIES_SHOWN = 6
# Hooke and Jeeves's pattern moves, in distances from a fading mean of past centres.
_PATTERN_LENGTHS, _TRAIL_RATE = (0.5, 2.0), 0.3
_DITHERS = (0.0, 0.3)  # of the model's two roundings, in whole numbers


def machine(problem: Problem) -> Machine:
    space, num_local = problem.space, len(problem.first_local.phases)
    phases: list[Phase] = [partial(explore, problem)]
    phases += [partial(descend, problem, k) for k in range(num_local)]
    if problem.num_integers:
        phases.append(partial(_poll, problem))
        if not space.keyed:
            phases = [partial(_without_repeats, problem, phase) for phase in phases]
    phases.insert(COMPARE, partial(compare, problem))
    # Without integers, the best point is evaluated again, so an outage shows sooner.
    later_patience = _MOST_FAILURES if problem.num_integers else 0
    standard = partial(State.current_standard, problem=problem)
    return Machine(
        init=partial(State.at_start, problem),
        phases=phases,
        rare_phases=[] if space.keyed else [COMPARE],
        remarks=partial(_remarks, problem),
        standard=None if space.constraints is None else standard,
        reserve=partial(_reserve, problem),
        wind_down=partial(_wind_down, problem),
        patience=lambda has_finite: xp.where(
            has_finite, later_patience, _MOST_FAILURES
        ),
    )


def _cost_of_ending(problem: Problem) -> int:
    polls = 2 * poll_size(problem.num_integers) if problem.num_integers else 0
    return int(polish_cost(problem)) + polls


def _wind_down(problem: Problem, state: State, num_left: Array) -> State:
    """Near the end of the budget, a polish that has been taking turns goes first."""
    is_late = num_left < 2 * _cost_of_ending(problem)
    is_late &= ~state.is_noisy & (state.progress.phase == EXPLORE)
    solve = state.solve
    resumes = is_late & solve.is_unfinished
    explorer = xp.where(resumes, solve.owner, state.turns.explorer)
    phase = FIRST_LOCAL + solve.state.progress.phase
    phase = xp.where(resumes, phase, state.progress.phase)
    if state.poll is not None:
        is_due = state.needs_poll(problem) | ~state.is_polished
        phase = xp.where(is_late & is_due & ~resumes, poll_phase(problem), phase)
    return state._replace(turns=state.turns._replace(explorer=explorer)).in_phase(phase)


def _reserve(problem: Problem, state: State) -> Array:
    """Look for a better point only while there is room to polish it."""
    cost = _cost_of_ending(problem)
    polishes = state.is_descending(problem) & state.solve.leads
    polishes = polishes | (state.progress.phase == poll_phase(problem))
    needless = polishes | state.is_noisy | ~state.has_best
    if state.archive is not None:
        needless |= _num_left(problem, state) <= cost + problem.batch_size
    return xp.where(needless, 0, xp.int32(cost))


def _poll(problem: Problem, state: State) -> Request:
    """Try a stride up and down in each integer entry, and some longer moves."""
    poll, centre, k = state.poll, state.progress.x, problem.num_integers
    beside = _integers.neighbours(problem, centre, poll.strides)
    lengths = xp.asarray(_PATTERN_LENGTHS, problem.dtype)[:, None]
    dithers = xp.asarray(_DITHERS, problem.dtype)[:, None]
    spacings = _integers.spacings(problem, centre) * problem.half_width
    dither = dithers * spacings * problem.normals(2, state.progress.step)
    guesses = state.recent.minimisers(problem, centre, dither)
    further = xp.concatenate([centre + lengths * (centre - poll.trail), guesses])
    points = xp.concatenate([beside, problem.space.project(further)])

    def tell(outputs: Array) -> State:
        summaries = problem.summaries(outputs)
        standard = state.current_standard(problem)
        told = state.counted(summaries, 1).noted(points, summaries)
        told, wins = told.having_seen(problem, summaries, points, standard)

        numbers = _integers.numbers_at(problem, centre)
        steps = xp.sum(_integers.numbers_at(problem, beside) - numbers, axis=1)
        rows = xp.concatenate([state.best.summary[None], summaries[: 2 * k]])
        ranks = ranked(rows, standard)
        is_other = (steps != 0) & xp.isfinite(rows[1:, 0])
        own, ranks = ranks[0], xp.where(is_other, ranks[1:], xp.inf)
        gains = (xp.minimum(ranks[:k], ranks[k:]) < own) & ~state.is_noisy
        queue = xp.argsort(ranks).astype(xp.int32)
        polled = Poll(
            centre=centre,
            trail=poll.trail + _TRAIL_RATE * (centre - poll.trail),
            credit=told.poll.credit - 1,
            is_done=~wins & xp.all(poll.strides == 1),
            strides=xp.where(gains & wins, 2 * poll.strides, xp.ceil(poll.strides / 2)),
            queue=queue,
            num_queued=xp.sum(is_other, dtype=xp.int32),
            num_taken=xp.int32(0),
            tolerances=_tolerances(problem, rows[:, 1:], numbers, steps),
        )
        told = told._replace(poll=polled)
        is_final = polled.is_done & told.is_polished & ~told.is_noisy
        is_final &= ~(told.solve.is_running & told.solve.leads)
        value = xp.where(is_final, told.best_feasible_value(problem), xp.inf)
        told = told._replace(minima=told.minima.added(problem, centre, value))
        offers = told.is_noisy & xp.any(is_other)
        return told.offered(problem, offers, beside[queue[0]], xp.asarray(False))

    return Request(len(points), lambda i: points[i], tell, len(points))


def _tolerances(problem: Problem, rows: Array, numbers: Array, steps: Array) -> Array:
    """The local solve's rule, for the slopes by the integers, which it never sees."""
    slopes = xp.abs((rows[1:] - rows[0]) / steps[:, None])
    slopes = xp.where(xp.isfinite(slopes), slopes, 0)
    slopes = xp.maximum(slopes[: len(numbers)], slopes[len(numbers) :])
    scales = xp.matmul(xp.maximum(xp.abs(numbers), 1), slopes)
    return tolerances(scales, xp.abs(rows[0]), problem.eps)


def _num_left(problem: Problem, state: State) -> Array:
    return _integers.lattice_size(problem) - state.archive.count


def _without_repeats(problem: Problem, phase: Phase, state: State) -> Request:
    """Answer for known points from the archive, and evaluate new ones instead."""
    request, archive, noisy = phase(state), state.archive, state.is_noisy
    indices = xp.arange(request.count, dtype=xp.int32)
    if xp.is_numpy and request.count > 1:
        wanted = request.point(indices)
    else:
        wanted = xp.vmap(request.point)(indices)
    points, cursor = xp.cond(
        noisy,
        lambda: (wanted, archive.cursor),
        lambda: archive.renewed(problem, wanted, state.progress.x),
    )

    def tell(outputs: Array) -> State:
        rows = outputs.reshape(request.count, -1)
        hashes = _integers.hashes_of(problem, points)
        added = archive._replace(cursor=cursor).added(hashes, rows)
        recalled = added.recall(_integers.hashes_of(problem, wanted))
        told = request.tell(xp.where(noisy, rows, recalled).reshape(outputs.shape))
        is_extra = xp.any(points != wanted, axis=1, keepdims=True)
        extras = xp.where(is_extra, problem.summaries(outputs), xp.inf)
        told, wins = told.having_seen(
            problem, extras, points, state.current_standard(problem)
        )
        told = told._replace(archive=added)
        next_phase = xp.where(wins, poll_phase(problem), told.progress.phase)

        # The last points of a small lattice go one at a time.
        left = _num_left(problem, told)
        is_short = left < max(problem.batch_size, poll_size(problem.num_integers))
        told = told.in_phase(xp.where(is_short, FIRST_LOCAL, next_phase))
        status = xp.where(left <= 0, xp.int32(Status.CONVERGED), told.progress.status)
        return told._replace(progress=told.progress._replace(status=status))

    return Request(request.count, lambda i: points[i], tell, request.count)


def _remarks(problem: Problem, state: State, names: Sequence[str]) -> str:
    if state.archive is not None and _num_left(problem, state) <= 0:
        return "Every point within `bounds` has been evaluated."
    minima = state.minima
    if not state.is_noisy and problem.space.integers is None:
        # The solve that has the best point may not have ended.
        value = state.best_feasible_value(problem)
        value = xp.where(state.solve.is_unfinished, xp.inf, value)
        minima = minima.added(problem, state.progress.x, value)
    order = [i for i in np.argsort(minima.values) if np.isfinite(minima.values[i])]
    if len(order) < 2:
        return "A lower minimum may exist elsewhere."

    def described(row: int) -> str:
        x = problem.space.to_user(minima.points[row])
        entries: list[str] = []
        for path, leaf in jax.tree.leaves_with_path(x):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            numbers = np.ravel(leaf)[: _MOST_ENTRIES_SHOWN + 1].astype(float)
            for i, number in enumerate(numbers):
                entries.append(f"{name}=" * bool(name and not i) + f"{number:.6g}")
        more = ", …" * (len(entries) > _MOST_ENTRIES_SHOWN)
        shown = ", ".join(entries[:_MOST_ENTRIES_SHOWN])
        return f"{minima.values[row]:.6g} at ({shown}{more})"

    which = "The lowest" if len(order) == len(minima.values) else "The"
    return (
        f"{which} {len(order)} distinct minima that it met are "
        f"{'; '.join(map(described, order))}. A lower minimum may exist elsewhere."
    )
