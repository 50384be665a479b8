"""Lower and upper limits, matched to the parameters."""

from typing import Any

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree


def fit_limits(name: str, lower: Any, upper: Any, params: Tree) -> tuple[Tree, Tree]:
    """Check the limits, and return them as two trees in the parameters' types."""
    lower = _pytree.spread(name, lower, params, -np.inf)
    upper = _pytree.spread(name, upper, params, np.inf)
    if _checks.is_traced((lower, upper)):
        return _pytree.cast_like(lower, params), _pytree.cast_like(upper, params)
    jax.tree.map(lambda low, high: check_order(name, low, high), lower, upper)
    return (
        jax.tree.map(round_towards, lower, upper, params),
        jax.tree.map(round_towards, upper, lower, params),
    )


def check_order(name: str, lower: np.ndarray, upper: np.ndarray) -> None:
    lower, upper = np.broadcast_arrays(lower, upper)
    wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if wrong.any():
        raise ValueError(
            f"`{name}` allows no value between the lower limit {lower[wrong][0]} and "
            f"the upper limit {upper[wrong][0]}. Give (lower, upper), with None or an "
            "infinity where there is no limit."
        )


def round_towards(limit: np.ndarray, other: np.ndarray, leaf: Any) -> np.ndarray:
    """Cast a limit so that rounding does not widen the interval."""
    dtype = _pytree.dtype_of(leaf)
    with np.errstate(over="ignore", invalid="ignore"):
        cast, other_cast = limit.astype(dtype), other.astype(dtype)
        exact = cast.astype(np.float64)
        outside = np.where(limit < other, exact < limit, exact > limit)
        outside &= cast != other_cast
        return np.where(outside, np.nextafter(cast, other_cast), cast)


def clip(x: Tree, lower: Tree, upper: Tree) -> Tree:
    return jax.tree.map(xp.clip, x, lower, upper)
