"""What Gauss-Newton decides between models: how wide to probe, and when to stop."""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._status import RUNNING, Status
from zoquasar.methods._shared._noise import averaging_share

FIRST_WIDTH = 0.1  # of wide probes, in units of the parameters' sizes
_LAST_WIDTH = 1e-4
_WIDEST = 1e3  # if nothing responds
_WIDEST_ALONE = 1.0  # if others do: the parameter may just have no effect
USEFUL_GAIN = 0.01
_CLEAR_SIGNAL, _FAINT_SIGNAL = 20.0, 3.0  # times the noise
_SUBSPACE_GAIN = 0.9  # what a subspace must gain in 3n directions, to be kept
_SLOW_GAIN = 0.2
_ROUNDS_OF_AVERAGING = 100


class Outcome(NamedTuple):
    """What one model's probes and trials found."""

    start: Array
    value: Array  # at the start, without residuals that no probe changed
    signal: Array  # (coefficients,) how much each direction's probes changed them
    missed: Array  # by a linear model, at the probe that checks them
    is_rough: Array  # narrow probes do not fit a linear model
    is_incomplete: Array  # some direction had no finite probe
    is_enclosed: Array  # every probe went uphill
    decrease: Array
    num_failures: Array
    has_moved: Array
    is_stalled: Array  # the model promises nothing more
    is_expanding: Array  # only the trust region held the last step back

    @classmethod
    def at(cls, x: Array, count: int) -> "Outcome":
        zero, no = xp.zeros((), x.dtype), xp.asarray(False)
        signal = xp.zeros(count, x.dtype)
        return cls(x, zero, signal, zero, no, no, no, zero, xp.int32(0), no, no, no)

    @property
    def gain(self) -> Array:
        return xp.where(self.decrease > 0, xp.minimum(self.decrease / self.value, 1), 0)


class Course(NamedTuple):
    """Probes are narrow until they fail or stall, then pass from wide to narrow."""

    is_wide: Array
    widths: Array  # (coefficients,) of wide probes
    may_widen: Array  # this pass has not begun to narrow
    is_last_look: Array  # this pass only checks a smooth minimum
    was_enclosed: Array
    num_idle: Array  # rounds in a row that gained too little
    left_since_wide: Array  # the share of the value left since the last wide pass began
    left_in_window: Array  # and since the subspace was last judged
    noise: Array  # the norm of the noise in one evaluation
    is_blocked: Array  # failed evaluations, not the model, limit the steps
    num_averaged: Array
    is_slow: Array  # the last round gained little, as large residuals make it do
    verdict: Array  # a status that waits for a survey

    @classmethod
    def at_start(cls, count: int, dtype: Any) -> "Course":
        zero, no, none = xp.zeros((), dtype), xp.asarray(False), xp.int32(0)
        widths = xp.full(count, FIRST_WIDTH, dtype)
        return cls(
            no, widths, no, no, no, none, zero, zero + 1, zero, no, none, no, none
        )

    def after_narrow(
        self, outcome: Outcome, *, patience: Array, is_exact: Array, is_final: Array
    ) -> tuple["Course", Array]:
        """The course and the status. The space is not final if a larger is to come."""
        left = self.left_since_wide * (1 - outcome.gain)
        num_idle = xp.where(outcome.is_stalled, self.num_idle + 1, 0)
        settled = (num_idle >= patience) & is_final
        widens = (outcome.is_rough | settled) & (left < 1 - USEFUL_GAIN) & ~is_exact
        is_flat = ~xp.any(outcome.signal > 0) & ~self.was_enclosed
        doubtful = (is_flat | outcome.is_incomplete | self.is_blocked) & ~is_exact
        verdict = xp.where(doubtful, Status.FLAT, Status.CONVERGED)
        is_smooth = ~outcome.is_rough & xp.any(outcome.signal > 0) & ~doubtful
        course = self._replace(
            is_wide=widens,
            widths=xp.full_like(self.widths, FIRST_WIDTH),
            may_widen=widens,
            is_last_look=is_smooth,
            was_enclosed=self.was_enclosed & ~widens,
            num_idle=xp.where(widens, 0, num_idle),
            left_since_wide=xp.where(widens, 1, left),
            is_slow=(outcome.gain > 0) & (outcome.gain < _SLOW_GAIN),
        )
        return course, xp.where(settled & ~widens, verdict, RUNNING)

    def after_wide(
        self,
        outcome: Outcome,
        in_use: Array,
        *,
        patience: Array,
        tol: Array,
        open_ended: bool,
    ) -> tuple["Course", Array]:
        useful = (outcome.gain > USEFUL_GAIN) | outcome.is_expanding
        faint = in_use & (outcome.signal <= _FAINT_SIGNAL * self.noise)
        is_flat = xp.all(faint == in_use)
        widest = xp.where(is_flat, _WIDEST, _WIDEST_ALONE)
        is_noisy = self.noise > 0
        grow = faint & (self.widths < widest) & ((self.may_widen & ~useful) | is_noisy)
        num_idle = xp.where(useful | grow.any(), 0, self.num_idle + 1)
        spent = num_idle >= patience
        shrink = spent & (outcome.signal >= _CLEAR_SIGNAL * self.noise)
        factor = xp.where(grow, 4, xp.where(outcome.gain > 0, 0.5, 0.25))
        widths = xp.where(grow | shrink, factor * self.widths, self.widths)
        is_last_look = self.is_last_look & (outcome.gain <= tol) & ~is_noisy
        averaged = (self.num_averaged >= _ROUNDS_OF_AVERAGING) & is_noisy & open_ended
        is_enclosed = outcome.is_enclosed & (self.widths.max() <= FIRST_WIDTH)
        course = self._replace(
            is_wide=xp.where(in_use, widths, 0).max() >= _LAST_WIDTH,
            widths=widths,
            may_widen=self.may_widen & ~spent,
            is_last_look=is_last_look,
            was_enclosed=self.was_enclosed | is_enclosed,
            num_idle=xp.where(spent, 0, num_idle),
            left_since_wide=self.left_since_wide * (1 - outcome.gain),
        )
        verdict = xp.where(averaged & is_flat, Status.FLAT, Status.CONVERGED)
        return course, xp.where((is_last_look & spent) | averaged, verdict, RUNNING)

    def judge_subspace(self, outcome: Outcome, is_due: Array) -> tuple["Course", Array]:
        """The course, and whether a model of the full space would now pay."""
        left = self.left_in_window * (1 - outcome.gain)
        slow = is_due & (left > 1 - _SUBSPACE_GAIN) & ~self.is_wide
        course = self._replace(left_in_window=xp.where(is_due, 1, left))
        return course, slow | (outcome.is_stalled & ~self.is_wide & ~outcome.is_rough)

    def average(
        self, estimate: Array, x: Array, turned_back: Array
    ) -> tuple["Course", Array]:
        """Under noise, average over more rounds the more often the steps turn back."""
        count = xp.maximum(self.num_averaged + xp.where(turned_back, 1, -1), 0)
        weight = averaging_share(count.astype(x.dtype))
        return self._replace(num_averaged=count), estimate + weight * (x - estimate)
