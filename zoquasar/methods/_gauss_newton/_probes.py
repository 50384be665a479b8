"""The probes of one round: where they go, and the model that they give."""

from functools import partial

from jax import Array

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar._pytree import select
from zoquasar._status import RUNNING
from zoquasar.methods._gauss_newton._course import Outcome
from zoquasar.methods._gauss_newton._effects import CLEAR
from zoquasar.methods._gauss_newton._model import Model, decrease
from zoquasar.methods._gauss_newton._setup import Setup
from zoquasar.methods._gauss_newton._state import SEARCH, State
from zoquasar.methods._gauss_newton._surveys import with_survey
from zoquasar.methods._protocol import Request
from zoquasar.methods._shared._sizes import both_sides
from zoquasar.methods._shared._vectors import finite_or, norm, pad

_NARROW = 1e-3  # of the trust region
_ROUGH = 0.25  # the share of a probe's effect that a linear model may miss


def probe(setup: Setup, state: State) -> Request:
    """One probe along each direction of a batch, and one that checks them.

    A second batch mirrors the first if the probes are wide, or if one of them failed.
    """
    space, x, course, count = setup.space, state.x, state.course, setup.batch
    frame = state.frame.grown(space, x)
    first = xp.minimum(state.probes.num_batches * count, setup.num_coefficients - count)
    if setup.num_directions:
        reach = xp.where(course.is_wide, course.widths[:count].max(), _NARROW)
        frame = frame.redrawn(space, x, state.progress.step, state.recent, reach)
    curvature = state.curvature
    if setup.has_full_space:
        curvature = curvature.resized(frame.sizes / state.frame.sizes)
    state = state._replace(frame=frame, curvature=curvature)
    offsets = xp.dynamic_slice(_offsets(setup, state), first, count)
    # Narrow probes are checked against a blend of them all. Wide ones are joined by x
    # itself, which in two batches measures the noise.
    blend = xp.where(course.is_wide, 0, 0.6 / count**0.5).astype(x.dtype)

    def point(i: Array) -> Array:
        weights = xp.where(
            i[..., None] == count, blend, xp.arange(count) == i[..., None]
        )
        moves = weights * offsets
        if count < setup.num_coefficients:
            zeros = xp.zeros((*i.shape, setup.num_coefficients), x.dtype)
            moves = xp.dynamic_update(zeros, moves, first, i.ndim)
        return x + frame.to_move(moves)

    def tell(values: Array) -> State:
        told, falls = _with_slopes(state, first, offsets, blend, values / state.unit)
        probes, lowest = told.probes, point(xp.argmax(falls))
        is_lowest = falls.max() > probes.best_decrease
        failed = xp.any(xp.isinf(falls) & (offsets != 0))
        mirrors = ~probes.mirroring & (course.is_wide | failed)
        is_last = ~frame.is_full | (first + count == setup.num_coefficients)
        ready = is_last & ~mirrors
        told = told._replace(
            probes=probes._replace(
                num_batches=xp.where(ready, 0, probes.num_batches + ~mirrors),
                mirroring=mirrors,
                offsets=xp.where(mirrors, probes.offsets, 0),
                best_point=xp.where(is_lowest, lowest, probes.best_point),
                best_decrease=xp.maximum(falls.max(), probes.best_decrease),
            )
        )
        builders = [lambda: told]
        if setup.num_directions:
            builders.append(partial(_subspace_model, setup, told))
        if setup.has_full_space:
            builders.append(partial(_full_model, setup, told))
        return xp.switch(ready * (1 + frame.is_full.astype(xp.int32)), builders)

    return Request(count + 1, point, tell, 0)


def _offsets(setup: Setup, state: State) -> Array:
    """Each direction's probe, as a signed distance from x within the bounds."""
    space, x, frame, count = setup.space, state.x, state.frame, setup.num_coefficients
    # Finer than √eps loses more to rounding than it gains, unless the steps are too.
    finest = xp.where(frame.is_full, 1, len(x) ** 0.5).astype(x.dtype) * space.eps**0.5
    narrow = _NARROW * xp.minimum(state.radius, 1)
    narrow = xp.maximum(narrow, xp.minimum(state.radius, finest))
    width = xp.where(state.course.is_wide, state.course.widths, narrow)
    width = xp.maximum(width, 8 * space.eps * frame.magnitudes(x, count))
    room = frame.room(space, x, count)
    ahead, behind = both_sides(-room[0], room[1], width) if room else (width, -width)
    offsets = xp.where(state.probes.mirroring, behind, ahead)
    if not setup.has_full_space:
        return offsets
    after_rounding = (x + offsets * frame.sizes - x) / frame.sizes
    return xp.where(frame.is_full, after_rounding, offsets)


