"""Dask's executor as a pool.

Its futures never report `running`, and `cancel` always succeeds: a call under way goes
on, and its result is dropped. So a stopping solve cancels nothing, and tells the
workers to skip what they have not begun.

The parts that run on the workers travel by value, so they need no zoquasar or JAX.
"""

import concurrent.futures as futures
import contextlib
import functools
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import cloudpickle
import distributed
import jax
from dask.base import is_dask_collection

from zoquasar._pytree import Tree
from zoquasar.drivers.evaluators._remote import Catch, Outcome, Settings, attempt, under
from zoquasar.drivers.evaluators._sending import ByValue, dumps
from zoquasar.drivers.task._objective import Objective

cloudpickle.register_pickle_by_value(sys.modules[__name__])

_PATIENCE = 1.0  # seconds; a message to all workers waits for the slowest


class OnDask:
    blames_bystanders = True  # every task that was assigned to a worker when it died

    def __init__(
        self,
        executor: Any,
        objective: Objective,
        settings: Settings,
        catch: Catch,
        timeout: float | None,
    ) -> None:
        self._executor, self._client = executor, executor._client
        self._name, self._submitted = f"zoquasar-{uuid.uuid4().hex}", 0
        # Dask resolves its own futures and collections only among a call's arguments.
        for_dask = any(
            isinstance(leaf, distributed.Future) or is_dask_collection(leaf)
            for leaf in jax.tree.leaves(objective.args)
        )
        self._args = objective.args if for_dask else ()
        load = objective.function, () if for_dask else objective.args, catch, timeout
        # Unlike scattered data, a plugin reaches workers that join or restart later.
        plugin = _Load(dumps(load, "executor"), settings)
        self._client.register_plugin(plugin, name=self._name)

    def submit(self, point: Tree, keywords: dict[str, Any]) -> futures.Future:
        self._submitted += 1
        request = self._name, self._submitted, dumps((point, keywords), "executor")
        return self._executor.submit(_CALL, *request, *self._args, pure=False)

    def outcome(self, future: futures.Future) -> Outcome:
        error = future.exception()
        if isinstance(error, distributed.KilledWorker):
            return "crashed", "every Dask worker that tried it died"
        return future.result() if error is None else ("error", error)

    def stop(self, calls: Iterable[futures.Future]) -> None:
        order = _skip, self._name, self._submitted
        _briefly(lambda: self._client.run(*order, on_error="ignore"))

    def close(self) -> None:
        _briefly(lambda: self._client.unregister_worker_plugin(self._name))


def _briefly(errand: Callable[[], Any]) -> None:
    """Neither a hung worker nor a lost cluster may hold up the end of a solve."""

    def run() -> None:
        with contextlib.suppress(Exception):
            errand()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    thread.join(_PATIENCE)


class _Load(distributed.WorkerPlugin):
    """The objective and its data, on a worker. Each thread unpickles its own copy."""

    def __init__(self, pickled: bytes, settings: Settings) -> None:
        self.pickled, self.settings, self.skip_up_to = pickled, settings, 0
        self.copies: dict[int, Any] = {}


def objective_call(name: str, number: int, request: bytes, *for_dask: Any) -> Outcome:
    load: Any = distributed.get_worker().plugins.get(name)
    if load is None or number <= load.skip_up_to:
        return "skipped", None
    thread = threading.get_ident()
    with under(load.settings):
        if thread not in load.copies:
            load.copies[thread] = pickle.loads(load.pickled)
        point, keywords = pickle.loads(request)
    function, args, catch, timeout = load.copies[thread]
    function = functools.partial(function, **keywords)
    outcome = attempt(load.settings, catch, timeout, function, point, *args, *for_dask)
    if outcome[0] == "timed_out":
        del load.copies[thread]  # the abandoned call is still using it
    return outcome


_CALL = ByValue(objective_call)  # inside a task, Dask would pickle it by name


def _skip(name: str, number: int, dask_worker: Any) -> None:
    dask_worker.plugins[name].skip_up_to = number
