"""Whether the objective has the data that it had when a checkpoint was written.

What changes while a solve runs is the objective's state, such as a counter or a log,
and is never compared. Whatever else differs is a suspect, until the objective's values
show whether it matters.
"""

import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from zoquasar import _checks
from zoquasar._tracing import as_pytree
from zoquasar.drivers.storage._file import refusal
from zoquasar.drivers.storage._fingerprint import Fingerprint, fingerprint, kind_of
from zoquasar.drivers.storage._identity import is_digested
from zoquasar.drivers.task._objective import CallOrResiduals, Objective

_SHARE_OF_TIME = 0.03  # the most that goes to looking for changes
_MEASURED = ("array", "float")
# The parts of an identity that see the leaves of a pytree, and their roots here.
_PARTS = {"args": "args", "objective's data": "fun"}


class ObjectiveData:
    """Made before the objective is first called or traced."""

    def __init__(self, objective: Objective) -> None:
        function = objective.function
        if isinstance(function, CallOrResiduals):
            function = function.given
        self._roots = {"args": objective.args, "fun": function}
        self._at_start = fingerprint(self._roots)
        self._state: set[str] = set()
        self._next_look = 0.0

    def stored(self, thorough: bool) -> dict[str, Any]:
        """For a checkpoint. Unless `thorough`, large data is not read every time."""
        if thorough or time.monotonic() >= self._next_look:
            started = time.monotonic()
            now = fingerprint(self._roots)
            self._state.update(p for p, e in self._at_start.items() if now.get(p) != e)
            if not thorough:  # which the first save is, before anything has changed
                self._next_look = (
                    started + (time.monotonic() - started) / _SHARE_OF_TIME
                )
        return {"digests": self._data(self._at_start), "state": sorted(self._state)}

    def _data(self, found: Fingerprint) -> Fingerprint:
        """Without the state. The items of a log are state too, whatever they hold."""
        logs = {p for p in self._state if kind_of(self._at_start.get(p, "")) != "dict"}
        return {
            path: entry
            for path, entry in found.items()
            if path not in self._state
            and not any(path[: at.start()] in logs for at in re.finditer(r"\[", path))
        }

    def check(
        self,
        path: Path,
        stored: dict[str, Any] | None,
        same_values: Callable[[], bool | None],
    ) -> None:
        """Raise if the data differs, and warn if it may.

        Args:
            path: The checkpoint, for messages.
            stored: What it holds on the data; None if it holds only an identity.
            same_values: Whether the objective gives the stored values again. None if
                that cannot be told, as under noise.
        """
        if stored is None:
            return _doubt(path, "does not record", self._beyond_identity())
        self._state.update(stored["state"])
        then, now = self._data(stored["digests"]), self._data(self._at_start)
        suspects = _differences(then, now)
        if not suspects:
            unread = [name for name in now if kind_of(now[name]) == "unknown"]
            return _doubt(path, "cannot be compared with", unread)
        kinds = {p: {kind_of(f[p]) for f in (then, now) if p in f} for p in suspects}
        certain = [p for p in suspects if p[:4] == "args" and kinds[p] <= {*_MEASURED}]
        same = False if certain else same_values()
        numeric = [p for p in suspects if kinds[p] <= {*_MEASURED, "int", "list"}]
        if same is False or (same is None and numeric):
            names = certain or numeric or suspects
            part = "args" if names[0].startswith("args") else "objective's data"
            reason = f"it differs in the {part} ({_listed(names)})"
            raise refusal(path, f"belongs to another problem: {reason}")
        evidence = "The objective still gives the stored values. " if same else ""
        _doubt(path, "was written with another", suspects, evidence)

    def _beyond_identity(self) -> list[str]:
        """Numbers that the objective holds where an identity does not look."""

        def unseen(tree: Any) -> Any:
            leaves = jax.tree.leaves(tree)
            return [None if is_digested(leaf) else leaf for leaf in leaves]

        function = jax.tree.leaves(as_pytree(self._roots["fun"]))
        roots = {"args": unseen(self._roots["args"]), "fun": unseen(function)}
        found = fingerprint(roots, follow_globals=False)
        holders = {p.partition("[")[0] for p in found if kind_of(found[p]) in _MEASURED}
        return [f"the data inside {holder}" for holder in sorted(holders)]


def parts_with_state(stored: dict[str, Any] | None) -> list[str]:
    """The parts of an identity that a counter or a log may have changed."""
    state = [] if stored is None else stored["state"]
    return [
        part for part, root in _PARTS.items() if any(p.startswith(root) for p in state)
    ]


def _differences(then: Fingerprint, now: Fingerprint) -> list[str]:
    def digest(entry: str) -> str:
        return entry.partition(":")[2]

    def only_in(found: Fingerprint, other: Fingerprint) -> list[str]:
        digests = {digest(entry) for entry in other.values()}
        return [
            path
            for path, entry in found.items()
            if kind_of(entry) in _MEASURED
            and "[" not in path
            and digest(entry) not in digests
        ]

    readable = [p for p in now if p in then and kind_of(now[p]) != "unknown"]
    changed = [p for p in readable if digest(then[p]) != digest(now[p])]
    # Code that gains or loses a variable may be the same problem. If one lot of numbers
    # has gone and another has come, they may be other data under another name.
    return changed or (only_in(then, now) and only_in(now, then))


def _doubt(path: Path, verb: str, names: list[str], evidence: str = "") -> None:
    if names:
        _checks.warn(
            f"Resuming, though the checkpoint {path} {verb} {_listed(names)}. "
            f"{evidence}If the problem has changed, give another path."
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")
