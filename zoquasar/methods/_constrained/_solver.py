"""The two requests of a step: a batch of probes, and a trial."""

from functools import partial
from typing import Any

from jax import Array

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar._pytree import select
from zoquasar.methods._constrained._course import CENTRAL, WIDE
from zoquasar.methods._constrained._learn import aim, learn
from zoquasar.methods._constrained._move import kicked, move, shortest
from zoquasar.methods._constrained._probes import Stencil
from zoquasar.methods._constrained._problem import Problem, Sample
from zoquasar.methods._constrained._search import Terms
from zoquasar.methods._constrained._state import PROBE, TRY, State
from zoquasar.methods._protocol import Machine, Request, Space

_MAX_PARAMETERS, _MAX_SLOPES = 1000, 2**25


def build(space: Space, chunk_size: int | None, mesh: Any) -> Machine:
    problem = Problem(space)
    n, width = problem.num_parameters, problem.num_outputs
    if n > _MAX_PARAMETERS or n * width > _MAX_SLOPES:
        raise ValueError(
            f"`constraints` take at most {_MAX_PARAMETERS:,} free parameters and "
            f"{_MAX_SLOPES:,} slopes, but there are {n:,} parameters and {width:,} "
            "values for each. Freeze some with `mask`, or use a `projection`."
        )
    return Machine(
        partial(State.at_start, problem),
        [partial(_trial, problem), partial(_probes, problem)],
        chunk_size,
        mesh,
        standard=lambda state: state.model.standard,
    )


def _probes(problem: Problem, state: State) -> Request:
    stage, is_noisy, here = state.course.stage, state.is_noisy(problem), state.here
    radii = xp.where(is_noisy, state.noisy_radii, state.course.radius)
    stencil = Stencil.around(problem, here, state.sizing.at(problem, here.x), radii)
    point = partial(stencil.point, state.is_second_side)

    def tell(outputs: Array) -> State:
        first = xp.where(state.is_second_side, state.first_side, outputs)
        second = xp.where(state.is_second_side, outputs, xp.nan)
        needs_both = is_noisy | (stage == CENTRAL) | (stage == WIDE)
        waits = ~state.is_second_side & (needs_both | xp.any(xp.isnan(outputs[:, 0])))
        seen = state.having_seen(problem, point, outputs)
        return update_if(
            ~waits,
            lambda state: _probed(problem, state, stencil, xp.stack([first, second])),
            seen._replace(first_side=first, is_second_side=waits),
        )

    return Request(problem.num_parameters, point, tell, 0)


def _probed(problem: Problem, state: State, stencil: Stencil, outputs: Array) -> State:
    state, repeats = learn(problem, state, stencil, outputs)
    return aim(problem, state, stencil, outputs).in_phase(xp.where(repeats, PROBE, TRY))


def _trial(problem: Problem, state: State) -> Request:
    on_trial = state.search.point(problem, state.model, state.here)
    x = xp.where(state.is_measuring, state.here.x, on_trial)

    def tell(outputs: Array) -> State:
        seen = state.having_seen(problem, lambda _: x, outputs[None])
        told = xp.cond(
            state.is_measuring,
            lambda: _measured(problem, seen, outputs),
            lambda: _tried(problem, seen, outputs),
        )
        return update_if(told.is_adrift, partial(kicked, problem), told)

    return Request.trial(x, tell)


def _tried(problem: Problem, state: State, outputs: Array) -> State:
    terms = Terms(
        *(problem, state.model, state.here),
        shortest=shortest(problem, state),
        least_gain=state.least_gain(problem),
        blur=state.blur(problem),
        insists=state.progress.trust_iterate,
    )
    search, is_over = state.search.told(terms, outputs)
    return update_if(is_over, partial(move, problem), state._replace(search=search))


def _measured(problem: Problem, state: State, outputs: Array) -> State:
    """Take a value at the iterate: its first, or one more to show any noise."""
    here, progress, keyed = state.here, state.progress, problem.space.keyed
    succeeded = Sample(here.x, outputs).is_known
    pair = problem.summary(here.outputs), problem.summary(outputs)
    noise = state.noise.with_pair(*pair, problem.eps)
    noise = select(here.is_known & succeeded, noise, state.noise)
    mean = xp.where(
        here.is_known & (not keyed), here.outputs / 2 + outputs / 2, outputs
    )
    is_done = xp.where(succeeded, noise.is_measured, here.is_known & (not keyed))

    is_lost = ~succeeded & ~here.is_known
    turned_noisy = noise.is_present & ~state.noise.is_present
    state = state._replace(
        progress=progress._replace(
            trust_iterate=noise.is_present | keyed,
            step=progress.step + (~is_done & keyed),
        ),
        here=Sample(here.x, xp.where(succeeded, mean, here.outputs)),
        metric=state.metric.forgotten_if(turned_noisy),
        noise=noise,
        is_measuring=~is_done,
        num_lost=xp.where(is_lost, state.num_lost + 1, 0),
        is_adrift=is_lost & (state.num_lost > 0),
    )
    return state.in_phase(xp.where(is_done, PROBE, TRY)).published(problem)
