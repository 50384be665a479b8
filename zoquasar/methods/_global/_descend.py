"""The requests of a local solve, when to give it up, and comparisons under noise."""

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar._status import RUNNING, Status
from zoquasar.methods._global._integers import are_near
from zoquasar.methods._global._problem import Problem, Sample, feasible_values
from zoquasar.methods._global._state import (
    COMPARE,
    SCATTER,
    Comparison,
    LocalSolve,
    Minima,
    State,
    polish_cost,
)
from zoquasar.methods._protocol import Request

# Failures in a row that end a solve, before the driver would end the whole search.
_FAILURES_AT_START, _FAILURES = 3, 24
# Steps between reviews, at n + 3 evaluations each, and how many windows like the last
# may be needed to reach the best value. Noise and constraints make progress uneven.
_WINDOW, _HOPE = 2.0, 1.0
_UNEVEN_WINDOW, _UNEVEN_HOPE = 3.0, 2.0
_FIRST_STALLS = 3  # that end the solve from the user's start; one ends any other
_FAST = 0.1  # a window's gain, as a share of the one before
_PRECISE = 1e-6  # a window's gain, as a share of the best step's
_APART = 1e-4  # in the cube
# As shares of a solve's excess over the best value: a step's gain below which it may be
# at a minimum, and a window's gain below which it is.
_SLOW_STEP, _SETTLED = 1e-3, 1e-5
# Under noise no local solve ends by itself. These are evaluations for each entry.
_NOISY_TRIAL, _NOISY_LEAD = 20, 40


def descend(problem: Problem, phase: int, state: State) -> Request:
    solve = _from_iterate(problem, state)
    request = problem.local(solve.start, solve.number).phases[phase](solve.state)

    def point(index: Array) -> Array:
        return problem.with_reals(solve.start, request.point(index))

    def tell(outputs: Array) -> State:
        inner, summaries = request.tell(outputs), problem.summaries(outputs)
        stepped = inner.progress.step != solve.state.progress.step
        eligible = summaries[: request.num_feasible(problem.space)]
        standard = state.current_standard(problem)
        best, wins = state.best.improved(eligible, point, standard)
        values = xp.append(feasible_values(eligible, standard), solve.lowest)
        moved = solve._replace(
            state=inner, lowest=xp.min(values), age=solve.age + len(outputs)
        )
        told = state.counted(summaries, stepped, solve.is_favoured)
        told = _followed(problem, told._replace(solve=moved), best, wins)
        if problem.num_integers and request.count == 1:
            # Probes and short steps would crowd out the points that inform the model.
            x, recent = point(xp.int32(0)), state.recent
            is_near = are_near(problem, recent.points, x, _APART)
            is_new = ~xp.any(is_near & xp.isfinite(recent.values))
            recent = select(is_new, recent.added(x[None], summaries[:, 0]), recent)
            told = told._replace(recent=recent)
        return _reviewed(problem, told, stepped)

    return Request(request.count, point, tell, request.num_projected)


def _from_iterate(problem: Problem, state: State) -> LocalSolve:
    """The first solve begins at `progress.x`, which an old checkpoint may have set."""
    solve, is_first = state.solve, state.num_evals == 0
    start, progress = (
        xp.where(is_first, state.progress.x, solve.start),
        solve.state.progress,
    )
    x = xp.where(is_first, start[problem.reals], progress.x)
    return solve._replace(
        start=start, state=solve.state._replace(progress=progress._replace(x=x))
    )


def _followed(problem: Problem, state: State, best: Sample, wins: Array) -> State:
    """Move the best point. Under noise it is the iterate of a solve that leads."""
    solve, local = state.solve, state.solve.state.progress
    noisy = state.is_noisy | problem.first_local.is_noisy(solve.state)
    leads = solve.leads | xp.where(noisy, ~state.has_best, wins)
    iterate = Sample(solve.iterate(problem), xp.set_at(best.summary, 0, local.value))
    wins = xp.where(noisy, leads & xp.isfinite(local.value), wins)
    state = state.with_best(problem, wins, select(noisy, iterate, best))

    standard = state.standard
    if problem.first_local.standard is not None:
        own = problem.first_local.standard(solve.state)
        standard = select(leads & (local.step > 0), own, standard)
    until = solve.polishes_until + xp.where(leads & ~solve.leads, solve.age, 0)
    status = xp.where(leads & (local.status == Status.DIVERGED), local.status, RUNNING)
    return state._replace(
        progress=state.progress._replace(trust_iterate=noisy, status=status),
        standard=standard,
        solve=solve._replace(leads=leads, polishes_until=until),
        is_polished=state.is_polished | leads,
    )


