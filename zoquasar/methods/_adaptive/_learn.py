"""Folding a finished sweep of probes into the metric."""

from typing import Any, NamedTuple

import jax

from zoquasar._arrays import xp
from zoquasar.methods._adaptive._metric import Metric
from zoquasar.methods._adaptive._probes import Stencil, Sweep
from zoquasar.methods._shared._vectors import (
    dot,
    norm,
    wide_range_norm,
)
from zoquasar.oracle import direction

_FIRST_STEP = 0.1  # in typical sizes
_MAX_WIDE_STEP = 10.0  # in radii, along each direction
_MAX_RESHAPE = 4.0  # of one direction's curvature against the mean, in one step
_SHORTEST_WIDE_SECANT = 2.0  # in radii

# How much is known of the metric's scale.
UNKNOWN, GUESSED, MEASURED = 0, 1, 2


class Lesson(NamedTuple):
    metric: Metric
    radius: jax.Array  # the sweep's, in the new metric
    scale: jax.Array
    slope_variance: jax.Array  # what the noise in the values adds to the slopes
    disagreement: jax.Array  # the same, judging by the last slopes at this point


def directions(
    kind: str, like: jax.Array, key: Any, turn: Any, count: int
) -> jax.Array:
    return direction(kind, like, key, turn, xp.arange(count))


def _noise_at_probes(stencil: Stencil, sweep: Sweep, noise: jax.Array) -> jax.Array:
    """Noise often grows with the value. The second differences' misfit bounds it."""
    misfit = norm(xp.where(sweep.curvatures >= 0, sweep.curvatures - 1, 0))
    misfit *= stencil.radius**2 / xp.sqrt(2.0 * stencil.num_rows)
    return xp.fmin(xp.fmax(misfit, noise), 3 * noise)


def learn(
    stencil: Stencil,
    sweep: Sweep,
    x: jax.Array,
    *,
    wide: jax.Array,
    flat: jax.Array,
    scale: jax.Array,
    noise: jax.Array,
) -> Lesson:
    """Set the metric's curvature, apply the secant update, and draw the next rows."""
    metric, layout = stencil.metric._replace(slopes=sweep.slopes), stencil.layout
    count = xp.asarray(stencil.num_directions, x.dtype)
    steepness = wide_range_norm(sweep.slopes)
    fresh, fresh_slope = sweep.fresh, sweep.tally.fresh_slope
    if layout.has_fresh:
        length = wide_range_norm(fresh)
        steepness = xp.hypot(steepness, length)
        fresh = xp.where(length > 0, fresh / length, 0)
        constrained = stencil.space.lower is not None or stencil.space.has_projection
        fresh_slope = (fresh_slope / length if constrained else length) / metric.spread

    # Wide probes measure the curvature. The first narrow ones can only guess it.
    tally = sweep.tally
    mean = tally.curvature / xp.maximum(tally.num_curvatures, 1)
    least = steepness / (_MAX_WIDE_STEP * stencil.radius * xp.sqrt(count))
    curvature = xp.where(wide, xp.maximum(mean, least), steepness / _FIRST_STEP)
    rescales = wide | ((scale == UNKNOWN) & ~flat)
    rescales &= (curvature > 0) & xp.isfinite(curvature)
    stretch = xp.where(rescales, xp.rsqrt(curvature), 1)
    radius = stencil.radius / stretch

    clear = wide & (mean > least) & (mean * stencil.radius**2 > 5 * noise)

    def factor(own: jax.Array) -> jax.Array:
        """Take a direction half way to unit curvature, on a log scale."""
        relative = xp.clip(own / mean, 1 / _MAX_RESHAPE, _MAX_RESHAPE)
        reshapes = clear & (own >= 0)
        return stretch * xp.where(reshapes, xp.rsqrt(xp.sqrt(relative)), 1)

    across = tally.fresh_curvature / tally.num_fresh_curvatures
    metric = metric.stretched(factor(sweep.curvatures), factor(across))

    if stencil.space.lower is not None:  # the model carries the slopes back to x
        shift = xp.where(flat, 0, (x - stencil.centre) / stencil.units)
        metric = metric._replace(slopes=metric.slopes + dot(metric.dual, shift))
        if layout.has_fresh:
            fresh_slope += dot(fresh, shift) / metric.spread / metric.spread

    # A secant needs a step that is long beside the errors of the slopes.
    variance = count / 2 * (_noise_at_probes(stencil, sweep, noise) / radius) ** 2
    shortest = xp.where(wide, _SHORTEST_WIDE_SECANT * radius, xp.where(flat, xp.inf, 0))
    shortest = xp.maximum(shortest, 4 * xp.sqrt(variance))
    disagreement = norm(metric.slopes - metric.last_slopes) ** 2 / 2
    disagreement *= count / stencil.num_rows
    paired = norm(metric.last_step) > shortest
    metric, growth = metric.after_secant(shortest, ~wide, scale < MEASURED)
    scale = xp.where(paired | (wide & rescales), MEASURED, xp.maximum(scale, rescales))

    def turned() -> Metric:
        key = stencil.space.key
        return metric.turned(directions("gaussian", x, key, stencil.turn, layout.size))

    def renewed() -> Metric:
        return metric.renewed(layout.first_rows, fresh, fresh_slope)

    if not layout.has_fresh:
        metric = turned()
    elif layout.max_rows < layout.size:
        metric = renewed()
    else:
        metric = xp.cond(stencil.num_rows == layout.size, turned, renewed)
    return Lesson(metric, radius / growth, scale, variance, disagreement)
