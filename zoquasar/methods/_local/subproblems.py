"""The minimiser of a quadratic model, under linear constraints or in a convex set.

The model g·s + sᵀBs/2 is given by a root W of its inverse Hessian, B⁻¹ = W Wᵀ. In the
coordinates u with s = W u, each problem seeks the allowed point nearest to -Wᵀg.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar.methods._local.linalg import dot, finite_or, norm, safe_norm

_ADMM_STEPS, _ADMM_WEIGHTS, _ADMM_ACCURACY = 12, 40, 1e-6


class _ActiveSet(NamedTuple):
    point: Array  # u
    multipliers: Array  # positive at a lower limit, negative at an upper one
    sides: Array  # 1 or -1 for a row held at its lower or upper limit, else 0
    skipped: Array
    inverse: Array  # of the active normals: a row for each, and zeros for the rest
    projector: Array  # onto the directions that keep them all
    entering: Array  # ±1 at the row being added, for its side; zero once none is left
    num_changes: Array


def solve_qp(
    root: Array,
    free: Array,
    rows: Array,
    lower: Array,
    upper: Array,
    slack: Any,
    accuracy: float,
) -> tuple[Array, Array]:
    """Keep lower ≤ rows s ≤ upper, by the dual method of Goldfarb and Idnani (1983).

    A row that contradicts those already held is left out, so check the answer.

    Args:
        root: W.
        free: -Wᵀg.
        rows: Of length about 1, or less.
        lower: May be infinite, or equal `upper`.
        upper: Likewise.
        slack: For each row, a violation that is not worth a step.
        accuracy: Rows that agree this nearly are the same row.

    Returns:
        u, and the multipliers, for which g + Bs = rowsᵀ multipliers.
    """
    normals, dtype, eps = dot(rows, root), free.dtype, xp.finfo(free.dtype).eps
    lengths, row_lengths = safe_norm(normals.T), norm(rows)
    lengths = xp.where(lengths > 0, lengths, 1)
    normals, positions = normals / lengths[:, None], xp.arange(len(rows))

    def most_violated(held: _ActiveSet) -> Array:
        step = dot(root, held.point)
        reached = dot(rows, step)
        shortfall = xp.clip(reached, lower, upper) - reached
        violations = xp.abs(shortfall) - slack - 4 * eps * norm(step)
        violations = xp.where((held.sides != 0) | held.skipped, 0, violations)
        is_worst = (positions == xp.argmax(violations)) & (violations > 0)
        return xp.where(is_worst, xp.sign(shortfall), 0)

    def advance(held: _ActiveSet) -> _ActiveSet:
        """Move until the entering row is met, or an active row's multiplier is zero."""
        entering = held.entering
        normal = dot(entering, normals)
        change = entering - dot(held.inverse, normal)  # of the multipliers
        direction = dot(held.projector, dot(held.projector, normal))
        rate = dot(direction, direction)
        # Dependence is judged on the rows themselves: the metric distorts their angles.
        weights = change * dot(xp.abs(entering), lengths) / lengths
        doubt = accuracy * dot(xp.abs(entering), row_lengths)
        is_independent = (norm(dot(weights, rows)) > doubt) & (rate > (8 * eps) ** 2)

        sides = held.sides + entering
        limits = xp.where(sides == 0, 0, xp.where(sides > 0, lower, upper) / lengths)
        gap = xp.maximum(dot(entering, limits) - dot(normal, held.point), 0)
        to_limit = xp.where(is_independent, gap / rate, xp.inf)
        weakens = (lower < upper) & (held.sides * weights * row_lengths < -doubt)
        to_zero = xp.where(weakens, xp.maximum(-held.multipliers / change, 0), xp.inf)
        length = xp.minimum(to_limit, xp.min(to_zero))
        point = held.point + xp.where(is_independent, length, 0) * direction
        multipliers = held.multipliers + length * change

        def add() -> _ActiveSet:
            inverse = held.inverse + change[:, None] * (direction / rate)
            # Restoring every active limit undoes the rounding of a long way in.
            errors = xp.abs(sides) * (limits - dot(normals, point))
            added = held._replace(
                point=point + dot(errors, inverse),
                multipliers=multipliers,
                sides=sides,
                inverse=inverse,
                projector=held.projector - direction[:, None] * (direction / rate),
            )
            skipped = held._replace(skipped=held.skipped | (entering != 0))
            settled = select(xp.isfinite(length), added, skipped)
            return settled._replace(entering=most_violated(settled))

        def drop() -> _ActiveSet:
            stays = (positions != xp.argmin(to_zero)).astype(dtype)
            freed = dot(1 - stays, held.inverse)
            freed = freed / norm(freed)
            inverse = held.inverse - dot(held.inverse, freed)[:, None] * freed
            return held._replace(
                point=point,
                multipliers=stays * multipliers,
                sides=stays * held.sides,
                inverse=stays[:, None] * inverse,
                projector=held.projector + freed[:, None] * freed,
            )

        changed = xp.cond(length < to_limit, drop, add)
        return changed._replace(num_changes=held.num_changes + 1)

    def goes_on(held: _ActiveSet) -> Array:
        return xp.any(held.entering != 0) & (held.num_changes < 10 * len(free) + 30)

    zeros, identity = xp.zeros(len(rows), dtype), xp.identity(len(free), dtype)
    none, inverse = zeros != 0, xp.zeros_like(rows)
    held = _ActiveSet(free, zeros, zeros, none, inverse, identity, zeros, xp.int32(0))
    held = xp.while_loop(goes_on, advance, held._replace(entering=most_violated(held)))
    return held.point, held.multipliers / lengths


