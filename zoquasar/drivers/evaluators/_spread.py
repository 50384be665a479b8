"""Evaluating a batch on a pool of any kind, keeping whatever finishes."""

import concurrent.futures as futures
import functools
import time
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from zoquasar._pytree import Tree
from zoquasar.drivers.evaluators._batch import CLOSING, Batch, deliver, key_keywords
from zoquasar.drivers.evaluators._remote import Catch, Outcome
from zoquasar.drivers.task._prepare import PreparedCall

# Once a solve is stopping, the calls under way are taken to be hung if nothing comes
# back for this long, or for twice the longest wait that has ended in a value.
_LEAST_PATIENCE = 2.0  # seconds
_POLL = 0.05  # seconds


class Pool(Protocol):
    blames_bystanders: bool  # may one call's crash be reported for others too?

    def submit(self, point: Tree, keywords: dict[str, Any]) -> futures.Future: ...

    def outcome(self, future: futures.Future) -> Outcome:
        """Of a call that is done and was not cancelled."""

    def stop(self, calls: Iterable[futures.Future]) -> None:
        """Keep the calls that have not started from starting."""

    def close(self) -> None: ...


class Spread:
    def __init__(self, pool: Pool, prepared: PreparedCall, catch: Catch) -> None:
        self._setting, self._longest_wait = (pool, prepared, catch), 0.0

    def __call__(self, batch: Batch) -> None:
        calls = _Calls(*self._setting, batch)
        try:
            calls.submit(batch.indices)
            self._wait(calls, batch.carry_on, is_closing=batch.indices == [CLOSING])
        finally:
            calls.abandon()
        if calls.errors:
            raise calls.errors[min(calls.errors)]

    def _wait(
        self, calls: "_Calls", carry_on: Callable[[], bool], is_closing: bool
    ) -> None:
        quiet_since = time.monotonic()
        while calls.pending:
            # The timeout lets finished work be saved while slow calls are still out.
            futures.wait(calls.pending, _POLL, futures.FIRST_COMPLETED)
            waited, kinds = time.monotonic() - quiet_since, calls.collect()
            if kinds:
                quiet_since = time.monotonic()
            if kinds - {"timed_out", "crashed", "skipped"}:
                self._longest_wait = max(self._longest_wait, waited)
            if carry_on() and not calls.errors:
                calls.try_suspects()
                continue
            if not is_closing:  # that evaluation is made even when the time is up
                calls.stop()
            if not kinds and waited > max(_LEAST_PATIENCE, 2 * self._longest_wait):
                return


class _Calls:
    """Those of one batch."""

    def __init__(
        self, pool: Pool, prepared: PreparedCall, catch: Catch, batch: Batch
    ) -> None:
        self._pool = pool
        self._point = batch.point
        self._crowded = len(batch.indices) > 1
        self._keywords = key_keywords(prepared, batch.step)
        self._deliver = functools.partial(deliver, prepared, catch, batch)
        self.pending: dict[futures.Future, int] = {}
        self.errors: dict[int, BaseException] = {}  # raised once the rest is safe
        self._suspects: dict[int, str] = {}  # of a crash
        self._stopped = False

    def submit(self, indices: list[int]) -> None:
        for index in indices:
            self.pending[self._pool.submit(self._point(index), self._keywords)] = index

    def collect(self) -> set[str]:
        """Record the calls that are done. Return the kinds of their outcomes."""
        kinds = set()
        for future in [future for future in self.pending if future.done()]:
            kind, content = self._outcome(future)
            self._record(self.pending.pop(future), kind, content)
            kinds.add(kind)
        return kinds

    def _outcome(self, future: futures.Future) -> Outcome:
        cancelled = future.cancelled()
        kind, content = ("skipped", None) if cancelled else self._pool.outcome(future)
        if kind == "skipped" and not self._stopped:
            return "error", futures.CancelledError("The executor cancelled a call.")
        return kind, content

    def _record(self, index: int, kind: str, content: Any) -> None:
        if kind == "error":
            self.errors[index] = content
        elif kind == "crashed" and self._crowded and self._pool.blames_bystanders:
            self._suspects[index] = content
        elif kind != "skipped":
            try:
                self._deliver(index, (kind, content))
            except Exception as unreadable:
                self.errors[index] = unreadable

    def try_suspects(self) -> None:
        """Once the rest is in, blame a lone suspect, or run several one at a time."""
        if self.pending or not self._suspects:
            return
        alone, self._crowded = self._crowded and len(self._suspects) == 1, False
        index, description = self._suspects.popitem()
        if alone:
            self._record(index, "crashed", description)
        else:
            self.submit([index])

    def stop(self) -> None:
        if self.pending and not self._stopped:
            self._stopped = True
            self._pool.stop(list(self.pending))

    def abandon(self) -> None:
        """Keep what has finished. The rest stays pending, and is not counted."""
        self.stop()
        self.collect()
        for future in self.pending:
            future.cancel()
