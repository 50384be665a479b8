"""From a finished round of probes to the first trial of a search."""

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._constrained._course import WIDE
from zoquasar.methods._constrained._metric import Metric
from zoquasar.methods._constrained._model import Model, Step, propose
from zoquasar.methods._constrained._noise import radii_for_noise
from zoquasar.methods._constrained._probes import Stencil
from zoquasar.methods._constrained._problem import Problem, Sample
from zoquasar.methods._constrained._search import Search
from zoquasar.methods._constrained._state import State
from zoquasar.methods._shared._vectors import dot, finite_or, norm, wide_range_norm

_WIDE_CAUTION = 30.0  # of the penalty, since the multipliers hold only near the iterate


def learn(
    problem: Problem, state: State, stencil: Stencil, outputs: Array
) -> tuple[State, Array]:
    """Model outputs of shape (2, n, k). Also say whether to probe anew."""
    here, last = state.here, state.model
    slopes, curvatures = stencil.differences(outputs - here.outputs)
    is_blind = ~xp.isfinite(slopes)
    slopes = xp.where(is_blind, state.metric.slopes, slopes)

    changes = problem.summary(outputs) - problem.summary(here.outputs)
    summary_slopes = problem.summary_slopes(slopes, here.outputs)
    state, repeats = _resized(problem, state, stencil, changes, summary_slopes)
    sizes = state.sizing.at(problem, here.x)
    misses = problem.misses(outputs) - problem.misses(here.outputs)
    felt = xp.abs(xp.concatenate([changes[..., :1], misses], axis=-1))
    state = state._replace(
        model=last.linearised(
            problem, here, summary_slopes, sizes, state.noise.deviations
        ),
        course=state.course.with_changes(xp.max(finite_or(felt), axis=(0, 1))),
        is_blind=xp.any(is_blind),
    )

    model = state.model
    level = wide_range_norm(model.lagrangian * state.errors(problem))
    rises, bends = (
        dot(part, model.lagrangian) * stencil.widths**power
        for power, part in enumerate(stencil.differences(changes), start=1)
    )
    least = xp.sqrt(xp.max(state.noise.deviations[1:] / model.weights))
    radii = radii_for_noise(
        state.noisy_radii, rises, bends, level, xp.maximum(least, problem.central)
    )
    metric = xp.cond(
        state.metric.is_blank,
        lambda: _guessed(problem, state, slopes, curvatures),
        lambda: _updated(
            problem, state, slopes, level / stencil.widths, last.restoring
        ),
    )
    root = metric.root(problem, slopes, sizes) * xp.sqrt(state.noise.gain)
    return state._replace(
        metric=metric.forgotten_if(repeats),
        model=model._replace(root=root),
        noisy_radii=xp.where(state.is_noisy(problem), radii, state.noisy_radii),
    ), repeats


def _resized(
    problem: Problem, state: State, stencil: Stencil, changes: Array, slopes: Array
) -> tuple[State, Array]:
    """Correct the sizes by what the probes did to the summary."""
    x, is_first = state.here.x, ~state.has_probed
    sizes, steepness = state.sizing.at(problem, x), xp.abs(slopes)
    summary = xp.abs(problem.summary(state.here.outputs))
    first = xp.where(is_first, summary, state.first_magnitudes)
    least = xp.where(is_first, xp.max(steepness * sizes[:, None], axis=0), first)
    magnitudes = xp.maximum(summary + dot(xp.abs(x), steepness), least)
    shares = xp.where(changes == 0, 0, finite_or(xp.abs(changes) / magnitudes, xp.nan))
    sizing, repeats = state.sizing.corrected(
        sizes, stencil.widths, shares, problem.eps, is_first
    )
    yes = xp.array(True)
    return state._replace(
        sizing=sizing, first_magnitudes=first, has_probed=yes
    ), repeats


def _of_lagrangian(problem: Problem, state: State, slopes: Array) -> Array:
    """Being linear in the slopes, this leaves out the Gauss-Newton term."""
    slopes = problem.summary_slopes(slopes, state.here.outputs)
    return dot(slopes, state.model.lagrangian)


