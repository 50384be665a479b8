"""With `record=True`: every evaluation of a solve.

The engine keeps them as a table with a row for each: the point's entries, a code for
how the call ended, the value, and the values of the constraints.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar.drivers.report._result import FAILURE_KINDS
from zoquasar.drivers.report._stopping import MAX_COUNT, Budget, Reading

ENDINGS = ("", "non_finite", *FAILURE_KINDS)  # by their codes, which checkpoints store
UNUSED = -1  # the code of a row that pads a table under a trace
MAX_ENTRIES = 2**27


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Evaluations:
    """Every evaluation of a solve, in the order in which the method asked for them.

    Under `jax.jit` or `jax.vmap` there are `max_evals` rows, and those beyond
    `num_evals` hold NaN.

    Attributes:
        x: The points: a tree like `x0`, with one more axis in front.
        value: The objective, or the sum of squares; NaN where the call failed.
        constraints: A column for each value of each constraint, in their order.
    """

    x: Tree
    value: Any
    constraints: Any
    _codes: Any

    @property
    def failures(self) -> np.ndarray:
        """How each call failed, as a key of `Result.failures`; "" if it did not."""
        return np.array(ENDINGS)[np.maximum(np.asarray(self._codes), 0)]

    def to_frame(self) -> Any:
        """A pandas data frame: the parameters, `value`, `constraint[i]`, `failure`."""
        pandas = _checks.optional_module("pandas", "frames")
        if np.ndim(self.value) != 1:
            raise ValueError(
                "A frame holds one solve. Pick one from the batch first, with "
                "`jax.tree.map(lambda a: a[i], result.evaluations)`."
            )
        columns = []
        for path, leaf in jax.tree.leaves_with_path(self.x):
            leaf = np.asarray(leaf, np.promote_types(leaf.dtype, np.float32))
            for at in np.ndindex(leaf.shape[1:]):
                columns.append((_pytree.entry_name(path, at), leaf[:, *at]))
        names = {name for name, _ in columns}
        constraints = enumerate(np.asarray(self.constraints).T)
        for name, column in [
            ("value", np.asarray(self.value)),
            *((f"constraint[{i}]", column) for i, column in constraints),
            ("failure", self.failures),
        ]:
            while name in names:  # a parameter keeps its own name
                name += "_"
            columns.append((name, column))
        used = np.asarray(self._codes) != UNUSED
        frame = pandas.DataFrame({i: c[used] for i, (_, c) in enumerate(columns)})
        return frame.set_axis([name for name, _ in columns], axis=1)

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        return f"Evaluations(x, value, constraints, failures; {np.shape(self.value)})"


def as_rows(points: Any, reading: Reading, codes: Any = 0) -> Any:
    """The table's rows for a batch, from its flattened points."""
    dtype = reading.values.dtype
    codes = xp.maximum(codes, ~reading.finite).astype(dtype)
    values = xp.where(reading.finite, reading.values, np.nan)
    parts = [points.astype(dtype), codes[:, None], values[:, None], reading.constraints]
    return xp.concatenate([part for part in parts if part is not None], axis=1)


def as_evaluations(table: Any, like: Tree) -> Evaluations:
    size = _pytree.size(like)
    x = _pytree.unflatten(table[:, :size], like)
    x = jax.tree.map(lambda rows, leaf: xp.asarray(rows, leaf.dtype), x, like)
    codes = table[:, size].astype(np.int8)
    return Evaluations(x, table[:, size + 1], table[:, size + 2 :], codes)


def appended(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The table with more rows, as a view of a buffer that doubles when it is full.

    The rows go into the spare room behind `table`, so earlier views stay as they are.
    """
    (length, width), end = table.shape, len(table) + len(rows)
    buffer: Any = table.base
    if buffer is None or len(buffer) < end or buffer.shape[1:] != rows.shape[1:]:
        # Until a call has worked, the number of constraints' values is only a guess.
        buffer, width = np.empty((2 * end, rows.shape[1])), min(width, rows.shape[1])
        buffer[:length, :width], buffer[:length, width:] = table[:, :width], np.nan
    buffer[length:end] = rows
    view = buffer[:end]
    view.flags.writeable = False
    return view


def within_limit(budget: Budget, width: int, evals_in_a_step: int) -> Budget:
    """Refuse a budget whose record would be too large, and cap one without a count."""
    most = MAX_ENTRIES // width
    wanted = int(budget.max_evals)
    if wanted == MAX_COUNT:
        has_steps = budget.max_steps < MAX_COUNT
        wanted = int(budget.max_steps) * evals_in_a_step if has_steps else 1
    if wanted > most:
        raise ValueError(
            f"`record=True` keeps at most {MAX_ENTRIES:,} numbers, which is {most:,} "
            f"evaluations of this problem, but the budget allows {wanted:,}. Lower "
            "`max_evals`, or log the points in the objective."
        )
    return budget._replace(max_evals=np.int32(min(int(budget.max_evals), most)))
