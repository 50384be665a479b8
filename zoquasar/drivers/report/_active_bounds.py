"""Which entries of a point lie on their bounds, in words."""

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar._pytree import Tree
from zoquasar.drivers.task._space import EntryNames
from zoquasar.drivers.task._task import Task

_MOST_NAMED = 6
_ROUNDINGS = 8  # a change of scale can leave an entry that far inside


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
