"""The coordinate scan: central differences along each axis, at whatever distance tells.

It checks a stop without trusting the model or the sizes. Each axis has its own search
for an interval, in the manner of Gill, Murray, Saunders and Wright (1983): wider while
the second difference is lost in the noise, and narrower while it is far above `level`.
At that interval, a parameter that could gain much more than that has a lower probe.
How the second difference grows with the interval tells smooth from kinked and jumping.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.linalg import finite_or
from zoquasar.methods._local.merit import Thresholds


class Scan(NamedTuple):
    """Intervals are in units of the sizes, and zero stands for unknown."""

    intervals: Array
    num_rounds: Array  # at zero, only the intervals count
    is_open: Array
    too_narrow: Array
    too_wide: Array
    # The latest second difference that stood above the noise, and its interval.
    difference: Array
    measured_at: Array
    power: Array  # with which it grows: 2 if smooth, 1 at a kink, 0 at a jump
    descent: Array  # about how far the value goes on falling
    was_flat: Array  # some interval changed nothing at all
    barrier: Array  # the rise at a probe that failed or met a wall, if it still matters

    @classmethod
    def begin(cls, intervals: Array) -> "Scan":
        zeros, no = xp.zeros_like(intervals), xp.zeros(len(intervals), bool)
        fields = dict.fromkeys(cls._fields, zeros) | {"is_open": ~no, "was_flat": no}
        return cls(**fields)._replace(
            intervals=intervals, num_rounds=np.int32(0), power=zeros + 2
        )

    def told(
        self,
        offsets: Sequence[Array],
        rises: Sequence[Array],
        thresholds: Thresholds,
        narrowest: Array,
    ) -> "Scan":
        """Take the merit's rise at both probes of each axis; infinite for a failure."""
        old = select(self.num_rounds == 0, Scan.begin(self.intervals), self)
        (a, b), asked, level = offsets, self.intervals, thresholds.level
        interval, low, high = xp.abs(a), xp.minimum(*rises), xp.maximum(*rises)
        visible = 10 * (thresholds.rounding + thresholds.noise)
        difference = xp.abs((rises[0] - rises[1] * (a / b)) * (2 * a / (a - b)))
        is_lopsided = (xp.abs(low) > visible) & (high > c.LOPSIDED * xp.abs(low))
        failed = old.is_open & (is_lopsided | (high == np.inf))
        measured = old.is_open & (difference > visible) & ~failed
        power = xp.log(difference / old.difference) / xp.log(interval / old.measured_at)
        power = xp.where(measured & xp.isfinite(power), power, old.power)

        is_wide = failed | measured & (difference > c.SCAN_BAND * level)
        # A straight slope needs no more probes if it leads up, or a long way down.
        is_narrow = (
            old.is_open
            & ~(failed | measured)
            & (low <= visible)
            & (-low <= thresholds.magnitude)
        )
        too_narrow = xp.where(is_narrow, interval, old.too_narrow)
        too_wide = xp.where(is_wide, interval, old.too_wide)
        narrows = is_wide & (asked > narrowest) & (low > -c.SCAN_BAND * level)
        widens = is_narrow & (asked < c.FARTHEST) & (2 * interval > asked)
        is_open = (narrows | widens) & ~((too_wide > 0) & (too_wide < 3 * too_narrow))
        # One interval says nothing of the power.
        is_open |= measured & (old.difference == 0) & (low >= -level)

        narrower = xp.maximum(
            (level / difference) ** (1 / xp.clip(power, 0.5, 2)), 1e-6
        )
        # With no response, go out to the size quickly, and then square the ratio.
        wider = xp.maximum(xp.minimum(1e4, 1 / interval), xp.maximum(interval, 10))
        guess = interval * xp.where(
            is_wide, xp.where(failed, 1e-3, narrower), xp.where(measured, 10, wider)
        )
        is_inside = (guess > 1.5 * too_narrow) & (1.5 * guess < too_wide)
        middle = xp.sqrt(too_narrow) * xp.sqrt(too_wide)
        guess = xp.where((middle > 0) & ~is_inside, middle, guess)
        vertex = finite_or(
            xp.abs(rises[0] - rises[1]) / xp.maximum(2 * difference, visible)
        )
        return Scan(
            intervals=xp.where(is_open, xp.clip(guess, narrowest, c.FARTHEST), asked),
            num_rounds=self.num_rounds + 1,
            is_open=is_open,
            too_narrow=too_narrow,
            too_wide=too_wide,
            difference=xp.where(measured, difference, old.difference),
            measured_at=xp.where(measured, interval, old.measured_at),
            power=power,
            descent=xp.where(
                low < -level, interval * xp.maximum(vertex, 1), old.descent
            ),
            was_flat=old.was_flat | (difference == 0) & (low == 0),
            barrier=xp.where(
                failed, high, xp.where(measured & ~is_wide, 0, old.barrier)
            ),
        )

    @property
    def is_over(self) -> Array:
        return ~xp.any(self.is_open) | (self.num_rounds >= c.MAX_SCAN_ROUNDS)

    def jumps(self, thresholds: Thresholds) -> Array:
        """The height of any jump on each axis: no interval brings it down gradually."""
        is_high = self.difference > c.SCAN_BAND * thresholds.level
        is_sudden = (self.power < 0.5) | (self.too_narrow > 0) & (self.descent == 0)
        barrier = finite_or(self.barrier)
        return xp.where(
            is_high & is_sudden, xp.maximum(self.difference, barrier), barrier
        )

    def is_idle(self, thresholds: Thresholds, extents: Array) -> Array:
        """The axes that do nothing over a tenth of their size or their magnitude."""
        reached = xp.where(
            self.difference > 0,
            self.measured_at * xp.sqrt(thresholds.level / self.difference),
            self.too_narrow,
        )
        return (reached > 0.1 * xp.maximum(extents, 1)) & (self.descent == 0)
