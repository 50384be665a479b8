"""Residuals at given points, evaluated as a solve would, but with no method."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from zoquasar._pytree import Tree
from zoquasar.drivers.evaluators._choice import Evaluation, evaluator
from zoquasar.drivers.report._failures import Failures
from zoquasar.drivers.task._objective import Objective
from zoquasar.drivers.task._prepare import Prepared, prepare
from zoquasar.methods import GaussNewton
from zoquasar.oracle import objective_key, wants_key

_UNUSED = [
    "bounds",
    "projection",
    "scale",
    "mask",
    "tol",
    "max_evals",
    "max_steps",
    "target",
]


class Sampler:
    """To an evaluator, this stands in for a `Run`."""

    step = 0

    def __init__(self, prepared: Prepared, evaluate: Callable[..., None]) -> None:
        self.prepared, self._evaluate = prepared, evaluate
        self.num_evals, self.num_failed, self.failures = 0, 0, Failures()
        self._points: list[Tree] = []
        self._found: dict[int, np.ndarray] = {}
        # `(x, output, aux) -> vector`, called as each evaluation comes in.
        self.read: Callable[..., np.ndarray] = lambda x, output, aux: output

    def at(
        self, points: list[Tree], carry_on: Callable[[], bool] = lambda: True
    ) -> list[np.ndarray]:
        """A vector for each point; one NaN if the call failed, or was not made."""
        self._points, self._found = points, {}
        indices = list(range(len(points)))
        # One compiled program serves any number of single points.
        for batch in [indices] if self.prepared.on_host else [[i] for i in indices]:
            if carry_on():
                self._evaluate(self, batch, carry_on)
        return [self._found.get(index, np.full(1, np.nan)) for index in indices]

    def key(self) -> Any:
        task = self.prepared.task
        return objective_key(task.key, self.step) if task.keyed else None

    def point(self, index: int) -> Tree:
        return self._points[index]

    def record(self, index: int, evaluation: Any) -> None:
        output = np.asarray(evaluation[0], float)
        self._found[index] = self.read(self.point(index), output, evaluation[1])
        self.num_evals += 1
        self.num_failed += not np.isfinite(self._found[index]).all()

    def record_failure(self, index: int, kind: str, description: str) -> None:
        self.failures.add(kind, self.num_evals, description)
        self.record(index, ([np.nan], None))


@contextlib.contextmanager
def sampler(
    objective: Objective, x: Tree, how: Evaluation, key: Any = 0
) -> Iterator[Sampler]:
    """For points like x. Any worker processes last as long as the context."""
    keyed = wants_key(objective.function, 1 + len(objective.args))
    keywords: Any = dict.fromkeys(_UNUSED) | {"key": key, "keyed": keyed}
    prepared = prepare(objective, x, GaussNewton(), on_host=not how.jit, **keywords)
    with evaluator(prepared, how) as evaluate:
        yield Sampler(prepared, evaluate)
