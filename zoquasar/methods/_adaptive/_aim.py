"""The step to the minimiser of the quadratic model, within the constraints."""

from collections.abc import Callable
from typing import Any

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._adaptive._metric import Metric
from zoquasar.methods._protocol import Space
from zoquasar.methods._shared._subproblem import step_in_set
from zoquasar.methods._shared._vectors import (
    dot,
    norm,
    wide_range_norm,
)

_ACCURACY = 1e-3

Map = Callable[[Array], Array]


def aim(
    space: Space,
    units: Array,
    x: Array,
    metric: Metric,
    num_rows: Any,
    pressure: Array,
) -> tuple[Array, Array, Array]:
    """The step, in units; the slope along it; and the next pressure.

    The pressure is the model's gradient at the end of the step, which the constraints
    hold back. It stands in for the gradient in the directions that were not probed.
    """
    step = -dot(metric.slopes, metric.rows)
    if space.lower is None and not space.has_projection:
        return step, -dot(metric.slopes, metric.slopes), pressure

    # A box is a box in any units, and ADMM is fastest in those that level B's diagonal.
    level: Any = 1
    if len(metric.rows) == len(x) and not space.has_projection:
        level = wide_range_norm(metric.dual)
        level = xp.where(num_rows == len(x), level, 1)
        metric = metric._replace(rows=metric.rows * level, dual=metric.dual / level)
        step, pressure, units = step * level, pressure / level, units / level

    gradient = dot(metric.slopes, metric.dual)
    if not (isinstance(num_rows, int) and num_rows == len(x)):
        unprobed = pressure - dot(dot(metric.rows, pressure), metric.dual)
        unprobed = xp.where(num_rows < len(x), unprobed, 0)
        gradient += unprobed
        step -= metric.spread * (metric.spread * unprobed)

    def project(step: Array) -> Array:
        if space.has_projection:
            target = x + units * step
            return step + (space.project(target) - target) / units
        lower, upper = xp.asarray(space.lower), xp.asarray(space.upper)
        return xp.clip(step, (lower - x) / units, (upper - x) / units)

    step, pressure = xp.cond(
        (project(step) == step).all(),
        lambda: (step, xp.zeros_like(step)),
        lambda: _admm(metric, num_rows, gradient, pressure, project),
    )
    return step / level, dot(gradient, step), pressure * level


def _admm(
    metric: Metric,
    num_rows: Any,
    gradient: Array,
    pressure: Array,
    project: Map,
) -> tuple[Array, Array]:
    """Minimise gᵀs + sᵀBs/2 over the steps s that `project` leaves alone.

    Projecting the free minimiser would not do: the projection is Euclidean, B is not,
    and the result can point uphill.
    """
    _, lengths, axes = xp.svd(metric.rows)
    lengths = xp.where(xp.arange(len(lengths)) < num_rows, lengths, metric.spread)
    unit = lengths[0]  # working in this unit keeps B within range
    curvatures, outer = (unit / lengths) ** 2, (unit / metric.spread) ** 2
    gradient, pressure = gradient * unit * unit, pressure * unit * unit

    def apply(function: Map, vector: Array) -> Array:
        """function(B) @ vector."""
        along = dot(axes, vector)
        result = dot(function(curvatures) * along, axes)
        if len(axes) < len(vector):
            result += function(outer) * (vector - dot(along, axes))
        return result

    def size(function: Map, vector: Array) -> Array:
        if len(axes) < len(vector):
            return norm(apply(function, vector))
        return norm(function(curvatures) * dot(axes, vector))

    def pulled(weight: Array) -> Map:
        return lambda step: apply(lambda c: 1 / (c + weight), weight * step - gradient)

    def errors(gap: Any, drift: Any, step: Any, weight: Any) -> Any:
        """In B's norms, for steps and for gradients."""
        length = xp.maximum(size(xp.sqrt, step), xp.finfo(step.dtype).tiny ** 0.5)
        return size(xp.sqrt, gap) / length, weight * size(xp.rsqrt, drift) / length

    start = xp.zeros_like(gradient), pressure, xp.exp(xp.mean(xp.log(curvatures)))
    step, pressure = step_in_set(
        pulled, project, start, errors=errors, accuracy=_ACCURACY, max_weights=40
    )
    return step, pressure / unit / unit
