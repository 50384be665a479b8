"""What the three functions return."""

import dataclasses
from typing import Any

import jax
import numpy as np

from zoquasar import _checks
from zoquasar._pytree import Tree
from zoquasar._status import RUNNING, Status

_MEANINGS: dict[int, str] = {
    Status.FLAT: "parameters lost their effect, or drift along a valley",
    Status.NON_FINITE: "NaN or an infinity; for gaps in data, see `nan_policy`",
    Status.MAX_EVALS: "raise `max_evals` to go further",
    Status.DIVERGED: "the function may have no minimum",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fits:
    """The outcomes of a batch. Each array has a first axis of problems.

    Attributes:
        x: The parameters, as a tree like `x0`.
        value: The objective there; inf if no evaluation was finite.
        status: The number of each problem's `Status`; 0 if it has not finished.
        num_evals: Each problem's evaluations.
        aux: The function's auxiliary output at `x`, with `has_aux=True`.
    """

    x: Tree
    value: Any
    status: Any
    num_evals: Any
    aux: Tree

    @property
    def success(self) -> Any:
        """Whether each problem converged."""
        return self.status == int(Status.CONVERGED)

    def __repr__(self) -> str:
        if _checks.is_traced(self) or not hasattr(self.status, "size"):
            return f"Fits(status={self.status!r})"
        status = np.asarray(self.status)
        lines = [f"{status.size:,} problems, {np.sum(self.num_evals):,} evaluations"]
        for code in (*Status, RUNNING):
            if count := np.count_nonzero(status == code):
                name, note = getattr(code, "name", "unfinished"), _MEANINGS.get(code)
                share = count / status.size
                lines.append(f"{name:>10} {count:>11,} {share:6.1%}  {note or ''}")
        return "\n".join(line.rstrip() for line in lines)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Errors:
    """The standard errors of a batch. Each array has a first axis of problems.

    Attributes:
        std: A tree like the parameters. It is inf where the data do not determine an
            entry, 0 for a frozen one, and NaN where the residuals are not finite.
        covariance: A matrix over all entries, in the order of `jax.tree.leaves`. The
            row and column of an undetermined entry are NaN, with inf on the diagonal.
    """

    std: Tree
    covariance: Any


def fill(whole: Tree, rows: Any, part: Tree) -> None:
    for leaf, new in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
        leaf[rows] = new


def blank(like: Tree, count: int) -> Tree:
    """A row for each problem, of NaN where the type has it."""

    def rows(leaf: Any) -> np.ndarray:
        filler = np.nan if jax.dtypes.issubdtype(leaf.dtype, np.inexact) else 0
        return np.full((count, *leaf.shape), filler, leaf.dtype)

    return jax.tree.map(rows, like)
