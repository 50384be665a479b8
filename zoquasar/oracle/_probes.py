"""The estimate g = (1/t) Σ (f(x + mu uᵢ) - f(x)) / mu · B uᵢ, in two halves.

`Probes.point` says where to evaluate, and `Probes.estimate` takes the values.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar.oracle._directions import direction
from zoquasar.oracle._evaluate import chunk_for
from zoquasar.oracle._options import OracleOptions, at_step
from zoquasar.oracle._precision import factorise


class Estimate(NamedTuple):
    value: jax.Array  # f(x)
    slopes: jax.Array  # along each direction; NaN where an evaluation failed
    mean_square_slope: jax.Array  # of the others; 0 if there is none
    gradient: Tree  # g, in the working type
    natural_gradient: Tree  # B⁻¹g


def fit_mask(mask: Any, params: Tree) -> Tree | None:
    """A tree of booleans, True where an entry may move; None if all may."""
    if mask is None and all(map(_pytree.is_float, jax.tree.leaves(params))):
        return None

    def fit(part: Any, leaf: Any) -> Any:
        unchecked = part.dtype == bool or _checks.is_traced(part)
        if not (unchecked or np.isin(part, (0, 1)).all()):
            raise ValueError(f"`mask` must hold True and False, but has {part}.")
        return part.astype(bool) & _pytree.is_float(leaf)

    return jax.tree.map(fit, _pytree.spread("mask", mask, params, True), params)


class Oracle:
    """The options, set up for parameters of one shape.

    Args:
        options: The keywords. Their `mask` is not read: see `free`.
        params: Arrays of the parameters' shapes and types.
        key: Raw key data.
        free: From `fit_mask`.
    """

    def __init__(
        self, options: OracleOptions, params: Tree, key: Any, free: Tree | None
    ) -> None:
        for leaf in jax.tree.leaves(params):
            if jax.dtypes.issubdtype(leaf.dtype, xp.complexfloating):
                raise TypeError(
                    "The parameters must be real. Store the real and imaginary parts "
                    "of a complex leaf as two leaves."
                )
        self.options, self.key, self.free = options, key, free
        self.factor = factorise(options.precision, params, free)
        self.dtype = _pytree.working_dtype(params)

    def probes(self, x: Tree, step: Any, value: jax.Array | None = None) -> "Probes":
        """The batch of one step. It starts with x itself, unless f(x) is given."""
        return Probes(self, x, step, self._smoothing(x, step), value)

    def _smoothing(self, x: Tree, step: Any) -> jax.Array:
        if self.options.smoothing is not None:
            return at_step(self.options.smoothing, step, self.dtype)
        # Balance the error of the difference formula against that of rounding, and
        # stay well above the spacing of the largest entry.
        if self.free is not None:
            x = jax.tree.map(lambda m, leaf: xp.where(m, leaf, 0), self.free, x)
        eps = _pytree.rounding(x)
        spacing = eps * xp.maximum(_pytree.max_abs(x, self.dtype), 1)
        root = xp.sqrt if self.options.difference == "forward" else xp.cbrt
        return xp.maximum(root(spacing), min(16, eps**-0.5) * spacing)


@dataclasses.dataclass(frozen=True)
class Probes:
    """In order: x, if its value is unknown; each x + mu uᵢ; if central, x - mu uᵢ."""

    oracle: Oracle
    x: Tree
    step: Any
    smoothing: jax.Array
    known_value: jax.Array | None

    @property
    def num_centres(self) -> int:
        return int(self.known_value is None)

    @property
    def count(self) -> int:
        sides = 1 if self.oracle.options.difference == "forward" else 2
        return self.num_centres + sides * self.oracle.options.num_directions

    def point(self, index: jax.Array) -> Tree:
        probe = index - self.num_centres
        mirrored = probe >= self.oracle.options.num_directions
        length = xp.where(mirrored, -self.smoothing, self.smoothing)
        u = self.oracle.factor.to_direction(self._white(index))
        # Ending on a select makes XLA build the point in one pass. Otherwise a sum in
        # the objective takes over part of the draw, and stores several arrays for it.
        moved = _pytree.select(probe < 0, self.x, _pytree.add_scaled(self.x, length, u))
        if self.oracle.free is None:
            return moved
        return jax.tree.map(xp.where, self.oracle.free, moved, self.x)

    def estimate(self, values: jax.Array) -> Estimate:
        """Failed evaluations are left out of the mean."""
        assert values.shape == (self.count,)
        t = self.oracle.options.num_directions
        value = values[0] if self.known_value is None else self.known_value
        probed, smoothing = (
            values[self.num_centres :],
            self.smoothing.astype(value.dtype),
        )
        if self.oracle.options.difference == "forward":
            slopes = (probed - value) / smoothing
        else:
            slopes = (probed[:t] - probed[t:]) / (2 * smoothing)
        usable = xp.isfinite(slopes)
        kept = xp.where(usable, slopes, 0)
        weights = kept / xp.maximum(xp.sum(usable, dtype=value.dtype), 1)
        white = self._weighted_sum(weights)
        return Estimate(
            value=value,
            slopes=xp.where(usable, slopes, xp.nan),
            mean_square_slope=xp.sum(weights * kept),
            gradient=self.oracle.factor.to_gradient(white),
            natural_gradient=self.oracle.factor.to_direction(white),
        )

    def _white(self, index: jax.Array) -> Tree:
        """The direction behind point `index`, before the precision is applied."""
        if xp.is_numpy:
            return jax.tree.map(lambda rows: rows[index], self._every_white)
        return self._drawn(index)

    @functools.cached_property
    def _every_white(self) -> Tree:
        """On NumPy, drawing many directions takes little longer than drawing one."""
        return self._drawn(np.arange(self.count))

    def _drawn(self, index: Any) -> Tree:
        oracle = self.oracle
        # A zero that depends on the step, for the same reason as the 1 in the seed.
        first = self.num_centres + xp.minimum(self.step, 0)
        which = xp.maximum(index - first, 0)
        t = oracle.options.num_directions
        which = xp.where(which < t, which, which - t)
        kind = oracle.options.directions
        return direction(kind, self.x, oracle.key, self.step, which, oracle.free)

    def _weighted_sum(self, weights: jax.Array) -> Tree:
        def add(total: Tree, block: tuple[jax.Array, jax.Array]) -> tuple[Tree, None]:
            indices, factors = block
            return jax.tree.map(
                lambda running, z: running + _combine_rows(factors.astype(z.dtype), z),
                total,
                xp.vmap(self._white)(indices),
            ), None

        zero = jax.tree.map(
            lambda leaf: xp.zeros_like(leaf, _pytree.working_dtype(leaf)), self.x
        )
        t, first = len(weights), self.num_centres
        if xp.is_numpy:
            return jax.tree.map(
                lambda z: (z[first : first + t].T @ weights.astype(z.dtype)).T,
                self._every_white,
            )
        chunk = chunk_for(self.oracle.options.chunk_size, _pytree.num_bytes(zero))
        if chunk >= self.count:
            # The indices of the whole batch, so that XLA draws the directions once.
            padded = xp.pad(weights, (first, self.count - first - t))
            return add(zero, (xp.arange(self.count, dtype=xp.int32), padded))[0]
        chunk = min(chunk, t)
        padded = xp.pad(weights, (0, -t % chunk))
        indices = first + xp.arange(len(padded), dtype=xp.int32)
        blocks = indices.reshape(-1, chunk), padded.reshape(-1, chunk)
        return jax.lax.scan(add, zero, blocks)[0]


def _combine_rows(factors: jax.Array, rows: jax.Array) -> jax.Array:
    if len(factors) <= 4:  # fuses with its neighbours, as a matrix product cannot
        return sum(
            (factors[i] * rows[i] for i in range(1, len(factors))), factors[0] * rows[0]
        )
    return xp.tensordot(factors, rows, 1)
