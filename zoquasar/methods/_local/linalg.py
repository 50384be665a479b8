"""Arithmetic on vectors and small matrices."""

from typing import Any

from zoquasar._arrays import Array, xp


def dot(a: Array, b: Array) -> Array:
    return xp.matmul(a, b)


def norm(array: Array, axis: int = -1) -> Array:
    return xp.sqrt(xp.sum(array * array, axis))


def safe_norm(array: Array) -> Array:
    """The norm of a vector or of each column, though squares overflow or vanish."""
    largest = xp.maximum(xp.max(xp.abs(array), 0), xp.finfo(array.dtype).tiny)
    return largest * norm(array / largest, 0)


def finite_or(array: Array, other: Any = 0) -> Array:
    return xp.where(xp.isfinite(array), array, other)


def inverse_root(factor: Array, diagonal: Array) -> Array:
    """W with W Wᵀ = (factorᵀ factor + diagonal²)⁻¹, without forming the squares."""
    identity = xp.identity(len(diagonal), factor.dtype)
    triangle = xp.qr_triangle(xp.concatenate([factor, identity * diagonal]))
    return xp.solve_triangular(triangle, identity)
