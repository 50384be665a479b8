"""A record of progress whose size is bounded however long the solve."""

from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar._arrays import xp

_EXACT, _PER_DOUBLING = 64, 32


class History(NamedTuple):
    """Progress at each of the first 64 steps, then at 32 steps in each doubling.

    That makes 864 rows at most. The first is the start and the last is the end. Under
    `jax.jit` or `jax.vmap` the length is fixed by the budget, and the last row repeats.

    Attributes:
        steps: Steps completed.
        num_evals: Evaluations made by then.
        value: The latest value measured at an iterate.
        best_value: The lowest value so far at a feasible point.
    """

    steps: Any
    num_evals: Any
    value: Any
    best_value: Any


def num_rows(last_step: int) -> int:
    """As `row_of(last_step) + 1`, for a Python int."""
    shift = max(last_step.bit_length() - _EXACT.bit_length() + 1, 0)
    return shift * _PER_DOUBLING + (last_step >> shift) + 1


MAX_ROWS = num_rows(2**31 - 1)


def row_of(step: jax.Array) -> Any:
    if xp.is_numpy:
        return np.int32(num_rows(int(step)) - 1)
    shift = xp.maximum(33 - _EXACT.bit_length() - jax.lax.clz(step), 0)
    return shift * _PER_DOUBLING + (step >> shift)


class Rows(NamedTuple):
    """A history being written. Columns are paired, to halve the writes in the loop."""

    counts: jax.Array
    values: jax.Array

    @classmethod
    def empty(cls, length: int, dtype: Any) -> "Rows":
        return cls(xp.zeros((length, 2), xp.int32), xp.zeros((length, 2), dtype))

    def write(
        self, row: Any, step: Any, num_evals: Any, value: Any, best: Any
    ) -> "Rows":
        def put(table: jax.Array, *pair: Any) -> jax.Array:
            if xp.is_numpy:
                return xp.set_at(table, row, pair)
            entry = xp.stack([xp.asarray(item, table.dtype) for item in pair])
            return jax.lax.dynamic_update_index_in_dim(
                table, entry, row, 0, allow_negative_indices=False
            )

        return Rows(put(self.counts, step, num_evals), put(self.values, value, best))

    def up_to(self, last: Any) -> History:
        """Under a trace the length is fixed, so the last row repeats."""
        if xp.is_numpy:
            return History(*self.counts[: last + 1].T, *self.values[: last + 1].T)
        rows = xp.minimum(xp.arange(len(self.counts), dtype=xp.int32), last)
        counts, values = (t.at[rows].get(wrap_negative_indices=False) for t in self)
        return History(*counts.T, *values.T)


def trimmed(history: History, last_step: int) -> History:
    return History(
        *(np.asarray(column)[: num_rows(last_step)].copy() for column in history)
    )
