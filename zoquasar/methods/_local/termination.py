"""Which differences to take next, and when to stop.

Forward differences serve for as long as they lead down. When they stall, the stop is
checked by a coordinate scan and then by wide central differences, which see past kinks,
stairs and ripples as implicit filtering does (Kelley, 2011). A clear gain ends the
check. At a smooth minimum one wide step is enough. Elsewhere the wide intervals narrow
step by step, and forward differences must then stall once more.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar._status import Status
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.problem import Problem

FORWARD, SCAN, WIDE = map(np.int32, range(3))  # the stages
AT_WALL, LOST = 1, 2  # a scan's doubts about a parameter
_CONVERGED, _FLAT, _NON_FINITE = map(
    np.int32, (Status.CONVERGED, Status.FLAT, Status.NON_FINITE)
)


class Outcome(NamedTuple):
    """How a step went."""

    gained: Array  # more than the tolerance
    gained_clearly: Array  # enough to overturn a stop
    is_misled: Array  # the step had to be cut to a small share
    is_settled: Array  # the model predicts no reduction that counts
    is_plain: Array  # and needs no scan to be believed
    is_flat: Array  # the probes returned the iterate's outputs
    is_blocked: Array  # by failed evaluations
    is_doubtful: Array  # as a smooth minimum
    promises: Array
    doubts_sizes: Array  # the first step, which they alone set, went badly
    length: Array  # of the step, in intervals


class Termination(NamedTuple):
    stage: Array
    trouble: Array  # a fading count of poor steps; in the wide stage, those in a row
    interval: Array  # of wide differences
    is_checking: Array  # the best point has not improved since a stall
    is_settled: Array  # that stall was a clean one
    is_rough: Array  # the last scan found a kink, a jump or a wall
    on_plateau: Array
    verdict: Array  # the status, if the check finds nothing lower
    num_restarts: Array
    doubts: Array

    @classmethod
    def at_start(cls, problem: Problem) -> "Termination":
        zero, no = problem.scalar(0), np.False_
        none = xp.zeros(problem.dimension, np.int32)
        return cls(
            FORWARD,
            zero,
            zero + c.WIDE_INTERVAL,
            no,
            no,
            no,
            no,
            _CONVERGED,
            zero,
            none,
        )

    def called_off(self, condition: Array) -> "Termination":
        """Back to forward differences, if news of the noise explains the stall."""
        stage = xp.where(condition, FORWARD, self.stage)
        return self._replace(stage=stage, is_checking=self.is_checking & ~condition)

    def after(
        self, step: Outcome, improved: Array, is_lower: Array, is_back: Any
    ) -> tuple["Termination", Array]:
        """Also says whether the check is over.

        Args:
            step: How the step went.
            improved: The best point is clearly better than when the check began.
            is_lower: It is clearly better than the step's end.
            is_back: A restart has come back to it.
        """
        current = self._replace(is_checking=self.is_checking & ~improved)
        after, ends = xp.cond(
            self.stage == WIDE,
            lambda: current._after_wide(
                step, step.gained_clearly & ~current.is_checking | is_lower
            ),
            lambda: current._after_forward(step, is_lower, is_back),
        )
        is_doubtful = step.is_doubtful & current.is_checking & ~self.is_rough & (self.num_restarts == 0)
        is_flat = is_doubtful & (ends | (self.stage == WIDE)) & (after.verdict == _CONVERGED)
        return after._replace(verdict=xp.where(is_flat, _FLAT, after.verdict)), ends

    def _after_forward(
        self, step: Outcome, is_lower: Array, is_back: Any
    ) -> tuple["Termination", Array]:
        poor = xp.where(step.gained, step.is_misled.astype(self.trouble.dtype) / 2, 1)
        trouble = xp.where(poor > 0, self.trouble + poor, xp.floor(self.trouble) / 2)
        stalls = (trouble >= c.MAX_TROUBLE) | step.is_settled | step.is_flat | is_back
        stalls |= step.doubts_sizes | self.is_checking & ~(step.gained | self.is_rough)
        begins, is_plain = stalls & ~self.is_checking, step.is_plain & ~is_lower
        verdict = xp.where(begins, _CONVERGED, self.verdict)
        is_blocked = stalls & step.is_blocked & (self.num_restarts == 0)
        return self._replace(
            stage=xp.where(begins, xp.where(is_plain, WIDE, SCAN), FORWARD),
            trouble=xp.where(stalls, 0, trouble),
            interval=xp.full_like(self.interval, c.WIDE_INTERVAL),
            is_checking=self.is_checking | stalls,
            is_settled=step.is_settled & ~is_lower,
            is_rough=self.is_rough & ~(begins & is_plain),
            on_plateau=np.False_,
            verdict=xp.where(is_blocked, _NON_FINITE, verdict),
        ), stalls & self.is_checking

    def after_scan(
        self, gained: Array, is_smooth: Array, is_flat: Array, on_plateau: Array
    ) -> "Termination":
        return self._replace(
            stage=xp.where(
                gained & ~is_flat & (self.verdict == _CONVERGED), FORWARD, WIDE
            ),
            is_checking=~gained,
            is_rough=~is_smooth,
            on_plateau=on_plateau,
            verdict=xp.where(
                is_flat & (self.verdict == _CONVERGED), _FLAT, self.verdict
            ),
        )

    def _after_wide(self, step: Outcome, gained: Array) -> tuple["Termination", Array]:
        trouble = xp.where(gained, 0, self.trouble + xp.where(step.promises | step.is_flat, 1, 2))
        missed = xp.where(
            step.is_flat,
            3,
            xp.where(self.on_plateau, 0.6, 0.5 / xp.maximum(trouble, 2)),
        )
        interval = self.interval * xp.where(
            gained,
            xp.clip(
                3 * step.length,
                0.5,
                xp.where(self.on_plateau, 2, c._e("WG", 0.9)).astype(trouble.dtype),
            ),
            missed,
        )
        patience = xp.where(
            self.is_rough,
            xp.where(self.on_plateau, c.PLATEAU_MISSES, c.ROUGH_MISSES),
            1,
        )
        is_over = (
            (trouble >= patience)
            | (interval > c.WIDEST)
            | (interval < c.NARROWEST_WIDE)
        )
        return self._replace(
            stage=xp.where(is_over, FORWARD, WIDE),
            trouble=xp.where(is_over, 0, trouble),
            interval=interval,
        ), is_over & self.is_checking & ~self.is_rough & self.is_settled
