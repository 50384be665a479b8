"""Random keys, and the directions with E uuᵀ = I that are drawn from them.

Entry j of direction i at step k is a hash of (key, k, i, j), so any entry can be built
alone, on any device, and built again instead of stored. `jax.random` could do the same,
but on a CPU its cipher costs more than a cheap objective does.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree

_KEY_TYPE = "threefry2x32"
KINDS = ("gaussian", "orthogonal", "sphere", "rademacher")
_MAX_SIZE = 2**32 - 1
_MAX_ORTHOGONAL_SIZE = 2**26  # see _product_modulo

Seed = Sequence[jax.Array]

# log₂(m) on [1, 2], in powers of m - 1.5.
_LOG2 = (0.5849505, 0.96182123, -0.3197491, 0.14171816, -0.080010877, 0.043928628)
# v / z for log₂(1 - v²) in [-23, 0], in powers of that interval mapped to [-1, 1].
_RATIO = (
    0.2661884,
    0.14102086,
    0.10734475,
    0.087746686,
    0.067846248,
    0.047058241,
    0.038459949,
    0.030845771,
    0.011341536,
)


def key_data(key: Any) -> Any:
    """Two uint32 words from an int or any JAX key. Few serialisers take typed keys."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array([(int(key) >> 32) % 2**32, int(key) % 2**32], np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        if key.shape == () and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            words = jax.random.key_data(key)
            return (
                words if words.shape == (2,) else jax.random.bits(key, (2,), "uint32")
            )
        if key.shape == () and jnp.issubdtype(key.dtype, jnp.integer):
            return jnp.stack([key >> 16 >> 16, key]).astype(jnp.uint32)
        if key.shape == (2,) and key.dtype == np.uint32:
            return key
    raise TypeError(
        f"`key` must be an int or one JAX random key, but got {key!r}. For many keys, "
        "use jax.vmap."
    )


def objective_key(words: Any, step: Any) -> jax.Array:
    """The key that all evaluations of one step are given."""
    return jax.random.fold_in(jax.random.wrap_key_data(words, impl=_KEY_TYPE), step)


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


def normal(bits: jax.Array, dtype: Any) -> jax.Array:
    """Standard normal numbers, with the precision of float32 whatever `dtype` is.

    With v uniform on (-1, 1), z = √2 erfinv(v) is normal, and v / z is a smooth
    function of log₂(1 - v²). Both that function and the logarithm are least-squares
    polynomials here, which is twice as fast on a CPU as `lax.erf_inv`. The relative
    error is under 1e-4.
    """
    # Odd multiples of 2⁻²⁴ are exact in float32, symmetric, and never ±1.
    odd = (xp.bitcast(bits, xp.int32) >> 7) | 1
    v = odd.astype(xp.float32) * 2.0**-24
    word = xp.bitcast((1 - v) * (1 + v), xp.int32)

    def times(a: Any, b: Any) -> jax.Array:
        """A product that XLA does not fuse with a sum, thanks to a zero it cannot see.

        Fused, the two round once. That happens in some programs and never on NumPy, and
        the difference would show, at 1e-8, in iterates of float64.
        """
        if xp.is_numpy or dtype != xp.float64:
            return a * b
        return xp.bitcast(xp.bitcast(a * b, xp.int32) | word >> 31, xp.float32)

    exponent = ((word >> 23) - 127).astype(xp.float32)
    mantissa = xp.bitcast(word & 0x7FFFFF | 0x3F800000, xp.float32)
    log2 = exponent + _polynomial(_LOG2, mantissa - 1.5, times)
    ratio = _polynomial(_RATIO, times(log2, 1 / 11.5) + 1, times)
    # XLA does not repeat a division, so all who need these numbers share one draw.
    return (v / ratio).astype(dtype)


def _polynomial(
    terms: Sequence[Any], x: jax.Array, times: Callable[[Any, Any], jax.Array]
) -> jax.Array:
    """By Estrin's scheme, whose products need not wait for each other."""
    while len(terms) > 1:
        pairs = [a + times(b, x) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = [*pairs, *terms[2 * len(pairs) :]], x * x
    return terms[0]
