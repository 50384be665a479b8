"""A calibration's unknowns: their start, limits and typical sizes."""

from typing import Any

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._pytree import Tree
from zoquasar.oracle import is_real
from zoquasar.systems._records import Records

_LOOSE_BOX = 1e3  # a box this much wider than the start says nothing of the size


def read_values(name: str, tree: Any) -> Tree:
    """A tree of finite NumPy floats. A list of numbers is one array."""

    def read(path: Any, leaf: Any) -> Any:
        array, label = np.array(leaf), f"`{name}{jax.tree_util.keystr(path)}`"
        if not is_real(array):
            raise TypeError(f"{label} must hold real numbers, but got {leaf!r:.80}.")
        if not np.isfinite(array).all():
            raise ValueError(f"{label} holds NaN or an infinity. Give finite numbers.")
        array = array if _pytree.is_float(array) else array.astype(np.float64)
        return array[()]  # a number stays one, so that `+=` changes no alias of it

    return jax.tree.map_with_path(read, tree, is_leaf=_pytree.is_number_list)


def read_states(state0: Any, num_records: int) -> Tree:
    """One state, or a list with one for each record, stacked along a first axis."""
    if state0 is None:
        return None
    states = read_values("state0", state0)
    if type(states) is not list:
        states = [states] * num_records
    shapes = [jax.tree.map(np.shape, state) for state in states]
    if shapes != shapes[:1] * num_records:
        raise ValueError(
            f"`state0` is a list of states of shapes {shapes}, but it needs one for "
            f"each of {num_records} records, all alike. For one state in several "
            "parts, use a tuple or a dict."
        )
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def _typical_sizes(x: Any, width: Any, fallback: Any, least: Any) -> np.ndarray:
    """A checkpoint holds its state in these sizes, so the rule must not change."""
    magnitude = np.maximum(np.abs(x), least)
    magnitude = np.where(magnitude > 0, magnitude, fallback)
    with np.errstate(over="ignore"):
        return np.where(width <= _LOOSE_BOX * magnitude, width, magnitude)


def sizes(
    start: Tree,
    limits: tuple[Tree, Tree],
    scale: Any = None,
    fallback: float = 1.0,
    least: float = 0.0,
    rule: Any = _typical_sizes,
) -> Tree:
    """The user's `scale` where given, and elsewhere a box's width or the start's size.

    A zero counts as the largest entry of its array, or else as `fallback`.
    """

    def size(x: np.ndarray, lower: Any, upper: Any, given: Any) -> np.ndarray:
        x = np.clip(x, lower, upper)
        width = np.where(upper > lower, upper - lower, np.inf)
        typical = rule(x, width, np.abs(x).max(initial=0) or fallback, least)
        return np.where(np.isnan(given), typical, given)

    given = _pytree.spread("scale", scale, start, np.nan)
    return jax.tree.map(size, start, *limits, given)


def state_sizes(
    states: Tree, limits: tuple[Tree, Tree], records: Records, **options: Any
) -> Tree:
    """A state is often in the outputs' units, and too wide a probe harms least."""
    level = max(1.0, float(np.nanmax(np.abs(records.outputs.values))))
    return sizes(states, limits, fallback=level, **options)


def first_release_rule(x: Any, width: Any, fallback: Any, least: Any) -> np.ndarray:
    """The sizes in which checkpoints of version 0.1 hold their state."""
    return np.where(x != 0, np.abs(x), np.where(width < np.inf, width, fallback))
