"""Saving a run, and continuing one from its file."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from zoquasar.drivers.engine._recheck import changed_constraint
from zoquasar.drivers.storage import _file
from zoquasar.drivers.storage._data import ObjectiveData, parts_with_state
from zoquasar.drivers.storage._identity import check_identity, identify
from zoquasar.drivers.storage._lock import locked
from zoquasar.drivers.task._objective import Objective

if TYPE_CHECKING:
    from zoquasar.drivers.engine._run import Run

# In seconds. With the write itself, a kill then loses under half a second.
SAVE_INTERVAL = 0.3


class Checkpoint:
    """Make it before any call or trace, since those may move the objective's counters.

    In `AskTell` there is no objective to look at.
    """

    def __init__(self, path: Path, objective: Objective | None = None) -> None:
        self._path = path
        self._data = None if objective is None else ObjectiveData(objective)
        self._identity: dict[str, str] = {}
        self._saved_at, self._saved_evals = 0.0, 0

    @contextlib.contextmanager
    def taken_for(self, run: "Run") -> Iterator[None]:
        """Keep other solves from the file, for as long as this run writes to it."""
        with locked(self._path):
            self._identity = identify(run.prepared)
            yield

    def save(self, run: "Run", asked: bool = False, thorough: bool = True) -> None:
        content = run.content(asked)
        if self._data is not None:
            content["data"] = self._data.stored(thorough)
        _file.write(self._path, self._identity, content)
        self._saved_at, self._saved_evals = time.monotonic(), run.num_evals

    def save_if_due(self, run: "Run") -> None:
        is_news = run.num_evals != self._saved_evals
        if is_news and time.monotonic() - self._saved_at >= SAVE_INTERVAL:
            self.save(run, thorough=False)

    def restore(
        self, run: "Run", same_values: Callable[[], bool | None] = lambda: None
    ) -> list[int]:
        """Return the indices that were asked for and not told."""
        version, identity, stored = _file.read(self._path)
        if self._data is not None:
            for part in parts_with_state(stored.get("data")):
                identity.pop(part, None)
        check_identity(self._path, identity, self._identity or identify(run.prepared))
        run.resume(self._path, version, stored)
        if changed := changed_constraint(run):
            reason = f"belongs to another problem: `{changed}` gives other values"
            raise _file.refusal(self._path, reason)
        if self._data is not None and run.num_evals:
            self._data.check(self._path, stored.get("data"), same_values)
        return stored.get("asked", [])
