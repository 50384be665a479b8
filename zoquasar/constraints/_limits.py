"""Lower and upper limits on each entry, alone or together with a projection."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree

_MAX_ROUNDS = 1000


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


def apply_checked(
    name: str, function: Callable[..., Tree], x: Tree, *args: Any
) -> Tree:
    """Call a user's projection or proximal map, keeping the shapes and types of x."""
    moved = function(x, *args)
    given, returned = jax.tree.map(np.shape, x), jax.tree.map(np.shape, moved)
    structure: Any = jax.tree.structure(x)
    if structure != jax.tree.structure(moved) or returned != given:
        raise ValueError(
            f"`{name}` must return a tree like the parameters, with shapes {given}, "
            f"but it returned {returned}."
        )
    return _pytree.cast_like(moved, x)


def nearest_point(
    x: Tree,
    projection: Callable[[Tree], Tree],
    limits: tuple[Tree, Tree] | None,
    scale: Tree | None = None,
) -> Tree:
    """The nearest point to x, in units of `scale`, in both the set and the limits.

    One projection after the other would miss it, and a descent method would then
    settle in the wrong place. The limits hold exactly, the set up to rounding.
    """
    if limits is None and scale is None:
        return apply_checked("projection", projection, x)
    dtype = _pytree.working_dtype(x)

    def as_vector(tree: Tree) -> jax.Array:
        return _pytree.flatten(jax.tree.map(_broadcast, tree, x), dtype)

    def as_tree(vector: jax.Array) -> Tree:
        return _pytree.cast_like(_pytree.unflatten(vector, x), x)

    def onto_set(vector: jax.Array) -> jax.Array:
        return as_vector(apply_checked("projection", projection, as_tree(vector)))

    def onto_limits(vector: jax.Array) -> jax.Array:
        return vector if limits is None else as_vector(clip(as_tree(vector), *limits))

    def differ(a: jax.Array, b: jax.Array) -> jax.Array:
        slack = 4 * _pytree.rounding(x) * xp.max(xp.abs(b))
        return xp.max(xp.abs(a - b)) > slack

    target = as_vector(x)
    weight = xp.ones((), dtype)
    if scale is not None:
        log_scale = xp.log(as_vector(scale))
        weight = xp.exp(xp.max(log_scale) + xp.min(log_scale) - 2 * log_scale)

    def admm(carry: Any) -> Any:
        in_set, dual, rounds, _ = carry
        in_limits = onto_limits(target + (in_set - dual - target) / (1 + weight))
        moved = onto_set(in_limits + dual)
        unsettled = differ(in_limits, moved) | differ(in_set, moved)
        return moved, dual + in_limits - moved, rounds + 1, unsettled

    # ADMM is slow for far points and uneven scales; this still ends feasible.
    def alternate(carry: Any) -> Any:
        in_limits, rounds, _ = carry
        in_set = onto_set(in_limits)
        return onto_limits(in_set), rounds + 1, differ(in_set, in_limits)

    def unfinished(carry: Any) -> jax.Array:
        return carry[-1] & (carry[-2] < _MAX_ROUNDS)

    start = (onto_limits(target), xp.zeros_like(target), 0, xp.array(True))
    nearest = xp.while_loop(unfinished, admm, start)[0]
    if limits is not None:
        restart = (onto_limits(nearest), 0, xp.array(True))
        nearest = xp.while_loop(unfinished, alternate, restart)[0]
    return as_tree(nearest)


def _broadcast(part: Any, leaf: jax.Array) -> jax.Array:
    return xp.broadcast_to(part, leaf.shape)


def pin(x: Tree, free: Tree, limits: tuple[Tree, Tree] | None) -> tuple[Tree, Tree]:
    """Limits that also hold the frozen entries at their values in x."""
    if limits is None:
        limits = (jax.tree.map(lambda _: -np.inf, x), jax.tree.map(lambda _: np.inf, x))
    lower, upper = (jax.tree.map(xp.where, free, limit, x) for limit in limits)
    return lower, upper
