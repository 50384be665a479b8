"""A quadratic fitted to recent points, and its minimiser on the lattice.

The local method cannot take differences in whole numbers. Without this model, a search
would zigzag down any valley that runs across them.
"""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._global import _integers
from zoquasar.methods._global._problem import Problem

_POINTS_PER_COEFFICIENT, _MOST_FITTED = 1.5, 100
_LINEAR_WEIGHT = 10.0  # too few points leave the curvature small, and not the slope
_LONGEST_STEP = 4.0  # in root-mean-square distances of the fitted points


class Recent(NamedTuple):
    """The latest points, of which the lower half is fitted. An empty row has inf."""

    points: Array
    values: Array

    @classmethod
    def empty(cls, problem: Problem) -> "Recent":
        n = problem.size
        count = min(int(_POINTS_PER_COEFFICIENT * (n + 1) * (n + 2) / 2), _MOST_FITTED)
        points = xp.tile(problem.space.start, (2 * count, 1))
        return cls(points, xp.full(2 * count, xp.inf, problem.dtype))

    def added(self, points: Array, values: Array) -> "Recent":
        pairs = zip((points, values), self, strict=True)
        return Recent(*(xp.concatenate(pair)[: len(self.values)] for pair in pairs))

    def minimisers(self, problem: Problem, centre: Array, dither: Array) -> Array:
        """A point for each row of `dither`, which is added before rounding."""
        lowest = xp.argsort(self.values)[: len(self.values) // 2]
        points, values = self.points[lowest], self.values[lowest]
        is_known = xp.isfinite(values)
        offsets = _integers.rounded(problem, points) - centre
        offsets = xp.where(is_known[:, None], offsets, 0)
        scales = xp.sqrt(xp.sum(offsets * offsets, axis=0) / xp.sum(is_known))
        scales = xp.maximum(scales, problem.eps * problem.half_width)
        gradient, hessian = _fit(problem, offsets / scales, values, is_known)

        curvatures, axes = xp.eigh(hessian)
        slopes, longest = xp.matmul(gradient, axes), _LONGEST_STEP * problem.size**0.5
        curvatures = xp.maximum(curvatures, xp.abs(slopes) / longest)
        curvatures = xp.maximum(curvatures, problem.eps**0.5 * xp.max(curvatures))
        axes = axes * scales[:, None]
        newton = centre - xp.matmul(axes, slopes / curvatures)
        found = _on_lattice(
            problem, newton, xp.matmul(axes / curvatures, axes.T), dither
        )
        return xp.where(xp.all(xp.isfinite(found)), found, centre)


def _fit(
    problem: Problem, x: Array, values: Array, is_known: Array
) -> tuple[Array, Array]:
    """The gradient and the Hessian at 0, by ridge regression in its dual form."""
    values = xp.where(is_known, values - values[0], 0)
    products = xp.matmul(x, x.T) / problem.size
    kernel = _LINEAR_WEIGHT * (1 + products) + products**2
    kernel = xp.where(is_known[:, None] & is_known, kernel, 0)
    ridge = problem.eps ** (2 / 3) * (1 + xp.mean(xp.diag(kernel)))
    factor = xp.cholesky(kernel + ridge * xp.eye(len(x), dtype=problem.dtype))
    half = xp.solve_triangular(factor, values / xp.max(values), lower=True)
    weights = xp.solve_triangular(factor.T, half)
    hessian = 2 * xp.matmul(x.T * weights, x) / problem.size
    return _LINEAR_WEIGHT * xp.matmul(weights, x), hessian


def _on_lattice(problem: Problem, point: Array, inverse: Array, dither: Array) -> Array:
    """Babai's rounding: fix the stiffest entry left, and minimise over the others."""
    assert problem.space.integers is not None
    positions = problem.space.integers.positions
    looseness = xp.diag(inverse) / problem.half_width**2
    positions = positions[xp.argsort(looseness[positions])]

    def fix(index: Array, loop: Any) -> Any:
        (points, inverse), j = loop, positions[index]
        moves = _integers.rounded(problem, points + dither)[:, j] - points[:, j]
        column = inverse[j] / inverse[j, j]
        return points + xp.outer(moves, column), inverse - xp.outer(column, inverse[j])

    first = xp.broadcast_to(point, dither.shape), inverse
    return xp.fori_loop(0, problem.num_integers, fix, first)[0]
