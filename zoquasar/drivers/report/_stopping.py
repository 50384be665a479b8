"""The accounts of a solve, and the rules that end it. Every driver uses these."""

import functools
import itertools
import operator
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
# Made once, since NumPy is slow to make a scalar.
_NONE, _FIRST = np.int32(-1), np.int32(0)
_CODES = {status: np.int32(status) for status in Status}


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


def _choose(condition: Any, a: Any, b: Any) -> Any:
    """`where` in the type of `a`, in less time and fewer equations."""
    if xp.is_numpy:
        if type(condition) is np.ndarray:
            return np.where(condition, a, b)
        return a if condition else b if type(b) is type(a) else a.dtype.type(b)
    if not isinstance(b, jax.Array):
        b = xp.full_like(a, b) if a.ndim else a.dtype.type(b)
    return jax.lax.select(condition, a, b)


class Reading(NamedTuple):
    """A batch of outputs, sorted into those that succeeded and those that failed."""

    finite: jax.Array
    values: jax.Array  # inf where an evaluation failed
    outputs: jax.Array  # for the method: NaN where one failed, but for its constraints
    constraints: Any = None


def read_outputs(outputs: Any, num_residuals: int) -> Reading:
    first, values = max(num_residuals, 1), outputs
    if outputs.ndim == 2:
        own = outputs[:, :first]
        values = xp.sum(own * own, axis=1) if num_residuals else own[:, 0]
    has_constraints = outputs.ndim == 2 and outputs.shape[1] > first
    if xp.is_numpy and not has_constraints and all(finite := np.isfinite(values)):
        return Reading(finite, values, outputs)  # as nearly always, and far quicker
    finite = xp.isfinite(outputs)
    if outputs.ndim == 1:
        values = _choose(finite, outputs, np.inf)
        return Reading(finite, values, _choose(finite, outputs, np.nan))
    finite = xp.all(finite, axis=1)
    # Squares that overflow rank last, but the method can still use the residuals.
    values = xp.minimum(values, np.finfo(values.dtype).max)
    known = finite[:, None]
    if has_constraints:  # which show the way back from where the objective fails
        is_constraint = np.arange(outputs.shape[1]) >= first
        known = (
            known | is_constraint & xp.all(xp.isfinite(outputs[:, first:]), 1)[:, None]
        )
    outputs = xp.where(known, outputs, np.nan)
    constraints = outputs[:, first:] if has_constraints else None
    return Reading(finite, _choose(finite, values, np.inf), outputs, constraints)


def tally(
    ledger: Ledger, reading: Reading, num_feasible: int, num_made: Any = None
) -> tuple[Ledger, Any]:
    """Count a batch. Also return the index of a new best point, or -1.

    Args:
        ledger: The accounts so far.
        reading: Evaluations that were not made stand in it as failed ones.
        num_feasible: How many leading points may become the result.
        num_made: How many evaluations were made, if not all.
    """
    worked: Any
    num_finite: Any
    finite, values, _, constraints = reading
    first, is_first = values[0], ledger.num_evals == 0
    num_made = len(values) if num_made is None else num_made
    start_value = _choose(is_first, first, ledger.start_value)
    if xp.is_numpy and ledger.varied:
        num_finite = np.int32(np.count_nonzero(finite))
        worked, varied = num_finite > 0, ledger.varied
    elif len(values) == 1:  # scalars are far cheaper, to run and to compile
        worked = finite[0]
        num_finite, varied = worked.astype(np.int32), worked & (first != start_value)
    else:
        num_finite = xp.sum(finite, dtype=np.int32)
        worked, varied = num_finite > 0, xp.any(finite & (values != start_value))

    winner, best_value = _NONE, ledger.best_value
    best_constraints, start_constraints = ledger[-2:]
    if constraints is not None:
        start_constraints = xp.where(is_first, constraints[0], start_constraints)
        values = xp.concatenate([best_value[None], values[:num_feasible]])
        constraints = xp.vstack([best_constraints, constraints[:num_feasible]])
        index = ledger.standard.best(values, constraints)
        winner = index - 1
        best_value = values[index]
        best_constraints = constraints[index]
    elif num_feasible:
        index, lowest = _FIRST, first
        if num_feasible > 1:
            values = values[:num_feasible]
            index = xp.int32(values.argmin())
            lowest = values[index] if xp.is_numpy else values.min()
        wins = lowest < best_value
        winner = _choose(wins, index, _NONE)
        best_value = _choose(wins, lowest, best_value)
    return Ledger(
        num_evals=ledger.num_evals + num_made,
        num_failed=ledger.num_failed + (num_made - num_finite),
        failed_in_a_row=_choose(~worked, ledger.failed_in_a_row + num_made, 0),
        start_value=start_value,
        best_value=best_value,
        varied=ledger.varied | varied,
        rows=ledger.rows,
        standard=ledger.standard,
        best_constraints=best_constraints,
        start_constraints=start_constraints,
    ), winner


def log_step(ledger: Ledger, step_before: Any, progress: Progress) -> Ledger:
    step = progress.step
    if xp.is_numpy and step == step_before:
        return ledger
    # Row 0 takes the writes within a step; `conclude` puts the start there.
    row = _choose(step > step_before, row_of(step), 0)
    entry = step, ledger.num_evals, progress.value, ledger.best_value
    return ledger._replace(rows=ledger.rows.write(row, *entry))


