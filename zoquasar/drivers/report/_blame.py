"""Sentences on the constraints that bind, or that kept a solve from success."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from zoquasar._arrays import on_numpy
from zoquasar._status import Status
from zoquasar.drivers.report._stopping import Ledger

_CUT_SHORT = (Status.MAX_EVALS, Status.MAX_STEPS, Status.MAX_SECONDS, Status.CALLBACK)
_MOST_BLAMED, _MOST_NAMED = 3, 8


def _name(sizes: Sequence[int], position: Any) -> str:
    ends = np.cumsum(sizes)
    index = int(np.searchsorted(ends, position, side="right"))
    name, within = f"`constraints[{index}]`", position - ends[index] + sizes[index]
    return name if sizes[index] == 1 else f"entry {within} of {name}"


def for_binding(sizes: Sequence[int], ledger: Ledger) -> str:
    binding = np.flatnonzero(ledger.standard.multipliers)
    parts = [_name(sizes, position) for position in binding[:_MOST_NAMED]]
    if len(binding) > _MOST_NAMED:
        parts.append(f"and {len(binding) - _MOST_NAMED:,} more")
    return f"Binding: {', '.join(parts)}." if parts else ""


def for_missing(sizes: Sequence[int], ledger: Ledger, stopped_by: int) -> str:
    """Name those that the best point misses by the most tolerances."""
    tolerances = ledger.standard.tolerances
    with on_numpy():
        misses = ledger.standard.limits.misses(ledger.best_constraints)
        order = np.lexsort((-misses, -misses / tolerances))
    missed = [i for i in order if misses[i] > tolerances[i]]
    parts = [f"{_name(sizes, i)} by {misses[i]:.3g}" for i in missed[:_MOST_BLAMED]]
    if missed[_MOST_BLAMED:]:
        parts.append(f"and {len(missed) - _MOST_BLAMED:,} more")
    advice = "Check that they can all hold within `bounds`, or start elsewhere."
    if stopped_by in _CUT_SHORT:
        advice = f"The search was cut short by {Status(stopped_by).name}."
    return f"It misses {', '.join(parts)}. {advice}"


def for_failing(sizes: Sequence[int], first: int, evaluations: Iterable[Any]) -> str:
    """Name one, if any, that made an evaluation fail. They start a row at `first`."""
    for output, _, on_host, _ in evaluations:
        own, traced = np.split(np.ravel(output), [first])
        parts = on_host or np.split(traced, np.cumsum(sizes)[:-1])
        finite = [np.isfinite(values).all() for values in parts]
        if not all(finite) and (on_host or np.isfinite(own).all()):
            return f"`constraints[{finite.index(False)}]` returned NaN or infinity."
    return ""
