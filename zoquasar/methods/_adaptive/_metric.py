"""The learned metric, held as a set of conjugate directions."""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._shared._vectors import (
    dot,
    norm,
)

_MAX_STRETCH = 3.0  # of B⁻¹ as a whole, in one secant update
_SQUEEZE = 0.4


class Metric(NamedTuple):
    """B⁻¹ = rowsᵀ rows on the span of the rows, and spread² I across it.

    So the quadratic model has curvature 1 along each row, and no cross terms. Rows that
    are not in use are zero.
    """

    rows: Array
    dual: Array  # dual @ step gives a step's coordinates along the rows
    spread: Array
    slopes: Array  # of the objective, along each row
    last_step: Array  # in coordinates along the rows
    last_slopes: Array  # before that step

    @classmethod
    def of(cls, rows: Array, dual: Array) -> "Metric":
        zeros = xp.zeros(len(rows), rows.dtype)
        return cls(rows, dual, xp.ones((), rows.dtype), zeros, zeros, zeros)

    def stretched(self, factors: Array, spread_factor: Array) -> "Metric":
        """Lengthen the rows, by one factor or by one each."""
        column = xp.reshape(factors, (-1, 1))
        return Metric(
            self.rows * column,
            self.dual / column,
            self.spread * spread_factor,
            self.slopes * factors,
            self.last_step / factors,
            self.last_slopes * factors,
        )

    def along_wall(self, walls: Array) -> "Metric":
        """Flatten the rows against a wall, and drop the slopes that lead into it.

        Step by step the rows come to lie along the wall. `dual` is left out of date.
        """
        normal = walls / norm(walls)
        rows = self.rows - (1 - _SQUEEZE) * xp.outer(normal, dot(normal, self.rows))
        slopes = xp.where(walls * self.slopes < 0, 0, self.slopes)
        # The same step, in the new rows.
        slopes = slopes + (1 / _SQUEEZE - 1) * normal * dot(normal, slopes)
        return self._replace(rows=rows, slopes=slopes, last_step=0 * slopes)

    def after_secant(
        self, shortest: Array, may_grow: Array, freely: Array
    ) -> tuple["Metric", Array]:
        """Rescale to fit the last step, and apply BFGS. `dual` is left out of date.

        BFGS soon corrects a curvature that is too low, but takes many steps over one
        that is too high. So the rescaling only lengthens the rows.

        Args:
            shortest: A shorter step is ignored.
            may_grow: Rescale at all?
            freely: Rescale by any factor?

        Returns:
            The metric, and the factor.
        """
        length = norm(self.last_step)
        step = self.last_step / length
        change = (self.slopes - self.last_slopes) / length
        curvature = dot(step, change)
        usable = (length > shortest) & (curvature > 0) & xp.isfinite(curvature)
        ratio = xp.where(usable, 1 / curvature, _MAX_STRETCH)
        ratio = xp.where(freely, ratio, xp.clip(ratio, 1, _MAX_STRETCH))
        factor = xp.where(may_grow & (length > shortest), xp.sqrt(ratio), 1)

        shear = step / xp.sqrt(curvature) - factor * change / curvature
        shear, step = xp.where(usable, shear, 0), xp.where(usable, step, 0)
        # Across the rows, move half way to the scale that L-BFGS would choose.
        spread = norm(dot(change, self.dual) / xp.sqrt(curvature)) ** -0.5
        spread = xp.where(usable, spread, xp.sqrt(factor * self.spread))
        metric = self._replace(
            rows=factor * self.rows + xp.outer(shear, dot(step, self.rows)),
            spread=spread * xp.sqrt(factor * self.spread),
            slopes=factor * self.slopes + shear * dot(step, self.slopes),
        )
        return metric, factor

    def turned(self, gaussian: Array) -> "Metric":
        """The same full metric, with its rows turned at random."""
        rotation = xp.qr(gaussian)[0]
        rows = dot(rotation, self.rows)
        basis, triangle = xp.qr(rows)
        return self._replace(
            rows=rows,
            dual=xp.solve_triangular(triangle, basis.T).T,
            spread=norm(rows, None) / len(rows) ** 0.5,
            slopes=dot(rotation, self.slopes),
        )

    def renewed(self, count: int, fresh: Array, fresh_slope: Any) -> "Metric":
        """Keep the latest steps in the first `count` rows, and give one to `fresh`."""
        identity = xp.eye(count, dtype=fresh.dtype)
        step = self.last_step[:count]
        latest = xp.where(norm(step) > 0, step, identity[-1])
        kept = xp.qr(xp.column_stack([latest, identity[:, :-2]]))[0].T
        rows, slopes = dot(kept, self.rows[:count]), dot(kept, self.slopes[:count])

        # The new row is the part of `fresh` across the others, so its slope follows.
        basis, triangle = xp.qr(xp.vstack([rows, fresh]).T)
        inverse = xp.solve_triangular(
            xp.set_at(triangle, (..., -1), self.spread * identity[-1]), identity
        )
        overlap = dot(slopes, dot(inverse[:-1, :-1], triangle[:-1, -1]))
        slope = self.spread * ((fresh_slope - overlap) / triangle[-1, -1])
        slope = xp.where(xp.isfinite(slope), slope, 0)
        rows = xp.vstack([rows, self.spread * basis[:, -1]])
        return self._replace(
            rows=xp.set_at(self.rows, slice(count), rows),
            dual=xp.set_at(self.dual, slice(count), dot(inverse, basis.T)),
            slopes=xp.set_at(self.slopes, slice(count), xp.append(slopes, slope)),
        )

    def completed(self, count: int, spread: Array) -> "Metric":
        """Add rows of length `spread` for the space across the first `count`."""
        across = xp.qr(self.rows[:count].T, mode="complete")[0].T[count:]
        return self._replace(
            rows=xp.set_at(self.rows, slice(count, None), across * spread),
            dual=xp.set_at(self.dual, slice(count, None), across / spread),
            last_step=xp.zeros_like(self.last_step),
        )
