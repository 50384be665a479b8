"""Euclidean projections and proximal maps.

prox(x, h) minimises l(z) + |z - x|² / (2h) for a penalty l.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.constraints._limits import check_order, clip, fit_limits

Projection = Callable[[Tree], Tree]
Prox = Callable[[Tree, Any], Tree]


def box(lower: Any, upper: Any) -> Projection:
    """The projection onto lower ≤ x ≤ upper.

    Probes may leave a set given as a projection. To keep every call inside a box, pass
    `bounds` to `minimize` instead.

    Args:
        lower: A scalar or a tree like the parameters. None means no limit.
        upper: Likewise.

    Examples:
        >>> zq.constraints.box(0, 1)({"w": jnp.array([-1.0, 0.5, 2.0])})["w"].tolist()
        [0.0, 0.5, 1.0]
    """
    limits = [lower, upper]
    if jax.tree_util.all_leaves(limits) and not _checks.is_traced(limits):
        check_order("box", np.asarray(lower), np.asarray(upper))
    return Partial(_onto_box, lower, upper)


def l1_ball(radius: Any) -> Projection:
    """The projection onto Σ|x| ≤ radius.

    Examples:
        >>> zq.constraints.l1_ball(1.0)(jnp.array([2.0, -0.5])).round(3) + 0
        Array([1., 0.], dtype=float32)
    """
    _checks.positive("radius", radius, allow_zero=True)
    return Partial(_onto_l1_ball, radius)


def l2_ball(radius: Any) -> Projection:
    """The projection onto |x| ≤ radius.

    Examples:
        >>> zq.constraints.l2_ball(5.0)(jnp.array([6.0, 8.0]))
        Array([3., 4.], dtype=float32)
    """
    _checks.positive("radius", radius, allow_zero=True)
    return Partial(_onto_l2_ball, radius)


def simplex() -> Projection:
    """The projection onto x ≥ 0, Σx = 1.

    Examples:
        >>> zq.constraints.simplex()(jnp.array([1.0, 1.0, -3.0]))
        Array([0.5, 0.5, 0. ], dtype=float32)
    """
    return Partial(_onto_simplex)


def _onto_box(lower: Any, upper: Any, params: Tree) -> Tree:
    params = _as_floats(params)
    return clip(params, *fit_limits("box", lower, upper, params))


def _onto_l1_ball(radius: Any, params: Tree) -> Tree:
    def project(x: jax.Array) -> jax.Array:
        size = jnp.asarray(radius, x.dtype)
        surface = jnp.sign(x) * _with_sum(jnp.abs(x), size)
        return jnp.where(jnp.sum(jnp.abs(x)) <= size, x, surface)

    return _as_vector(project, params)


def _onto_l2_ball(radius: Any, params: Tree) -> Tree:
    params = _as_floats(params)
    dtype = _pytree.working_dtype(params)
    # Dividing by the largest entry keeps the squares from overflowing.
    unit = jnp.maximum(_pytree.max_abs(params, dtype), jnp.finfo(dtype).tiny)
    reduced = jax.tree.map(lambda leaf: leaf.astype(dtype) / unit, params)
    norm = jnp.sqrt(_pytree.dot(reduced, reduced, dtype))
    size = jnp.asarray(radius, dtype)
    surface = jax.tree.map(lambda leaf: leaf * (size / jnp.maximum(norm, 1)), reduced)
    inside = norm * unit <= size
    return _pytree.select(inside, params, _pytree.cast_like(surface, params))


def _onto_simplex(params: Tree) -> Tree:
    return _as_vector(lambda x: _with_sum(x, jnp.ones((), x.dtype)), params)


def _with_sum(x: jax.Array, total: jax.Array) -> jax.Array:
    """The nearest vector with no negative entry and the given sum."""
    import optax  # slow to import

    # The shift changes nothing but keeps `total` from being lost beside huge entries.
    unit = jnp.where(total > 0, total, 1)
    shifted = jnp.maximum((x - jnp.max(x)) / unit, -1)
    return total * optax.projections.projection_simplex(shifted)


def _as_vector(project: Callable[[jax.Array], jax.Array], params: Tree) -> Tree:
    params = _as_floats(params)
    if _pytree.size(params) == 0:
        return params
    vector = project(_pytree.flatten(params, _pytree.working_dtype(params)))
    return _pytree.cast_like(_pytree.unflatten(vector, params), params)


def _as_floats(params: Tree) -> Tree:
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, None if _pytree.is_float(leaf) else float),
        params,
    )


def l1_prox(weight: Any) -> Prox:
    """The proximal map of the penalty weight · Σ|x|.

    Examples:
        >>> zq.constraints.l1_prox(2.0)(jnp.array([3.0, 0.5]), 0.5)
        Array([2., 0.], dtype=float32)
    """
    _checks.positive("weight", weight, allow_zero=True)
    return Partial(_shrink, weight, 0.0)


def elastic_net_prox(l1: Any, l2: Any) -> Prox:
    """The proximal map of the penalty l1 · Σ|x| + l2 · |x|² / 2.

    Examples:
        >>> zq.constraints.elastic_net_prox(2.0, 2.0)(jnp.array([3.0, 0.5]), 0.5)
        Array([1., 0.], dtype=float32)
    """
    _checks.positive("l1", l1, allow_zero=True)
    _checks.positive("l2", l2, allow_zero=True)
    return Partial(_shrink, l1, l2)


def _shrink(l1: Any, l2: Any, params: Tree, step: Any) -> Tree:
    def shrink(leaf: jax.Array) -> jax.Array:
        dtype = _pytree.working_dtype(leaf)
        x, h, a, b = (jnp.asarray(v, dtype) for v in (leaf, step, l1, l2))
        return ((x - jnp.clip(x, -h * a, h * a)) / (1 + h * b)).astype(leaf.dtype)

    return jax.tree.map(shrink, _as_floats(params))
