"""What `uncertainty` returns."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._pytree import Tree
from zoquasar.statistics._covariance import Sensitivity
from zoquasar.statistics._unknowns import Unknowns, entry_names

MAX_PRINTED = 30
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
        strengths = np.triu(np.nan_to_num(np.abs(self.correlation)), 1)
        pairs = np.argwhere(strengths >= _STRONG)
        pairs = pairs[np.argsort(-strengths[*pairs.T], kind="stable")]
        if len(pairs):
            found = [
                f"{self.names[i]} and {self.names[j]} ({self.correlation[i, j]:+.3f})"
                for i, j in pairs
            ]
            lines.append(f"Strongly correlated: {_some(found, 3)}.")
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


def _some(items: Sequence[str], most: int) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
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
    unknowns: Unknowns,
    found: Sensitivity,
    root: np.ndarray,
    num_evals: int,
    notes: Sequence[str],
    like: Tree,
    label: str = "x",
) -> Uncertainty:
    """The uncertainty of the leading entries, which have the structure of `like`.

    `root` is a square root of the covariance of `found.basis.T @ errors`.
    """
    names, size = entry_names(like, label), _pytree.size(like)
    free = unknowns.free
    factor = np.zeros((len(free), root.shape[1]))
    factor[free] = found.spread @ root
    lost = np.zeros(len(free), bool)
    lost[free] = found.undetermined
    factor, lost, free = factor[:size], lost[:size], free[:size]

    covariance = factor @ factor.T
    std = np.sqrt(np.diag(covariance))
    factor = factor / np.where(std > 0, std, 1)[:, None]
    correlation = np.clip(factor @ factor.T, -1, 1)
    for matrix in covariance, correlation:
        matrix[lost], matrix[:, lost] = np.nan, np.nan
    covariance[lost, lost], std[lost] = np.inf, np.inf
    np.fill_diagonal(correlation, 1)

    x = unknowns.values
    gaps = np.minimum(x - unknowns.lower, unknowns.upper - x)[:size]
    near = np.maximum(1e-3 * np.where(lost, 0, std), 1e-9 * np.abs(x[:size]))
    near = np.minimum(near, 1e-3 * (unknowns.upper - unknowns.lower)[:size])
    on_bound = free & (gaps <= near)
    columns = (column.tolist() for column in (x[:size], std, free, on_bound))
    return Uncertainty(
        std=jax.tree.map(lambda leaf: leaf[()], _pytree.unflatten(std, like)),
        covariance=covariance,
        correlation=correlation,
        names=names,
        undetermined=[names[i] for i in np.flatnonzero(lost)],
        on_bound=[names[i] for i in np.flatnonzero(on_bound)],
        num_evals=num_evals,
        _rows=list(map(_row, *columns)),
        _notes=tuple(notes),
    )
