"""The quasi-Newton model f + g·s + sᵀBs/2, with B = LᵀL.

B follows the BFGS update B ← B - (Bs)(Bs)ᵀ/sᵀBs + yyᵀ/sᵀy, in the factored form of
Dennis and Schnabel (1996, section 9.2), with the self-scaling of Oren and Luenberger
(1974) and Powell's damping (Nocedal and Wright, 2006, procedure 18.2).

Differences are taken along directions that are conjugate under B, as by Coope
(1987). Each then has the same curvature, so one interval suits them all, however
ill-conditioned the problem is.
"""

from typing import NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.linalg import dot, finite_or, inverse_root, norm, safe_norm
from zoquasar.methods._local.model import Evidence, Quadratic
from zoquasar.methods._local.problem import Problem


class BFGS(NamedTuple):
    factor: Array  # L
    is_guess: Array  # no secant has set its scale yet
    spread: Array  # in a subspace, the root of the curvature along a new direction

    @classmethod
    def of(cls, roots: Array) -> "BFGS":
        """A diagonal B, from the roots of its entries."""
        return cls(xp.identity(len(roots), roots.dtype) * roots, np.True_, roots[0])

    def root(self, apart: Array | None) -> Array:
        """W with W Wᵀ = B⁻¹, where the entries `apart` have no cross terms."""
        if apart is None:
            return xp.inv(self.factor)
        factor = self.factor
        own = xp.where(apart, safe_norm(factor), 0)
        identity = xp.identity(len(apart), factor.dtype)
        return inverse_root(xp.where(apart, 0, factor), own) * xp.where(
            apart | apart[:, None], identity, 1
        )

    def curvatures(self, rows: Array) -> Array:
        images = dot(rows, self.factor.T)
        return xp.sum(images * images, -1)

    def basis(
        self, problem: Problem, near: Array | None, turns: Array, draw: Array
    ) -> Array:
        """Conjugate rows of unit curvature. An entry `near` a bound has its own."""
        rows = self.root(near).T

        def turned() -> Array:
            matrix = problem.random(draw, *rows.shape)
            if near is None:
                return dot(xp.qr(matrix)[0], rows)
            alone, identity = near | near[:, None], xp.identity(len(rows), rows.dtype)
            turn = xp.qr(xp.where(alone, identity, matrix))[0]
            return dot(xp.where(alone, identity, turn), rows)

        return xp.cond(turns, turned, lambda: rows)

    def updated(self, problem: Problem, new: Evidence) -> "BFGS":
        guess = xp.sqrt(safe_norm(new.gradient) / problem.first_step)
        blank = BFGS.of(xp.full_like(new.step, guess))
        model = self._replace(factor=self.factor * new.growth)
        model = select(new.is_blank & (guess > 0), blank, model)
        model = xp.cond(new.is_wide, lambda: model._reshaped(new), lambda: model)
        model = xp.cond(new.has_secant, lambda: model._secant(new), lambda: model)
        return select(xp.isfinite(xp.sum(model.factor)), model, self)

    def _secant(self, new: Evidence) -> "BFGS":
        image = dot(self.factor, new.step)
        length = safe_norm(image)
        image, change = image / length, new.change / length
        ratio = dot(new.step, change) / length  # the curvature found, over B's
        # BFGS soon corrects a curvature that is too low, but takes many steps over one
        # that is too high. So after the first step, B is only ever scaled down.
        scale = xp.where(new.is_wide, 1, xp.clip(ratio, 1 / c.MAX_SELF_SCALING, 1))
        scale = xp.where(self.is_guess & (ratio > 0), ratio, scale)
        factor, change = self.factor * xp.sqrt(scale), change / xp.sqrt(scale)
        ratio, expected = ratio / scale, dot(image, factor)

        damped = xp.maximum(ratio, c.POWELL_DAMPING)
        share = xp.where(ratio < damped, (1 - damped) / (1 - ratio), 1)
        change = (share * change + (1 - share) * expected) / xp.sqrt(damped)
        factor = factor + image[:, None] * (change - expected)
        spread = xp.sqrt(self.spread * xp.sqrt(scale) * safe_norm(change))
        return BFGS(factor, np.False_, spread)

    def _reshaped(self, new: Evidence) -> "BFGS":
        """Fit B to the second differences, as Leventhal and Lewis (2011) do."""
        assert new.second is not None
        basis, dual, curvatures, intervals, noise, walls = new.second
        images, assumed = dot(basis, self.factor.T), self.curvatures(basis)
        # All that follows is in units of the curvature that B assumes along each row.
        is_known, found = xp.isfinite(curvatures), finite_or(curvatures / assumed)
        errors = finite_or(2 * noise / intervals**2 / assumed)
        count = xp.maximum(xp.sum(is_known.astype(assumed.dtype)), 1)
        # Noise would inflate the mean of the magnitudes.
        mean = xp.abs(xp.sum(xp.where(noise > 0, found, xp.abs(found)))) / count
        # Where nothing curves, keep the step within ten intervals.
        steepness = norm(finite_or(dot(basis, new.gradient) / assumed / intervals))
        # Under noise the intervals follow B, so that rule would stiffen it without end.
        least = xp.where(noise > 0, xp.sum(errors) / count, steepness / 10)
        least = least / xp.sqrt(count)
        mean = xp.maximum(mean, least)
        mean = xp.where(mean > 0, mean, 1)
        # Each row moves towards its own curvature, as far as the noise allows.
        shape = xp.clip(xp.abs(found) / mean, 1 / c.MAX_RESHAPE, c.MAX_RESHAPE)
        shape = shape ** (0.5 / (1 + (4 * errors / mean) ** 2))
        ratios = xp.where(is_known, shape, 1) * mean**new.gain
        # The first noisy round is along the axes, and all there is to go by.
        is_first = new.is_blank & (noise > 0)
        ratios = xp.where(is_first, xp.maximum(found, 2 * errors), ratios)
        factor = dot(images.T * xp.sqrt(ratios), dual.T)
        # Stiffen the model against a wall, so that its rows come to lie along it.
        normal = dot(finite_or(walls / xp.sqrt(assumed)), images)
        normal = finite_or(normal / norm(normal))
        factor = factor + (1 / c.SQUEEZE - 1) * normal[:, None] * dot(normal, factor)
        spread = self.spread * xp.sqrt(mean**new.gain)
        return BFGS(factor, np.False_, spread)

    def quadratic(self, problem: Problem, new: Evidence) -> Quadratic:
        return Quadratic(self.root(new.is_held), np.False_, None)

    def transported(self, overlap: Array, num_kept: int) -> "BFGS":
        """To a new subspace, whose first directions lie in the old one."""
        is_kept = xp.arange(len(overlap)) < num_kept
        kept = xp.where(is_kept, dot(self.factor, overlap.T), 0)
        unknown = xp.where(is_kept, xp.maximum(1 - norm(overlap) ** 2, 0), 1)
        fresh = (
            xp.identity(len(overlap), overlap.dtype) * self.spread * xp.sqrt(unknown)
        )
        return self._replace(factor=xp.qr_triangle(xp.concatenate([kept, fresh])))
