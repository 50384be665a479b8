"""Bounds in each form that users hold them."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.constraints._limits import fit_limits

_PAIRS_ADVICE = "For SciPy's one pair a parameter, pass `tuple(zip(*pairs))`."


def read_bounds(name: str, bounds: Any, start: Tree) -> tuple[Tree, Tree] | None:
    """Checked lower and upper limits, as two trees like `start`.

    Args:
        name: The keyword, for messages.
        bounds: None, `(lower, upper)`, a `scipy.optimize.Bounds`, or a dict that gives
            any of these for some of the names in `start`.
        start: A tree of arrays.
    """
    if bounds is None:
        return None
    lower, upper = _sides(name, bounds, start)
    if not _may_be_pairs(bounds, start):
        return fit_limits(name, lower, upper, start)
    try:
        limits = fit_limits(name, lower, upper, start)
    except ValueError as error:
        raise ValueError(f"{error} {_PAIRS_ADVICE}") from None
    _question_pairs(name, bounds, start, limits)
    return limits


def read_limits(name: str, bounds: Any, start: Tree) -> tuple[Tree, Tree]:
    """As `read_bounds`, but infinite where there are none."""
    with jax.enable_x64(True):  # a solve on the host keeps float64
        limits = read_bounds(name, (None, None) if bounds is None else bounds, start)
    assert limits is not None
    return limits


def _sides(name: str, bounds: Any, start: Tree) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Mapping):
        return _by_name(name, bounds, start)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return _from_scipy(name, bounds.lb, start), _from_scipy(name, bounds.ub, start)
    is_array = isinstance(bounds, np.ndarray | jax.Array) and bounds.ndim > 0
    if not (is_array or isinstance(bounds, tuple | list)) or len(bounds) != 2:
        raise ValueError(
            f"`{name}` must be a pair (lower, upper), each a scalar or a tree like the "
            "values it limits; a scipy.optimize.Bounds; or {name: (lower, upper)}. It "
            f"is {bounds!r:.80}. {_PAIRS_ADVICE}"
        )
    return bounds[0], bounds[1]


def _by_name(name: str, bounds: Mapping[Any, Any], start: Tree) -> tuple[Tree, Tree]:
    if not bounds:
        return None, None
    _pytree.check_names(name, bounds, start)
    named, node = _pytree.named_children(start)
    pairs = []
    for key, child in named.items():
        label = f"{name}[{key!r}]"
        pairs.append(fit_limits(label, *_sides(label, bounds.get(key), child), child))
    lower, upper = zip(*pairs, strict=True)
    return jax.tree.unflatten(node, lower), jax.tree.unflatten(node, upper)


def _from_scipy(name: str, side: Any, start: Tree) -> Any:
    """SciPy makes each side a vector, even a scalar one."""
    side, leaves = np.asarray(side), jax.tree.leaves(start)
    if side.dtype.hasobject:  # it keeps None as it is
        return side.item() if side.size == 1 else side.tolist()
    if side.size == 1:
        return side.item()
    if type(start) is tuple and all(np.ndim(leaf) == 0 for leaf in leaves):
        return side.tolist()
    if len(leaves) > 1:
        raise ValueError(
            f"`{name}` is a scipy.optimize.Bounds for one vector, but the values it "
            "limits are a tree of several arrays. Pass {name: (lower, upper)}."
        )
    return (
        side.reshape(np.shape(leaves[0])) if side.size == _pytree.size(start) else side
    )


def _may_be_pairs(bounds: Any, start: Tree) -> bool:
    """For two parameters, one (min, max) each has the shape of (lower, upper)."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(start)]
    if shapes != [(2,)] and not (shapes == [(), ()] and type(start) is tuple):
        return False
    if isinstance(bounds, np.ndarray):
        return bounds.shape == (2, 2)
    return type(bounds) in (tuple, list) and all(
        type(pair) in (tuple, list)
        and len(pair) == 2
        and all(np.ndim(end) == 0 and not _checks.is_traced(end) for end in pair)
        for pair in bounds
    )


def _question_pairs(name: str, bounds: Any, start: Tree, limits: Any) -> None:
    traced = _checks.is_traced(start)
    lower, upper, x = (
        np.hstack(jax.tree.leaves(tree))
        for tree in (*limits, limits[0] if traced else start)
    )
    pairs = np.array(bounds, float)  # with NaN for None
    ordered = not np.any(pairs[:, 0] >= pairs[:, 1])
    if ordered and np.array_equal(lower, upper):
        raise ValueError(
            f"`{name}` is read as (lower, upper), which freezes every entry. "
            f"{_PAIRS_ADVICE}"
        )
    # Starting outside one-sided limits is common, and no sign of a mix-up.
    alike = np.array_equal(*np.isnan(pairs))
    outside = np.any((x < lower) | (x > upper))
    listed = type(bounds) is list and all(type(pair) is tuple for pair in bounds)
    if listed and type(start) is not tuple:
        _checks.warn(
            f"`{name}` is read as (lower, upper), but looks like SciPy's one pair a "
            "parameter. If so, pass `tuple(zip(*pairs))`; if not, pass a tuple."
        )
    elif ordered and alike and outside:
        _checks.warn(
            f"`{name}` is read as (lower, upper), which leaves the start outside. "
            f"{_PAIRS_ADVICE} Otherwise, two arrays avoid this warning."
        )
