"""A user's `concurrent.futures.Executor` as a pool."""

import concurrent.futures as futures
import functools
import pickle
from collections.abc import Iterable
from typing import Any

from zoquasar._pytree import Tree
from zoquasar.drivers.evaluators._remote import Catch, Outcome, attempt
from zoquasar.drivers.evaluators._sending import ByValue
from zoquasar.drivers.task._objective import Objective

_PICKLING_ERRORS = (pickle.PicklingError, AttributeError, TypeError)


class OnExecutor:
    blames_bystanders = False

    def __init__(
        self,
        executor: futures.Executor,
        objective: Objective,
        catch: Catch,
        timeout: float | None,
    ) -> None:
        self._executor, self._objective = executor, objective
        self._guards = (catch, timeout) if catch or timeout else ()
        self._attempt = ByValue(attempt)
        # A process pool would report this through a future, like the objective's error.
        if isinstance(executor, futures.ProcessPoolExecutor):
            try:
                pickle.dumps((objective.function, objective.args, catch))
            except Exception as error:
                raise _unsendable(error) from error

    def submit(self, point: Tree, keywords: dict[str, Any]) -> futures.Future:
        function, args = self._objective.function, self._objective.args
        if keywords:  # `submit` may have a keyword `key` of its own
            function = functools.partial(function, **keywords)
        call = (self._attempt, function, *self._guards) if self._guards else (function,)
        try:
            return self._executor.submit(*call, point, *args)
        except _PICKLING_ERRORS as error:
            if not any(word in str(error) for word in ("pickle", "serialize")):
                raise
            raise _unsendable(error) from error

    def outcome(self, future: futures.Future) -> Outcome:
        if (error := future.exception()) is None:
            return future.result() if self._guards else ("returned", future.result())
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


def _unsendable(error: Exception) -> TypeError:
    return TypeError(
        f"The objective or its `args` cannot be pickled for the `executor` ({error}). "
        "Define the objective at the top level of a module, use a ThreadPoolExecutor, "
        "or pass `workers` instead."
    )
