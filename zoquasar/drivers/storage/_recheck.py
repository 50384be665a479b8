"""Asking the user's functions whether they are those that a restored run has seen.

Nothing about a Python function tells whether its code or data has changed, but its
values do. This makes two calls at most, which are not counted.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from zoquasar._pytree import Tree
from zoquasar._status import Status
from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.evaluators._batch import (
    Evaluation,
    Evaluator,
    batch_of,
    with_constraints,
)
from zoquasar.drivers.storage._file import MisfitError

_ROUNDINGS = 16
# Noise explains a gap of so many times the spread that the history shows. Without one,
# two values must do. The ratio of a gap to their difference is then Cauchy, and exceeds
# 1000 once in 1600 times.
_SPREADS, _DIFFERENCES = 20, 1000
_RECENT_ROWS = 16
_MOST_TRIALS = 10_000  # behind a rate


class _Stored(NamedTuple):
    """A point, and what the run found there."""

    name: str
    x: Tree
    aux: Any
    step: int | None
    numbers: np.ndarray  # the value, and then those of the constraints


class Recheck:
    """Raises `MisfitError` if the problem is surely another.

    Attributes:
        doubt: Why it may be another, or "".
        worked: The first point at which the objective worked, with its evaluation.
    """

    def __init__(self, run: Run, evaluate: Evaluator | None, knows_start: bool) -> None:
        self._run, self._evaluate, self.doubt = run, evaluate, ""
        self.worked: tuple[Tree, Evaluation] | None = None
        self._has_failed = False  # by raising, hanging or crashing
        task, constraints = run.prepared.task, run.prepared.constraints
        found, ledger, self._engines, (state, _) = run.best_so_far()
        if not ledger.num_evals or (evaluate is None and constraints is None):
            return
        # A method trusts its iterate for these two reasons too.
        has_other_reason = task.keyed or task.settings.get("prox") is not None
        self._is_noisy = bool(state.progress.trust_iterate) and not has_other_reason
        self._tolerances = ledger.standard and ledger.standard.tolerances
        numbers = _joined(ledger.best_value, ledger.best_constraints)
        self._best_value = min(float(numbers[0]), 2.0**60)
        best = _Stored("the best point", *found, numbers)
        numbers = _joined(ledger.start_value, ledger.start_constraints)
        self._start = start = _Stored("the start", task.start, None, 0, numbers)

        points = [] if task.keyed and best.step is None else [best]
        if evaluate is None and constraints:  # the aux at the start was not kept
            knows_start &= all(one.aux_position is None for one in constraints.each)
        if knows_start and not (points and np.array_equal(best.numbers, numbers)):
            points.append(start)
        if points := [point for point in points if np.isfinite(point.numbers).all()]:
            self._compare(*points)
        elif evaluate is not None and run.status == Status.NON_FINITE:
            self._evaluation(start)  # to see whether an outage is over

    def _compare(self, point: _Stored, other: _Stored | None = None) -> None:
        values = [self._numbers(point)]
        if self._agree(point, values[0]):
            if other is None or self._agree(other, now := self._numbers(other)):
                return
            point, values = other, [now]
        else:
            values.append(self._numbers(point))
            if self._agree(point, values[1]):
                return
        noise = self._noise(point, np.abs(values[0] - values[-1]))

        gaps = np.fmin.reduce(np.abs(np.array(values) - point.numbers))
        names = ["objective's data or code"]
        for index, size in enumerate(self._engines.constraint_sizes):
            names += [f"constraints (`constraints[{index}]`)"] * size
        if np.isnan(gaps).any():
            # NaN twice is the function's own answer, unless the run ended in an outage.
            is_outage = self._has_failed or self._run.status == Status.NON_FINITE
            if len(values) == 2 and not (is_outage or self._is_noisy):
                raise MisfitError(f"{names[0]}, which now gives NaN at {point.name}")
            self.doubt = f"the objective fails at {point.name}"
        elif (unexplained := gaps > self._rounding(point) + noise).any():
            at = int(unexplained.argmax())
            raise MisfitError(
                f"{names[at]}, which gave {point.numbers[at]:.9g} at {point.name} and "
                f"now gives {values[0][at]:.9g}"
            )
        else:
            self.doubt = f"the values at {point.name} vary, as they do under noise"

    def _agree(self, point: _Stored, now: np.ndarray) -> bool:
        return bool(np.all(np.abs(now - point.numbers) <= self._rounding(point)))

    def _rounding(self, point: _Stored) -> np.ndarray:
        """Another program, or a batch of another size, rounds otherwise.

        Cancellation magnifies that, up to the size of the numbers at the start.
        """
        first, value = self._start.numbers, point.numbers[0]
        sizes = np.abs(point.numbers) + np.nan_to_num(np.abs(first), posinf=0)
        with np.errstate(over="ignore"):  # a black box may compute in float32
            is_single = np.float32(value) == value and np.float16(value) != value
        eps = float(np.finfo(np.float32 if is_single else self._run.prepared.dtype).eps)
        rounding = _ROUNDINGS * eps * sizes
        if self._tolerances is not None:
            rounding[1:] += self._tolerances + eps**0.5 * sizes[1:]
        return rounding

    def _noise(self, point: _Stored, differences: np.ndarray) -> np.ndarray:
        """The gaps that noise could explain, given two values' differences or zeros."""
        noise, history = _DIFFERENCES * differences, self._run.result().history
        with np.errstate(all="ignore"):
            above = (history.value - history.best_value)[1:][-_RECENT_ROWS:]
        # Values that lie above the best, step after step, show the noise.
        above = above[np.isfinite(above) & (above > 0)]
        has_spread = len(above) >= _RECENT_ROWS // 2
        # Under noise, two counts or error rates may well agree by chance.
        value = self._best_value
        is_count = float(Fraction(value).limit_denominator(_MOST_TRIALS)) == value
        if self._is_noisy or differences[0] > 0 or (is_count and has_spread):
            if has_spread and point is not self._start:
                noise[0] = _SPREADS * max(np.sqrt(np.mean(above**2)), differences[0])
            noise[0] = noise[0] or np.inf
        return noise

    def _evaluation(self, point: _Stored) -> Evaluation:
        run, made = self._run, dict[int, Evaluation]()
        if self._evaluate is None:
            found = Evaluation(point.numbers[0], point.aux)
            return with_constraints(run.prepared, (), found, lambda: run.copy(point.x))
        self._evaluate(batch_of([run.copy(point.x)], made.__setitem__, point.step or 0))
        self._has_failed |= made[0].failure is not None
        if self.worked is None and np.isfinite(made[0].row).all():
            self.worked = point.x, made[0]
        return made[0]

    def _numbers(self, point: _Stored) -> np.ndarray:
        found = self._evaluation(point)
        row = np.ravel(found.row).astype(float)
        if not np.isfinite(row).all():
            return np.full(len(point.numbers), np.nan)
        num_residuals = 0 if self._evaluate is None else self._engines.num_residuals
        first = max(num_residuals, 1)
        if self._run.prepared.on_host and np.size(found.output) != first:
            raise MisfitError("number of residuals")
        if len(row) - first != len(point.numbers) - 1:
            raise MisfitError("constraints, which give another number of values")
        with np.errstate(over="ignore"):
            value = np.sum(row[:first] ** 2) if num_residuals else row[0]
        return _joined(min(value, np.finfo(self._run.prepared.dtype).max), row[first:])


def _joined(value: Any, constraints: Any) -> np.ndarray:
    return np.append(value, () if constraints is None else constraints).astype(float)
