"""The learned curvature of the Lagrangian."""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._constrained._problem import Problem
from zoquasar.methods._shared._vectors import dot, wide_range_norm

_DAMPING = 0.2  # Powell's: the least share of the expected curvature that is believed
_SHRINK, _FIRST_SHRINK = 0.3, 1e-3


class Metric(NamedTuple):
    """B = factorᵀ factor. For residuals, it holds only what Gauss-Newton leaves out."""

    factor: Array
    # The next secant starts here. It stays put until a step shows above the noise.
    x: Array
    slopes: Array
    is_guess: Array
    is_blank: Array

    @classmethod
    def blank(cls, problem: Problem) -> "Metric":
        n, yes = problem.num_parameters, xp.array(True)
        factor, slopes = (
            xp.zeros((n, width), problem.dtype) for width in (n, problem.num_outputs)
        )
        return cls(factor, problem.space.start, slopes, yes, yes)

    @classmethod
    def guessed(cls, roots: Array, x: Array, slopes: Array) -> "Metric":
        """From the square roots of the diagonal."""
        return cls(xp.diag(roots), x, slopes, xp.array(True), xp.array(False))

    def forgotten_if(self, condition: Any) -> "Metric":
        return self._replace(is_blank=self.is_blank | condition)

    def after_secant(self, step: Array, change: Array) -> "Metric":
        """Damped BFGS, for a step and the change of the gradient over it.

        BFGS soon corrects a curvature that is too low, but takes many steps over one
        that is too high. So B first shrinks as a whole.
        """
        image = dot(self.factor, step)
        length = wide_range_norm(image)
        image, change = image / length, change / length
        ratio = dot(step, change) / length
        least = xp.where(self.is_guess, _FIRST_SHRINK, _SHRINK)
        shrink = xp.where(ratio > 0, xp.clip(ratio, least, 1), 1).astype(ratio.dtype)
        factor, change = self.factor * xp.sqrt(shrink), change / xp.sqrt(shrink)
        ratio, expected = ratio / shrink, dot(image, factor)

        share = xp.where(ratio < _DAMPING, (1 - _DAMPING) / (1 - ratio), 1)
        change = share * change + (1 - share) * expected
        change = change / xp.sqrt(xp.maximum(ratio, _DAMPING))
        factor = factor + xp.outer(image, change - expected)
        factor = xp.where(xp.all(xp.isfinite(factor)), factor, self.factor)
        return self._replace(factor=factor, is_guess=xp.array(False))

    def root(self, problem: Problem, slopes: Array, sizes: Array) -> Array:
        """Of the inverse of the whole curvature, in units of the sizes."""
        factor = self.factor * sizes
        if count := problem.space.num_residuals:
            factor = xp.vstack([factor, 2**0.5 * slopes[:, :count].T * sizes])
        return inverse_root(factor, problem.eps * wide_range_norm(factor))


def inverse_root(factor: Array, diagonal: Array) -> Array:
    """R with R Rᵀ = (factorᵀ factor + diagonal²)⁻¹, without forming the squares."""
    triangle = xp.qr(xp.vstack([factor, xp.diag(diagonal)]), mode="r")
    return xp.solve_triangular(triangle, xp.eye(len(triangle), dtype=triangle.dtype))