def solve_in_set(moves: Array, free: Array, project: Callable[[Array], Array]) -> Array:
    """Keep the move in a set known only by its projection, by ADMM (Boyd et al., 2011).

    Projecting the free step would not do: the projection is Euclidean, the model is
    not, and the result can point uphill.

    Args:
        moves: The move that each coordinate of u makes, as a row.
        free: -Wᵀg.
        project: The Euclidean projection of a move onto the set.

    Returns:
        u.
    """
    turn, lengths, axes = xp.svd(moves)
    free, unit = dot(free, turn), lengths[0]
    lengths = lengths / unit  # which keeps the weights in range

    def with_one_weight(carry: Any) -> Any:
        _, move, pull, weight, count, _ = carry

        def one_step(_: Array, inner: Any) -> Any:
            _, move, excess, *_ = inner
            u = free + weight * lengths * dot(axes, move - excess)
            u = u / (1 + weight * lengths**2)
            wanted = dot(u * lengths, axes)
            allowed = project(unit * (wanted + excess)) / unit
            gap = wanted - allowed
            return u, allowed, excess + gap, gap, allowed - move

        u, move, excess, gap, drift = xp.fori_loop(
            0, _ADMM_STEPS, one_step, (free, move, pull / weight, move, move)
        )
        # Balance the primal and the dual residual, both measured in u (section 3.4.1).
        primal = norm(dot(axes, gap) / lengths)
        dual = weight * norm(dot(axes, drift) * lengths)
        factor = xp.clip(finite_or(xp.sqrt(primal / dual), 1), 0.03, 30)
        goes_on = (primal + dual > _ADMM_ACCURACY * norm(u)) & (count < _ADMM_WEIGHTS)
        return u, move, weight * excess, weight * factor, count + 1, goes_on

    nothing, weight = xp.zeros_like(moves[0]), xp.exp(-2 * xp.mean(xp.log(lengths)))
    first = free, nothing, nothing, weight, xp.int32(1), xp.asarray(True)
    return dot(turn, xp.while_loop(lambda carry: carry[-1], with_one_weight, first)[0])