def _reviewed(problem: Problem, state: State, stepped: Array) -> State:
    """Now and then, end the solve, or pause it for the other explorers."""
    solve, noisy, local = state.solve, state.is_noisy, state.solve.state.progress
    has_value = xp.isfinite(local.value)
    broken = state.num_failed > xp.where(has_value, _FAILURES, _FAILURES_AT_START - 1)
    life = xp.where(solve.leads, _NOISY_LEAD, _NOISY_TRIAL) * problem.num_reals
    expired = noisy & stepped & (solve.age > xp.maximum(life, solve.patience))
    gap = local.value - state.best_feasible_value(problem)
    is_known = xp.any(state.minima.are_near(problem, solve.iterate(problem)))
    retraces = is_known & (gap > 0) & ~(solve.leads | noisy)
    ends = (local.status != RUNNING) | broken | expired | retraces

    is_uneven = noisy | (problem.num_constraints > 0)
    window = xp.where(is_uneven, _UNEVEN_WINDOW, _WINDOW) * (problem.num_reals + 3)
    window = xp.maximum(xp.where(noisy, solve.reviewed_at, 0), window)
    due = ends | (stepped & (solve.age >= solve.reviewed_at + window))
    gain = xp.abs(solve.stepped_level - local.value)
    solve, minima = xp.cond(
        due & ~noisy,
        lambda: _judged(problem, state, gap, ends),
        lambda: (solve, state.minima),
    )
    solve = solve._replace(
        is_running=solve.is_running & ~ends,
        reviewed_at=xp.where(due, solve.age, solve.reviewed_at),
        largest_gain=xp.fmax(solve.largest_gain, xp.where(xp.isinf(gain), 0, gain)),
        stepped_level=xp.where(stepped, local.value, solve.stepped_level),
    )
    compares = due & noisy & has_value & ~(solve.leads | broken)
    is_rugged = state.is_rugged & ~(solve.leads & ~solve.is_unfinished)
    # An explorer waits for its own solve, though it may well outrun a slow one.
    is_slow = solve.is_running & solve.leads & ~solve.is_polishing
    defers = due & is_slow & ~noisy & (solve.owner != SCATTER)
    solve = solve._replace(
        owner=xp.where(defers, SCATTER, solve.owner),
        is_deferred=solve.is_deferred | defers,
    )
    state = state._replace(solve=solve, minima=minima, is_rugged=is_rugged)
    # A noisy solve has a short life, and no new start is taken up until it is over.
    yields = xp.where(noisy, ~solve.is_running, solve.yields)
    state = state.continued(problem, due & ~compares & yields)
    return state.in_phase(xp.where(compares, COMPARE, state.progress.phase))


def _judged(
    problem: Problem, state: State, gap: Array, ends: Array
) -> tuple[LocalSolve, Minima]:
    """Stop a solve that has stalled, or that gains too slowly to reach the best."""
    solve, local = state.solve, state.solve.state.progress
    x, gain = solve.iterate(problem), xp.abs(solve.reviewed_level - local.value)
    stalls = ~(gain > problem.rounding(local.value))
    if problem.num_constraints:  # which it may be mending at a constant value
        stalls &= are_near(problem, solve.reviewed_x, x, problem.eps**0.5)
    num_stalls = xp.where(stalls, solve.num_stalls + 1, 0)
    has_settled = stalls | (gain <= _SETTLED * gap)
    # One that is about to settle goes on, if its minimum is low enough to be listed.
    is_slow = xp.abs(solve.stepped_level - local.value) <= _SLOW_STEP * gap
    is_listable = (solve.lowest < xp.max(state.minima.values)) & (state.poll is None)
    lingers = is_slow & is_listable & ~has_settled
    hope = _UNEVEN_HOPE if problem.num_constraints else _HOPE
    hopeless = ~solve.leads & (hope * gain < gap) & ~lingers
    most_stalls = xp.where(solve.number == 0, _FIRST_STALLS, 1)
    goes_on = solve.is_running & ~(ends | hopeless) & (num_stalls < most_stalls)

    is_precise = stalls | (gain <= _PRECISE * solve.largest_gain)
    # A polish keeps the turn while it converges fast, and after its wide probes have
    # left a finished basin for another.
    extension = xp.where(gain < _FAST * solve.reviewed_gain, 1, 0)
    extension = xp.where(
        solve.is_precise & ~is_precise, 2 * polish_cost(problem), extension
    )
    until = xp.maximum(solve.polishes_until, solve.age + extension.astype(gain.dtype))

    # A solve that never moved may have been on a plateau.
    is_minimum = (local.status == Status.CONVERGED) | (
        has_settled & xp.any(x != solve.start)
    )
    if state.poll is not None:
        is_minimum &= solve.leads & ~state.needs_poll(problem)
    value = xp.where(is_minimum & ~goes_on, solve.lowest, xp.inf)
    return solve._replace(
        is_running=goes_on,
        reviewed_x=x,
        reviewed_level=local.value,
        is_precise=is_precise,
        polishes_until=until,
        reviewed_gain=gain,
        num_stalls=num_stalls,
    ), state.minima.added(problem, x, value)


def compare(problem: Problem, state: State) -> Request:
    """Evaluate the solve's iterate and the best point, afresh and under one key."""
    solve = state.solve
    pair = xp.stack([solve.iterate(problem), state.progress.x])

    def tell(outputs: Array) -> State:
        summaries = problem.summaries(outputs)
        standard = state.current_standard(problem)
        excess = summaries[0, 0] - summaries[1, 0]
        if standard is not None:
            own, other = standard.violation(summaries[:, 1:])
            excess = xp.where(own + other > 0, own - other, excess)
        test = state.comparison.told(summaries[0, 0], excess)
        told = state.counted(summaries, 1)._replace(comparison=test)

        has_settled = (solve.patience > 0) & ~solve.is_running
        wins = (test.gap < 0) & (test.is_clear | has_settled)
        gain = solve.reviewed_level - test.gap
        hopeless = test.is_clear & (test.gap > 0) & (_UNEVEN_HOPE * gain < test.gap)
        can_go_on = solve.state.progress.status == RUNNING
        judged = solve._replace(
            is_running=xp.where(wins, can_go_on, solve.is_running & ~hopeless),
            leads=wins,
            reviewed_level=test.gap,
        )
        best = Sample(pair[0], xp.set_at(summaries[0], 0, test.value))
        over = told.with_best(problem, wins, best)
        over = over._replace(solve=judged, comparison=Comparison(*[problem.zero] * 5))
        is_long = test.num_pairs + test.num_failed >= xp.maximum(solve.age / 16, 12)
        is_over = test.is_clear | is_long | (told.num_failed > _FAILURES)
        return select(is_over, over.continued(problem, ~judged.is_running), told)

    return Request(2, lambda i: pair[i], tell, 2)
