"""Minimising a quadratic model 2gᵀs + sᵀHs: in a ball and a box, or in any set."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._shared._vectors import cho_solve, cholesky, dot, finite_or, norm

_MAX_DAMPINGS = 20
_MAX_PINNINGS = 8
_STEPS_PER_WEIGHT = 12

Map = Callable[[Array], Array]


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
    return step._replace(coefficients=finite_or(step.coefficients) + pinned)


def step_in_set(
    pulled: Callable[[Array], Map],
    project: Map,
    start: tuple[Array, Array, Array],
    *,
    errors: Callable[[Array, Array, Array, Array], tuple[Array, Array]],
    accuracy: float,
    max_weights: int,
) -> tuple[Array, Array]:
    """The best move in a set that is known only by its projection, by ADMM.

    Projecting the free step is not enough: the projection is Euclidean, the model is
    not, and the result can point uphill.

    Args:
        pulled: For a weight w, the map from v to the move s that minimises the model
            plus w|s - v|².
        project: The Euclidean projection of a move onto the set.
        start: A move, a pressure and a weight to begin with.
        errors: From the distance to the set, the last change, the move and the weight,
            the sizes of the first two relative to the move.
        accuracy: The sum of the two errors at which to stop.
        max_weights: How many weights to try at most.

    Returns:
        The move, and the pressure: the model's gradient there, held back by the set.
    """

    def with_one_weight(carry: Any) -> Any:
        move, pressure, weight, count, _ = carry
        minimiser = pulled(weight)

        def one_step(_: Array, inner: Any) -> Any:
            move, excess = inner[:2]
            wanted = minimiser(move - excess)
            allowed = project(wanted + excess)
            return (
                allowed,
                excess + (wanted - allowed),
                wanted - allowed,
                allowed - move,
            )

        move, excess, gap, drift = xp.fori_loop(
            0, _STEPS_PER_WEIGHT, one_step, (move, -pressure / weight, move, move)
        )
        # Balance the two errors (Boyd et al., 2011, section 3.4.1).
        gap, drift = errors(gap, drift, move, weight)
        change = xp.where(gap == drift, 1, xp.clip(xp.sqrt(gap / drift), 0.03, 30))
        unsettled = (gap + drift > accuracy) & (count + 1 < max_weights)
        return move, -weight * excess, weight * change, count + 1, unsettled

    first = (*start, xp.int32(0), xp.asarray(True))
    return xp.while_loop(lambda carry: carry[-1], with_one_weight, first)[:2]