def _with_slopes(
    state: State, first: Array, offsets: Array, blend: Array, values: Array
) -> tuple[State, Array]:
    """Take in a batch. Also returns how far each probe lowered the value."""
    count, course, probes = len(offsets), state.course, state.probes
    probed, check = values[:-1], values[-1]
    has_centre = course.is_wide & xp.isfinite(norm(check))
    residuals = xp.where(has_centre & ~probes.mirroring, check, state.residuals)
    noise = norm(check - residuals) / 2**0.5
    is_repeat = has_centre & probes.has_centre & probes.mirroring

    changes = probed - residuals
    signal = norm(changes)
    worked = xp.isfinite((signal / offsets) ** 2)
    changes, signal = xp.where(worked[:, None], changes, 0), xp.where(worked, signal, 0)
    made, earlier = xp.where(worked, offsets, 0), probes.offsets
    slopes = xp.dynamic_slice(state.model.slopes, first, count)
    span = xp.where(made == earlier, 1, made - earlier)
    slopes = (changes - slopes * earlier[:, None]) / span[:, None]

    typical = norm(signal) / count**0.5
    missed = norm(check - residuals - blend * changes.sum(axis=0))
    # Probes that change the residuals wholesale are too wide, not too narrow.
    is_rough = (missed > _ROUGH * typical) & (typical < norm(residuals) / 2)
    is_missing = xp.any(~worked & (earlier == 0) & (offsets != 0)) & probes.mirroring
    falls = xp.where(worked, decrease(residuals, probed), -xp.inf)

    is_new = (probes.num_batches == 0) & ~probes.mirroring
    outcome = select(is_new, Outcome.at(state.x, len(course.widths)), state.outcome)
    signal = xp.dynamic_update(xp.zeros_like(outcome.signal), signal, first, 0)
    slopes = xp.dynamic_update(state.model.slopes, slopes, first, 0)
    return state._replace(
        residuals=residuals,
        model=state.model._replace(slopes=slopes),
        course=course._replace(noise=xp.where(is_repeat, noise, course.noise)),
        probes=probes._replace(
            offsets=made,
            has_centre=has_centre,
            best_decrease=xp.where(is_new, 0, probes.best_decrease),
        ),
        outcome=outcome._replace(
            signal=xp.maximum(outcome.signal, signal),
            missed=xp.maximum(outcome.missed, finite_or(missed)),
            is_rough=outcome.is_rough | (is_rough & worked.all() & ~course.is_wide),
            is_incomplete=outcome.is_incomplete | is_missing,
            is_enclosed=(outcome.is_enclosed | is_new) & xp.all(falls < 0),
        ),
    ), falls


def _subspace_model(setup: Setup, state: State) -> State:
    model = Model.of(state.model.slopes[: setup.num_directions], state.residuals)
    count = setup.num_coefficients
    gram = pad(pad(model.gram, count).T, count)
    padded = Model(state.model.slopes, pad(model.gradient, count), gram, gram)
    return _begin_search(state._replace(model=padded), model.slopes)


def _full_model(setup: Setup, state: State) -> State:
    is_narrow, slopes = ~state.course.is_wide, state.model.slopes
    # Across noise or jumps, a narrow probe's slope is arbitrarily steep.
    steepness = xp.where(is_narrow & ~state.outcome.is_rough, norm(slopes), 0)
    frame = state.frame.resized(
        setup.space,
        state.x,
        steepness,
        norm(state.residuals),
        state.retreat.num_made > 0,
    )
    growth = frame.sizes / state.frame.sizes
    model = Model.of(slopes * growth[:, None], state.residuals)
    curvature = state.curvature.resized(growth).updated(model.gradient, is_narrow)
    model = model.with_curvature(curvature.matrix, state.course.is_slow & is_narrow)
    # The trust region must not collapse along with a size.
    radius = (
        xp.clip(
            1e-3 / growth.min(), 1, xp.maximum(setup.first_radius / state.radius, 1)
        )
        * state.radius
    )
    state = state._replace(frame=frame, model=model, curvature=curvature, radius=radius)
    state = update_if(
        is_narrow, partial(_with_effects, setup), _begin_search(state, slopes)
    )
    # Where nothing has a clear effect, some size may be far too small.
    is_first = (state.progress.step == 0) & (state.retreat.num_made == 0)
    surveys = is_first & (xp.max(state.effects.latest) < CLEAR / 10)
    return update_if(surveys, lambda state: with_survey(setup, state, RUNNING), state)


def _with_effects(setup: Setup, state: State) -> State:
    space, model, outcome, x = setup.space, state.model, state.outcome, state.x
    is_held = xp.zeros(len(x), bool)
    if space.lower is not None and space.upper is not None:
        is_held = xp.where(model.gradient > 0, x <= space.lower, x >= space.upper)
    errors = finite_or(outcome.missed / outcome.signal)
    effects = state.effects.updated(
        model.gram,
        model.gradient,
        value=outcome.value,
        extents=xp.maximum(xp.abs(x) / state.frame.sizes, 1),
        is_held=(is_held & (model.gradient != 0)) | outcome.is_rough,
        errors=xp.clip(errors, space.eps**0.5, 1e-2),
        tol=setup.tol,
    )
    is_level = effects.is_level & ~outcome.is_rough & ~outcome.is_incomplete
    return state._replace(effects=effects._replace(is_level=is_level))


def _begin_search(state: State, slopes: Array) -> State:
    """Set the value that gains are measured by, and let steps reach the wide probes."""
    course, outcome = state.course, state.outcome
    value = xp.sum(xp.where(xp.any(slopes != 0, axis=0), state.residuals, 0) ** 2)
    widest = xp.where(course.is_wide & (outcome.signal > 0), course.widths, 0).max()
    return state._replace(
        outcome=outcome._replace(value=value), radius=xp.maximum(state.radius, widest)
    ).with_progress(SEARCH)
