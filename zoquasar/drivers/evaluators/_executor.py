"""A user's `concurrent.futures.Executor` as a pool."""

import concurrent.futures as futures
import functools
import pickle
from collections.abc import Iterable
from typing import Any

from zoquasar._pytree import Tree
from zoquasar.drivers.evaluators._remote import Catch, Outcome, Settings, attempt
from zoquasar.drivers.evaluators._sending import ByValue
from zoquasar.drivers.task._objective import Objective


class OnExecutor:
    blames_bystanders = False

    def __init__(
        self,
        executor: futures.Executor,
        objective: Objective,
        settings: Settings,
        catch: Catch,
        timeout: float | None,
    ) -> None:
        self._executor, self._objective = executor, objective
        self._guards, self._attempt = (settings, catch, timeout), ByValue(attempt)

    def submit(self, point: Tree, keywords: dict[str, Any]) -> futures.Future:
        function, args = self._objective.function, self._objective.args
        if keywords:  # `submit` may have a keyword `key` of its own
            function = functools.partial(function, **keywords)
        call: Any = function, point, *args
        if isinstance(self._executor, futures.ProcessPoolExecutor):
            call = [_pickled(call, self._guards)]
        return self._executor.submit(self._attempt, *self._guards, *call)

    def outcome(self, future: futures.Future) -> Outcome:
        if (error := future.exception()) is None:
            return future.result()
        advice = "To survive a process that dies, pass `workers` and no `executor`."
        said = advice in getattr(error, "__notes__", ())
        if isinstance(error, futures.BrokenExecutor) and not said:
            error.add_note(advice)
        return "error", error

    def stop(self, calls: Iterable[futures.Future]) -> None:
        for future in calls:
            future.cancel()  # which a call under way refuses

    def close(self) -> None:
        """The executor is the user's to shut down."""


def _pickled(call: Any, guards: Any) -> bytes:
    """Here, so that a refusal is clear, and JAX's settings hold when it is loaded."""
    try:
        pickle.dumps(guards)
        return pickle.dumps(call)
    except Exception as error:
        raise TypeError(
            "The objective or its `args` cannot be pickled for the `executor` "
            f"({error}). Define the objective at the top level of a module, use a "
            "ThreadPoolExecutor, or pass `workers` instead."
        ) from error
