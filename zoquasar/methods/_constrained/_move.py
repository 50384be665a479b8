"""The end of a step: moving, judging what it gained, and starting anew if need be."""

from typing import Any

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar._status import Status
from zoquasar.methods._constrained._course import CENTRAL, KICKED, WIDE, Outcome
from zoquasar.methods._constrained._problem import Problem, Sample
from zoquasar.methods._constrained._search import FARTHEST
from zoquasar.methods._constrained._state import FIRST_REACH, PROBE, TRY, State
from zoquasar.methods._shared._sizes import first_sizes
from zoquasar.methods._shared._vectors import dot
from zoquasar.oracle import direction

_KICK = 0.1  # sizes; each further one is three times as long
_ENOUGH_REVERSALS = 30  # to end a noisy solve that has no budget


def move(problem: Problem, state: State) -> State:
    space, search, progress = problem.space, state.search, state.progress
    outcome = _outcome(problem, state)
    course, ends, status = state.course.after(problem, outcome)
    noise = _averaged(problem, state)
    if space.open_ended:
        averaged = (noise.num_reversals >= _ENOUGH_REVERSALS) & outcome.is_feasible
        status = xp.where(averaged, xp.int32(Status.CONVERGED), status)
    diverges = outcome.gained & _is_far(problem, state)
    status = xp.where(diverges, xp.int32(Status.DIVERGED), status)

    taken, is_full = _extent(state, search.best, state.here), search.best_length >= 1
    reach = xp.where(
        is_full,
        xp.maximum(3 * taken, state.reach),
        xp.maximum(2 * taken, state.reach / 10),
    )
    reach = xp.where(outcome.gained & ~ends, reach, xp.maximum(state.reach, _KICK))
    boldness = xp.where(is_full, 4 * state.boldness, state.boldness / 10)

    kicks, widens = (ends & (course.stage == stage) for stage in (KICKED, WIDE))
    here = select(widens & ~outcome.is_random, state.best, search.best)
    rekeys = (~state.has_new_key | ~outcome.gained) & space.keyed
    # Noise that the start did not show would mislead the last digits.
    measures = outcome.is_noisy | rekeys | kicks | (ends & (course.stage == CENTRAL))
    is_new_step = rekeys | (not space.keyed)
    moved = state._replace(
        progress=progress._replace(step=progress.step + is_new_step, status=status),
        here=here,
        mark=select(outcome.improved, state.best, state.mark),
        metric=state.metric.forgotten_if(widens | (kicks & ~outcome.has_feasible)),
        noise=noise,
        course=course,
        reach=xp.where(kicks, FIRST_REACH, xp.clip(reach, problem.forward, FARTHEST)),
        boldness=xp.where(outcome.restored, xp.clip(boldness, 1, 1e6), state.boldness),
        is_measuring=measures,
        has_new_key=rekeys,
        is_adrift=kicks,
    )
    return moved.in_phase(xp.where(measures, TRY, PROBE)).published(problem)


