"""The requests of a descent: the local method's own, and duels under noise."""

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar._status import RUNNING, Status
from zoquasar.methods._global._descent import Duel
from zoquasar.methods._global._state import DUEL, Setup, State, values_of
from zoquasar.methods._protocol import Request

# Failures in a row that end a descent, before the driver would end the whole search.
_FAILURES_AT_START, _FAILURES = 3, 24


def descend(setup: Setup, phase: int, state: State) -> Request:
    descent = state.descent
    request = setup.machine(descent.start, descent.number).phases[phase](descent.local)

    def tell(outputs: Array) -> State:
        local = request.tell(outputs)
        stepped = local.progress.step != descent.local.progress.step
        moved = descent._replace(local=local, age=descent.age + len(outputs))
        told = state.counted(outputs, stepped, descent.is_favoured)._replace(
            descent=moved
        )
        return _reviewed(setup, _followed(setup, told), stepped)

    return request._replace(tell=tell)


def _followed(setup: Setup, state: State) -> State:
    """Move the best point with a descent that leads. Under noise, duels decide that."""
    descent, record = state.descent, state.progress.value
    local = descent.local.progress
    noisy = state.progress.trust_iterate | local.trust_iterate
    leads = xp.where(noisy, descent.leads | xp.isinf(record), local.value <= record)
    state = state.with_best(
        setup, leads & xp.isfinite(local.value), local.x, local.value
    )
    diverges = leads & (local.status == Status.DIVERGED)
    return state._replace(
        progress=state.progress._replace(
            trust_iterate=noisy, status=xp.where(diverges, local.status, RUNNING)
        ),
        descent=descent._replace(leads=leads),
        is_polished=state.is_polished | leads,
    )


def _reviewed(setup: Setup, state: State, stepped: Array) -> State:
    """Now and then, end the descent, or pause it for the other explorers."""
    descent, noisy = state.descent, state.progress.trust_iterate
    local = descent.local.progress
    has_value = xp.isfinite(local.value)
    broken = state.num_failed > xp.where(has_value, _FAILURES, _FAILURES_AT_START - 1)
    expired = noisy & stepped & descent.has_outlived_noise
    ends = (local.status != RUNNING) | broken | expired
    due = ends | (stepped & descent.is_due(noisy))

    gap = local.value - state.progress.value
    reviewed = descent.reviewed(local.value, gap, setup.rounding(local.value))
    reviewed = select(noisy, descent._replace(reviewed_at=descent.age), reviewed)
    reviewed = reviewed._replace(is_running=reviewed.is_running & ~ends)
    descent = select(due, reviewed, descent)

    duels = due & noisy & has_value & ~(descent.leads | broken)
    passes = due & ~duels & descent.yields
    state = state._replace(descent=descent).continued(passes)
    return state.in_phase(xp.where(duels, DUEL, state.progress.phase))


def duel(setup: Setup, state: State) -> Request:
    """Compare the descent's iterate with the best point, afresh and under one key."""
    descent = state.descent
    pair = xp.stack([descent.local.progress.x, state.progress.x])

    def tell(outputs: Array) -> State:
        score = state.duel.told(*values_of(outputs))
        told = state.counted(outputs, 1)._replace(duel=score)
        has_settled = (descent.patience > 0) & ~descent.is_running
        wins = (score.gap < 0) & (score.is_clear | has_settled)
        gap = xp.where(score.is_clear, score.gap, 0)
        judged = descent.reviewed(score.gap, gap, -xp.inf)._replace(leads=wins)
        goes_on = wins & (descent.local.progress.status == RUNNING)
        judged = judged._replace(is_running=judged.is_running | goes_on)
        over = told.with_best(setup, wins, pair[0], score.value)
        over = over._replace(descent=judged, duel=Duel.begin(setup.space.dtype))
        is_over = score.is_over(descent.age) | (told.num_failed > _FAILURES)
        return select(is_over, over.continued(judged.yields), told)

    return Request(2, lambda i: pair[i], tell, 2)
