"""Asking the user's functions whether they are those that a restored run has seen."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zoquasar._programs import on_device
from zoquasar._pytree import Tree
from zoquasar._status import Status
from zoquasar.drivers.engine._rows import CLOSING
from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.report._result import Result

_ROUNDINGS = 16


def gives_same_values(run: Run, evaluate: Callable[..., None]) -> bool | None:
    """At the best point and at the start. None under noise, or with no finite value.

    This takes two evaluations, which are not counted.
    """
    prepared, stored = run.prepared, run.result()
    best, first = float(stored.value), float(stored.history.value[0])
    if prepared.task.keyed or not np.isfinite(best):
        return None

    def alone(x: Tree) -> Result:
        task = prepared.task._replace(start=jax.tree.map(np.asarray, x))
        trial = Run(prepared._replace(task=task))
        trial.halt(Status.CALLBACK)  # which leaves it one evaluation, at its start
        evaluate(trial, [CLOSING], lambda: True)
        return trial.result()

    def close(value: Any, other: float) -> bool:
        # Another compiled program rounds otherwise, which cancellation magnifies.
        size = abs(other) + (
            0 if prepared.on_host else np.nan_to_num(abs(first), posinf=0)
        )
        return (
            abs(float(value) - other)
            <= _ROUNDINGS * np.finfo(prepared.dtype).eps * size
        )

    if not close(again := float(alone(stored.x).value), best):
        repeats = again == float(alone(stored.x).value) and np.isfinite(again)
        return False if repeats else None
    if not np.isfinite(first):
        return True
    return bool(close(alone(prepared.task.start).history.value[0], first))


def changed_constraint(run: Run) -> str:
    """The name of one whose values at the best point or the start are not those stored.

    The objective is not called, so one that reads the aux is tried at the first alone.
    """
    prepared, ledger = run.prepared, jax.device_get(run.ledger)
    if prepared.constraints is None or not run.outlook.has_best:
        return ""
    from zoquasar.drivers.task._constraints import host_values

    stored = np.stack([ledger.best_constraints, ledger.start_constraints])
    # A compiled program rounds otherwise than the call that is made here.
    rounding = np.finfo(prepared.dtype).eps ** 0.5 * np.nanmax(np.abs(stored), axis=0)
    table = np.vstack([stored, ledger.standard.tolerances + rounding])
    parts = np.split(table, np.cumsum(run.constraint_sizes)[:-1], axis=1)

    def differs(one: Any, x: Tree, aux: Any, then: Any, allowed: Any) -> bool:
        def values() -> np.ndarray:
            copy = run.copy(x) if prepared.on_host else jax.tree.map(on_device, x)
            return host_values(one, copy, aux)

        now = values()
        if now.shape == then.shape and np.all(np.abs(now - then) <= allowed):
            return False
        return np.array_equal(now, values(), equal_nan=True)  # or else it is noise

    for one, part in zip(prepared.constraints.each, parts, strict=True):
        at_best, at_start, allowed = part
        tries_start = one.aux_position is None and np.isfinite(at_start).all()
        if differs(one, *run.best, at_best, allowed) or (
            tries_start and differs(one, prepared.task.start, None, at_start, allowed)
        ):
            return one.name
    return ""