def kicked(problem: Problem, state: State) -> State:
    """Start at random near the best point. After a failure nearer, if there is one."""
    best, num_kicks, num_lost = state.best, state.course.num_kicks, state.num_lost
    x, turn = best.x, state.progress.step + num_lost
    power = xp.where(best.is_known, num_kicks - 1 - num_lost, (num_lost - 2) // 2)
    sizes = state.sizing.at(problem, x)
    is_settled = state.model.accepts(problem, best.outputs)
    sizes = xp.where(
        is_settled | (num_kicks == 1),
        sizes,
        xp.maximum(sizes, first_sizes(problem.space, least=1)),
    )
    offset = direction("gaussian", x, problem.space.key, turn, xp.int32(0))
    offset = (offset + xp.sign(offset)) / 2  # so that no entry stays on a saddle
    offset = offset * sizes * _KICK * 3 ** problem.scalar(power)
    is_open = problem.inside(x + offset) != x
    x = problem.inside(xp.where(is_open, x + offset, x - offset))
    return state._replace(here=problem.unmeasured(x), is_adrift=xp.array(False))


def _extent(state: State, one: Sample, other: Sample) -> Array:
    return xp.max(xp.abs(one.x - other.x) / state.model.sizes)


def _outcome(problem: Problem, state: State) -> Outcome:
    model, search, best = state.model, state.search, state.best
    old, new, standard = state.here, search.best, model.standard
    is_noisy, is_random = state.is_noisy(problem), state.progress.trust_iterate
    blur, least_gain = state.blur(problem), state.least_gain(problem)

    def violation(sample: Sample) -> Array:
        return standard.violation(problem.constraints(sample.outputs))

    def cost(sample: Sample) -> Array:
        outputs = sample.outputs
        return standard.cost(problem.value(outputs), problem.constraints(outputs))

    def distance(sample: Sample) -> Array:
        return model.distance(problem, problem.constraints(sample.outputs))

    before = model.merit(problem, old.outputs)
    fall = before - model.merit(problem, new.outputs)
    needed = xp.maximum(xp.where(model.restoring, 1e-4 * before, least_gain), blur)
    # Under noise a fall cannot be seen, so the slopes are believed.
    believed = is_noisy & ~model.restoring & (search.attempt.promise > least_gain)
    gained = ((fall > needed) | believed) & (
        _extent(state, new, old) > shortest(problem, state)
    )
    gained = gained | ((violation(old) > 0) & (distance(new) < 0.7 * distance(old)))

    is_feasible, has_feasible = violation(new) == 0, violation(best) == 0
    margin = xp.maximum(least_gain, xp.where(model.restoring, 0, 10 * blur))
    is_lower = cost(best) < cost(state.mark) - margin
    is_lower = is_lower & (_extent(state, best, state.mark) > problem.forward)
    is_lower = xp.where(is_random, gained & is_feasible, is_lower)
    is_back = _extent(state, new, best) < _KICK / 10
    return Outcome(
        gained=gained,
        improved=(violation(best) < 0.99 * violation(state.mark))
        | (has_feasible & is_lower),
        is_feasible=is_feasible,
        has_feasible=has_feasible,
        is_best=is_feasible
        & (is_random | is_back | (cost(new) <= cost(best) + margin)),
        is_back=is_back,
        is_vertex=search.attempt.step.is_vertex,
        restored=model.restoring,
        failed=state.is_blind | (search.num_failed >= 2),
        is_noisy=is_noisy,
        is_random=is_random,
        counts=state.has_new_key | (not problem.space.keyed),
        varied=state.varied,
    )


def shortest(problem: Problem, state: State) -> Any:
    """The shortest step, in sizes, that the probes can guide."""
    stage, radius = state.course.stage, state.course.radius
    narrow = xp.where(stage == CENTRAL, 10 * radius**2, radius)
    return xp.where(stage == WIDE, radius / 20, narrow)


def _averaged(problem: Problem, state: State) -> Any:
    """The noise's record after this move."""
    noise, factor, keyed = state.noise, state.metric.factor, problem.space.keyed
    step = state.search.best.x - state.here.x
    reverses = dot(dot(factor, step), dot(factor, noise.last_move)) < 0
    # Steps under different keys disagree by any amount, however exact each one is.
    is_drowned = (state.search.attempt.promise < 4 * state.blur(problem)) | keyed
    is_drowned = is_drowned & state.progress.trust_iterate & ~state.model.restoring
    counts = xp.any(step != 0) & (state.has_new_key | (not keyed))
    return select(counts, noise.after_move(step, reverses, is_drowned), noise)


def _is_far(problem: Problem, state: State) -> Array:
    x, outputs = state.search.best
    horizon = state.sizing.ceiling * float(xp.finfo(problem.dtype).eps) ** -2
    return xp.any(xp.abs(x) > horizon) | (problem.value(outputs) < -(problem.huge**0.9))
