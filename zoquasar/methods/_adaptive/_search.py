"""A line search by parabolas, which lengthens a step as well as shortening it."""

from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp

_MAX_TRIALS = 12
_STRAIGHT = 0.9  # share of the promised fall, above which the slope has not changed
_PAST_KINK = 0.3  # share of the best fall, for which a trial beyond it is preferred


class Search(NamedTuple):
    """Lengths are multiples of `step`."""

    step: Array
    slope: Array  # along the whole step
    length: Array  # of the next trial
    too_long: Array  # the shortest length refused; 0 before any
    best_length: Array
    best_value: Array
    num_trials: Array
    num_failed: Array

    @classmethod
    def begin(cls, value: Array, step: Array, slope: Array) -> "Search":
        zero, none = xp.zeros_like(value), xp.int32(0)
        return cls(step, slope, zero + 1, zero, zero, value, none, none)

    def told(
        self,
        value: Array,
        start_value: Array,
        noise: Array,
        shortest: Array,
        crosses_kinks: Array,
    ) -> tuple["Search", Array]:
        """Take a trial's value, and say whether the search is over.

        Args:
            value: At the trial point.
            start_value: At length 0.
            noise: The standard deviation of a value.
            shortest: The length below which a trial is not worth making.
            crosses_kinks: Insist on ending where the slope has changed, as Wolfe's
                condition does. A step that stops short of a kink teaches BFGS nothing.
        """
        length, promised = self.length, -self.slope * self.length
        fall, best_fall = start_value - value, start_value - self.best_value
        # The lowest point of the parabola, as a multiple of this trial.
        vertex = xp.where(promised > fall, promised / (promised - fall) / 2, xp.inf)
        # Values cannot judge a step that promises less than their noise.
        on_trust = (
            (promised < 10 * noise) & (fall > -4 * noise) & (self.best_length == 0)
        )
        was_straight = best_fall > -_STRAIGHT * self.slope * self.best_length
        past_kink = crosses_kinks & was_straight & (fall > _PAST_KINK * best_fall)
        better = (
            (value < self.best_value) | on_trust | (past_kink & (fall != best_fall))
        )

        too_long = xp.where(better, self.too_long, length)
        best_length = xp.where(better, length, self.best_length)
        bracketed = (too_long > best_length) & (best_length > 0)
        straight = xp.where(better, fall > _STRAIGHT * promised, was_straight)
        failed, first = xp.isnan(value), self.num_trials == 0
        factor = xp.where(failed, 0.3, xp.clip(vertex, 0.1, 4))
        length = xp.where(bracketed, xp.sqrt(best_length * too_long), length * factor)

        lengthens = better & (too_long == 0) & (vertex > 1.5)
        refines = better & first & (vertex < 0.6)
        bisects = bracketed & straight & crosses_kinks
        shortens = (best_length == 0) & ((length > shortest) | (first & failed))
        goes_on = (lengthens | refines | bisects | shortens) & ~on_trust
        goes_on &= (self.slope < 0) & (self.num_trials + 1 < _MAX_TRIALS)
        search = self._replace(
            length=length,
            too_long=too_long,
            best_length=best_length,
            best_value=xp.where(better, value, self.best_value),
            num_trials=self.num_trials + 1,
            num_failed=self.num_failed + failed,
        )
        return search, ~goes_on
