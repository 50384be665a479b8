"""A calibration's unknowns: their start, limits and typical sizes."""

from typing import Any

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._pytree import Tree
from zoquasar.constraints._limits import fit_limits
from zoquasar.oracle import is_real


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


def read_limits(name: str, bounds: Any, start: Tree) -> tuple[Tree, Tree]:
    bounds = (None, None) if bounds is None else bounds
    if not hasattr(bounds, "__len__") or isinstance(bounds, dict) or len(bounds) != 2:
        raise ValueError(
            f"`{name}` must be a pair (lower, upper), each a scalar or a tree like "
            f"the values it limits, but got {bounds!r:.80}."
        )
    with jax.enable_x64(True):  # a solve on the host keeps float64
        return fit_limits(name, bounds[0], bounds[1], start)


def sizes(start: Tree, limits: tuple[Tree, Tree], scale: Any, fallback: float) -> Tree:
    """The user's `scale` where given, and elsewhere the size of the start.

    A zero says nothing of its size. It takes the width of its bounds, or else the
    largest size in its array, or else `fallback`.
    """

    def size(x: np.ndarray, lower: Any, upper: Any, given: Any) -> np.ndarray:
        own = np.abs(np.clip(x, lower, upper))
        guesses = [own, upper - lower, own.max(initial=0)]
        usable = [np.isfinite(guess) & (guess > 0) for guess in guesses]
        return np.where(np.isnan(given), np.select(usable, guesses, fallback), given)

    given = _pytree.spread("scale", scale, start, np.nan)
    return jax.tree.map(size, start, *limits, given)
