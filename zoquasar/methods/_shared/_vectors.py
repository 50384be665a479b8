"""Arithmetic on vectors and small matrices."""

from typing import Any

from jax import Array

from zoquasar._arrays import xp


def dot(a: Array, b: Array) -> Array:
    return xp.matmul(a, b)


def norm(array: Array, axis: int | None = -1) -> Array:
    """The length of a vector or of each row; with `axis=None`, of the whole array."""
    return xp.sqrt(xp.sum(array * array, axis))


def wide_range_norm(vector: Array) -> Array:
    """The norm of a vector or of each column, though squares overflow or vanish."""
    largest = xp.maximum(xp.max(xp.abs(vector), 0), xp.finfo(vector.dtype).tiny)
    return largest * norm(vector / largest, 0)


def finite_or(array: Array, other: Any = 0) -> Array:
    return xp.where(xp.isfinite(array), array, other)


def pad(rows: Array, count: int) -> Array:
    """Add rows of zeros, up to `count` in all."""
    if count == len(rows):
        return rows
    zeros = xp.zeros((count - len(rows), *rows.shape[1:]), rows.dtype)
    return xp.concatenate([rows, zeros])


def cholesky(matrix: Array) -> Array:
    """The factor of a semidefinite matrix, or NaN if it is indefinite.

    The guard against rounding is relative to each diagonal entry. Unlike a floor on
    eigenvalues, it does not damp a parameter for being weaker than the others.
    """
    limits = xp.finfo(matrix.dtype)
    guard = (8 + len(matrix)) * limits.eps * xp.abs(xp.diag(matrix)) + limits.tiny
    return xp.cholesky(matrix + xp.diag(guard))


def cho_solve(factor: Array, right: Array) -> Array:
    return xp.solve_triangular(factor.T, xp.solve_triangular(factor, right, lower=True))
