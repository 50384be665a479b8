"""The estimate g = (1/t) Σ (f(x + mu uᵢ) - f(x)) / mu · B uᵢ, in two halves.

`Probes.point` says where to evaluate, and `Probes.estimate` takes the values.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar.oracle import lowrank
from zoquasar.oracle._directions import direction
from zoquasar.oracle._evaluate import chunk_for, on_cpu
from zoquasar.oracle._options import OracleOptions, at_step
from zoquasar.oracle._precision import factorise, is_matrix

# On a CPU, points from this size on are fastest one at a time, in the cache.
_LARGE_POINT_BYTES = 2**17


class Estimate(NamedTuple):
    value: jax.Array  # f(x)
    slopes: jax.Array  # along each direction; NaN where an evaluation failed
    mean_square_slope: jax.Array  # of the others, or 0; with `shaping`, their median
    descent: jax.Array  # how fast f falls along -B⁻¹g, by the slopes
    level: jax.Array  # f(x), or with `shaping` the lowest value: no high outlier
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


def _simplified(mask: Any) -> Any:
    if _checks.is_traced(mask) or (np.any(mask) and not np.all(mask)):
        return mask
    return bool(np.all(mask))


def _where_free(mask: Any, moved: Any, fixed: Any) -> Any:
    """A frozen leaf stays the very same array, so that all probes share it."""
    if isinstance(mask, bool):
        return moved if mask else fixed
    return xp.where(mask, moved, fixed)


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
        if options.rank is not None and is_matrix(options.precision, params):
            raise ValueError(
                "`rank` cannot be combined with a dense `precision`, which mixes all "
                "entries. Give its diagonal, as a tree like the parameters."
            )
        self.options, self.key, self.free = options, key, free
        self.factor = factorise(options.precision, params, free)
        self.dtype = _pytree.working_dtype(params)
        # For each leaf: True or False if all of it is known to be free or frozen.
        self.masks = jax.tree.map(
            _simplified, jax.tree.map(lambda _: True, params) if free is None else free
        )
        pairs = zip(jax.tree.leaves(params), jax.tree.leaves(self.masks), strict=True)
        self.moving_bytes = _pytree.num_bytes([x for x, m in pairs if m is not False])
        self.chunk_size = options.chunk_size
        large = options.rank is None and self.moving_bytes >= _LARGE_POINT_BYTES
        if self.chunk_size is None and large and on_cpu():
            self.chunk_size = 1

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
    # Given a direction's number, a tree of factors that stretch it; with `rank`, one
    # for each leaf. On NumPy, an array of numbers gives each factor a leading axis.
    stretch: Callable[[jax.Array], Tree] | None = None
    spare: int = 0  # further copies of x at the start, for the caller to replace

    @property
    def num_centres(self) -> int:
        return self.spare + (self.known_value is None)

    @property
    def count(self) -> int:
        sides = 1 if self.oracle.options.difference == "forward" else 2
        return self.num_centres + sides * self.oracle.options.num_directions

    def point(self, index: jax.Array) -> Tree:
        """On NumPy, an array of indices gives a stack of points."""
        options = self.oracle.options
        if not (xp.is_numpy and np.ndim(index)):
            return lowrank.formed(self._displaced(index))
        if options.rank is not None or options.precision is not None:
            return xp.vmap(self.point)(index)

        def stack(leaf: Any, white: Any, mask: Any) -> Any:
            probe, length = self._along(index.reshape(-1, *[1] * leaf.ndim))
            moved = _pytree.add_scaled(leaf, length, white)
            return np.where(mask & (probe >= 0), moved, leaf)

        return jax.tree.map(stack, self.x, self.white(index), self.oracle.masks)

    def evaluate(
        self, function: Callable[[Tree], Any], index: jax.Array, *listener: Any
    ) -> Any:
        """`function(point(index))` in JAX, with no copy of a matrix of low rank."""
        return lowrank.run_factored(function, self._displaced(index), *listener)

    def _along(self, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The probe's number, or -1 for x; and how far along its direction it lies."""
        probe = index - self.num_centres
        mirrored = probe >= self.oracle.options.num_directions
        return probe, xp.where(mirrored, -self.smoothing, self.smoothing)

    def _displaced(self, index: jax.Array) -> Tree:
        oracle, (probe, length) = self.oracle, self._along(index)
        if oracle.options.rank is not None:
            return self._factored(xp.where(probe < 0, 0, length), self.white(index))
        u = oracle.factor.to_direction(self.white(index))
        # Ending on a select makes XLA build the point in one pass. Otherwise a sum in
        # the objective takes over part of the draw, and stores several arrays for it.
        moved = _pytree.select(probe < 0, self.x, _pytree.add_scaled(self.x, length, u))
        return jax.tree.map(_where_free, oracle.masks, moved, self.x)

    def _factored(self, length: jax.Array, terms: Tree) -> Tree:
        oracle = self.oracle

        def displace(path: Any, leaf: Any, term: Any, mask: Any, spread: Any) -> Any:
            if mask is False:
                return leaf
            shared = [] if oracle.options.precision is None else [spread]
            shared += [] if mask is True else [mask]
            return lowrank.displaced(path, leaf, term, length, shared)

        spreads = oracle.factor.to_direction(jax.tree.map(lambda _: 1.0, self.x))
        return jax.tree.map_with_path(displace, self.x, terms, oracle.masks, spreads)

    def estimate(self, values: jax.Array) -> Estimate:
        """Failed evaluations are left out of the mean."""
        assert values.shape == (self.count,)
        value = values[0] if self.known_value is None else self.known_value
        probed = values[self.num_centres :]
        t = self.oracle.options.num_directions
        forward = self.oracle.options.difference == "forward"
        rises = probed - value if forward else (probed[:t] - probed[t:]) / 2
        slopes = rises / self.smoothing.astype(value.dtype)
        usable = xp.isfinite(slopes)
        num_usable = xp.maximum(xp.sum(usable, dtype=value.dtype), 1)
        kept = xp.where(usable, slopes, 0)
        if self.oracle.options.shaping is None:
            weights, level = kept / num_usable, value
            descent = mean_square = xp.sum(weights * kept)
        else:
            seen = xp.append(probed, value)
            ranks = standard_ranks(seen if forward else probed)
            ranks = ranks[:t] if forward else (ranks[:t] - ranks[t:]) / 2
            weights = xp.where(usable, ranks, 0) / num_usable
            level = xp.min(xp.where(xp.isfinite(seen), seen, value))
            descent = typical_size(kept)
            mean_square = descent**2
        white = self.weighted_sum(weights)
        return Estimate(
            value=value,
            slopes=xp.where(usable, slopes, xp.nan),
            mean_square_slope=mean_square,
            descent=descent,
            level=level,
            gradient=self.oracle.factor.to_gradient(white),
            natural_gradient=self.oracle.factor.to_direction(white),
        )

    def white(self, index: jax.Array) -> Tree:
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
        kind, rank = oracle.options.directions, oracle.options.rank
        address = self.x, oracle.key, self.step, which
        if rank is None:
            white = direction(kind, *address, oracle.free)
        else:
            white = lowrank.low_rank_direction(kind, rank, *address)
        if self.stretch is None:
            return white
        return jax.tree.map(_stretched, self.stretch(which), white)

    def weighted_sum(self, weights: jax.Array, power: int = 1) -> Tree:
        """Σ weightᵢ uᵢ over the white directions, or over a power of their entries."""
        oracle, t, first = self.oracle, len(weights), self.num_centres
        rank = oracle.options.rank
        combine = _combine_rows if rank is None else lowrank.weighted_sum

        def add(total: Tree, indices: jax.Array, factors: jax.Array) -> Tree:
            def add_leaf(running: Any, rows: Any, mask: Any) -> Any:
                if mask is False:
                    return running
                rows = rows if power == 1 else rows**power
                return _where_free(mask, running + combine(factors, rows), running)

            white = self.white if xp.is_numpy else jax.vmap(self.white)
            return jax.tree.map(add_leaf, total, white(indices), oracle.masks)

        zero = jax.tree.map(
            lambda leaf: xp.zeros_like(leaf, _pytree.working_dtype(leaf)), self.x
        )
        if rank is None:
            chunk = chunk_for(oracle.chunk_size, _pytree.num_bytes(zero))
        else:  # factors are small, and each chunk costs a pass over all the weights
            chunk = chunk_for(None, lowrank.bytes_to_sum(self.x, rank))
        if (
            (rank is None or self.count <= t + 1)
            and chunk >= self.count
            and not xp.is_numpy
        ):
            # The indices of the whole batch, so that XLA draws the directions once.
            padded = xp.pad(weights, (first, self.count - first - t))
            return add(zero, xp.arange(self.count, dtype=xp.int32), padded)
        if chunk >= t or xp.is_numpy:
            return add(zero, first + xp.arange(t, dtype=xp.int32), weights)
        padded = xp.pad(weights, (0, -t % chunk))
        indices = first + xp.arange(len(padded), dtype=xp.int32)
        blocks = indices.reshape(-1, chunk), padded.reshape(-1, chunk)
        return jax.lax.scan(lambda s, block: (add(s, *block), None), zero, blocks)[0]


