"""When RM and ArmijoRM have converged, gone flat or diverged.

One step's slopes say little, so they are judged in windows of many probes.
"""

from typing import NamedTuple

import jax

from zoquasar import _pytree
from zoquasar._arrays import xp
from zoquasar._status import RUNNING, Status
from zoquasar.methods._protocol import Point, Space
from zoquasar.oracle import Estimate

_WINDOW_PROBES = 32
# In units of `Watch.natural_size`: too far for any one step, and for a window's end.
_RISE_AT_ONCE, _RISE_IN_WINDOW = 1e6, 1e3


class Watch(NamedTuple):
    start_value: jax.Array
    first_level: jax.Array  # the first mean square slope that was not zero
    last_level: jax.Array  # that of the last window, as far as constraints let it act
    raw_sum: jax.Array  # over this window
    acting_sum: jax.Array
    num_steps: jax.Array  # in this window, with a usable slope

    @classmethod
    def at_start(cls, space: Space) -> "Watch":
        zero = xp.zeros((), space.dtype)
        return cls(zero + xp.inf, zero, zero + xp.inf, zero, zero, xp.int32(0))

    def natural_size(self, space: Space) -> jax.Array:
        """How much the value may be expected to vary round the start."""
        reach = xp.maximum(_pytree.max_abs(space.start, space.dtype), 1)
        return xp.abs(self.start_value) + xp.sqrt(self.first_level) * reach


def acting_share(x: Point, free_move: Point, moved: Point, space: Space) -> jax.Array:
    """The squared length of a constrained step, as a share of the free step's."""
    wanted, made = _pytree.difference(free_move, x), _pytree.difference(moved, x)
    full = _pytree.dot(wanted, wanted, space.dtype)
    share = xp.where(full > 0, _pytree.dot(made, made, space.dtype) / full, 1)
    # A step far too long, from one side of the set to the other, is not at rest.
    resting = space.eps**0.25 * xp.maximum(_pytree.max_abs(x, space.dtype), 1)
    return xp.where(
        _pytree.max_abs(made, space.dtype) > resting, xp.maximum(share, 1), share
    )


def observe(
    watch: Watch,
    estimate: Estimate,
    share: jax.Array | float,
    space: Space,
    penalised: bool = False,
) -> tuple[Watch, jax.Array]:
    """Take in one step's estimate, and return the status.

    `share` comes from `acting_share`. `penalised` says that there is a proximal map,
    which may rightly pull the value up, even from a minimum of zero.
    """
    value, square = estimate.level, estimate.mean_square_slope
    window = -(-_WINDOW_PROBES // len(estimate.slopes))
    num_steps = watch.num_steps + xp.any(xp.isfinite(estimate.slopes))
    raw_sum, acting_sum = watch.raw_sum + square, watch.acting_sum + share * square
    level, closes = acting_sum / window, num_steps >= window
    watch = watch._replace(
        start_value=xp.where(xp.isfinite(watch.start_value), watch.start_value, value),
        first_level=xp.where(
            watch.first_level > 0, watch.first_level, square * xp.maximum(share, 1)
        ),
    )

    tol = space.eps**0.75 if space.tol is None else space.tol

    def is_small(level: jax.Array) -> jax.Array:
        # The second test guards against a start on a slope so steep that any later
        # one looks level beside it.
        absolute = xp.sqrt(tol) * xp.maximum(xp.abs(value), 1) ** 2
        small = (level <= tol * watch.first_level) & (level <= absolute)
        return small & xp.isfinite(level)

    level_ground = closes & (raw_sum == 0)
    converged = level_ground & is_small(watch.last_level)
    # With a budget and no `tol`, the user asked for that many steps, as the paper does.
    if space.open_ended or space.tol is not None:
        converged |= closes & (raw_sum > 0) & is_small(level)
    allowed = xp.where(
        closes & (not (space.keyed or penalised)), _RISE_IN_WINDOW, _RISE_AT_ONCE
    )
    risen = value - watch.start_value > allowed * (
        watch.natural_size(space) + penalised
    )
    status = xp.where(level_ground, int(Status.FLAT), RUNNING)
    status = xp.where(converged, int(Status.CONVERGED), status)
    status = xp.where(risen & (watch.first_level > 0), int(Status.DIVERGED), status)
    return watch._replace(
        last_level=xp.where(closes, level, watch.last_level),
        raw_sum=xp.where(closes, 0, raw_sum),
        acting_sum=xp.where(closes, 0, acting_sum),
        num_steps=xp.where(closes, 0, num_steps),
    ), status.astype(xp.int32)
