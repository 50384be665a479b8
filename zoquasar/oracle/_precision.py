"""The precision B, which turns white directions into draws from N(0, B⁻¹)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree

_MAX_DENSE_SIZE = 20_000  # 3.2 GB in float64, and a few copies are needed


class Factor(NamedTuple):
    """With B = LLᵀ and a white z, the direction is u = L⁻ᵀz, and Bu = Lz."""

    to_direction: Callable[[Tree], Tree]
    to_gradient: Callable[[Tree], Tree]


def factorise(precision: Any, params: Tree, free: Tree | None) -> Factor:
    if precision is None:
        return Factor(lambda z: z, lambda z: z)
    n = _pytree.size(params)
    if is_matrix(precision, params):
        if n > _MAX_DENSE_SIZE:
            raise ValueError(
                f"A dense `precision` is limited to {_MAX_DENSE_SIZE:,} parameters, "
                f"but there are {n:,}. Give its diagonal, as a tree like the "
                "parameters."
            )
        return _dense(precision, params, free)
    return _diagonal(_pytree.spread("precision", precision, params, 1.0), params)


def is_matrix(precision: Any, params: Tree) -> bool:
    if isinstance(precision, list) and jax.tree_util.all_leaves([params]):
        precision = np.asarray(precision)
    return getattr(precision, "shape", None) == (_pytree.size(params),) * 2


def _diagonal(entries: Tree, params: Tree) -> Factor:
    if not _checks.is_traced(entries):
        for leaf in jax.tree.leaves(entries):
            if not np.all((leaf > 0) & np.isfinite(leaf)):
                raise ValueError(
                    f"`precision` must be finite and positive, but has {leaf}."
                )
    roots = jax.tree.map(
        lambda b, x: xp.sqrt(xp.asarray(b, _pytree.working_dtype(x))), entries, params
    )
    return Factor(
        lambda z: jax.tree.map(xp.divide, z, roots),
        lambda z: jax.tree.map(xp.multiply, z, roots),
    )


def _dense(matrix: Any, params: Tree, free: Tree | None) -> Factor:
    dtype = _pytree.working_dtype(params)
    # NumPy keeps a constant matrix from being factorised again at every step.
    lib: Any = jnp if _checks.is_traced((matrix, free)) else np
    if not _checks.is_traced(matrix):
        _check_positive_definite(np.asarray(matrix, np.float64))
    matrix = lib.asarray(matrix, dtype)
    if free is not None:
        keep = _pytree.flat_setting(free, params, lib)
        matrix = lib.where(
            keep[:, None] & keep, matrix, lib.eye(len(keep), dtype=dtype)
        )
    lower = lib.linalg.cholesky(matrix)

    def multiply_by(factor: Any) -> Callable[[Tree], Tree]:
        def multiply(z: Tree) -> Tree:
            product = xp.matmul(factor, _pytree.flatten(z, dtype))
            return _pytree.cast_like(_pytree.unflatten(product, z), z)

        return multiply

    return Factor(multiply_by(lib.linalg.inv(lower.T)), multiply_by(lower))


def _check_positive_definite(matrix: np.ndarray) -> None:
    valid = np.isfinite(matrix).all() and (
        np.abs(matrix - matrix.T).max() <= 1e-5 * np.abs(matrix).max()
    )
    if not (valid and np.linalg.eigvalsh(matrix)[0] > 0):
        raise ValueError(
            "A `precision` matrix must be symmetric and positive definite."
        )
