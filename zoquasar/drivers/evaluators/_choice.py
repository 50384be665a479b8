"""From the keywords that say how to evaluate to an evaluator."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.evaluators import _executor, _python, _traced
from zoquasar.drivers.task._prepare import Prepared

# Records the evaluations of some indices in the run. It calls the third argument often,
# and stops early if that returns False.
Evaluator = Callable[[Run, list[int], Callable[[], bool]], None]


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """Those keywords, checked."""

    jit: bool
    vectorized: bool
    executor: Any

    def __post_init__(self) -> None:
        executor = self.executor
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                "`executor` must be a concurrent.futures.Executor, but got "
                f"{executor!r}."
            )
        if hasattr(executor, "get_executor"):
            raise TypeError(
                "`executor` is a Dask client. Pass `client.get_executor()`."
            )
        if self.jit and (self.vectorized or executor is not None):
            name = "vectorized" if self.vectorized else "executor"
            raise ValueError(
                f"`{name}` belongs to the host loop. Pass `jit=False` too."
            )
        if self.vectorized and executor is not None:
            raise ValueError(
                "`vectorized` makes one call for each batch, which leaves an "
                "`executor` nothing to spread. Choose one."
            )


@contextlib.contextmanager
def evaluator(prepared: Prepared, how: Evaluation) -> Iterator[Evaluator]:
    if prepared.traced is not None:
        with contextlib.closing(_traced.OnCores(prepared.traced)) as on_cores:
            yield on_cores
    elif how.executor is not None:
        _executor.check_sendable(how.executor, prepared.objective)
        yield functools.partial(_executor.evaluate_on, how.executor)
    else:
        yield _python.together if how.vectorized else _python.in_turn
