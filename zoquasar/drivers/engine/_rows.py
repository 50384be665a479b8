"""From evaluations as they come back to the array that a method is told."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from zoquasar._packed import Packed
from zoquasar.drivers.engine._plan import Plan
from zoquasar.drivers.engine._step import Carry, Job
from zoquasar.drivers.engine._steppers import on_host
from zoquasar.drivers.task._prepare import Prepared

# A value or a vector of residuals, and the aux: a list of its leaves if it was traced.
# On the host, a list of each constraint's values follows; traced, they end the vector.
Evaluation = tuple[Any, ...]

CLOSING = -1  # the index of the last iterate, when it is evaluated after the end


def _row(evaluation: Evaluation) -> Any:
    output, _, *constraints = evaluation
    return (
        np.concatenate([np.ravel(output), *constraints[0]]) if constraints else output
    )


def _is_finite(evaluation: Evaluation) -> bool:
    return bool(np.isfinite(_row(evaluation)).all())


def _sizes_in(plan: Plan, evaluation: Evaluation) -> tuple[int, tuple[int, ...]]:
    """How many residuals, and values of each constraint, came back on the host."""
    output, _, *constraints = evaluation
    sizes = tuple(map(len, constraints[0])) if constraints else ()
    return len(output) if plan.num_residuals else 0, sizes


def resized(
    prepared: Prepared, plan: Plan, num_residuals: int, sizes: Sequence[int]
) -> Plan:
    """The plan for that many residuals, and values of each constraint."""
    if (num_residuals, tuple(sizes)) == (plan.num_residuals, plan.constraint_sizes):
        return plan
    layout = prepared.constraints.layout(sizes) if prepared.constraints else None
    job = Job.of(prepared)._replace(num_residuals=num_residuals, layout=layout)
    return Plan(job, prepared.traced)


def fitted(
    prepared: Prepared,
    plan: Plan,
    carry: Carry | Packed,
    evaluations: Iterable[Evaluation],
) -> tuple[Plan, Carry | Packed]:
    """On the host, the first finite evaluation shows how long a row is."""
    first = next(filter(_is_finite, evaluations), None)
    fitting = (
        plan if first is None else resized(prepared, plan, *_sizes_in(plan, first))
    )
    if fitting is plan:
        return plan, carry
    # Only blank arrays change their shape.
    return fitting, jax.tree.map(
        lambda new, old: old if new.shape == old.shape else new,
        on_host(fitting.start),
        on_host(carry),
    )


def check_sizes(plan: Plan, evaluation: Evaluation) -> None:
    num_residuals, sizes = _sizes_in(plan, evaluation)
    expected = plan.num_residuals, plan.constraint_sizes
    if (num_residuals, sizes) == expected or not _is_finite(evaluation):
        return
    change = f"The function returned {num_residuals} residuals after {expected[0]}"
    for index, (size, before) in enumerate(zip(sizes, expected[1], strict=True)):
        if size != before:
            change = f"`constraints[{index}]` returned {size} values after {before}"
    raise ValueError(
        f"{change} before. Return the same number each time, or NaN for a failure."
    )


def as_array(plan: Plan, evaluations: Sequence[Evaluation | None]) -> np.ndarray:
    """With NaN for an evaluation that is missing, or that failed in another shape."""
    if not plan.num_residuals and plan.layout is None:
        return np.array([np.nan if one is None else one[0] for one in evaluations])
    width = max(plan.num_residuals, 1) + sum(plan.constraint_sizes)
    rows = [() if one is None else _row(one) for one in evaluations]
    fits = [np.shape(row) == (width,) for row in rows]
    failed = np.full(width, np.nan)
    return np.array(
        [row if fit else failed for row, fit in zip(rows, fits, strict=True)]
    )
