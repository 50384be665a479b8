"""Folding a step's probes into the metric."""

from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar.methods._adaptive._metric import Metric
from zoquasar.methods._adaptive._probes import Probes, Stencil
from zoquasar.methods._shared._vectors import dot, finite_or, norm, wide_range_norm

_FIRST_STEP = 0.1  # in typical sizes
_MAX_WIDE_STEP = 10.0  # in widths, along each direction
_MAX_RESHAPE = 4.0  # of one direction's curvature against the mean, in one step
_SHORTEST_WIDE_SECANT = 2.0  # in widths

# How much is known of the metric's curvature.
UNKNOWN, GUESSED, MEASURED = 0, 1, 2


class Lesson(NamedTuple):
    metric: Metric
    width: Array  # the probes', in the new metric
    knowledge: Array
    slope_variance: Array  # what the noise in the values adds to the slopes
    disagreement: Array  # the same, judging by the last slopes at this point


def _noise_at_probes(stencil: Stencil, probes: Probes, noise: Array) -> Array:
    """Noise often grows with the value. The second differences' misfit bounds it."""
    misfit = norm(xp.where(probes.curvatures >= 0, probes.curvatures - 1, 0))
    misfit *= stencil.width**2 / xp.sqrt(2.0 * stencil.num_rows)
    return xp.fmin(xp.fmax(misfit, noise), 3 * noise)


def _curvature_towards(
    shift: Array, metric: Metric, probes: Probes, value: Array, width: Array
) -> Array:
    """From the probes' centre to the iterate. A short shift leaves it at 1."""
    square = dot(shift, shift)
    excess = 2 * (value - probes.ahead[-1] - dot(metric.slopes, shift)) - square
    change = finite_or(excess / (square + width**2 * (width**2 / square) / 4))
    return xp.clip(1 + change, 0, _MAX_RESHAPE)


def learn(
    stencil: Stencil,
    probes: Probes,
    x: Array,
    value: Array,
    *,
    wide: Array,
    flat: Array,
    knowledge: Array,
    noise: Array,
) -> Lesson:
    """Set the metric's curvature, apply the secant update, and draw the next rows."""
    metric, setup = stencil.metric._replace(slopes=probes.slopes), stencil.setup
    count = xp.asarray(stencil.num_directions, x.dtype)
    steepness = wide_range_norm(probes.slopes)
    fresh, fresh_slope = probes.fresh, probes.tally.fresh_slope
    if setup.has_fresh:
        length = wide_range_norm(fresh)
        steepness = xp.hypot(steepness, length)
        fresh = xp.where(length > 0, fresh / length, 0)
        constrained = setup.space.lower is not None or setup.space.has_projection
        fresh_slope = (fresh_slope / length if constrained else length) / metric.spread

    # Wide probes measure the curvature. The first narrow ones can only guess it.
    tally = probes.tally
    mean = tally.curvature / xp.maximum(tally.num_curvatures, 1)
    least = steepness / (_MAX_WIDE_STEP * stencil.width * xp.sqrt(count))
    curvature = xp.where(wide, xp.maximum(mean, least), steepness / _FIRST_STEP)
    rescales = wide | ((knowledge == UNKNOWN) & ~flat)
    rescales &= (curvature > 0) & xp.isfinite(curvature)
    stretch = xp.where(rescales, xp.rsqrt(curvature), 1)
    width = stencil.width / stretch

    clear = wide & (mean > least) & (mean * stencil.width**2 > 5 * noise)

    def factor(own: Array) -> Array:
        """Take a direction half way to unit curvature, on a log scale."""
        relative = xp.clip(own / mean, 1 / _MAX_RESHAPE, _MAX_RESHAPE)
        reshapes = clear & (own >= 0)
        return stretch * xp.where(reshapes, xp.rsqrt(xp.sqrt(relative)), 1)

    across = tally.fresh_curvature / tally.num_fresh_curvatures
    metric = metric.stretched(factor(probes.curvatures), factor(across))

    if setup.space.lower is not None:  # the model carries the slopes back to x
        shift = xp.where(flat, 0, (x - stencil.centre) / stencil.units)
        along = dot(metric.dual, shift)
        bend = xp.where(
            wide, _curvature_towards(along, metric, probes, value, width), 1
        )
        metric = metric._replace(slopes=metric.slopes + bend * along)
        if setup.has_fresh:
            fresh_slope += dot(fresh, shift) / metric.spread / metric.spread

    is_walled = xp.any(probes.walls != 0)
    metric = update_if(is_walled, lambda m: m.along_wall(probes.walls), metric)

    # A secant needs a step that is long beside the errors of the slopes.
    variance = count / 2 * (_noise_at_probes(stencil, probes, noise) / width) ** 2
    shortest = xp.where(wide, _SHORTEST_WIDE_SECANT * width, xp.where(flat, xp.inf, 0))
    shortest = xp.maximum(shortest, 4 * xp.sqrt(variance))
    disagreement = norm(metric.slopes - metric.last_slopes) ** 2 / 2
    disagreement *= count / stencil.num_rows
    paired = norm(metric.last_step) > shortest
    metric, growth = metric.after_secant(shortest, ~wide, knowledge < MEASURED)
    knowledge = xp.where(
        paired | (wide & rescales), MEASURED, xp.maximum(knowledge, rescales)
    )

    def turned() -> Metric:
        return metric.turned(setup.directions("gaussian", stencil.draw, len(x)))

    def renewed() -> Metric:
        return metric.renewed(setup.first_rows, fresh, fresh_slope)

    if not setup.has_fresh:
        metric = turned()
    elif setup.max_rows < setup.num_parameters:
        metric = renewed()
    else:
        metric = xp.cond(stencil.num_rows == setup.num_parameters, turned, renewed)
    return Lesson(metric, width / growth, knowledge, variance, disagreement)
