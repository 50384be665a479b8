"""Gauss-Newton's subproblem: minimise 2gᵀs + sᵀHs in a ball, within the constraints."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp

_MAX_DAMPINGS = 20
_MAX_PINNINGS = 8
_SPLITTING_ROUNDS, _SPLITTING_STEPS = 16, 12


def dot(a: Array, b: Array) -> Array:
    return xp.matmul(a, b)


def norm(a: Array) -> Array:
    """The length of a vector, or of each row."""
    return xp.sqrt(xp.sum(a * a, axis=-1))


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


class Step(NamedTuple):
    coefficients: Array
    damping: Array  # λ; zero if the trust region does not bind
    factor: Array  # of H + λI on the free coefficients
    free: Array

    def solve(self, gradient: Array) -> Array:
        """The same damped step, for another gradient."""
        return -cho_solve(self.factor, xp.where(self.free, gradient, 0))


def step_in_box(
    hessian: Array, gradient: Array, radius: Array, room: tuple[Array, Array] | None
) -> Step:
    """Solve, pin the coefficients that leave their `room`, and solve for the rest."""
    free, pinned = xp.diag(hessian) > 0, xp.zeros_like(gradient)
    if room is None:
        return _step_in_ball(hessian, gradient, radius, free, pinned)
    low, high = room
    free &= xp.where(gradient > 0, low < 0, high > 0)

    def pin(carry: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
        last, free, count = carry
        pinned = xp.where(free, 0, last.coefficients)
        step = _step_in_ball(hessian, gradient, radius, free, pinned)
        inside = xp.clip(step.coefficients, low, high)
        free = free & (inside == step.coefficients)
        return step._replace(coefficients=inside), free, count + 1

    def unsettled(carry: tuple[Step, Array, Array]) -> Array:
        last, free, count = carry
        return (count == 0) | (xp.any(last.free != free) & (count < _MAX_PINNINGS))

    nothing = Step(pinned, xp.zeros_like(radius), hessian, free)
    return xp.while_loop(unsettled, pin, (nothing, free, xp.int32(0)))[0]


def _step_in_ball(
    hessian: Array, gradient: Array, radius: Array, free: Array, pinned: Array
) -> Step:
    """Raise λ by Newton's method on 1/|s(λ)| (Moré and Sorensen, 1983)."""
    identity = xp.eye(len(gradient), dtype=gradient.dtype)
    gradient = xp.where(free, gradient + dot(hessian, pinned), 0)
    hessian = xp.where(free & free[:, None], hessian, identity)
    steepest = xp.abs(gradient).max()
    enough = steepest * len(gradient) ** 0.5 / radius  # with this λ, any step fits

    def refine(carry: tuple[Step, Array, Array]) -> tuple[Step, Array, Array]:
        _, damping, count = carry
        factor = cholesky(hessian + damping * identity)
        s = -cho_solve(factor, gradient)
        length = norm(s)
        rate = norm(xp.solve_triangular(factor, s / length, lower=True))
        raised = damping + (length / radius - 1) / rate**2
        # Rounding can defeat the factorisation while λ is tiny.
        rescue = xp.maximum(100 * damping, 1e-6 * enough)
        raised = xp.where(raised > damping, raised, rescue)
        return Step(s, damping, factor, free), xp.minimum(raised, enough), count + 1

    def too_long(carry: tuple[Step, Array, Array]) -> Array:
        step, _, count = carry
        return ~(norm(step.coefficients) <= 1.1 * radius) & (count < _MAX_DAMPINGS)

    zero = xp.zeros_like(radius)
    unsolved = Step(xp.full_like(gradient, xp.inf), zero, identity, free)
    step = xp.while_loop(too_long, refine, (unsolved, zero, xp.int32(0)))[0]
    return step._replace(coefficients=finite_or_zero(step.coefficients) + pinned)


def finite_or_zero(a: Array) -> Array:
    return xp.where(xp.isfinite(a), a, 0)


def step_in_set(
    hessian: Array,
    gradient: Array,
    start: Array,
    *,
    metric: Array,
    spread: Callable[[Array], Array],
    gather: Callable[[Array], Array],
    project: Callable[[Array], Array],
) -> Array:
    """The best move in a set that is known only by its projection, by ADMM.

    Projecting the free step is not enough: its fixed points are not the constrained
    minima. `spread` maps coefficients to moves, `gather` is its transpose, `metric` is
    their product, and `project` is Euclidean on moves.
    """
    weight = xp.trace(hessian) / xp.trace(metric)

    def one_round(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        move, dual, weight = carry
        factor = cholesky(hessian + weight * metric)

        def one_step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            move, dual, _, _ = carry
            pull = weight * gather(move - dual) - gradient
            wanted = spread(cho_solve(factor, pull))
            allowed = project(wanted + dual)
            gap = wanted - allowed
            return allowed, dual + gap, norm(gap), norm(allowed - move)

        move, dual, gap, drift = xp.fori_loop(
            0, _SPLITTING_STEPS, one_step, (move, dual, weight, weight)
        )
        # Balance the two errors (Boyd et al., 2011, section 3.4.1).
        change = xp.clip(xp.nan_to_num(xp.sqrt(gap / drift), nan=1), 0.03, 30)
        return move, dual / change, weight * change

    first = project(spread(start)), xp.zeros_like(spread(start)), weight
    return finite_or_zero(xp.fori_loop(0, _SPLITTING_ROUNDS, one_round, first)[0])
