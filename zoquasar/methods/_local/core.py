"""The rules of one plain iteration: the interval, accepting a step, and a clean stop.

The loop in `solver.py` puts its safeguards round these rules, and `zoquasar.batch` runs
them bare over many problems at once. So each acts entry by entry, on arrays of any
shape. Lengths are in units of the typical sizes, and reductions in those of the merit.
"""

from typing import Any

from zoquasar._arrays import Array, xp
from zoquasar.methods._local import constants as c


def forward_interval(last_step: Array, floor: Any) -> Array:
    """A small share of the last step, so that truncation fades as the steps do.

    Below `floor`, rounding or noise would cost more than truncation does.
    """
    wanted = xp.minimum(c.INTERVAL_PER_STEP * last_step, c.FIRST_INTERVAL)
    return xp.maximum(wanted, xp.minimum(floor, c.LONGEST_FORWARD))


def is_acceptable(reduction: Array, predicted: Array) -> Array:
    """Armijo's condition. The reduction of a failed trial is -inf or NaN."""
    return reduction > c.SUFFICIENT_DECREASE * predicted


def updated_radius(
    radius: Array, taken: Array, reduction: Array, predicted: Array
) -> Array:
    """The trust region after a step of this length (Nocedal and Wright, chapter 4)."""
    grown = xp.maximum(radius, c.EXPANSION * taken)
    shrunk = xp.where(reduction > c.FAIR * predicted, taken, taken / 2)
    return xp.where(reduction > c.GOOD * predicted, grown, shrunk)


def is_stationary(
    predicted: Array, gained: Array, rounding: Array, tolerance: Array
) -> Array:
    """Does the undamped model predict nothing that counts?

    Differences themselves err by many roundings, so more is forgiven once a step has
    failed to gain.
    """
    least = xp.where(
        gained, c.STATIONARY * rounding, c.STATIONARY_AFTER_MISS * rounding
    )
    return predicted < xp.maximum(least, tolerance)


def has_effect(change: Array, misfit: Array) -> Array:
    """Is this change in the residuals, from a typical move of one parameter, clear?

    A stationary point of a fit in which every parameter has one needs no further check.
    """
    return change > c.FAINT_EFFECT * misfit
