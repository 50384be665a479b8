"""Gauss-Newton's batches: probes along each direction, and the model they give."""

from functools import partial

from jax import Array

from zoquasar import _pytree
from zoquasar._arrays import xp
from zoquasar.methods._gauss_newton._course import Round
from zoquasar.methods._gauss_newton._model import Model, decrease
from zoquasar.methods._gauss_newton._state import PROBE, TRY, Setup, State
from zoquasar.methods._protocol import Request
from zoquasar.methods._shared._vectors import (
    norm,
    pad,
)

_NARROW = 1e-3  # of the trust region
_ROUGH = 0.25  # the share of a probe's effect that a linear model may miss


def probe(setup: Setup, state: State) -> Request:
    """One probe along each direction of a block, and one that checks them.

    A second batch mirrors the first if the probes are wide, or if one of them failed.
    """
    space, x, course, count = setup.space, state.x, state.course, setup.block_size
    frame = state.frame.grown(space, x, state.first_misfit)
    first = xp.minimum(state.probing.block * count, setup.num_coefficients - count)
    if setup.num_directions:
        reach = xp.where(course.is_wide, course.widths[:count].max(), _NARROW)
        frame = frame.redrawn(space, x, state.progress.step, state.recent, reach)
    state = state._replace(frame=frame)
    offsets = xp.dynamic_slice(_offsets(setup, state), first, count)
    # Narrow probes are checked against a blend of them all. Wide ones are joined by x
    # itself, which in two batches measures the noise.
    blend = xp.where(course.is_wide, 0, 0.6 / count**0.5).astype(x.dtype)

    def point(i: Array) -> Array:
        weights = xp.where(
            i[..., None] == count, blend, xp.arange(count) == i[..., None]
        )
        zeros = xp.zeros((*i.shape, setup.num_coefficients), x.dtype)
        moves = xp.dynamic_update(zeros, weights * offsets, first, i.ndim)
        return x + frame.spread(moves)

    def tell(values: Array) -> State:
        told, falls = _measure(state, first, offsets, blend, values)
        is_lowest = falls.max() > told.probing.best_decrease
        again = ~state.probing.is_mirror & (
            course.is_wide | xp.any(xp.isinf(falls) & (offsets != 0))
        )
        is_last = ~frame.is_full | (first + count == setup.num_coefficients)
        ready = is_last & ~again
        probing = told.probing._replace(
            block=xp.where(ready, 0, state.probing.block + ~again),
            is_mirror=again,
            offsets=xp.where(again, told.probing.offsets, 0),
            best_x=xp.where(is_lowest, point(xp.argmax(falls)), told.probing.best_x),
            best_decrease=xp.maximum(falls.max(), told.probing.best_decrease),
        )
        progress = told.progress._replace(
            phase=xp.where(ready, TRY, PROBE).astype(xp.int32)
        )
        told = told._replace(progress=progress, probing=probing)
        builders = [lambda: told]
        if setup.num_directions:
            builders.append(partial(_subspace_model, setup, told))
        if setup.has_full_space:
            builders.append(partial(_full_model, setup, told))
        return xp.switch(ready * (1 + frame.is_full.astype(xp.int32)), builders)

    return Request(count + 1, point, tell, 0)


def _put(whole: Array, rows: Array, first: Array) -> Array:
    return xp.dynamic_update(whole, rows, first, axis=0)


def _offsets(setup: Setup, state: State) -> Array:
    """Each direction's probe, as a signed distance from x within the bounds."""
    space, x, frame, count = setup.space, state.x, state.frame, setup.num_coefficients
    # Finer than √eps loses more to rounding than it gains, unless the steps are too.
    finest = xp.where(frame.is_full, 1, len(x) ** 0.5) * space.eps**0.5
    narrow = _NARROW * xp.minimum(state.radius, 1)
    narrow = xp.maximum(narrow, xp.minimum(state.radius, finest))
    width = xp.where(state.course.is_wide, state.course.widths, narrow)
    magnitude = frame._replace(basis=xp.abs(frame.basis)).gather(xp.abs(x), count)
    width = xp.maximum(width, 8 * space.eps * magnitude)
    ahead, behind = width, -width
    if room := frame.room(space, x, count):
        low, high = (xp.clip(side, -width, width) for side in room)
        ahead = xp.where(high >= -low, high, low)
        behind = xp.where(high >= -low, low, high)
        behind = xp.where(xp.abs(behind) < 0.01 * xp.abs(ahead), ahead / 2, behind)
    offsets = xp.where(state.probing.is_mirror, behind, ahead)
    if not setup.has_full_space:
        return offsets
    after_rounding = (x + offsets * frame.size - x) / frame.size
    return xp.where(frame.is_full, after_rounding, offsets)


