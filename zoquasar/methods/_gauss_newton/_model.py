"""Gauss-Newton's model of the residuals, and what it learns from each evaluation."""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._shared._subproblem import Step
from zoquasar.methods._shared._vectors import (
    cholesky,
    dot,
    finite_or,
    norm,
)

_LONGEST_BEND, _NUM_BENDS = 2.0, 40


def decrease(before: Array, after: Array) -> Array:
    """The fall in the sum of squares, in which constant residuals cancel exactly."""
    fall = xp.sum((before - after) * (before + after), axis=-1)
    return xp.where(xp.isfinite(fall), fall, -xp.inf)


class Model(NamedTuple):
    """r(x + s) ≈ r + Jᵀs, for coefficients s."""

    slopes: Array  # J, (coefficients, residuals)
    gradient: Array  # J r
    gram: Array  # J Jᵀ
    hessian: Array  # the same, or with the second-order term

    @classmethod
    def of(cls, slopes: Array, residuals: Array) -> "Model":
        gram = dot(slopes, slopes.T)
        return cls(slopes, dot(slopes, residuals), gram, gram)

    def predicted_decrease(self, s: Array) -> Array:
        return -dot(s, 2 * self.gradient + dot(self.hessian, s))

    def moved(self, s: Array, before: Array, after: Array) -> "Model":
        """The least change that agrees with a step just taken (Broyden, 1965)."""
        error = after - before - dot(s, self.slopes)
        return Model.of(self.slopes + xp.outer(s / dot(s, s), error), after)

    def with_curvature(self, curvature: Array, wanted: Array) -> "Model":
        hessian = self.gram + curvature
        wanted &= xp.isfinite(cholesky(hessian)).all()
        return self._replace(hessian=xp.where(wanted, hessian, self.gram))

    def bend(
        self, step: Step, residuals: Array, tried: "Trial", keep_length: Array
    ) -> tuple[Array, Array, Array]:
        """Correct a step for the curvature that a trial along it has revealed.

        What the model missed at the trial is taken to be t²e along the step t s. The
        move t²a that best cancels it bends the step into a parabola, on which the
        residuals are r + t Jᵀs + t²(e + Jᵀa).

        Returns:
            The best point on the parabola, its t, and its predicted decrease.
        """
        s = step.coefficients
        e = tried.residuals - residuals - dot(tried.coefficients, self.slopes)
        e /= tried.length**2
        pull = dot(self.slopes, e)
        a = step.solve(pull)
        left = pull + dot(self.gram, a)
        powers = [
            dot(e, e) + dot(a, pull + left),
            2 * dot(s, left),
            dot(s, dot(self.gram, s)) + 2 * (dot(residuals, e) + dot(self.gradient, a)),
            2 * dot(self.gradient, s),
        ]
        t = xp.arange(1, _NUM_BENDS + 1, dtype=s.dtype) * (_LONGEST_BEND / _NUM_BENDS)
        t = xp.where(keep_length, tried.length, t)
        falls = -t * (((powers[0] * t + powers[1]) * t + powers[2]) * t + powers[3])
        credible = (t * norm(a) <= norm(s)) & xp.isfinite(falls)
        falls = xp.where(credible, falls, -xp.inf)
        t = t[xp.argmax(falls)]
        return t * s + t**2 * a, t, falls.max()


class Trial(NamedTuple):
    """A point evaluated on a step's parabola."""

    x: Array
    coefficients: Array
    length: Array  # t
    residuals: Array
    decrease: Array


class Curvature(NamedTuple):
    """A secant estimate of Σ rᵢ∇²rᵢ, the term that Gauss-Newton leaves out.

    It matters where the residuals stay large. The update is that of Dennis, Gay and
    Welsch (1981). All of this is in units of the sizes.
    """

    matrix: Array
    move: Array  # the last step, or zero if it tells nothing
    old_gradient: Array  # old slopes, old residuals
    mixed_gradient: Array  # old slopes, new residuals

    @classmethod
    def zero(cls, n: int, dtype: Any) -> "Curvature":
        return cls(xp.zeros((n, n), dtype), *xp.zeros((3, n), dtype))

    def resized(self, growth: Array) -> "Curvature":
        return Curvature(
            finite_or(self.matrix * growth * growth[:, None]),
            self.move / growth,
            self.old_gradient * growth,
            self.mixed_gradient * growth,
        )

    def updated(self, gradient: Array, is_accurate: Array) -> "Curvature":
        s, y = self.move * is_accurate, gradient - self.old_gradient
        wanted, present = gradient - self.mixed_gradient, dot(self.matrix, s)
        shrink = xp.fmin(1, xp.abs(dot(s, wanted) / dot(s, present)))
        error, weights = wanted - shrink * present, y / dot(y, s)
        half = xp.outer(error - dot(error, s) / 2 * weights, weights)
        matrix = shrink * self.matrix + half + half.T
        usable = (dot(y, s) > 0) & xp.isfinite(matrix).all()
        matrix = xp.where(usable, matrix, shrink * self.matrix)
        return self._replace(matrix=matrix, move=xp.zeros_like(s))
