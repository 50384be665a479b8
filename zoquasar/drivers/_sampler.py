"""Residuals at given points, evaluated as a solve would, but with no method."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from zoquasar._pytree import Tree
from zoquasar.drivers.evaluators._batch import Evaluation, Evaluator, batch_of
from zoquasar.drivers.evaluators._choice import EvaluationOptions, evaluator
from zoquasar.drivers.report._result import Failures, with_more
from zoquasar.drivers.task._objective import Objective
from zoquasar.drivers.task._prepare import PreparedCall, prepare
from zoquasar.methods import GaussNewton
from zoquasar.oracle import wants_key

_UNUSED = ("bounds", "projection", "scale", "mask", "tol")
_BUDGET = ("max_evals", "max_steps", "target")


@dataclasses.dataclass
class Sampler:
    prepared: PreparedCall
    evaluate: Evaluator
    num_evals: int = 0
    num_failed: int = 0
    failures: Failures = ()
    # `(x, output, aux) -> vector`, called as each evaluation comes in.
    read: Callable[..., np.ndarray] = lambda x, output, aux: output

    def at(
        self, points: list[Tree], carry_on: Callable[[], bool] = lambda: True
    ) -> list[np.ndarray]:
        """A vector for each point; one NaN if the call failed, or was not made."""
        vectors = [np.full(1, np.nan)] * len(points)

        def receive(index: int, found: Evaluation) -> None:
            output = np.array(found.output, float, ndmin=1)
            vectors[index] = self.read(points[index], output, found.aux)
            self.num_evals += 1
            self.num_failed += not np.isfinite(vectors[index]).all()
            self.failures = with_more(self.failures, [found.failure])

        batch = batch_of(points, receive, 0, carry_on)
        # One compiled program serves any number of single points.
        singly = [batch._replace(indices=[index]) for index in batch.indices]
        for part in [batch] if self.prepared.on_host else singly:
            if carry_on():
                self.evaluate(part)
        return vectors


@contextlib.contextmanager
def sampler(
    objective: Objective, x: Tree, how: EvaluationOptions, key: Any = 0
) -> Iterator[Sampler]:
    """For points like x. Any worker processes last as long as the context."""
    keyed = wants_key(objective.function, 1 + len(objective.args))
    keywords: Any = dict.fromkeys(_UNUSED + _BUDGET) | {"key": key, "keyed": keyed}
    prepared = prepare(objective, x, GaussNewton(), on_host=not how.jit, **keywords)
    with evaluator(prepared, how) as evaluate:
        yield Sampler(prepared, evaluate)