def _measure(
    state: State, first: Array, offsets: Array, blend: Array, values: Array
) -> tuple[State, Array]:
    """Take in a block's slopes. Also returns how far each probe lowered the value."""
    count, course, probing = len(offsets), state.course, state.probing
    probes, check = values[:-1], values[-1]
    has_centre = course.is_wide & xp.isfinite(check[0])
    residuals = xp.where(has_centre & ~probing.is_mirror, check, state.residuals)
    noise = norm(check - residuals) / 2**0.5
    is_repeat = has_centre & probing.has_centre & probing.is_mirror

    changes = probes - residuals
    worked = xp.isfinite((norm(changes) / offsets) ** 2)
    changes = xp.where(worked[:, None], changes, 0)
    made, earlier = xp.where(worked, offsets, 0), probing.offsets
    slopes = xp.dynamic_slice(state.model.slopes, first, count)
    span = xp.where(made == earlier, 1, made - earlier)
    slopes = (changes - slopes * earlier[:, None]) / span[:, None]

    signal = xp.where(worked, norm(probes - residuals), 0)
    typical = norm(signal) / count**0.5
    missed = norm(check - residuals - blend * changes.sum(axis=0))
    # Probes that change the residuals wholesale are too wide, not too narrow.
    is_rough = (missed > _ROUGH * typical) & (typical < norm(residuals) / 2)
    is_lost = xp.any(~worked & (earlier == 0) & (offsets != 0)) & probing.is_mirror
    falls = xp.where(worked, decrease(residuals, probes), -xp.inf)

    is_new = (probing.block == 0) & ~probing.is_mirror
    found = _pytree.select(is_new, Round.at(state.x, len(course.widths)), state.round)
    signal = _put(xp.zeros_like(found.signal), signal, first)
    return state._replace(
        residuals=residuals,
        model=state.model._replace(slopes=_put(state.model.slopes, slopes, first)),
        course=course._replace(noise=xp.where(is_repeat, noise, course.noise)),
        probing=probing._replace(
            offsets=made,
            has_centre=has_centre,
            best_decrease=xp.where(is_new, 0, probing.best_decrease),
        ),
        round=found._replace(
            signal=xp.maximum(found.signal, signal),
            is_rough=found.is_rough | (is_rough & worked.all() & ~course.is_wide),
            is_incomplete=found.is_incomplete | is_lost,
            is_enclosed=(found.is_enclosed | is_new) & xp.all(falls < 0),
        ),
    ), falls


def _subspace_model(setup: Setup, state: State) -> State:
    model = Model.of(state.model.slopes[: setup.num_directions], state.residuals)
    count = setup.num_coefficients
    gram = pad(pad(model.gram, count).T, count)
    padded = Model(state.model.slopes, pad(model.gradient, count), gram, gram)
    return _ready(state._replace(model=padded), model.slopes)


def _full_model(setup: Setup, state: State) -> State:
    is_narrow, slopes = ~state.course.is_wide, state.model.slopes
    # Across noise or jumps, a narrow probe's slope is arbitrarily steep.
    steepness = xp.where(is_narrow & ~state.round.is_rough, norm(slopes), 0)
    frame = state.frame.resized(setup.space, state.x, steepness, state.first_misfit)
    model = Model.of(slopes * (frame.size / state.frame.size)[:, None], state.residuals)
    curvature = state.curvature.updated(model.gradient / frame.size, is_narrow)
    scaled = curvature.matrix * frame.size * frame.size[:, None]
    model = model.with_curvature(scaled, state.is_slow & is_narrow)
    return _ready(state._replace(frame=frame, model=model, curvature=curvature), slopes)


def _ready(state: State, slopes: Array) -> State:
    """Set the value that gains are measured by, and let steps reach the wide probes."""
    course, found = state.course, state.round
    value = xp.sum(xp.where(xp.any(slopes != 0, axis=0), state.residuals, 0) ** 2)
    widest = xp.where(course.is_wide & (found.signal > 0), course.widths, 0).max()
    return state._replace(
        round=found._replace(value=value), radius=xp.maximum(state.radius, widest)
    )
