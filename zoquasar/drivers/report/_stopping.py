"""The accounts of a solve, and the rules that end it. Every driver uses these."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar import _checks
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar._status import RUNNING, Status
from zoquasar.drivers.report._history import History, Rows, row_of
from zoquasar.drivers.report._result import Result
from zoquasar.methods._protocol import Progress

MAX_COUNT = 2**31 - 1
_PATIENCE_AT_START, _PATIENCE = 10, 50  # failed evaluations in a row
_FEWEST_TO_CALL_FLAT = 8


class Budget(NamedTuple):
    max_evals: Any
    max_steps: Any
    target: Any


def make_budget(
    max_evals: Any, max_steps: Any, target: Any, open_ended: bool, num_params: int
) -> Budget:
    def read(name: str, limit: Any, minimum: int) -> Any:
        if _checks.is_traced(limit):
            return limit.astype(xp.int32)
        if limit is None or (isinstance(limit, float) and limit == np.inf):
            return np.int32(MAX_COUNT)
        return np.int32(min(_checks.count(name, limit, minimum), MAX_COUNT))

    if open_ended:
        max_evals = min(1000 * (num_params + 10), 1_000_000)
    if not _checks.is_traced(target):
        target = -np.inf if target is None else _checks.number("target", target)
        if np.isnan(target):
            raise ValueError("`target` must be a number or None, but got NaN.")
    return Budget(
        read("max_evals", max_evals, 1), read("max_steps", max_steps, 0), target
    )


class Ledger(NamedTuple):
    num_evals: jax.Array
    num_failed: jax.Array
    failed_in_a_row: jax.Array
    start_value: jax.Array
    best_value: jax.Array
    varied: jax.Array  # has any value differed from the first?
    rows: Rows
    # With constraints: the method's `Standard`, and their values at two points.
    standard: Any = None
    best_constraints: Any = None
    start_constraints: Any = None

    @classmethod
    def empty(cls, history_length: int, dtype: Any) -> "Ledger":
        zero, unknown = xp.zeros((), xp.int32), xp.full((), xp.inf, dtype)
        rows = Rows.empty(history_length, dtype)
        return cls(zero, zero, zero, unknown, unknown, xp.array(False), rows)

    def judged_by(self, standard: Any) -> "Ledger":
        if self.standard is not None:
            return self._replace(standard=standard)
        unknown = xp.full_like(standard.tolerances, xp.nan)
        return self._replace(
            standard=standard, best_constraints=unknown, start_constraints=unknown
        )


class Reading(NamedTuple):
    """A batch, with NaN throughout for each evaluation that failed."""

    values: jax.Array
    outputs: jax.Array  # for the method
    constraints: Any = None


def read_outputs(outputs: Any, num_residuals: int) -> Reading:
    if outputs.ndim == 1:
        values = xp.where(xp.isfinite(outputs), outputs, xp.nan)
        return Reading(values, values)
    values = outputs[:, 0]
    if num_residuals:
        # Squares that overflow rank last, but the method can still use the residuals.
        squares = xp.sum(outputs[:, :num_residuals] ** 2, axis=1)
        values = xp.minimum(squares, xp.finfo(outputs.dtype).max)
    finite = xp.all(xp.isfinite(outputs), axis=1)
    outputs = xp.where(finite[:, None], outputs, xp.nan)
    first = max(num_residuals, 1)
    constraints = outputs[:, first:] if outputs.shape[1] > first else None
    return Reading(xp.where(finite, values, xp.nan), outputs, constraints)


def tally(
    ledger: Ledger, reading: Reading, num_feasible: Any, num_made: Any = None
) -> tuple[Ledger, jax.Array]:
    """Count a batch. Also return the index of a new best point, or -1.

    Args:
        ledger: The accounts so far.
        reading: NaN where an evaluation failed or was not made.
        num_feasible: How many leading points may become the result.
        num_made: How many evaluations were made, if not all.
    """
    values = reading.values
    num_made = len(values) if num_made is None else num_made
    finite, positions = ~xp.isnan(values), xp.arange(len(values), dtype=xp.int32)
    num_finite = xp.sum(finite, dtype=xp.int32)
    candidates = xp.where(finite & (positions < num_feasible), values, xp.inf)
    first = (ledger.num_evals == 0) & finite[0]
    start_value = xp.where(first, values[0], ledger.start_value)
    if reading.constraints is None:
        ledger, winner = _with_lowest(ledger, candidates)
    else:
        ledger, winner = _with_best(ledger, candidates, reading.constraints, first)
    return ledger._replace(
        num_evals=ledger.num_evals + num_made,
        num_failed=ledger.num_failed + num_made - num_finite,
        failed_in_a_row=xp.where(num_finite > 0, 0, ledger.failed_in_a_row + num_made),
        start_value=start_value,
        varied=ledger.varied | xp.any(finite & (values != start_value)),
    ), winner


def _with_lowest(ledger: Ledger, values: jax.Array) -> tuple[Ledger, jax.Array]:
    lowest, positions = xp.min(values), xp.arange(len(values), dtype=xp.int32)
    winner = xp.min(xp.where(values == lowest, positions, len(values)))
    winner = xp.where(lowest < ledger.best_value, winner, -1)
    return ledger._replace(best_value=xp.minimum(ledger.best_value, lowest)), winner


def _with_best(
    ledger: Ledger, values: jax.Array, constraints: jax.Array, is_first: jax.Array
) -> tuple[Ledger, jax.Array]:
    at_start = xp.where(is_first, constraints[0], ledger.start_constraints)
    values = xp.concatenate([ledger.best_value[None], values])
    constraints = xp.vstack([ledger.best_constraints, constraints])
    index = ledger.standard.best(values, constraints)
    return ledger._replace(
        best_value=values[index],
        best_constraints=constraints[index],
        start_constraints=at_start,
    ), index - 1


def log_step(ledger: Ledger, before: Progress, after: Progress) -> Ledger:
    # Row 0 takes the writes within a step; `conclude` puts the start there.
    row = xp.where(after.step > before.step, row_of(after.step), 0)
    entry = after.step, ledger.num_evals, after.value, ledger.best_value
    return ledger._replace(rows=ledger.rows.write(row, *entry))


def verdict(
    progress: Progress,
    ledger: Ledger,
    budget: Budget,
    batch_sizes: Sequence[int],
    reserve: Any = 0,
    least_patience: Any = 0,
) -> jax.Array:
    """RUNNING if the method's next request may be evaluated, else why not."""
    next_size = xp.int32(batch_sizes[0])
    for phase, size in enumerate(batch_sizes[1:], start=1):
        next_size = xp.where(progress.phase == phase, size, next_size)
    # A trusted iterate needs one more evaluation at the end.
    spare = budget.max_evals - ledger.num_evals - progress.trust_iterate
    spare = spare - xp.minimum(reserve, budget.max_evals // 5)
    patience = xp.where(
        ledger.num_failed < ledger.num_evals,
        max(_PATIENCE, 2 * max(batch_sizes) + 1),
        _PATIENCE_AT_START,
    )
    reached = xp.where(progress.trust_iterate, progress.value, ledger.best_value)
    if ledger.standard is not None:
        feasible = ledger.standard.violation(ledger.best_constraints) == 0
        reached = xp.where(feasible, reached, xp.inf)
    rules = [  # later ones win
        (next_size > spare, Status.MAX_EVALS),
        (progress.step >= budget.max_steps, Status.MAX_STEPS),
        (progress.status != RUNNING, progress.status),
        (
            ledger.failed_in_a_row >= xp.maximum(patience, least_patience),
            Status.NON_FINITE,
        ),
        (xp.isfinite(reached) & (reached <= budget.target), Status.TARGET),
    ]
    status = xp.int32(RUNNING)
    for condition, reason in rules:
        status = xp.where(condition, xp.int32(reason), status)
    return status


def needs_closing(
    status: Any, num_evals: Any, max_evals: Any, trust_iterate: Any, steps_blindly: Any
) -> Any:
    """Should one more evaluation go to the last iterate? Takes NumPy or JAX values."""
    failed = _is_one_of(status, Status.DIVERGED, Status.NON_FINITE)
    ran_out = _is_one_of(status, Status.CONVERGED, Status.MAX_EVALS, Status.MAX_STEPS)
    useful = (trust_iterate & ~failed) | (steps_blindly & ran_out) | (num_evals == 0)
    return useful & (num_evals < max_evals)


class Conclusion(NamedTuple):
    status: Any
    value: Any
    use_last_iterate: Any
    num_evals: Any
    num_failed: Any
    num_steps: Any
    history: History
    violation: Any
    ledger: Ledger

    def as_result(self, x: Tree, aux: Any, last_x: Tree) -> Result:
        counts = self.num_evals, self.num_failed, self.num_steps
        fields = x, self.value, aux, last_x, *counts, self.history, self.status
        return Result(*fields, violation=self.violation)


def conclude(
    progress: Progress, ledger: Ledger, status: Any, closed: Any, closing: Reading
) -> Conclusion:
    """Sum up a solve, with a reading at the last iterate: NaN unless `closed`."""
    last = closing.values[0]
    measured, trusted = xp.isfinite(last), progress.trust_iterate
    ledger, winner = tally(ledger, closing, 1, xp.asarray(closed, xp.int32))
    if ledger.standard is not None:
        trusted = trusted & (ledger.standard.violation(closing.constraints[0]) == 0)
    use_last = measured & (trusted | (winner == 0))

    out_of_budget = _is_one_of(status, Status.MAX_EVALS, Status.MAX_STEPS)
    constant = ~ledger.varied & (ledger.num_evals >= _FEWEST_TO_CALL_FLAT)
    status = xp.where(out_of_budget & constant, int(Status.FLAT), status)
    violation = xp.zeros_like(last)
    if ledger.standard is not None:
        found = xp.where(use_last, closing.constraints[0], ledger.best_constraints)
        violation = xp.max(ledger.standard.limits.misses(found))
        infeasible = ledger.standard.violation(found) > 0
        status = xp.where(
            (status != RUNNING) & infeasible, int(Status.INFEASIBLE), status
        )
    nothing_finite = (status != RUNNING) & xp.isinf(ledger.best_value)
    status = xp.where(nothing_finite, int(Status.NON_FINITE), status)

    start, step = ledger.start_value, progress.step
    rows = ledger.rows.write(0, 0, 1, start, start)
    last_value = xp.where(measured, last, progress.value)
    last_value = xp.where(step == 0, start, last_value)
    rows = rows.write(
        row_of(step), step, ledger.num_evals, last_value, ledger.best_value
    )
    return Conclusion(
        status=status,
        value=xp.where(use_last, last, ledger.best_value),
        use_last_iterate=use_last,
        num_evals=ledger.num_evals,
        num_failed=ledger.num_failed,
        num_steps=step,
        history=rows.padded(step),
        violation=violation,
        ledger=ledger,
    )


def _is_one_of(status: Any, *reasons: Status) -> Any:
    found = np.False_
    for reason in reasons:
        found = found | (status == int(reason))
    return found
