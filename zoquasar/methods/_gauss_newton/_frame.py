"""Gauss-Newton's coordinates: each parameter's size, and the directions it models."""

from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._protocol import Space
from zoquasar.methods._shared._sizes import box_width, first_sizes
from zoquasar.methods._shared._vectors import (
    dot,
    finite_or,
    norm,
    pad,
)
from zoquasar.oracle import direction

# What a move of one size may do, relative to the residuals at the start.
_LEAST_EFFECT, _MOST_EFFECT = 0.01, 3.0
_MOST_OWN_EFFECT = 100.0  # of a parameter's own magnitude, which may be an offset
_OUTGROWN = 1e3


class Frame(NamedTuple):
    """Maps the model's coefficients to moves of the parameters.

    In the full space a coefficient is one parameter, in units of its size. In a
    subspace it multiplies a row of `basis`. A solve that can change from one to the
    other has n coefficients throughout, and leaves the spare ones at zero.
    """

    sizes: Array  # (n,)
    basis: Array  # (directions, n), orthonormal; no rows if never in a subspace
    is_full: Array
    largest: Array  # (n,) the largest size that the iterates have shown
    steepest: Array  # (n,) the largest slope measured along each parameter
    first_misfit: Array  # the norm of the start's residuals

    @classmethod
    def at_start(cls, space: Space, num_directions: int) -> "Frame":
        magnitude, zero = xp.abs(space.start), xp.zeros((), space.dtype)
        # In a subspace, no slope along single parameters will correct a small size.
        least = norm(magnitude) / len(magnitude) ** 0.5 if num_directions else 0
        sizes = first_sizes(space, least)
        largest = xp.where(space.scaled | (sizes == box_width(space)), sizes, magnitude)
        basis = xp.zeros((num_directions, len(sizes)), space.dtype)
        return cls(
            sizes, basis, xp.asarray(not num_directions), largest, 0 * sizes, zero
        )

    def grown(self, space: Space, x: Array) -> "Frame":
        """Follow parameters that outgrow their sizes."""
        extent = xp.abs(x - space.start if space.scaled else x)
        extent = xp.minimum(extent, _MOST_OWN_EFFECT * self._natural(self.steepest))
        largest = xp.minimum(xp.maximum(self.largest, extent), box_width(space))
        # Random steps make parameters drift, which says little of their sizes.
        sizes = xp.where(self.is_full, xp.minimum(largest, extent), largest / 10)
        return self._replace(sizes=xp.maximum(self.sizes, sizes), largest=largest)

    def resized(
        self, space: Space, x: Array, slopes: Array, misfit: Array, is_careful: Array
    ) -> "Frame":
        """Correct sizes whose effect on the residuals is negligible, or enormous."""
        # A `scale` is trusted, unless the start gives nothing to base it on.
        trusted = space.scaled & (space.start != 0)
        slopes = finite_or(slopes / self.sizes)
        steepest = xp.where(trusted, 0, xp.maximum(self.steepest, slopes))
        natural = self._natural(steepest)
        # A start at zero says nothing of the size, so there the slope alone decides.
        least = xp.minimum(natural * xp.where(space.start == 0, 1, _LEAST_EFFECT), 1)
        most = xp.clip(xp.abs(x), natural * _MOST_EFFECT, natural * _MOST_OWN_EFFECT)
        sizes = xp.minimum(xp.clip(self.largest, least, most), box_width(space))
        # Follow a parameter down too, once it and its remaining move are far smaller.
        needed = xp.where(is_careful, 1, _OUTGROWN).astype(x.dtype) * (
            xp.abs(x) + misfit / slopes
        )
        sizes = xp.fmin(
            sizes, xp.maximum(needed, xp.finfo(x.dtype).tiny / space.eps**2)
        )
        sizes = xp.where(sizes > 0, sizes, self.sizes)
        largest = xp.minimum(self.largest, most)
        return self._replace(sizes=sizes, largest=largest, steepest=steepest)

    def _natural(self, steepest: Array) -> Array:
        """The move along each parameter that would make up the start's misfit."""
        return xp.where(steepest > 0, self.first_misfit / steepest, xp.inf)

    def magnitudes(self, x: Array, count: int) -> Array:
        """How large x is along each coefficient."""
        return self._replace(basis=xp.abs(self.basis)).to_coefficients(xp.abs(x), count)

    def to_move(self, coefficients: Array) -> Array:
        """The move that these coefficients make."""
        if not len(self.basis):
            return coefficients * self.sizes
        move = dot(coefficients[..., : len(self.basis)], self.basis)
        if coefficients.shape[-1] > len(self.basis):
            move = xp.where(self.is_full, coefficients, move)
        return move * self.sizes

    def to_coefficients(self, move: Array, count: int) -> Array:
        """The coefficients that come nearest to a move."""
        move = move / self.sizes
        return self._either(move, dot(self.basis, move), count)

    def metric(self) -> Array:
        """The inner products of the coefficients' moves, where the space is fixed."""
        if not len(self.basis):
            return xp.diag(self.sizes**2)
        return dot(self.basis * self.sizes**2, self.basis.T)

    def room(self, space: Space, x: Array, count: int) -> tuple[Array, Array] | None:
        """How far each coefficient can go alone, down and up, within the bounds."""
        if space.lower is None or space.upper is None:
            return None
        below, above = (x - space.lower) / self.sizes, (space.upper - x) / self.sizes

        def reach(ahead: Array, behind: Array) -> Array:
            limits = xp.where(self.basis > 0, ahead, behind) / xp.abs(self.basis)
            limits = xp.where(self.basis == 0, xp.inf, limits)
            return self._either(ahead, limits.min(axis=1), count)

        return -reach(below, above), reach(above, below)

    def _either(self, full: Array, subspace: Array, count: int) -> Array:
        if count == len(subspace):
            return subspace
        return xp.where(self.is_full, full, pad(subspace, count))

    def redrawn(
        self, space: Space, x: Array, step: Array, recent: Array, width: Array
    ) -> "Frame":
        """A new subspace, of the oracle's directions and the recent steps."""
        count, n = self.basis.shape
        recent = recent[: count // 4]
        fresh = count - len(recent)
        rows = direction("gaussian", x, space.key, step, xp.arange(count))
        steps = recent / self.sizes
        steps /= xp.where(norm(steps) > 0, norm(steps), 1)[:, None]
        # A trace of a random direction stands in for a missing or repeated step.
        trace = (xp.finfo(x.dtype).eps / n) ** 0.5
        rows = xp.concatenate([rows[:fresh], steps + trace * rows[fresh:]])
        if space.lower is None:
            return self._replace(basis=xp.qr(rows.T)[0].T)

        # A dense direction would cross a bound either way. So parameters at a bound
        # are left out, and take turns at being a direction of their own.
        held = self.near_bounds(space, x, 4 * width / n**0.5)
        num_held, slot = held.sum(), xp.arange(count)[:, None]
        turns = xp.minimum(num_held, xp.ceil(fresh * (1 + 3 * num_held / n) / 4))
        turns = turns.astype(step.dtype)
        place = (xp.cumsum(held) - 1 - step * turns) % xp.maximum(num_held, 1)
        support = xp.where(slot < turns, held & (place == slot), ~held)
        basis = xp.qr(xp.where(support, rows, 0).T)[0].T
        return self._replace(basis=xp.where(support, basis, 0))

    def near_bounds(self, space: Space, x: Array, distance: Array | float) -> Array:
        assert space.lower is not None
        assert space.upper is not None
        return xp.minimum(x - space.lower, space.upper - x) <= distance * self.sizes
