"""What `uncertainty` returns."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.drivers.task._losses import Loss
from zoquasar.statistics._covariance import (
    Samples,
    Sensitivity,
    chi_square_limit,
    is_uneven,
    too_few_inliers,
)
from zoquasar.statistics._propagation import Spread
from zoquasar.statistics._unknowns import entry_names

MAX_PRINTED = 30
_MAX_TESTED = 100  # parameters; with more, chance alone would fail White's test
_STRONG = 0.9  # a correlation worth printing


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """The standard errors of a fit. It prints as a table.

    Attributes:
        std: A tree like the parameters. It is inf where the data do not determine an
            entry, and 0 for a frozen one.
        covariance: A matrix over all entries, in the order of `names`. The row and
            column of an undetermined entry are NaN, with inf on the diagonal.
        correlation: Likewise, with 1 on the diagonal.
        names: Of the entries, such as "gain" or "weights[2]".
        undetermined: The names of those that the data do not determine.
        on_bound: The names of those on a bound. Their slopes are one-sided, and their
            errors are those that the fit would have without the bound.
        num_evals: The evaluations that this took.
    """

    std: Tree
    covariance: np.ndarray
    correlation: np.ndarray
    names: list[str]
    undetermined: list[str]
    on_bound: list[str]
    num_evals: int
    _rows: list[tuple[str, str, str]]  # each entry's value, error and remark
    _notes: Sequence[str]
    _spread: Spread | None = None  # pickles of version 0.2 lack it

    def propagate(self, function: Callable[[Tree], Any]) -> tuple[Tree, Tree]:
        """A quantity that is derived from the parameters, and its standard error.

        The errors are carried over to first order, with their correlations. The slopes
        come from differences within the bounds: about 4 calls for each parameter.

        Args:
            function: Takes the parameters, and returns a number, an array or a tree
                of them. For a band round a curve, return the curve.

        Returns:
            Its value at the fit, and a tree of the same shape with the standard
            errors. One is inf if the data do not determine that value.

        Examples:
            >>> t, y = np.arange(4.0), np.array([1.1, 2.9, 4.9, 7.1])
            >>> u = zq.uncertainty(lambda p: p[0] + p[1] * t - y, [1, 2], jit=False)
            >>> root, std = u.propagate(lambda p: -p[0] / p[1])
            >>> print(f"{root:.2f} ± {std:.2f}")
            -0.50 ± 0.07
        """
        _checks.function("function", function, "of the parameters")
        if (spread := self._spread) is None:
            raise ValueError(
                "These errors were stored by zoquasar 0.2, which did not keep the "
                "fitted point. Measure them again to propagate them."
            )
        count = int(spread.unknowns.free[: len(self.names)].sum())
        return spread.propagate(lambda x: function(spread.own(x)), count)

    def __repr__(self) -> str:
        rows = [(name, *row) for name, row in zip(self.names, self._rows, strict=True)]
        rows = [("parameter", "value", "std. error", ""), *rows[:MAX_PRINTED]]
        a, b, c = (max(len(row[column]) for row in rows) for column in range(3))
        lines = [f"{w:<{a}}  {x:>{b}}  {y:>{c}}  {z}".rstrip() for w, x, y, z in rows]
        if len(self.names) > MAX_PRINTED:
            lines.append(f"and {len(self.names) - MAX_PRINTED} more")
        return "\n".join([*lines, *self._remarks()])

    def _lines(self) -> list[str]:
        """The same without a heading, as "name = value ± error"."""
        lines = [
            f"{name} = {value}{f' ± {error}' * bool(error)}{f' ({note})' * bool(note)}"
            for name, (value, error, note) in zip(self.names, self._rows, strict=True)
        ]
        if len(lines) > MAX_PRINTED:
            lines[MAX_PRINTED:] = [f"and {len(lines) - MAX_PRINTED} more"]
        return [*lines, *self._remarks()]

    def _remarks(self) -> list[str]:
        lines = []
        pairs = np.argwhere(np.triu(np.abs(self.correlation) >= _STRONG, 1))
        pairs = pairs[np.argsort(-np.abs(self.correlation[*pairs.T]), kind="stable")]
        if len(pairs):
            found = [
                f"{self.names[i]} and {self.names[j]} ({self.correlation[i, j]:+.3f})"
                for i, j in pairs[:3]
            ]
            lines.append(f"Strongly correlated: {_some(found, 3, len(pairs))}.")
        if self.undetermined:
            lines.append(
                f"The data leave {_some(self.undetermined, 10)} undetermined. Fix some "
                "with `mask`, or measure more."
            )
        if self.on_bound:
            lines.append(
                f"On a bound: {_some(self.on_bound, 10)}. The errors ignore the bound."
            )
        return [*lines, *self._notes]


def _some(items: Sequence[str], most: int, total: int = 0) -> str:
    total = total or len(items)
    rest = f" and {total - most} more" if total > most else ""
    return ", ".join(items[:most]) + rest


def _row(value: float, std: float, free: bool, on_bound: bool) -> tuple[str, str, str]:
    """The value gets as many digits as reach the error's second."""
    if not free:
        return f"{value:.5g}", "", "fixed"
    digits = 5
    if value and 0 < std < math.inf:
        digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(std)) + 2
    remarks = ["undetermined"] * math.isinf(std) + ["on a bound"] * on_bound
    return f"{value:.{min(max(digits, 5), 12)}g}", f"{std:.2g}", ", ".join(remarks)


