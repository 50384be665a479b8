"""A Jacobian from values alone, with the error of each column.

Each parameter gets a pair of probes, and then a pair about ten times as wide. The
second difference of a pair, against its first, tells whether the step suits: curvature
raises that ratio as the step grows, and noise as it shrinks. Only a parameter whose
step does not suit costs more pairs. Nothing here depends on units, except the first
guess for a parameter that is zero.
"""

import contextlib
import itertools
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np

Evaluate = Callable[[np.ndarray], np.ndarray]  # a point in each row; residuals likewise

_WIDER = 9.7  # no round number, so that two pairs do not round alike
_MAX_PAIRS = 9
_BENT = 1e-2  # the largest ratio of second to first differences that suits
_HOPELESS = 0.3  # a relative error at which a slope is taken for zero


class Slopes(NamedTuple):
    jacobian: np.ndarray  # (residuals, parameters); zero where no slope shows
    errors: np.ndarray  # of each column, relative to its norm


class _Pair(NamedTuple):
    """The parabola through the point and two probes."""

    step: float
    slope: np.ndarray
    bend: np.ndarray  # half the second derivative
    product: float  # of the two offsets; the slope's truncation error goes with it
    change: float  # the larger of the two probes'; inf if one failed
    flaw: float  # the most that curvature or noise can have added to the slope


class _Axis:
    """The search for one parameter's slope."""

    def __init__(
        self,
        x: float,
        lower: float,
        upper: float,
        dtype: np.dtype,
        eps: float,
        leading: int,
    ) -> None:
        self.leading = leading
        self.x, self.lower, self.upper, self.dtype = x, lower, upper, dtype
        self.eps = max(eps, float(np.finfo(dtype).eps))
        self.pairs: list[_Pair] = []

    def _norm(self, vector: np.ndarray) -> float:
        """Of the entries that steer the search, and safe from overflow."""
        vector = vector[: self.leading]
        unit = float(np.abs(vector).max())
        return (
            unit * float(np.linalg.norm(vector / unit)) if 0 < unit < np.inf else unit
        )

    def search(self, base: np.ndarray) -> Generator[np.ndarray, Any, None]:
        """Yield two values of the parameter at a time, and take their residuals."""
        share = self.eps**0.25 if self.eps < 1e-10 else self.eps**0.4
        width = self.upper - self.lower
        step: float | None = share * (abs(self.x) or (width if width < np.inf else 1))
        for _ in range(_MAX_PAIRS):
            if step is None:
                return
            values = self._place(step)
            offsets = values - self.x
            tried = any(pair.product == offsets.prod() for pair in self.pairs)
            if tried or not offsets.all() or offsets[0] == offsets[1]:
                return  # the bounds, or rounding, leave no other step
            changes = (yield values) - base
            failed = ~np.isfinite(changes).all(axis=1)
            if failed.sum() == 1 and offsets.prod() < 0 and not self._usable():
                # The function ends nearby, so go on as if at a bound.
                self.lower, self.upper = (
                    (self.x, self.upper) if failed[0] else (self.lower, self.x)
                )
                continue
            self.pairs.append(self._parabola(offsets, changes, base))
            step = self._next_step(self._norm(base) / np.sqrt(self.leading), share)

    def _place(self, step: float) -> np.ndarray:
        below, above = self.x - self.lower, self.upper - self.x
        if 0 < abs(self.x) < 2 * step < (above if self.x > 0 else below):
            offsets = np.array([step, 2 * step]) * np.sign(self.x)  # keep its sign
        elif step <= min(below, above):
            offsets = np.array([-step, step])
        else:
            step = min(step, max(below, above) / 2)
            offsets = np.array([step, 2 * step]) * (1 if above > below else -1)
        values = np.clip(self.x + offsets, self.lower, self.upper)
        return values.astype(self.dtype).astype(float)

    def _parabola(
        self, offsets: np.ndarray, changes: np.ndarray, base: np.ndarray
    ) -> _Pair:
        (a, b), step = offsets, float(np.abs(offsets).min())
        if not np.isfinite(changes).all():
            return _Pair(step, 0 * base, 0 * base, a * b, np.inf, np.inf)
        bend = (changes[1] / b - changes[0] / a) / (b - a)
        slope = changes[0] / a - a * bend
        # Rounding that is alike on both sides does not show in the bend.
        hidden = 100 * self.eps * self._norm(base) / step
        size = self._norm(slope)
        flaw = (2 * step * self._norm(bend) + hidden) / size if size else np.inf
        return _Pair(step, slope, bend, a * b, max(map(self._norm, changes)), flaw)

    def _usable(self) -> list[_Pair]:
        return [pair for pair in self.pairs if pair.flaw < _HOPELESS]

    def _next_step(self, scatter: float, share: float) -> float | None:
        pairs = sorted(self.pairs, key=lambda pair: pair.step)
        if not self._usable():
            return self._blind_step(pairs, scatter, share)
        if len(pairs) > 1 and self.slope()[1] < self.eps**0.4:
            return None
        best = min(pairs, key=lambda pair: pair.flaw)
        narrower = [pair.step for pair in pairs if pair.step < best.step]
        wider = [pair.step for pair in pairs if pair.step > best.step]
        if best.flaw < _BENT and wider and wider[0] < 30 * best.step:
            return None
        leap = max(_WIDER, 10 * best.flaw / _BENT)
        up = min(best.step * leap, self._reach())
        if best.flaw < _BENT and up > 2 * best.step:
            return up
        down = best.step / leap
        up = min(up, np.sqrt(best.step * wider[0])) if wider else up
        down = max(down, np.sqrt(best.step * narrower[-1])) if narrower else down
        # A change beyond the residuals' scatter is seldom lost in noise.
        steps = (down, up) if best.change > scatter else (up, down)
        return next((s for s in steps if not 0.2 < s / best.step < 5), None)

    def _reach(self) -> float:
        """The longest step. A tiny value may be a zero that rounding missed."""
        return 0.1 * max(abs(self.x), 1) if self.x else np.inf

    def _blind_step(
        self, pairs: list[_Pair], scatter: float, share: float
    ) -> float | None:
        """No slope has shown yet: each step was far too short, or far too long."""
        short = [pair.step for pair in pairs if pair.change <= scatter]
        long = [pair.step for pair in pairs if pair.change > scatter]
        if short and long:
            low, high = max(short), min(long)
            return np.sqrt(low * high) if high > 100 * low else None
        if long:
            if len(long) == 1 or pairs[0].change < pairs[-1].change / 2:
                return long[0] / 1e3
            # The change does not fall with the step. Either the function is noisy, or
            # it has a feature that is narrower yet.
            wider = long[-1] < 0.01 * abs(self.x) and pairs[0].change < np.inf
            return long[-1] * 1e2 if wider else long[0] / 1e3
        if short[-1] > min(self._reach() / 2, 1e4 if self.x == 0 else np.inf):
            return None
        step = min(1e3 * short[-1], self._reach())
        return max(step, share) if len(short) > 1 and not pairs[-1].change else step

    def slope(self) -> tuple[np.ndarray | float, float]:
        """The best estimate so far, and its relative error."""
        usable = sorted(self._usable(), key=lambda pair: pair.step)
        if not usable:
            riding = [
                np.r_[np.zeros(self.leading), p.slope[self.leading :]]
                for p in self.pairs
            ]
            return next(filter(np.any, riding), 0.0), 1.0
        best = min(usable, key=lambda pair: pair.flaw)
        found = [(best.slope, best.flaw + 1e3 * self.eps**0.5)]
        for near, far in itertools.pairwise(usable):
            size = self._norm(near.slope)
            gap = self._norm(far.slope - near.slope) / size
            # Curvature is alike in both pairs, so what differs is the nearer's noise.
            noise = near.step * self._norm(near.bend - far.bend) / size
            if gap < 3 * noise:
                found.append((far.slope, min(max(gap, noise), 3 * far.flaw)))
            else:  # Richardson's extrapolation
                weight = near.product / (far.product - near.product)
                slope = near.slope + weight * (near.slope - far.slope)
                found.append((slope, noise + gap * min(1, 10 * gap)))
        slope, error = min(found, key=lambda estimate: estimate[1])
        return slope, max(error, self.eps**0.75)


