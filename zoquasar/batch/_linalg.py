"""Small dense problems, one in each lane. Lanes are the last axis of every array."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select

_MAX_UNROLLED = 8  # pivots; beyond this a loop runs as fast, and compiles sooner
_BLOCK = 16  # terms of a sum
_ROUNDS = 3  # of a step: one undamped, and two that correct the damping
_MAX_DOUBT = 0.25  # so that the matrix is at least three times its error


def once(tree: Any) -> Any:
    """Keep XLA from computing these arrays again inside each of their uses."""
    return tree if xp.is_numpy else jax.lax.optimization_barrier(tree)


def dot(a: Array, b: Array) -> Array:
    """Of two vectors, or of a matrix and a vector."""
    if xp.is_numpy:
        return np.einsum("...il,...il->...l", a, b)
    if a.shape[-2] > _MAX_UNROLLED:
        return xp.sum(a * b, -2)
    return sum(a[..., i, :] * b[..., i, :] for i in range(a.shape[-2]))  # type: ignore[return-value]


def norm(vector: Array) -> Array:
    return xp.sqrt(dot(vector, vector))


def gram(rows: Array) -> Array:
    """The products of each row with each."""
    if xp.is_numpy:
        return np.einsum("iml,jml->ijl", rows, rows)
    # XLA runs a sum across the lanes only if it is short enough to unroll.
    rows, (size, length, lanes) = once(rows), rows.shape
    rest = length % _BLOCK
    blocks = rows[:, rest:].reshape(size, length // _BLOCK, _BLOCK, lanes)
    sums = once(xp.sum(blocks[:, None] * blocks, 3))
    return xp.sum(sums, 2) + xp.sum(rows[:, None, :rest] * rows[:, :rest], 2)


def identity(size: int) -> np.ndarray:
    return np.eye(size, dtype=bool)[..., None]


def diagonal(matrix: Array) -> Array:
    return xp.stack([matrix[i, i] for i in range(len(matrix))])


def inverse(matrix: Array, shift: Array, is_held: Array) -> Array:
    """(matrix + diag(shift))⁻¹ over the entries not held, and zero for the rest.

    This is Gauss-Jordan elimination as the sweep operator (Goodnight, 1979), with one
    array operation for each pivot. It gives NaN unless the matrix is definite.
    """
    size = len(matrix)
    rows = np.arange(size)[:, None]

    def sweep(k: Any, a: Array) -> Array:
        is_pivot, row = rows == k, a[k]
        reciprocal = 1 / xp.where(row[k] > 0, row[k], np.nan)
        row = xp.where(is_pivot, -1, row)
        kept = xp.where(is_pivot | is_pivot[:, None], 0, a)
        return once(kept - row[:, None] * (row * reciprocal))

    is_apart = is_held | is_held[:, None]
    swept = xp.where(is_apart, 0, matrix)
    swept = once(swept + xp.where(identity(size), xp.where(is_held, 1, shift), 0))
    if size > _MAX_UNROLLED:
        swept = xp.fori_loop(0, size, sweep, swept)
    else:
        for k in range(size):
            swept = sweep(k, swept)
    return xp.where(is_apart, 0, -swept)


class Step(NamedTuple):
    move: Array
    predicted: Array  # the model's reduction there
    decrement: Array  # its reduction with no trust region
    inflation: Array  # Σ Hᵢᵢ(H⁻¹)ᵢᵢ: the condition number of the scaled H, within n
    is_trusted: Array  # the Hessian stands clear of its error


def bounded_step(
    gradient: Array,
    hessian: Array,
    secant: Array,
    error: Array,
    radius: Array,
    room: list[Array] | None,
) -> Step:
    """Minimise g·s + sᵀHs/2 roughly, in the trust region and within the bounds.

    The damping follows Newton's method on 1/‖s‖ = 1/radius (Moré, 1978). An entry
    that crosses its bound in one round is held there in the next.

    Args:
        gradient: g.
        hessian: H.
        secant: A correction to H, which shapes the step but has no say in a verdict.
        error: Of H's diagonal. It is the least damping.
        radius: Of the trust region.
        room: The distances to the lower and upper bounds, if there are any.
    """
    curvatures, corrected = diagonal(hessian), hessian + secant
    is_held = (curvatures == 0) & (gradient == 0)
    if room is not None:
        is_held |= xp.where(gradient > 0, *room) <= 0

    def solve(count: Array, last: Any) -> Any:
        damping, is_held, pinned, step = last
        matrix = xp.where(count == 0, hessian, corrected)
        solver = inverse(matrix, error + damping, is_held)
        pull = gradient if room is None else gradient + dot(matrix, pinned)
        move = once(-dot(solver, pull))
        variances, length = diagonal(solver), norm(move)
        undamped = (
            -dot(gradient, move) / 2,
            dot(variances, curvatures),
            dot(variances, error),
        )
        rate = dot(move, dot(solver, move)) / length / length
        damping = xp.fmax(damping + (length / radius - 1) / rate, 0)
        move = move * xp.minimum(radius / length, 1)
        # The secant term may have rounded to one that is indefinite.
        is_sound = xp.isfinite(length) | (count == 0)
        if room is not None:
            wanted, move = pinned + move, xp.clip(pinned + move, -room[0], room[1])
            crosses = (move != wanted) & ((count > 0) | (length <= radius))
            is_held, pinned = is_held | crosses, xp.where(crosses, move, pinned)
        move = xp.where(is_sound, move, step[0])
        return damping, is_held, pinned, (move, *select(count == 0, undamped, step[1:]))

    zero, zeros = xp.zeros_like(radius), xp.zeros_like(gradient)
    first = zero, is_held, zeros, (zeros, zero, zero, zero)
    move, decrement, inflation, doubt = xp.fori_loop(0, _ROUNDS, solve, first)[-1]
    predicted = -dot(move, gradient + dot(corrected, move) / 2)
    return Step(move, once(predicted), decrement, inflation, doubt < _MAX_DOUBT)
