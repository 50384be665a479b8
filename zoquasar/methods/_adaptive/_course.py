"""What `Adaptive` decides between steps: how wide to probe, and when to stop.

Probes are narrow and one-sided while that works. When it stops working, a pass of
mirrored probes starts wide and narrows again. There are two ways to a stop:

- The model promises nothing more. A survey finds a smooth minimum, and a last look
  with wide probes finds nothing lower.
- A whole wide pass, a survey, and the narrow steps after each gain nothing.
"""

import math
from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar._status import RUNNING, Status
from zoquasar.methods._adaptive._setup import Setup

_NARROW = 1e-4  # the width, as a share of the last step
_MAX_NARROW_MISSES = 3
_MISLED = 0.01  # a step that had to be cut to this share shows that the slopes misled
_MAX_TROUBLE = 2.0
# How far wide probes move a parameter, in sizes.
_WIDE, _NARROWEST_WIDE, _WIDEST = 0.3, 1e-4, 1e3
_MAX_WIDE_MISSES, _MAX_PLATEAU_MISSES = 6, 30
CREEP = 0.4  # the power of eps, as a share of the value, that counts along a wall
_SIGNAL_TO_NOISE = 30.0  # of a second difference


class Outcome(NamedTuple):
    """How a step went. Lengths are in the metric, where the curvature is 1."""

    gained: Array  # did the value fall by more than the tolerance?
    decrease: Array
    length: Array
    share: Array  # of the model's step that was taken
    settled: Array  # did the model promise nothing that counts?
    blocked: Array  # did the trials keep failing?
    walled: Array  # did a wide probe meet a wall?
    creeps: Array  # is the decrease too small to follow a wall for?
    flat: Array  # did the probes return the iterate's value?
    largest_change: Array  # among the probes
    rounding: Array  # of a value
    noise: Array  # of a value
    drowned: Array  # is the noise too large for one-sided probes?
    covered: Array  # did the probes span the full space?
    reach: Array  # how far a width of 1 moves a parameter, in sizes
    travelled: Array  # how far a parameter is from its start, likewise
    shortest: Array  # the width that the rounding of the point allows


