"""Evaluating a batch on a `concurrent.futures.Executor`."""

import concurrent.futures as futures
import functools
import pickle
from collections.abc import Callable

from zoquasar.drivers.engine._run import CLOSING, Run
from zoquasar.drivers.engine._supervisor import SAVE_INTERVAL
from zoquasar.drivers.task._objective import Objective, keywords, read_on_host

_PICKLING_ERRORS = (pickle.PicklingError, AttributeError, TypeError)


def check_sendable(executor: futures.Executor, objective: Objective) -> None:
    # A process pool would report this through a future, like an error of the objective.
    if isinstance(executor, futures.ProcessPoolExecutor):
        try:
            pickle.dumps((objective.function, objective.args))
        except Exception as error:
            raise _unsendable(error) from error


def evaluate_on(
    executor: futures.Executor,
    run: Run,
    indices: list[int],
    carry_on: Callable[[], bool],
) -> None:
    """Record each evaluation as it finishes, whatever happens to the others."""
    objective = run.prepared.objective
    extra = keywords(run.key())  # Dask's submit has a keyword `key` of its own
    function = (
        functools.partial(objective.function, **extra) if extra else objective.function
    )
    pending: dict[futures.Future, int] = {}
    errors: dict[int, BaseException] = {}

    def collect() -> None:
        for future in [future for future in pending if future.done()]:
            index = pending[future]
            if not future.cancelled():
                try:
                    if (error := future.exception()) is not None:
                        errors[index] = error  # raised below, once the rest is safe
                    else:
                        run.record(index, read_on_host(objective.form, future.result()))
                except (TypeError, ValueError) as unreadable:
                    errors[index] = unreadable
            elif not stopping:
                errors[index] = futures.CancelledError("The executor cancelled a call.")
            del pending[future]

    stopping = False
    try:
        for index in indices:
            try:
                pending[
                    executor.submit(function, run.point(index), *objective.args)
                ] = index
            except _PICKLING_ERRORS as error:
                if not any(word in str(error) for word in ("pickle", "serialize")):
                    raise
                raise _unsendable(error) from error
        while pending:
            # The timeout lets finished work be saved while slow calls are still out.
            futures.wait(pending, SAVE_INTERVAL / 2, futures.FIRST_COMPLETED)
            collect()
            # The closing evaluation is made even when the time is up.
            if (not carry_on() and indices != [CLOSING]) or errors:
                stopping = True
                for future in pending:
                    future.cancel()  # calls under way go on, and are waited for
    finally:
        stopping = True
        for future in pending:
            future.cancel()
        collect()
    if errors:
        raise errors[min(errors)]


def _unsendable(error: Exception) -> TypeError:
    return TypeError(
        f"The objective or its `args` cannot be pickled for the `executor` ({error}). "
        "Define the objective at the top level of a module, or use a "
        "ThreadPoolExecutor."
    )