def _stretched(factor: jax.Array, white: Any) -> Any:
    if isinstance(white, tuple):
        return _stretched(factor, white[0]), *white[1:]
    trailing = (1,) * (white.ndim - factor.ndim)
    return white * factor.reshape(factor.shape + trailing).astype(white.dtype)


def _combine_rows(factors: jax.Array, rows: jax.Array) -> jax.Array:
    factors = factors.astype(rows.dtype)
    if xp.is_numpy:  # quicker than its tensordot
        return (rows.T @ factors).T
    if len(factors) <= 4:  # fuses with its neighbours, as a matrix product cannot
        return sum(
            (factors[i] * rows[i] for i in range(1, len(factors))), factors[0] * rows[0]
        )
    return xp.tensordot(factors, rows, 1)


def standard_ranks(values: jax.Array) -> jax.Array:
    """The ranks of the finite values, moved and scaled to mean 0 and variance 1.

    Equal values share the mean of their ranks, which lowers the variance, to 0 if all
    are equal.
    """
    finite = xp.isfinite(values)
    values = xp.where(finite, values, xp.inf)
    ordered, count = xp.sort(values), xp.sum(finite, dtype=values.dtype)
    below = xp.searchsorted(ordered, values, "left")
    up_to = xp.searchsorted(ordered, values, "right")
    spread = xp.sqrt(xp.maximum(count**2 - 1, 1) / 3)
    return ((below + up_to).astype(values.dtype) - count) / spread


def typical_size(slopes: jax.Array) -> jax.Array:
    """The lower median of the sizes that are not zero, or 0."""
    ordered = xp.sort(xp.abs(slopes))
    return ordered[len(slopes) - 1 - xp.sum(ordered > 0) // 2]
