"""Directions of low rank, with E uuᵀ = I.

A matrix gets ABᵀ/√r, for A and B of r columns. A leaf with more axes gets such a matrix
on its two longest, times random signs along each other. With one factor for each axis,
a direction suits any product, whichever axes the model takes as its inputs.
"""

import functools
import math
from typing import Any

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar.oracle._directions import direction
from zoquasar.oracle.lowrank._factored import Factored, Term, long_axes, multiply

KINDS = ("gaussian", "rademacher")


def factor_shapes(shape: tuple[int, ...], rank: int) -> list[tuple[int, ...]]:
    """Longest first. Empty for a vector, or a matrix too thin to exceed this rank."""
    axes = sorted(long_axes(shape), key=lambda axis: (-shape[axis], -axis))
    if len(axes) < 2 or shape[axes[1]] <= rank or 0 in shape:
        return []
    return [
        (rank, *(length if k == axis else 1 for k, length in enumerate(shape)))
        for axis in axes
    ]


def low_rank_direction(
    kind: str, rank: int, like: Tree, key: Any, step: Any, index: Any
) -> Tree:
    """As `direction`, but each leaf is a `Term`; a vector's has a single factor."""
    structure: Any
    leaves, structure = jax.tree.flatten(like)
    layout = [
        [
            jax.ShapeDtypeStruct(shape, _pytree.working_dtype(leaf))
            for shape in factor_shapes(leaf.shape, rank) or [(1, *leaf.shape)]
        ]
        for leaf in leaves
    ]

    def term(factors: list[Any]) -> Term:
        if len(factors) == 1:
            return tuple(factors)
        signs = (xp.sign(factor) for factor in factors[2:])
        return factors[0], factors[1] * rank**-0.5, *signs

    # One draw for all: a kernel for each factor would take seconds to compile.
    whole = jax.ShapeDtypeStruct((_pytree.size(layout),), _pytree.working_dtype(like))
    numbers = _pytree.unflatten(direction(kind, whole, key, step, index), layout)
    return structure.unflatten(map(term, _pytree.cast_like(numbers, layout)))


def displaced(path: Any, leaf: Any, term: Term, length: Any, shared: list[Any]) -> Any:
    """leaf + length · term, with the term times arrays that all probes share."""
    scaled = *term[:-1], term[-1] * length.astype(term[-1].dtype)
    names = (jax.tree_util.keystr(path),) if len(term) > 1 else ()
    point = Factored(leaf, (scaled,), names)
    point = functools.reduce(Factored.times, map(xp.asarray, shared), point)
    # A matrix too thin for factors is still marked as a weight, for `_thin_product`.
    return point if leaf.ndim > 1 and leaf.size else point.formed()


def weighted_sum(weights: Any, term: Term) -> Any:
    """Σ weightᵢ termᵢ, as one matrix product. The factors have i for a first axis."""
    weights = weights.astype(term[0].dtype)
    if len(term) == 1:
        return xp.tensordot(weights, term[0][:, 0], 1)
    count, rank, *shape = np.broadcast_shapes(*(factor.shape for factor in term))
    cut = _balanced_cut(shape)
    left, right = (
        multiply(
            factor for factor in term if (math.prod(factor.shape[2:][:cut]) > 1) == side
        ).reshape(count * rank, -1)
        for side in (True, False)
    )
    left = left.T * xp.broadcast_to(weights[:, None], (count, rank)).reshape(1, -1)
    if not xp.is_numpy:  # folded into the product, a transpose halves a CPU's speed
        left = jax.lax.optimization_barrier(left)
    return xp.matmul(left, right).reshape(shape)


def bytes_to_sum(like: Tree, rank: int) -> int:
    """What `weighted_sum` holds for each direction."""

    def numbers(shape: tuple[int, ...]) -> int:
        if not factor_shapes(shape, rank):
            return math.prod(shape)
        cut = _balanced_cut(shape)
        return rank * (math.prod(shape[:cut]) + math.prod(shape[cut:]))

    total = sum(numbers(leaf.shape) for leaf in jax.tree.leaves(like))
    return total * _pytree.working_dtype(like).itemsize


def _balanced_cut(shape: Any) -> int:
    return min(
        range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:])
    )
