"""How widely to probe, and when to stop.

Probes are narrow and one-sided while that works. When it stops working, a pass of
mirrored probes starts wide and narrows again. A solve has converged when such a pass,
and the narrow steps after it, gain nothing, unless a survey then finds more.
"""

from typing import NamedTuple

import jax

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar._status import RUNNING, Status

_NARROW = 1e-4  # the radius, as a share of the last step
_MAX_NARROW_MISSES = 3
_MISLED = 0.01  # a step that had to be cut to this share shows that the slopes misled
_MAX_TROUBLE = 2.0
# How far wide probes move an entry, in typical sizes.
WIDE, _NARROWEST_WIDE, _WIDEST = 0.3, 1e-4, 1e3
_MAX_WIDE_MISSES, _MAX_PLATEAU_MISSES = 6, 30
_SIGNAL_TO_NOISE = 30.0  # of a second difference


class Outcome(NamedTuple):
    """How a step went. Lengths are in the metric, where the curvature is 1."""

    gained: jax.Array  # did the value fall by more than the tolerance?
    decrease: jax.Array
    length: jax.Array
    share: jax.Array  # of the model's step that was taken
    blocked: jax.Array  # did the trials keep failing?
    flat: jax.Array  # did the probes return the iterate's value?
    largest_change: jax.Array  # among the probes
    rounding: jax.Array  # of a value
    noise: jax.Array  # of a value
    drowned: jax.Array  # is the noise too large for one-sided probes?
    covered: jax.Array  # did the probes span the whole space?
    reach: jax.Array  # how far a radius of 1 moves an entry, in typical sizes
    travelled: jax.Array  # how far an entry is from its start, likewise
    shortest: jax.Array  # the radius that the rounding of the point allows


class Radius(NamedTuple):
    size: jax.Array
    wide: jax.Array
    num_misses: jax.Array  # steps in a row that gained nothing
    trouble: jax.Array  # a fading count of narrow steps that were misled
    num_blocked: jax.Array  # steps in a row
    # These go back to the start of the last wide pass.
    fruitful: jax.Array
    on_plateau: jax.Array
    smallest_jump: jax.Array

    @classmethod
    def begin(cls, size: jax.Array, *, wide: bool) -> "Radius":
        zero, no = xp.zeros_like(size), xp.array(False)
        huge = zero + xp.finfo(size.dtype).max
        return cls(size, no | wide, zero, zero, zero, no | (not wide), no, huge)

    def after(self, step: Outcome) -> tuple["Radius", jax.Array, jax.Array]:
        """The next radius, the status, and whether a whole pass came to nothing."""
        floor = xp.maximum(4 * xp.sqrt(step.rounding + step.noise), step.shortest)
        worthwhile = step.gained & (step.decrease > 100 * step.rounding)
        told = self._replace(
            num_misses=xp.where(step.gained, 0, self.num_misses + 1),
            num_blocked=xp.where(step.blocked, self.num_blocked + 1, 0),
            fruitful=self.fruitful | worthwhile,
        )
        narrow, stuck = told._after_narrow(step, floor)
        narrow = select(stuck, self.begin(WIDE / step.reach, wide=True), narrow)

        futile = stuck & ~(self.wide | step.drowned | told.fruitful)
        status = xp.where(told.num_blocked >= 2, Status.NON_FINITE, Status.CONVERGED)
        status = xp.where(step.covered, status, RUNNING)
        status = xp.where(self.on_plateau, Status.FLAT, status)
        status = xp.where(futile, status, RUNNING).astype(xp.int32)
        return select(self.wide, told._after_wide(step, floor), narrow), status, futile

    def _after_narrow(
        self, step: Outcome, floor: jax.Array
    ) -> tuple["Radius", jax.Array]:
        size = xp.maximum(_NARROW * xp.sqrt(step.decrease), floor)
        trouble = xp.where(step.share < _MISLED, self.trouble + 1, 0.8 * self.trouble)
        stuck = (self.num_misses >= _MAX_NARROW_MISSES) | (trouble > _MAX_TROUBLE)
        return self._replace(
            size=size, trouble=trouble
        ), stuck | step.flat | step.drowned

    def _after_wide(self, step: Outcome, floor: jax.Array) -> "Radius":
        on_plateau = self.on_plateau | step.flat
        jump = xp.where(step.largest_change > 0, step.largest_change, xp.inf)
        jump = xp.minimum(self.smallest_jump, jump)

        follow = xp.clip(3 * step.length / self.size, 0.6, 2)
        shrink = xp.where(on_plateau | step.drowned, 0.5, xp.exp2(-self.num_misses))
        size = self.size * xp.where(step.gained, follow, xp.where(step.flat, 3, shrink))
        size = xp.maximum(
            size, xp.maximum(floor, xp.sqrt(_SIGNAL_TO_NOISE * step.noise))
        )
        # On a bounded objective, no radius need lift the curvature above the noise.
        widest = xp.where(
            step.drowned,
            (1 + step.travelled) / step.reach,
            xp.maximum(_WIDEST / step.reach, floor),
        )

        patience = xp.where(on_plateau, _MAX_PLATEAU_MISSES, _MAX_WIDE_MISSES)
        narrowed = self.fruitful & (size * step.reach < _NARROWEST_WIDE)
        narrowed |= (self.size <= floor) & ~step.gained
        over = xp.where(step.flat, size > 2 * widest, narrowed)
        over = (over | (self.num_misses >= patience)) & ~step.drowned
        size = xp.minimum(size, widest)
        # Equal values next to differences of a few roundings are no plateau.
        rounded = over & (jump <= 1e3 * step.rounding)
        return self._replace(
            size=xp.where(over, xp.maximum(size / 100, floor), size),
            wide=~over,
            num_misses=xp.where(over, 0, self.num_misses),
            on_plateau=on_plateau & ~rounded,
            smallest_jump=jump,
        )
