"""Random directions with E uuᵀ = I.

Entry j of direction i at step k is a hash of (key, k, i, j), so any entry can be built
alone, on any device, and built again instead of stored. `jax.random` could do the same,
but on a CPU its cipher costs more than a cheap objective does.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar.oracle._normal import normal

KINDS = ("gaussian", "orthogonal", "sphere", "rademacher")
_MAX_SIZE = 2**32 - 1
_MAX_ORTHOGONAL_SIZE = 2**26  # see _product_modulo

Seed = Sequence[jax.Array]


def direction(
    kind: str, like: Tree, key: Any, step: Any, index: Any, free: Tree | None = None
) -> Tree:
    """Direction `index` of a step, shaped as `like` and in its working type.

    Args:
        kind: One of `KINDS`. Orthogonal directions come in blocks of n, the number of
            free entries. They and the sphere's have length √n.
        like: A tree of arrays.
        key: Raw key data.
        step: The step's number.
        index: The direction's number. An array of them gives each leaf its axes.
        free: False where the direction must be zero.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(like)
    limit = _MAX_ORTHOGONAL_SIZE if kind == "orthogonal" else _MAX_SIZE
    if _pytree.size(like) > limit:
        raise ValueError(
            f"{kind} `directions` allow {limit:,} parameters, but there are "
            f"{_pytree.size(like):,}. Use Gaussian ones, or optimise part of the model."
        )
    layout = tuple((np.shape(leaf), _pytree.working_dtype(leaf)) for leaf in leaves)
    masks = None if free is None else structure.flatten_up_to(free)
    draw = _draw if xp.is_numpy else _traced_draw
    return structure.unflatten(draw(kind, layout, key, step, index, masks))


def _draw(
    kind: str, layout: Any, key: jax.Array, step: Any, index: Any, masks: Any
) -> list[jax.Array]:
    step, index = (xp.asarray(n).astype(xp.uint32) for n in (step, index))

    def for_leaf(array: jax.Array, rank: int) -> jax.Array:
        return array.reshape(index.shape + (1,) * rank) if index.ndim else array

    sizes = [math.prod(shape) for shape, _ in layout]
    positions = [
        _positions(shape) + np.uint32(sum(sizes[:i]))
        for i, (shape, _) in enumerate(layout)
    ]
    num_free = xp.uint32(max(sum(sizes), 1))
    if masks is not None and kind in ("orthogonal", "sphere"):
        positions, num_free = _rank_free_entries(masks, layout)

    if kind == "orthogonal":
        parts = [
            _hartley_row(key, step, for_leaf(index, at.ndim), at, num_free, dtype)
            for at, (_, dtype) in zip(positions, layout, strict=True)
        ]
    else:
        seed = _seed(key, step, index)
        sample = _sign if kind == "rademacher" else normal
        parts = [
            sample(_hash([for_leaf(word, at.ndim) for word in seed], at), dtype)
            for at, (_, dtype) in zip(positions, layout, strict=True)
        ]
    if masks is not None:
        parts = [xp.where(mask, u, 0) for mask, u in zip(masks, parts, strict=True)]
    if kind == "sphere":
        dtype = _pytree.working_dtype(parts)
        square = sum(
            xp.sum(u.astype(dtype) ** 2, tuple(range(index.ndim, u.ndim)))
            for u in parts
        )
        stretch = xp.sqrt(num_free.astype(dtype) / xp.where(square > 0, square, 1))
        parts = [
            u * for_leaf(stretch, u.ndim - index.ndim).astype(u.dtype) for u in parts
        ]
    return parts


_traced_draw = jax.jit(_draw, static_argnums=(0, 1), inline=True)


