"""Asking the objective whether it is still the one that a restored run has seen."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zoquasar._pytree import Tree
from zoquasar._status import Status
from zoquasar.drivers.engine._run import CLOSING, Run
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