def measure_slopes(
    evaluate: Evaluate,
    x: np.ndarray,
    base: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    dtypes: list[np.dtype],
    eps: float,
    leading: int,
    enough: Callable[[Slopes, int], bool] | None,
) -> Slopes:
    """The slopes of the residuals, which are `base` at x, with no probe off limits.

    Args:
        evaluate: Gives the residuals at a batch of points.
        x: The point.
        base: Its residuals.
        limits: Lower and upper, with lower < upper.
        dtypes: The type in which the function gets each entry.
        eps: The rounding of the residuals' type.
        leading: How many entries are residuals. Any others, such as the values of
            constraints, get their slopes from the same probes.
        enough: Asked after each round, with the slopes so far and the number of
            evaluations in the next round. True ends the search.
    """
    axes = [
        _Axis(*entry, eps, leading) for entry in zip(x, *limits, dtypes, strict=True)
    ]
    searches = [axis.search(base) for axis in axes]
    answers: dict[int, np.ndarray | None] = dict.fromkeys(range(len(x)))
    slopes = Slopes(np.zeros((len(base), len(x))), np.ones(len(x)))
    while True:
        wanted = {}
        for index, answer in answers.items():
            with np.errstate(all="ignore"):
                with contextlib.suppress(StopIteration):
                    wanted[index] = searches[index].send(answer)
                slopes.jacobian[:, index], slopes.errors[index] = axes[index].slope()
            if index not in wanted:
                axes[index].pairs.clear()
        started = any(answer is not None for answer in answers.values())
        if not wanted or (started and enough and enough(slopes, 2 * len(wanted))):
            return slopes
        points = np.tile(x, (len(wanted), 2, 1))
        for row, (index, values) in enumerate(wanted.items()):
            points[row, :, index] = values
        found = evaluate(points.reshape(-1, len(x))).reshape(len(wanted), 2, -1)
        answers = dict(zip(wanted, found, strict=True))