def uniform(key: Any, step: Any, shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Numbers in (-1, 1). They take far less code than directions do."""
    seed = _mix(xp.asarray(step).astype(xp.uint32) + key[0]), key[1]
    odd = (xp.bitcast(_hash(seed, _positions(shape)), xp.int32) >> 7) | 1
    return odd.astype(dtype) * 2.0**-24


def _positions(shape: tuple[int, ...]) -> jax.Array:
    """Row-major positions, built without a reshape so that any axis can be sharded."""
    if xp.is_numpy:
        return xp.arange(math.prod(shape), dtype=xp.uint32).reshape(shape)
    position = xp.zeros(shape, xp.uint32)
    for axis, length in enumerate(shape):
        along_axis = jax.lax.broadcasted_iota(xp.uint32, shape, axis)
        position = position * np.uint32(length) + along_axis
    return position


def _rank_free_entries(masks: Any, layout: Any) -> tuple[list[jax.Array], jax.Array]:
    ranks, total = [], xp.uint32(0)
    for mask, (shape, _) in zip(masks, layout, strict=True):
        free = xp.broadcast_to(mask, shape).ravel().astype(xp.uint32)
        ranks.append((total + xp.cumsum(free, dtype=xp.uint32) - free).reshape(shape))
        total += xp.sum(free, dtype=xp.uint32)
    return ranks, xp.maximum(total, 1)


def _mix(word: jax.Array) -> jax.Array:
    """A bijection in which each input bit flips each output bit half of the time.

    The constants are those of Chris Wellons's "lowbias32".
    """
    word = (word ^ (word >> 16)) * np.uint32(0x7FEB352D)
    word = (word ^ (word >> 15)) * np.uint32(0x846CA68B)
    return word ^ (word >> 16)


def _seed(key: jax.Array, step: jax.Array, index: jax.Array) -> Seed:
    """64 bits that differ for every (step, index): a Feistel network under the key."""
    # XLA cannot see that this is 1. What depends on it stays inside a loop over steps,
    # where two equal draws are merged; hoisted out, they would not be.
    one = xp.minimum((step ^ key[0]) | 1, 1)
    left = step ^ _mix(key[1] + one * np.uint32(0x9E3779B9))
    right = index ^ _mix(left + key[0])
    left = left ^ _mix(right + key[1])
    right = right ^ _mix(left + np.uint32(0x85EBCA6B))
    if xp.is_numpy:
        return left, right
    # XLA keeps a division out of the loop over entries, and so the work above too.
    return jax.lax.div(left, one), jax.lax.div(right, one)


def _hash(seed: Seed, position: Any) -> jax.Array:
    return _mix(_mix(position + seed[0]) ^ seed[1])


def _sign(bits: jax.Array, dtype: Any) -> jax.Array:
    return 1 - 2 * (bits >> 31).astype(dtype)


def _hartley_row(
    key: jax.Array,
    step: jax.Array,
    index: jax.Array,
    position: jax.Array,
    n: jax.Array,
    dtype: Any,
) -> jax.Array:
    """A row of the matrix cos(2πjr/n) + sin(2πjr/n), with random column signs."""
    seed = _seed(key, step, index // n)
    # Starting at a random row makes each entry's mean square 1.
    row = (index % n + _hash(seed, np.uint32(_MAX_SIZE)) % n) % n
    turns = _product_modulo(position, row, n).astype(dtype) / n.astype(dtype)
    wave = math.sqrt(2) * xp.sin(2 * math.pi * turns + math.pi / 4)
    return _sign(_hash(seed, position), dtype) * wave


def _product_modulo(a: jax.Array, b: jax.Array, n: jax.Array) -> jax.Array:
    """A number within a few n of zero that is congruent to a·b, without 64-bit types.

    A float32 quotient is close enough, up to n = 2²⁶, for the remainder to fit in 32
    bits, and wrapping arithmetic then finds it exactly.
    """
    quotient = a.astype(xp.float32) * (b.astype(xp.float32) / n.astype(xp.float32))
    remainder = a * b - quotient.astype(xp.uint32) * n
    return xp.bitcast(remainder, xp.int32)