def _guessed(
    problem: Problem, state: State, slopes: Array, curvatures: Array
) -> Metric:
    """A metric whose step is about one size long, or that fits the wide probes."""
    model, sizes = state.model, state.model.sizes
    steepness = wide_range_norm(model.gradient)
    fallback = xp.maximum(model.penalty, xp.abs(problem.value(state.here.outputs)))
    guess = xp.where(steepness > 0, steepness, xp.maximum(fallback, problem.tiny**0.5))
    if problem.space.num_residuals:
        guess = 1e-3 * guess
    bends = xp.abs(_of_lagrangian(problem, state, curvatures)) * sizes * sizes
    rises = xp.abs(_of_lagrangian(problem, state, slopes)) * sizes
    measured = xp.maximum(xp.maximum(bends, rises), 1e-12 * guess)
    diagonal = xp.where(state.course.stage == WIDE, finite_or(measured, guess), guess)
    return Metric.guessed(xp.sqrt(diagonal) / sizes, state.here.x, slopes)


def _updated(
    problem: Problem, state: State, slopes: Array, errors: Array, restored: Array
) -> Metric:
    """Learn from the last move, if it shows above the `errors` of the slopes."""
    metric, x = state.metric, state.here.x
    step, change = x - metric.x, _of_lagrangian(problem, state, slopes - metric.slopes)
    signal = xp.maximum(xp.abs(dot(step, change)), norm(dot(metric.factor, step)) ** 2)
    is_clear = signal > 3 * wide_range_norm(errors * step)
    is_long = norm(step / state.model.sizes) > state.course.radius / 2
    is_clear = is_clear & (is_long | (state.course.stage != WIDE))
    is_void = restored | (state.has_new_key & problem.space.keyed)
    learned = xp.cond(
        is_clear & ~is_void, lambda: metric.after_secant(step, change), lambda: metric
    )
    return select(is_clear | is_void, learned._replace(x=x, slopes=slopes), metric)


def aim(problem: Problem, state: State, stencil: Stencil, outputs: Array) -> State:
    """Begin a search: for a lower merit, or if the model allows none, a lower miss."""
    model, here, wide = state.model, state.here, state.course.stage == WIDE
    distance = model.distance(problem, problem.constraints(here.outputs))
    may_restore = ~model.accepts(problem, here.outputs)

    def attempt(last: tuple[Model, Step, Array]) -> tuple[Model, Step, Array]:
        """In a loop, so that the subproblem is compiled once."""
        _, _, count = last
        chosen = xp.cond(
            may_restore & (state.course.must_restore | (count > 0)),
            lambda: model.for_restoring(problem, here, state.reach * state.boldness),
            lambda: model,
        )
        step = propose(problem, chosen, here, problem.scalar(1), state.reach)
        fails = may_restore & ~chosen.restoring & (step.distance > 0.1 * distance)
        return chosen, step, xp.where(fails, count + 1, xp.int32(2))

    first = model, state.search.attempt.step, xp.int32(0)
    model, step, _ = xp.while_loop(lambda last: last[2] < 2, attempt, first)
    caution = xp.where(wide, _WIDE_CAUTION, problem.scalar(1))
    model = select(
        model.restoring, model, model.with_multipliers(step.multipliers, caution)
    )
    state = state._replace(model=model)
    search = Search.begin(problem, model, here, step)

    # A wide probe may itself be the best move.
    rows = outputs.reshape(-1, problem.num_outputs)
    merits = model.merit(problem, rows)
    index, n = xp.argmin(merits), problem.num_parameters
    probe = Sample(stencil.point(index >= n, index % n), rows[index])
    wins = merits[index] < model.merit(problem, here.outputs) - 10 * state.blur(problem)
    with_probe = search._replace(best=probe, best_merit=merits[index])
    return state._replace(search=select(wide & wins, with_probe, search))