class Course(NamedTuple):
    width: Array  # of the probes
    is_wide: Array
    is_last_look: Array  # one wide step, or the survey before it, checks a minimum
    verdict: Array  # a status that waits for a survey, and the steps after it
    num_misses: Array  # steps in a row that gained nothing
    trouble: Array  # a fading count of narrow steps that were misled
    num_blocked: Array  # steps in a row
    # These go back to the start of the last wide pass.
    fruitful: Array
    on_plateau: Array
    at_wall: Array
    smallest_jump: Array

    @classmethod
    def narrow(cls, setup: Setup) -> "Course":
        """For a blank metric, as is `wide`."""
        return cls._at(xp.asarray(setup.eps ** (1 / 3), setup.space.dtype), False)

    @classmethod
    def wide(cls, setup: Setup) -> "Course":
        width = _WIDE * math.sqrt(setup.num_parameters)
        return cls._at(xp.asarray(width, setup.space.dtype), True)

    @classmethod
    def _at(cls, width: Array, is_wide: bool) -> "Course":
        zero, no = xp.zeros_like(width), xp.array(False)
        return cls(
            width=width,
            is_wide=no | is_wide,
            is_last_look=no,
            verdict=xp.int32(RUNNING),
            num_misses=zero,
            trouble=zero,
            num_blocked=zero,
            fruitful=no | (not is_wide),
            on_plateau=no,
            at_wall=no,
            smallest_jump=zero + xp.finfo(width.dtype).max,
        )

    def after(self, step: Outcome) -> tuple["Course", Array, Array]:
        """The next course, the status, and whether a whole pass came to nothing."""
        floor = xp.maximum(4 * xp.sqrt(step.rounding + step.noise), step.shortest)
        worthwhile = step.gained & (step.decrease > 100 * step.rounding)
        at_wall = xp.where(self.is_wide, step.walled, self.at_wall)
        worthwhile &= ~(at_wall & step.creeps)
        fruitful = self.fruitful | worthwhile
        told = self._replace(
            is_last_look=xp.array(False),
            verdict=xp.where(fruitful, RUNNING, self.verdict),
            num_misses=xp.where(step.gained, 0, self.num_misses + 1),
            num_blocked=xp.where(step.blocked, self.num_blocked + 1, 0),
            fruitful=fruitful,
            at_wall=at_wall,
        )

        def after_wide() -> tuple[Course, Array, Array]:
            ends = self.is_last_look & ~(worthwhile | step.flat | step.drowned)
            status = xp.where(ends, Status.CONVERGED, RUNNING).astype(xp.int32)
            return told._after_wide(step, floor), status, xp.array(False)

        def after_narrow() -> tuple[Course, Array, Array]:
            settled = step.settled & step.covered & ~worthwhile
            return told._after_narrow(step, floor, settled)

        return xp.cond(self.is_wide, after_wide, after_narrow)

    def _after_narrow(
        self, step: Outcome, floor: Array, settled: Array
    ) -> tuple["Course", Array, Array]:
        trouble = xp.where(step.share < _MISLED, self.trouble + 1, 0.8 * self.trouble)
        settled = settled & ~(step.blocked | step.drowned)
        looks = settled & self.fruitful & ~self.on_plateau & (self.trouble < 1)
        looks &= step.largest_change > 0
        stuck = (self.num_misses >= _MAX_NARROW_MISSES) | (trouble > _MAX_TROUBLE)
        stuck |= step.flat | step.drowned | settled
        futile = stuck & ~(step.drowned | self.fruitful)

        verdict = xp.where(self.num_blocked >= 2, Status.NON_FINITE, Status.CONVERGED)
        verdict = xp.where(step.covered, verdict, RUNNING)
        verdict = xp.where(self.on_plateau, Status.FLAT, verdict)
        verdict = xp.where(futile | looks, verdict, RUNNING).astype(xp.int32)
        narrow = self._replace(
            width=xp.maximum(_NARROW * xp.sqrt(step.decrease), floor),
            is_last_look=looks,
            verdict=xp.where(self.verdict == RUNNING, verdict, self.verdict),
            trouble=trouble,
        )
        widens = stuck & (verdict == RUNNING)
        course = select(widens, self._at(_WIDE / step.reach, True), narrow)
        return course, xp.where(verdict == RUNNING, RUNNING, self.verdict), futile

    def _after_wide(self, step: Outcome, floor: Array) -> "Course":
        on_plateau = self.on_plateau | step.flat
        jump = xp.where(step.largest_change > 0, step.largest_change, xp.inf)
        jump = xp.minimum(self.smallest_jump, jump)

        follow = xp.clip(3 * step.length / self.width, 0.6, 2)
        shrink = xp.where(on_plateau | step.drowned, 0.5, xp.exp2(-self.num_misses))
        shrink = xp.where(step.walled, xp.maximum(shrink, 0.5), shrink)
        factor = xp.where(step.gained, follow, xp.where(step.flat, 3, shrink))
        least = xp.maximum(floor, xp.sqrt(_SIGNAL_TO_NOISE * step.noise))
        width = xp.maximum(self.width * factor, least)
        # On a bounded objective, no width need lift the curvature above the noise.
        widest = xp.where(
            step.drowned,
            (1 + step.travelled) / step.reach,
            xp.maximum(_WIDEST / step.reach, floor),
        )

        patience = xp.where(
            on_plateau, _MAX_PLATEAU_MISSES, _MAX_WIDE_MISSES * (1 + step.walled)
        )
        narrowed = self.fruitful & (width * step.reach < _NARROWEST_WIDE)
        narrowed |= (self.width <= floor) & ~step.gained
        over = xp.where(step.flat, width > 2 * widest, narrowed)
        over = (over | (self.num_misses >= patience)) & ~step.drowned
        width = xp.minimum(width, widest)
        # Equal values next to differences of a few roundings are no plateau.
        rounded = over & (jump <= 1e3 * step.rounding)
        return self._replace(
            width=xp.where(over, xp.maximum(width / 100, floor), width),
            is_wide=~over,
            num_misses=xp.where(over, 0, self.num_misses),
            on_plateau=on_plateau & ~rounded,
            smallest_jump=jump,
        )