def verdict(
    progress: Progress,
    ledger: Ledger,
    budget: Budget,
    batch_sizes: Sequence[int],
    reserve: Any = None,
    least_patience: Any = None,
) -> jax.Array:
    """RUNNING if the method's next request may be evaluated, else why not."""
    next_size: Any = np.int32(batch_sizes[0])
    for phase, size in enumerate(batch_sizes[1:], start=1):
        next_size = _choose(progress.phase != phase, next_size, size)
    # A trusted iterate needs one more evaluation at the end.
    needed = _choose(progress.trust_iterate, next_size + 1, next_size)
    if reserve is not None:
        needed = needed + xp.minimum(reserve, budget.max_evals // 5)
    patience = np.int32(max(_PATIENCE, 2 * max(batch_sizes) + 1))
    patience = _choose(
        ledger.num_failed < ledger.num_evals, patience, _PATIENCE_AT_START
    )
    if least_patience is not None:
        patience = xp.maximum(patience, least_patience)
    reached = _choose(progress.trust_iterate, progress.value, ledger.best_value)
    on_target = (reached <= budget.target) & (abs(reached) < np.inf)
    if ledger.standard is not None:
        on_target &= ledger.standard.violation(ledger.best_constraints) == 0
    rules = [  # later ones win
        (needed > budget.max_evals - ledger.num_evals, _CODES[Status.MAX_EVALS]),
        (progress.step >= budget.max_steps, _CODES[Status.MAX_STEPS]),
        (progress.status != RUNNING, progress.status),
        (ledger.failed_in_a_row >= patience, _CODES[Status.NON_FINITE]),
        (on_target, _CODES[Status.TARGET]),
    ]
    status: Any = RUNNING
    for condition, reason in rules:
        status = _choose(condition, reason, status)
    return status


def needs_closing(
    status: Any, num_evals: Any, max_evals: Any, trust_iterate: Any, steps_blindly: Any
) -> Any:
    """Should one more evaluation go to the last iterate? Takes NumPy or JAX values."""
    status = np.int32(status) if isinstance(status, int) else status
    failed = _is_one_of(status, Status.DIVERGED, Status.NON_FINITE)
    ran_out = _is_one_of(status, Status.CONVERGED, Status.MAX_EVALS, Status.MAX_STEPS)
    useful = (trust_iterate & ~failed) | (ran_out & steps_blindly) | (num_evals == 0)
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

    def as_result(self, x: Tree, aux: Any, last_x: Tree, layout: Any) -> Result:
        counts = self.num_evals, self.num_failed, self.num_steps
        fields = x, self.value, aux, last_x, *counts, self.history, self.status
        multipliers: Sequence[Any] = ()
        if layout is not None:
            every = self.ledger.standard.multipliers
            ends = np.cumsum([0, *layout.sizes])
            multipliers = [every[a:b] for a, b in itertools.pairwise(ends)]
        return Result(*fields, violation=self.violation, multipliers=tuple(multipliers))


def conclude(
    progress: Progress, ledger: Ledger, status: Any, closed: Any, closing: Reading
) -> Conclusion:
    """Sum up a solve, with a reading at the last iterate: NaN unless `closed`."""
    last = closing.values[0]
    measured = closing.finite[0]
    trusted = progress.trust_iterate
    ledger, winner = tally(ledger, closing, 1, closed.astype(np.int32))
    if ledger.standard is not None:
        trusted = trusted & (ledger.standard.violation(closing.constraints[0]) == 0)
    use_last = measured & (trusted | (winner == 0))

    out_of_budget = _is_one_of(status, Status.MAX_EVALS, Status.MAX_STEPS)
    constant = ~ledger.varied & (ledger.num_evals >= _FEWEST_TO_CALL_FLAT)
    status = _choose(out_of_budget & constant, _CODES[Status.FLAT], status)
    has_ended, violation = status != RUNNING, np.zeros((), last.dtype)
    if ledger.standard is not None:
        found = xp.where(use_last, closing.constraints[0], ledger.best_constraints)
        violation = xp.max(ledger.standard.limits.misses(found))
        infeasible = (ledger.standard.violation(found) > 0) & (ledger.num_evals > 0)
        status = _choose(has_ended & infeasible, _CODES[Status.INFEASIBLE], status)
    all_failed = (ledger.best_value == np.inf) & (ledger.num_evals > 0)
    status = _choose(has_ended & all_failed, _CODES[Status.NON_FINITE], status)

    start, step = ledger.start_value, progress.step
    rows = ledger.rows.write(0, 0, 1, start, start)
    last_value = _choose(step == 0, start, _choose(measured, last, progress.value))
    last_row = row_of(step)
    rows = rows.write(last_row, step, ledger.num_evals, last_value, ledger.best_value)
    return Conclusion(
        status=status,
        value=_choose(use_last, last, ledger.best_value),
        use_last_iterate=use_last,
        num_evals=ledger.num_evals,
        num_failed=ledger.num_failed,
        num_steps=step,
        history=rows.up_to(last_row),
        violation=violation,
        ledger=ledger,
    )


def _is_one_of(status: Any, *reasons: Status) -> Any:
    return functools.reduce(operator.or_, [status == int(r) for r in reasons])
