"""Processes that the solve starts and ends, as a pool.

loky starts them: with no fork of this process, which JAX forbids, and without running
`__main__` again. Its executor is not used, since there one death fails every call.
Instead a thread attends each call, and replaces that call's worker alone.
"""

import collections
import concurrent.futures as futures
import contextlib
import os
import pickle
import signal
import threading
import time
from collections.abc import Iterable
from multiprocessing.connection import wait
from typing import Any

import loky
from loky.backend import get_context

from zoquasar._pytree import Tree
from zoquasar.drivers.evaluators._remote import (
    Catch,
    Outcome,
    Settings,
    environment,
    keep,
    timed_out,
)
from zoquasar.drivers.evaluators._sending import ByValue, dumps
from zoquasar.drivers.task._objective import Objective

_THREAD_LIMITS = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS"),
    *("VECLIB_MAXIMUM_THREADS", "NUMEXPR_NUM_THREADS", "NUMBA_NUM_THREADS"),
    "PJRT_NPROC",  # XLA's
)
_TRIES_TO_START = 3
# With a `timeout`, what a worker gets beyond it to start and load the objective: at
# first, and then once more, in case its imports are merely slow.
_SECONDS_TO_LOAD = (5.0, 20.0)
_SECONDS_TO_EXIT, _SECONDS_TO_END = 2.0, 5.0  # by itself, and once it is killed
_KEEP = ByValue(keep)


class Workers:
    blames_bystanders = False

    def __init__(
        self,
        count: int,
        objective: Objective,
        settings: Settings,
        catch: Catch,
        timeout: float | None,
    ) -> None:
        cores = loky.cpu_count()  # which heeds a container's quota
        count = cores if count == -1 else count
        load = objective.function, objective.args, settings, catch
        self._load, self._timeout = dumps(load, "workers"), timeout
        self._environment = _limits(max(cores // count, 1)) | environment(settings)
        self._threads = futures.ThreadPoolExecutor(count, "zoquasar")
        self._lock, self._closed = threading.Lock(), False
        self._all: set[_Worker] = set()
        self._idle: collections.deque[_Worker] = collections.deque()

    def submit(self, point: Tree, keywords: dict[str, Any]) -> futures.Future:
        return self._threads.submit(self._attend, dumps((point, keywords), "workers"))

    def outcome(self, future: futures.Future) -> Outcome:
        error = future.exception()
        return future.result() if error is None else ("error", error)

    def stop(self, calls: Iterable[futures.Future]) -> None:
        for future in calls:
            future.cancel()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            idle = [worker for worker in list(self._idle) if worker.is_loaded]
            for worker in self._all:
                worker.ask_to_exit() if worker in idle else worker.order_end()
        self._threads.shutdown(cancel_futures=True)
        deadline = time.monotonic() + _SECONDS_TO_EXIT
        try:
            for worker in idle:
                worker.await_exit(deadline)
        finally:
            for worker in self._all:
                worker.end()

    def _attend(self, request: bytes) -> Outcome:
        deaths = hangs = 0
        while deaths < _TRIES_TO_START and hangs < len(_SECONDS_TO_LOAD):
            with self._lock:
                if self._closed:
                    return "skipped", None
                worker = self._idle.pop() if self._idle else self._start()
            deaths += not worker.is_loaded
            to_load = self._timeout and self._timeout + _SECONDS_TO_LOAD[hangs]
            started, outcome = worker.call(self._load, request, to_load, self._timeout)
            if outcome is not None and outcome[0] != "timed_out":
                self._idle.append(worker)
                return outcome if started else _unloadable(outcome[1])
            how = self._replace(worker)
            if started:  # or else it died idle, which is not this point's fault
                return outcome or ("crashed", f"its worker {how}")
            if outcome is not None:
                how, hangs = f"outlasted `timeout` by far ({outcome[1]})", hangs + 1
        raise RuntimeError(
            f"Each of the `workers` {how} while loading the objective. Check that "
            "the objective's modules can be imported in a new process."
        )

    def _start(self) -> "_Worker":
        self._all.add(worker := _Worker(self._environment))
        return worker

    def _replace(self, worker: "_Worker") -> str:
        with self._lock:
            self._all.remove(worker)
        how = worker.end()
        with self._lock:
            if not self._closed:
                self._idle.appendleft(self._start())  # last in line while it starts
        return how


class _Worker:
    def __init__(self, variables: dict[str, str]) -> None:
        context = get_context("loky")
        self._calls, far_calls = context.Pipe()
        self._lifeline, far_lifeline = context.Pipe()
        ends = far_calls, far_lifeline, os.getpid()
        self._keeper = context.Process(target=_KEEP, args=ends, env=variables)
        with far_calls, far_lifeline:
            self._keeper.start()
        self.is_loaded = False

    def call(
        self, load: bytes, request: bytes, to_load: float | None, timeout: float | None
    ) -> tuple[bool, Outcome | None]:
        """Whether the call began, and its outcome; None if the worker died."""
        started = False
        try:
            if not self.is_loaded:
                self.is_loaded = True
                self._calls.send_bytes(load)
            self._calls.send_bytes(request)
            reply = self._receive(to_load)
            if started := reply[0] == "started":
                reply = self._receive(timeout)
        except (EOFError, OSError):
            return started, None
        return started, reply

    def _receive(self, timeout: float | None) -> Outcome:
        ready = wait([self._calls, self._lifeline], timeout)
        if timeout is not None and not ready:
            return timed_out(timeout)
        if self._calls not in ready:
            raise EOFError
        return pickle.loads(self._calls.recv_bytes())

    def ask_to_exit(self) -> None:
        with contextlib.suppress(OSError):
            self._calls.send_bytes(b"")

    def await_exit(self, deadline: float) -> None:
        wait([self._lifeline], max(deadline - time.monotonic(), 0))

    def order_end(self) -> None:
        with contextlib.suppress(OSError):
            self._lifeline.send(None)

    def end(self) -> str:
        """Kill it and all that it started, and wait for that. Say how it ended."""
        self.order_end()
        code = None
        with contextlib.suppress(EOFError, OSError):
            if self._lifeline.poll(_SECONDS_TO_END):
                code = self._lifeline.recv()
        if code is None and hasattr(os, "killpg"):  # the keeper itself has failed
            with contextlib.suppress(OSError):
                os.killpg(self._keeper.pid, signal.SIGKILL)
        self._keeper.terminate()
        self._keeper.join()
        self._calls.close()
        self._lifeline.close()
        if code is None:
            return "died"
        if code < 0:
            return f"was ended by signal {-code} ({signal.strsignal(-code)})"
        return f"exited with code {code}"


def _unloadable(error: Exception) -> Outcome:
    error.add_note(
        "A worker could not load the objective. A function from a module is imported "
        "there by name, so that module must be on `sys.path`."
    )
    return "error", error


def _limits(threads: int) -> dict[str, str]:
    """The variables that give each worker its share of the machine."""
    limits = {}
    for name in _THREAD_LIMITS:
        given = os.environ.get(name, "")
        fewer = given.isdigit() and 0 < int(given) < threads
        limits[name] = given if fewer else str(threads)
    preallocate = "XLA_PYTHON_CLIENT_PREALLOCATE"  # or the first takes a GPU's memory
    return {**limits, preallocate: os.environ.get(preallocate, "false")}
