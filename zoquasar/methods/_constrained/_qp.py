"""A quadratic programme, by the dual active-set method of Goldfarb and Idnani."""

from typing import Any, NamedTuple

import jax

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._shared._vectors import dot, norm, wide_range_norm


class _ActiveSet(NamedTuple):
    point: jax.Array
    multipliers: jax.Array  # positive at a lower limit, negative at an upper one
    sides: jax.Array  # 1 or -1 for a row held at its lower or upper limit, else 0
    skipped: jax.Array
    inverse: jax.Array  # of the active normals: a row for each, and zeros for the rest
    projector: jax.Array  # onto the directions that keep them all
    entering: jax.Array  # the row being added; -1 once no row is violated
    pull: jax.Array  # the side that it enters on
    num_changes: jax.Array


def solve_qp(
    root: jax.Array,
    gradient: jax.Array,
    rows: jax.Array,
    lower: jax.Array,
    upper: jax.Array,
    rounding: jax.Array,
    accuracy: Any,
) -> tuple[jax.Array, jax.Array]:
    """Minimise gradient·d + dᵀBd/2 with lower ≤ rows d ≤ upper.

    A row that contradicts those already held is left out, so check the answer.

    Args:
        root: B⁻¹ = root rootᵀ.
        gradient: Of the objective.
        rows: Of length about 1, or less.
        lower: May be infinite, or equal `upper`.
        upper: Likewise.
        rounding: For each row, a miss that is not worth a step.
        accuracy: Rows that agree this nearly are the same row.

    Returns:
        d, and the multipliers, for which gradient + Bd = rowsᵀ multipliers.
    """
    # In the coordinates u with d = root u, this seeks the nearest point to `free`.
    normals, free = dot(rows, root), -dot(gradient, root)
    dtype, eps = free.dtype, xp.finfo(free.dtype).eps
    lengths = wide_range_norm(normals.T)
    lengths = xp.where(lengths > 0, lengths, 1)
    normals, row_lengths = normals / lengths[:, None], wide_range_norm(rows.T)
    positions, is_inequality = xp.arange(len(rows)), lower < upper

    def with_worst_row(held: _ActiveSet) -> _ActiveSet:
        step = dot(root, held.point)
        reached = dot(rows, step)
        excess = reached - xp.clip(reached, lower, upper)
        misses = xp.abs(excess) - rounding - 4 * eps * norm(step)
        misses = xp.where((held.sides != 0) | held.skipped, 0, misses)
        worst = xp.argmax(misses).astype(xp.int32)
        return held._replace(
            entering=xp.where(misses[worst] > 0, worst, xp.int32(-1)),
            pull=-xp.sign(excess[worst]),
        )

    def advance(held: _ActiveSet) -> _ActiveSet:
        row, is_new = held.entering, positions == held.entering
        normal = held.pull * normals[row]
        shares = dot(held.inverse, normal)
        across = dot(held.projector, dot(held.projector, normal))
        room = dot(across, across)
        # Judged on the rows themselves, since the metric distorts their angles.
        weights = shares * lengths[row] / lengths
        unexplained = norm(held.pull * rows[row] - dot(weights, rows))
        doubt = accuracy * row_lengths[row]
        is_independent = (unexplained > doubt) & (room > (8 * eps) ** 2)

        limit = xp.where(held.pull > 0, lower[row], -upper[row]) / lengths[row]
        to_limit = xp.maximum(limit - dot(normal, held.point), 0) / room
        to_limit = xp.where(is_independent, to_limit, xp.inf)
        yields = is_inequality & (held.sides * weights * row_lengths > doubt)
        to_zero = xp.where(yields, xp.maximum(held.multipliers / shares, 0), xp.inf)
        leaving = xp.argmin(to_zero)
        length = xp.minimum(to_limit, to_zero[leaving])
        multipliers = held.multipliers + length * (held.pull * is_new - shares)

        def add() -> _ActiveSet:
            sides = xp.where(is_new, held.pull, held.sides)
            inverse = held.inverse + xp.outer(
                held.pull * is_new - shares, across / room
            )
            # Restoring every active limit undoes the rounding of a long way in.
            point = held.point + length * across
            limits = xp.where(sides > 0, lower, upper) / lengths
            errors = xp.where(sides != 0, limits - dot(normals, point), 0)
            return held._replace(
                point=point + dot(errors, inverse),
                multipliers=multipliers,
                sides=sides,
                inverse=inverse,
                projector=held.projector - xp.outer(across, across / room),
            )

        def drop() -> _ActiveSet:
            leaves = positions == leaving
            freed = held.inverse[leaving] / norm(held.inverse[leaving])
            inverse = held.inverse - xp.outer(dot(held.inverse, freed), freed)
            return held._replace(
                point=held.point + xp.where(is_independent, length, 0) * across,
                multipliers=xp.where(leaves, 0, multipliers),
                sides=xp.where(leaves, 0, held.sides),
                inverse=xp.where(leaves[:, None], 0, inverse),
                projector=held.projector + xp.outer(freed, freed),
            )

        def settle() -> _ActiveSet:
            skipped = held._replace(skipped=held.skipped | is_new)
            return with_worst_row(select(xp.isfinite(length), add(), skipped))

        changed = xp.cond(to_zero[leaving] < to_limit, drop, settle)
        return changed._replace(num_changes=held.num_changes + 1)

    zeros = xp.zeros(len(rows), dtype)
    none = _ActiveSet(
        point=free,
        multipliers=zeros,
        sides=zeros,
        skipped=xp.zeros(len(rows), bool),
        inverse=xp.zeros_like(rows),
        projector=xp.eye(len(free), dtype=dtype),
        entering=xp.int32(-1),
        pull=zeros[0],
        num_changes=xp.int32(0),
    )
    held = xp.while_loop(
        lambda held: (held.entering >= 0) & (held.num_changes < 10 * len(free) + 30),
        advance,
        with_worst_row(none),
    )
    return dot(root, held.point), held.multipliers / lengths
