"""The Gauss-Newton model ‖r + Js‖² + sᵀSs/2, in a trust region.

The step solves (2JᵀJ + S + λI)s = -2Jᵀr, with the damping λ of Levenberg and Marquardt
found as by Moré (1978). It comes from singular values, so JᵀJ is never formed.

S stands for the term that Gauss-Newton leaves out, 2Σ rᵢ∇²rᵢ, and for the curvature of
the constraints. It follows the secant update of Dennis, Gay and Welsch (1981).
"""

from typing import Any, NamedTuple

from zoquasar._arrays import Array, xp
from zoquasar.methods._local.linalg import dot, finite_or, norm
from zoquasar.methods._local.model import Evidence, Quadratic
from zoquasar.methods._local.problem import Problem

_MAX_DAMPINGS = 20


class SecantGaussNewton(NamedTuple):
    second_order: Array  # S

    def updated(self, problem: Problem, new: Evidence) -> "SecantGaussNewton":
        if problem.in_subspace:
            return self
        old = self.second_order * new.growth * new.growth[:, None]
        s, wanted, present = new.step, new.change, dot(old, new.step)
        y = wanted + 2 * dot(new.jacobian, dot(s, new.jacobian))
        shrink = xp.fmin(1, xp.abs(dot(s, wanted) / dot(s, present)))
        error, weights = wanted - shrink * present, y / dot(y, s)
        half = (error - dot(error, s) / 2 * weights)[:, None] * weights
        half = xp.where(dot(y, s) > 0, half, 0)
        matrix = xp.where(new.has_secant, shrink * old + half + half.T, old)
        return SecantGaussNewton(xp.where(new.is_blank, 0, finite_or(matrix)))

    def quadratic(self, problem: Problem, new: Evidence) -> Quadratic:
        factor, gradient = 2**0.5 * new.jacobian.T, new.gradient
        if not problem.in_subspace:
            extra = xp.cond(
                new.needs_curvature, self._positive_root, lambda: 0 * self.second_order
            )
            factor = xp.concatenate([factor, extra])
        if new.is_held is not None:
            factor = xp.where(new.is_held, 0, factor)
            gradient = xp.where(new.is_held, 0, gradient)
            own = xp.where(new.is_held, xp.max(xp.abs(factor)), 0)
            factor = xp.concatenate([factor, xp.identity(len(own), own.dtype) * own])
        _, singular, axes = xp.svd(factor)
        # Directions whose singular values are within the Jacobian's error stay damped.
        least = xp.maximum(new.accuracy, problem.eps * singular[0]) ** 2 + problem.tiny
        squares = singular**2 + least
        damping, reach = _damping(squares, dot(axes, gradient) * new.gain, new.radius)
        return Quadratic(axes.T / xp.sqrt(squares + damping), damping > 0, reach)

    def _positive_root(self) -> Array:
        curvatures, axes = xp.eigh(self.second_order)
        return (axes * xp.sqrt(xp.maximum(curvatures, 0))).T

    def transported(self, overlap: Array, num_kept: int) -> "SecantGaussNewton":
        return self


def _damping(squares: Array, gradient: Array, radius: Array) -> tuple[Array, Array]:
    """λ and the step's length, by Newton's method on 1/‖s(λ)‖ = 1/radius."""

    def raised(carry: Any) -> Any:
        damping, length, count = carry
        unit_step = gradient / (squares + damping) / length
        rate = xp.sum(unit_step**2 / (squares + damping))
        damping = damping + (length / radius - 1) / rate
        return damping, norm(gradient / (squares + damping)), count + 1

    # No single component may exceed the radius, which bounds λ from below.
    first = xp.maximum(xp.max(xp.abs(gradient) / radius - squares), 0)
    return xp.while_loop(
        lambda carry: (carry[1] > 1.1 * radius) & (carry[2] < _MAX_DAMPINGS),
        raised,
        (first, norm(gradient / (squares + first)), xp.int32(0)),
    )[:2]
