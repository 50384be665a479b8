"""From the keywords that say how to evaluate to an evaluator."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from zoquasar import _checks
from zoquasar._programs import jax_settings
from zoquasar.drivers.evaluators import _python, _traced
from zoquasar.drivers.evaluators._batch import Evaluator
from zoquasar.drivers.evaluators._remote import portable
from zoquasar.drivers.task._objective import Objective
from zoquasar.drivers.task._prepare import PreparedCall

if TYPE_CHECKING:
    from zoquasar.drivers.evaluators._spread import Pool

_LONGEST_TIMEOUT = 2e6  # seconds; poll() takes no more


@dataclasses.dataclass
class EvaluationOptions:
    """Those keywords, checked."""

    jit: bool
    vectorized: bool
    executor: Any
    workers: Any
    timeout: Any
    catch: Any

    def __post_init__(self) -> None:
        self.workers = _read_workers(self.workers)
        self.timeout = _read_timeout(self.timeout)
        self.catch = _read_catch(self.catch)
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
        ways = {
            "vectorized": self.vectorized,
            "executor": executor is not None,
            "workers": self.workers,
        }
        guards = {"timeout": self.timeout, "catch": self.catch}
        chosen = [name for name in ways if ways[name]]
        if self.jit and (used := chosen + [name for name in guards if guards[name]]):
            raise ValueError(
                f"`{used[0]}` belongs to the host loop. Pass `jit=False` too."
            )
        if len(chosen) > 1:
            raise ValueError(
                f"`{chosen[0]}` and `{chosen[1]}` are two ways to evaluate a batch. "
                "Choose one."
            )
        if self.timeout and executor is None and not self.workers:
            raise ValueError(
                "`timeout` cannot stop a call in this thread. Pass `workers=1` or "
                "more, which kills a slow call, or an `executor`, which abandons it"
                + (", in place of `vectorized`." if self.vectorized else ".")
            )


def _read_workers(workers: Any) -> int | None:
    if workers is None:
        return None
    count = _checks.count("workers", workers, minimum=-(2**63))
    if count < 1 and count != -1:
        raise ValueError(
            f"`workers` must be at least 1, or -1 for every core, but got {workers}."
        )
    return count


def _read_timeout(timeout: Any) -> float | None:
    if timeout is None or _checks.number("timeout", timeout) > _LONGEST_TIMEOUT:
        return None
    _checks.positive("timeout", timeout)
    return float(timeout)


def _read_catch(catch: Any) -> tuple[type[BaseException], ...]:
    several = isinstance(catch, tuple | list | set | frozenset)
    kinds = () if catch is None else tuple(catch) if several else (catch,)
    for kind in kinds:
        if not (isinstance(kind, type) and issubclass(kind, BaseException)):
            raise TypeError(
                "`catch` must hold exception types, as in `catch=(RuntimeError,)`, but "
                f"has {kind!r:.80}."
            )
        if issubclass(KeyboardInterrupt, kind):
            raise ValueError(
                f"`catch` has {kind.__name__}, which would swallow Ctrl-C. Name "
                "`Exception`, or something narrower."
            )
    return kinds


@contextlib.contextmanager
def evaluator(prepared: PreparedCall, how: EvaluationOptions) -> Iterator[Evaluator]:
    if prepared.traced is not None:
        with contextlib.closing(_traced.OnCores(prepared)) as on_cores:
            yield on_cores
    elif how.workers or how.executor is not None:
        from zoquasar.drivers.evaluators._spread import Spread

        with contextlib.closing(_pool(prepared.objective, how)) as pool:
            yield Spread(pool, prepared, how.catch)
    else:
        in_this_thread = _python.together if how.vectorized else _python.in_turn
        yield functools.partial(in_this_thread, prepared, how.catch)


def _pool(objective: Objective, how: EvaluationOptions) -> "Pool":
    """Each is imported only when it is used."""
    task = objective, portable(jax_settings()), how.catch, how.timeout
    if how.workers:
        from zoquasar.drivers.evaluators._workers import Workers

        return Workers(how.workers, *task)
    # Dask's executor has no public way to its client. Without one it is like any other.
    is_dask = any(
        kind.__module__.startswith("distributed.") for kind in type(how.executor).mro()
    )
    if is_dask and hasattr(how.executor, "_client"):
        from zoquasar.drivers.evaluators._dask import OnDask

        return OnDask(how.executor, *task)
    from zoquasar.drivers.evaluators._executor import OnExecutor

    return OnExecutor(how.executor, *task)
