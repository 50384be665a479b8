"""Which differences to take next, and when to stop.

Forward differences serve for as long as they lead down. When they stall, the stop is
checked by a coordinate scan and then by wide central differences, which see past kinks,
stairs and ripples as implicit filtering does (Kelley, 2011). A clear gain ends the
check. At a smooth minimum one wide step is enough. Elsewhere the wide intervals narrow
step by step, and forward differences must then stall once more.
"""

from typing import Any, NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar._status import Status
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.problem import Problem

FORWARD, SCAN, WIDE = map(np.int32, range(3))  # the stages
AT_WALL, LOST = np.int32(1), np.int32(2)  # a scan's doubts about a parameter
_CONVERGED, _FLAT, _NON_FINITE = map(
    np.int32, (Status.CONVERGED, Status.FLAT, Status.NON_FINITE)
)


class Outcome(NamedTuple):
    """How a step went."""

    gained: Array  # more than the tolerance
    is_radius_short: Array  # the trust region is too small for any step to show a gain
    gained_clearly: Array  # enough to overturn any stop
    promises: Array  # the model predicted that much
    is_poor: Array  # it gained nothing, or the line search had to cut it
    is_misled: Array  # it was cut so far that the differences must be at fault
    is_settled: Array  # the model predicts no reduction that counts
    needs_no_scan: Array  # a fit's Jacobian shows the minimum by itself
    is_flat: Array  # the probes returned the iterate's outputs
    is_blocked: Array  # by failed evaluations
    is_barred: Array  # by failed trials alone
    is_doubtful: Array  # something shows that a stop here would be no minimum
    doubts_sizes: Array  # the first step, which they alone set, went badly
    length: Array  # of the step, in intervals


class Termination(NamedTuple):
    stage: Array
    trouble: Array  # a fading count of poor steps; in the wide stage, those in a row
    interval: Array  # of wide differences; under random noise, the most allowed
    is_checking: Array  # the best point has not improved since a stall
    is_settled: Array  # that stall was a clean one
    is_rough: Array  # the last scan found a kink, a jump or a wall
    on_plateau: Array
    doubts: Array  # of that scan, for each parameter
    verdict: Array  # the status, if the check finds nothing lower
    num_barred: Array  # noisy steps in a row
    num_restarts: Array
    ceiling: Array  # of the trust region, after a restart

    @classmethod
    def at_start(cls, problem: Problem) -> "Termination":
        zero, no = problem.scalar(0), np.False_
        return cls(
            stage=FORWARD,
            trouble=zero,
            interval=zero + c.WIDE_INTERVAL,
            is_checking=no,
            is_settled=no,
            is_rough=no,
            on_plateau=no,
            doubts=xp.zeros(problem.dimension, np.int32),
            verdict=_CONVERGED,
            num_barred=zero,
            num_restarts=zero,
            ceiling=zero + np.inf,
        )

    def called_off(self, condition: Array) -> "Termination":
        """Back to forward differences, if news of the noise explains the stall."""
        stage = xp.where(condition, FORWARD, self.stage)
        return self._replace(stage=stage, is_checking=self.is_checking & ~condition)

    def after(
        self, step: Outcome, is_lower: Array, is_back: Any
    ) -> tuple["Termination", Array]:
        """The next stage, and whether the check has ended without a gain.

        Args:
            step: How the step went.
            is_lower: The best point is clearly better than the step's end.
            is_back: A restart has come back to the best point.
        """
        was_wide = self.stage == WIDE
        new, ends = xp.cond(
            was_wide,
            lambda: self._after_wide(step, is_lower),
            lambda: self._after_forward(step, is_lower, is_back),
        )
        judges = self.is_checking & (ends | was_wide) & (self.num_restarts == 0)
        return new._doubted(judges & step.is_doubtful), ends

    def after_unjudged(self, step: Outcome) -> "Termination":
        """Under noise no step stalls, but failures may bar the way all the same."""
        return self._replace(
            num_barred=xp.where(step.is_barred, self.num_barred + 1, 0)
        )

    def after_scan(
        self,
        gained: Array,
        is_smooth: Array,
        is_flat: Array,
        on_plateau: Array,
        doubts: Array,
    ) -> "Termination":
        new = self._doubted(is_flat)
        # Forward differences would only meet the same wall or plateau again.
        resumes = gained & (new.verdict == _CONVERGED)
        return new._replace(
            stage=xp.where(resumes, FORWARD, WIDE),
            is_checking=~gained,
            is_rough=~is_smooth,
            on_plateau=on_plateau,
            doubts=doubts,
        )

    def _doubted(self, condition: Array) -> "Termination":
        is_flat = condition & (self.verdict == _CONVERGED)
        return self._replace(verdict=xp.where(is_flat, _FLAT, self.verdict))

    def _after_forward(
        self, step: Outcome, is_lower: Array, is_back: Any
    ) -> tuple["Termination", Array]:
        poor = xp.where(step.gained, step.is_misled.astype(self.trouble.dtype) / 2, 1)
        trouble = xp.where(poor > 0, self.trouble + poor, xp.floor(self.trouble) / 2)
        stalls = (trouble >= c.MAX_TROUBLE) | step.is_settled | step.is_flat | is_back
        stalls |= step.doubts_sizes | self.is_checking & ~(step.gained | self.is_rough)
        begins, skips_scan = stalls & ~self.is_checking, step.needs_no_scan & ~is_lower
        verdict = xp.where(begins, _CONVERGED, self.verdict)
        is_blocked = stalls & step.is_blocked & (begins | (self.num_restarts == 0))
        return self._replace(
            stage=xp.where(begins, xp.where(skips_scan, WIDE, SCAN), FORWARD),
            trouble=xp.where(stalls, 0, trouble),
            interval=xp.full_like(self.interval, c.WIDE_INTERVAL),
            is_checking=self.is_checking | stalls,
            is_settled=step.is_settled & ~is_lower,
            is_rough=self.is_rough & ~(begins & skips_scan),
            on_plateau=np.False_,
            verdict=xp.where(is_blocked, _NON_FINITE, verdict),
        ), stalls & self.is_checking

    def _after_wide(
        self, step: Outcome, is_lower: Array
    ) -> tuple["Termination", Array]:
        gained = step.gained_clearly & ~self.is_checking | is_lower
        missed = xp.where(
            step.promises | step.is_flat, self.trouble + 1, self.trouble + 2
        )
        trouble = xp.where(gained, 0, missed)
        # The interval follows a step that gains. Otherwise it narrows ever faster, but
        # on stairs it hovers round the width of a tread.
        most = xp.where(self.on_plateau, 2, xp.full_like(trouble, 0.9))
        narrowing = xp.where(self.on_plateau, 0.6, 0.5 / xp.maximum(trouble, 2))
        factor = xp.where(step.is_flat, 3, narrowing)
        interval = self.interval * xp.where(
            gained, xp.clip(3 * step.length, 0.5, most), factor
        )
        patience = xp.where(self.on_plateau, c.PLATEAU_MISSES, c.ROUGH_MISSES)
        is_over = trouble >= xp.where(self.is_rough, patience, 1)
        is_over |= (interval > c.WIDEST) | (interval < c.NARROWEST_WIDE)
        is_final = self.is_settled & ~(self.is_rough | step.gained_clearly)
        return self._replace(
            stage=xp.where(is_over, FORWARD, WIDE),
            trouble=xp.where(is_over, 0, trouble),
            interval=interval,
        ), is_over & self.is_checking & is_final
