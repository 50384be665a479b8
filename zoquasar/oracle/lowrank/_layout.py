"""Rules for operations that move, pick or cast entries: each factor follows suit.

A rule takes the equation and its inputs, of which at least one is `Factored`. It
returns the output, or None if the sum has to be formed after all.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jax.sharding import NamedSharding, PartitionSpec

from zoquasar._pytree import working_dtype
from zoquasar._tracing import apply_equation
from zoquasar.oracle.lowrank._factored import (
    Factored,
    is_factored,
    joined,
    long_axes,
    unscaled,
)


def _unchanged(equation: JaxprEqn, w: Factored) -> Factored:
    return w.on(apply_equation(equation, w.base))


def _reshard(equation: JaxprEqn, w: Factored) -> Factored:
    """The factors follow the base to another mesh, as `auto_axes` makes one."""
    base = apply_equation(equation, w.base)
    mesh = jax.typeof(base).sharding.mesh
    if mesh == jax.typeof(w.base).sharding.mesh:
        return w.on(base)
    whole = NamedSharding(mesh, PartitionSpec())
    return w.moved(base, lambda factor: jax.sharding.reshard(factor, whole))


def _cast(equation: JaxprEqn, w: Factored) -> Factored | None:
    # Who casts to an integer or to eight bits wants the rounding.
    dtype = equation.params["new_dtype"]
    if not jnp.issubdtype(dtype, jnp.floating) or dtype.itemsize < 2:
        return None
    wide = working_dtype(equation.outvars[0].aval)
    return w.moved(apply_equation(equation, w.base), lambda factor: factor.astype(wide))


def _alike(equation: JaxprEqn, w: Factored) -> Factored:
    return w.moved(
        apply_equation(equation, w.base),
        lambda factor: apply_equation(equation, factor),
    )


def _broadcast(equation: JaxprEqn, w: Factored) -> Factored:
    base = apply_equation(equation, w.base)
    kept = equation.params["broadcast_dimensions"]

    def move(factor: jax.Array) -> jax.Array:
        lengths = dict(zip(kept, factor.shape, strict=True))
        shape = [lengths.get(axis, 1) for axis in range(base.ndim)]
        return lax.broadcast_in_dim(factor, shape, kept)

    return w.moved(base, move)


def _reshape(equation: JaxprEqn, w: Factored) -> Factored | None:
    old, new = w.base.shape, equation.params["new_sizes"]
    # Runs of axes trade entries among themselves only. A run ends where as many
    # entries lie before it in the old shape as in the new.
    ends = {math.prod(old[:k]) for k in range(len(old) + 1)}
    ends &= {math.prod(new[:k]) for k in range(len(new) + 1)}
    if equation.params["dimensions"] is not None or len(ends) <= 2:
        return None

    def runs(shape: tuple[int, ...]) -> list[int]:
        return [sum(e <= math.prod(shape[:k]) for e in ends) for k in range(len(shape))]

    def move(factor: jax.Array) -> jax.Array:
        touched = {runs(old)[axis] for axis in long_axes(factor.shape)}

        def part(shape: tuple[int, ...]) -> list[int]:
            pairs = zip(shape, runs(shape), strict=True)
            return [length if run in touched else 1 for length, run in pairs]

        return jnp.broadcast_to(factor, part(old)).reshape(part(new))

    return w.moved(apply_equation(equation, w.base), move)


def _cut(factor: jax.Array, axis: int, *limits: int) -> jax.Array:
    if factor.shape[axis] == 1:
        return factor
    return lax.slice_in_dim(factor, *limits, axis=axis)  # type: ignore[misc]


def _slice(equation: JaxprEqn, w: Factored) -> Factored:
    starts, limits = equation.params["start_indices"], equation.params["limit_indices"]
    strides = equation.params["strides"] or [1] * len(starts)

    def move(factor: jax.Array) -> jax.Array:
        for axis, cut in enumerate(zip(starts, limits, strides, strict=True)):
            factor = _cut(factor, axis, *cut)
        return factor

    return w.moved(apply_equation(equation, w.base), move)


def _split(equation: JaxprEqn, w: Factored) -> list[Factored]:
    axis, parts, start = equation.params["axis"], [], 0
    for base in apply_equation(equation, w.base):
        cut = start, start + base.shape[axis]
        parts.append(w.moved(base, lambda f, cut=cut: _cut(f, axis, *cut)))  # type: ignore[misc]
        start = cut[1]
    return parts


def _unstack(equation: JaxprEqn, w: Factored) -> list[Factored]:
    bases, axis = apply_equation(equation, w.base), equation.params["axis"]
    return [layer(w, base, k, axis) for k, base in enumerate(bases)]


def layer(stack: Factored, base: jax.Array, index: Any, axis: int = 0) -> Factored:
    """One layer of a stack, given that layer of its base."""

    def move(factor: jax.Array) -> jax.Array:
        which = index if factor.shape[axis] > 1 else 0
        return lax.dynamic_index_in_dim(factor, which, axis, keepdims=False)

    return stack.moved(base, move)


def _dynamic_slice(equation: JaxprEqn, w: Factored, *starts: Any) -> Factored:
    def move(factor: jax.Array) -> jax.Array:  # starts are clamped on axes of length 1
        sizes = tuple(map(min, equation.params["slice_sizes"], factor.shape))
        return apply_equation(equation, factor, *starts, slice_sizes=sizes)

    return w.moved(apply_equation(equation, w.base, *starts), move)


def _gather(equation: JaxprEqn, w: Factored, indices: jax.Array) -> Any:
    w, numbers = w.unscaled(), equation.params["dimension_numbers"]
    paired = set(numbers.operand_batching_dims)
    indexed = paired | set(numbers.start_index_map)
    base = apply_equation(equation, w.base, indices)

    def widened(factor: jax.Array, axes: set[int]) -> jax.Array:
        shape = [(w.base if k in axes else factor).shape[k] for k in range(factor.ndim)]
        return jnp.broadcast_to(factor, shape)

    def pick(factor: jax.Array, at: jax.Array, **mode: Any) -> jax.Array:
        sizes = tuple(map(min, equation.params["slice_sizes"], factor.shape))
        return lax.gather(factor, at, numbers, sizes, **mode)

    def move(factor: jax.Array) -> jax.Array:
        if paired or indexed & long_axes(factor.shape):
            return pick(widened(factor, paired), indices, mode="clip")
        return pick(factor, indices[(slice(1),) * (indices.ndim - 1)], mode="clip")

    picked = w.moved(base, move)
    if equation.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        ones = widened(jnp.ones((1,) * w.base.ndim, jnp.float32), indexed)
        picked = picked.times(pick(ones, indices, mode="fill", fill_value=0))
    # Rows of an embedding are activations; matrices from a stack are still weights.
    return (
        picked
        if len(long_axes(equation.params["slice_sizes"])) > 1
        else picked.formed()
    )


def _concatenate(equation: JaxprEqn, *parts: Any) -> Factored | None:
    if not all(map(is_factored, parts)):
        return None
    parts = tuple(map(unscaled, parts))
    base = apply_equation(equation, *(part.base for part in parts))
    stacking = equation.primitive.name == "stack"
    axis, placed, start = equation.params["axis" if stacking else "dimension"], [], 0
    for part in parts:
        if stacking:
            expanded = functools.partial(jnp.expand_dims, axis=axis)
            part = part.moved(expanded(part.base), expanded)
        length = part.base.shape[axis]
        widths = [(0, 0)] * base.ndim
        widths[axis] = start, base.shape[axis] - start - length

        def pad(factor: jax.Array, widths: Any = widths) -> jax.Array:
            return jnp.pad(factor, widths) if factor.shape[axis] > 1 else factor

        shape = [length if k == axis else 1 for k in range(base.ndim)]
        inside = jnp.pad(jnp.ones(shape, jnp.float32), widths)
        placed.append(part.moved(base, pad).times(inside))
        start += length
    return joined(base, placed)


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("copy", "name", "sharding_constraint"), _unchanged),
    **dict.fromkeys(("rev", "squeeze", "stop_gradient", "transpose"), _alike),
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "convert_element_type": _cast,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "reshape": _reshape,
    "reshard": _reshard,
    "slice": _slice,
    "split": _split,
    "stack": _concatenate,
    "unstack": _unstack,
}