def report(
    spread: Spread, num_evals: int, notes: Sequence[str], label: str = "x"
) -> Uncertainty:
    """The table for the entries of `spread.own`, which lead the others."""
    unknowns = spread.unknowns
    like = spread.own(unknowns.like)
    names, size = entry_names(like, label), _pytree.size(like)
    free = unknowns.free[:size]
    count, places = int(free.sum()), np.flatnonzero(free)

    def placed(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((size,) * values.ndim, values.dtype)
        whole[np.ix_(*[places] * values.ndim)] = values
        return whole

    lost = spread.found.undetermined()[:count]
    factor = spread.factor(spread.found.directions[:count])
    covariance = factor @ factor.T
    del factor
    std = np.sqrt(np.diag(covariance))
    units = np.where(std > 0, std, 1)
    correlation = covariance / units
    correlation /= units[:, None]
    np.clip(correlation, -1, 1, out=correlation)

    x, lower, upper = unknowns.x[:count], unknowns.lower[:count], unknowns.upper[:count]
    near = np.maximum(1e-3 * np.where(lost, 0, std), 1e-9 * np.abs(x))
    on_bound = np.minimum(x - lower, upper - x) <= np.minimum(
        near, 1e-3 * (upper - lower)
    )

    covariance = placed(covariance)
    correlation = placed(correlation)
    std, lost, on_bound = map(placed, (std, lost, on_bound))
    for matrix in covariance, correlation:
        matrix[lost], matrix[:, lost] = np.nan, np.nan
    covariance[lost, lost], std[lost] = np.inf, np.inf
    np.fill_diagonal(correlation, 1)
    columns = (c.tolist() for c in (unknowns.values[:size], std, free, on_bound))
    return Uncertainty(
        std=jax.tree.map(lambda leaf: leaf[()], _pytree.unflatten(std, like)),
        covariance=covariance,
        correlation=correlation,
        names=names,
        undetermined=[names[i] for i in np.flatnonzero(lost)],
        on_bound=[names[i] for i in np.flatnonzero(on_bound)],
        num_evals=num_evals,
        _rows=list(map(_row, *columns)),
        _notes=tuple(filter(None, notes)),
        _spread=spread,
    )


def outlier_notes(
    samples: Sequence[Samples], ranks: Sequence[float], spread: Spread
) -> list[str]:
    """What a robust loss left out, and where it defeats the errors."""
    count = sum(int(part.outliers.sum()) for part in samples)
    notes = [f"Left out as outliers: {count:,} of the residuals."] * bool(count)
    directions = spread.found.spread
    pulled = np.abs(directions @ spread.shift)
    noise = np.linalg.norm(
        spread._replace(shift=0 * spread.shift).factor(directions), axis=1
    )
    if any(map(too_few_inliers, samples, ranks)):
        within = sum(int(part.num_within) for part in samples)
        total = count + sum(int(part.inliers.sum()) for part in samples)
        notes.append(
            f"Warning: too few inliers for these errors to hold. {within:,} of "
            f"{total:,} residuals lie within `f_scale`. Fit again, with `f_scale` at "
            "two to three times the noise's standard deviation."
        )
    elif np.any(pulled > noise):
        notes.append(
            "Warning: the outliers move the fit further than the noise does, and the "
            'errors are widened to match. Try `loss="cauchy"`, or a lower `f_scale`.'
        )
    return notes


def uneven_note(
    samples: Samples, jacobian: np.ndarray, found: Sensitivity, loss: Loss
) -> str:
    if not (
        0 < found.determined.sum() <= _MAX_TESTED
        and is_uneven(samples, jacobian, found)
    ):
        return ""
    cure = "use a robust `loss`" if loss == "linear" else "lower `f_scale`"
    return (
        "Warning: the residuals are largest where they matter most, so these errors "
        f"may be too small. Weigh each by its standard deviation, or {cure}."
    )


def goodness(squares: Any, counts: Any, rank: int, known: bool) -> str:
    """From each output's sum of squares: AIC, and chi-square for `known` noise."""
    if not known:
        with np.errstate(divide="ignore"):
            deviance = np.sum(counts * np.log(np.divide(squares, counts)))
        return f"AIC {deviance + 2 * rank:.1f}."
    total, spare = float(np.sum(squares)), int(np.sum(counts)) - rank
    if spare < 1:
        return f"AIC {total + 2 * rank:.1f}."
    line = f"Reduced chi-square {total / spare:.3g}, AIC {total + 2 * rank:.1f}."
    if total > spare * chi_square_limit(spare):
        line += (
            " Warning: the residuals exceed their standard deviations, so the model or "
            "those are wrong, and the errors too small."
        )
    return line
