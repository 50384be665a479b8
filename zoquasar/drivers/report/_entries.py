"""A point's entries by name, and what a result says of their bounds."""

import bisect
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _pytree
from zoquasar._pytree import Tree
from zoquasar._status import Status
from zoquasar.drivers.task._task import Task

_MOST_NAMED = 6
_ROUNDINGS = 8  # a change of scale can leave an entry that far inside
_WIDE_RATIO = 999  # of an upper bound to a lower one: three decades, less rounding


class EntryNames(Sequence[str]):
    """The user's name for each entry of a method's vector, made when asked for."""

    def __init__(self, task: Task) -> None:
        self._leaves = jax.tree.leaves_with_path(task.start)
        self._ends = list(itertools.accumulate(x.size for _, x in self._leaves))
        positions = task.free_positions
        self._positions = range(self._ends[-1]) if positions is None else positions

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        position = self._positions[index]
        which = bisect.bisect(self._ends, position)
        path, leaf = self._leaves[which]
        within = np.unravel_index(position - self._ends[which] + leaf.size, leaf.shape)
        return _pytree.entry_name(path, within)


def active_bounds(task: Task, x: Tree) -> str:
    if task.limits is None:
        return ""
    free = jax.tree.map(lambda _: True, x) if task.free is None else task.free
    leaves = map(jax.tree.leaves, (x, *task.limits, free))
    sides = np.concatenate([_sides(*parts) for parts in zip(*leaves, strict=True)])
    active = np.flatnonzero(sides)
    names = EntryNames(task._replace(free_positions=None))
    words = [
        f"{names[i]} ({'lower' if sides[i] < 0 else 'upper'})"
        for i in active[:_MOST_NAMED]
    ]
    more = len(active) - len(words)
    return ", ".join(words) + (f" and {more:,} more" if more else "")


def _sides(x: Tree, lower: Tree, upper: Tree, free: Tree) -> np.ndarray:
    """-1 on the lower bound, 1 on the upper; 0 between them, or if frozen."""
    rounding = _ROUNDINGS * min(float(jnp.finfo(x.dtype).eps), 2**-23)
    x, lower, upper = (np.asarray(part, float) for part in (x, lower, upper))
    slack = rounding * np.abs(x)
    sides = np.where(x <= lower + slack, -1, x >= upper - slack)
    return np.ravel(sides * np.asarray(free))


def log_scale_advice(task: Task, status: int) -> str:
    """After a solve that has not succeeded, name the entries that span decades."""
    content = Status.CONVERGED, Status.TARGET, Status.CALLBACK
    refused = task.projection is not None or task.settings.get("prox") is not None
    if status in content or task.limits is None or refused:
        return ""

    def spans(low: Any, high: Any, is_free: Any, is_log: Any) -> np.ndarray:
        low, high = np.asarray(low, float), np.asarray(high, float)
        is_wide = (low > 0) & (high / _WIDE_RATIO >= low) & np.isfinite(high)
        return is_wide & np.asarray(is_free) & ~np.asarray(is_log)

    free = _pytree.spread("mask", task.free, task.start, True)
    logs = _pytree.spread("log_scale", task.log_scale, task.start, False)
    wide = jax.tree.map(spans, *task.limits, free, logs)
    if not any(map(np.any, jax.tree.leaves(wide))):
        return ""
    first, *others = np.flatnonzero(_pytree.flat_setting(wide, task.start))
    name = EntryNames(task._replace(free_positions=None))[first]
    more = f" and {len(others):,} more" if others else ""
    return f"The bounds of {name}{more} span several decades: try `log_scale`."
