"""The probes of one step: where they go, and what their values say."""

import math
from typing import Any, NamedTuple

import jax

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._adaptive._layout import Layout
from zoquasar.methods._adaptive._metric import Metric
from zoquasar.methods._protocol import Space
from zoquasar.methods._shared._vectors import (
    dot,
)
from zoquasar.oracle import direction


class Tally(NamedTuple):
    """Totals over the batches of a step."""

    num_batches: jax.Array
    curvature: jax.Array
    num_curvatures: jax.Array
    fresh_curvature: jax.Array  # the part of `curvature` from random directions
    num_fresh_curvatures: jax.Array
    fresh_slope: jax.Array  # along `Sweep.fresh`, times the metric's spread
    num_flat: jax.Array
    largest_change: jax.Array
    best_value: jax.Array
    abandoned: jax.Array  # a whole batch failed, on both sides

    @classmethod
    def empty(cls, dtype: Any) -> "Tally":
        zero = xp.zeros((), dtype)
        return cls(*[zero] * len(cls._fields))._replace(
            num_batches=xp.int32(0),
            best_value=zero + xp.finfo(dtype).max,
            abandoned=xp.array(False),
        )


class Sweep(NamedTuple):
    """What a step's probes have shown so far."""

    tally: Tally
    mirroring: jax.Array
    ahead: jax.Array  # a batch's values, while their mirror images are pending
    slopes: jax.Array  # along each row
    curvatures: jax.Array  # along each row; -1 where unknown
    fresh: jax.Array  # Σ slope × direction, over the random directions
    best_point: jax.Array

    @classmethod
    def empty(cls, layout: Layout, space: Space) -> "Sweep":
        rows = xp.zeros(layout.max_rows, space.dtype)
        return cls(
            Tally.empty(space.dtype),
            xp.array(False),
            xp.zeros(layout.batch + (space.lower is not None), space.dtype),
            slopes=rows,
            curvatures=rows,
            fresh=xp.zeros(layout.size * layout.has_fresh, space.dtype),
            best_point=space.start,
        )


class Stencil(NamedTuple):
    """Probes along each row in use, and then in random directions."""

    space: Space
    layout: Layout
    units: jax.Array
    metric: Metric
    centre: jax.Array
    radius: jax.Array
    num_rows: Any
    num_directions: Any
    turn: jax.Array

    def inside_bounds(self) -> "Stencil":
        """Clipping would bend the probes, so their centre moves inwards instead."""
        lower, upper = self.space.lower, self.space.upper
        if lower is None or upper is None:
            return self
        reach = xp.max(xp.abs(self.metric.rows), axis=0)
        if self.layout.has_fresh:
            fresh_reach = self.metric.spread * math.sqrt(2 / self.layout.size)
            reach = xp.maximum(
                reach, (self.num_directions > self.num_rows) * fresh_reach
            )
        reach *= self.units
        radius = xp.minimum(self.radius, xp.min((upper / 2 - lower / 2) / reach))
        centre = xp.clip(self.centre, lower + radius * reach, upper - radius * reach)
        return self._replace(centre=centre, radius=radius)

    def point(self, sweep: Sweep, i: jax.Array) -> jax.Array:
        """Point i of the next batch. Within bounds, the last one is the centre."""
        sign = xp.where(i < self.layout.batch, xp.where(sweep.mirroring, -1, 1), 0)
        return self._probe(sweep.tally.num_batches * self.layout.batch + i, sign)

    def is_finished(self, sweep: Sweep) -> jax.Array:
        done = sweep.tally.num_batches * self.layout.batch
        return (done >= self.num_directions) | sweep.tally.abandoned

    def _random(self, index: jax.Array) -> jax.Array:
        like, key = self.space.start, self.space.key
        vector = direction("orthogonal", like, key, self.turn, index - self.num_rows)
        return vector / math.sqrt(self.layout.size)

    def _probe(self, index: jax.Array, sign: jax.Array) -> jax.Array:
        along = self.metric.rows[index % self.num_rows]
        if self.layout.has_fresh:
            is_fresh = (index >= self.num_rows) & (self.num_directions > self.num_rows)
            along = xp.where(
                is_fresh[..., None], self.metric.spread * self._random(index), along
            )
        return self.centre + self.units * (
            sign.astype(along.dtype)[..., None] * self.radius * along
        )

    def told(
        self,
        sweep: Sweep,
        values: jax.Array,
        centre_value: jax.Array,
        mirrored: jax.Array,
        curvature: jax.Array,
        pressure: jax.Array,
    ) -> Sweep:
        """Take a batch's values.

        Args:
            sweep: What was known before.
            values: The batch's values.
            centre_value: The iterate's value.
            mirrored: Probe both sides? A batch with a failure always does.
            curvature: What a one-sided difference should allow for.
            pressure: The part of the gradient that constraints are known to hold back.
        """
        batch, radius, tally = self.layout.batch, self.radius, sweep.tally
        missing = xp.finfo(values.dtype).max  # for NaN, which the state does not hold
        waits = ~sweep.mirroring & (mirrored | xp.isnan(values).any())
        earlier = xp.where(sweep.ahead < missing, sweep.ahead, xp.nan)
        ahead = xp.where(sweep.mirroring, earlier, values)
        behind = xp.where(sweep.mirroring, values, xp.nan)
        if self.space.lower is not None:
            centre_value = xp.fmin(ahead[-1], behind[-1]) / 2
            centre_value += xp.fmax(ahead[-1], behind[-1]) / 2
        ahead, behind = ahead[:batch], behind[:batch]

        up, down = ahead - centre_value, behind - centre_value
        slopes = (ahead - behind) / (2 * radius)
        for change, sign in [(up, 1), (down, -1)]:
            one_sided = sign * (change / radius - curvature * radius / 2)
            slopes = xp.where(xp.isfinite(slopes), slopes, one_sided)
        slopes = xp.where(xp.isfinite(slopes), slopes, 0)
        curvatures = xp.abs(up + down) / radius / radius

        first = tally.num_batches * batch
        index = first + xp.arange(batch, dtype=xp.int32)
        counted = index < self.num_directions
        known = counted & xp.isfinite(curvatures)
        fresh = known & (index >= self.num_rows)
        terms = [
            xp.where(known, curvatures, 0),
            known,
            xp.where(fresh, curvatures, 0),
            fresh,
            counted & ((up == 0) | (down == 0)),
        ]
        sums = xp.stack(terms, dtype=values.dtype).sum(axis=1)
        change = xp.fmax(xp.abs(up), xp.abs(down))
        lower = xp.fmin(xp.fmin(ahead, behind), missing)
        best = xp.argmin(lower).astype(xp.int32)
        best_point = self._probe(
            first + best, xp.where(ahead[best] == lower[best], 1, -1)
        )
        total = tally._replace(
            num_batches=tally.num_batches + 1,
            curvature=xp.minimum(tally.curvature + sums[0], missing),
            num_curvatures=tally.num_curvatures + sums[1],
            fresh_curvature=xp.minimum(tally.fresh_curvature + sums[2], missing),
            num_fresh_curvatures=tally.num_fresh_curvatures + sums[3],
            num_flat=tally.num_flat + sums[4],
            largest_change=xp.max(
                xp.where(change < missing, change, 0), initial=tally.largest_change
            ),
            best_value=xp.minimum(lower[best], tally.best_value),
            abandoned=lower[best] == missing,
        )
        gathered = sweep.fresh
        if self.layout.has_fresh:
            last = xp.where(waits, 0, xp.minimum(self.num_directions - first, batch))
            start = xp.where(first == 0, 0, sweep.fresh), tally.fresh_slope
            gathered, slope = self._gather(first, last, slopes, pressure, start)
            total = total._replace(fresh_slope=slope)

        # Rows are overwritten once the mirror images are in.
        place = xp.arange(self.layout.max_rows, dtype=xp.int32) - first
        in_use = xp.arange(self.layout.max_rows) < self.num_rows
        due, place = (place >= 0) & (place < batch), xp.clip(place, 0, batch - 1)

        def on_rows(new: jax.Array, old: jax.Array, unused: float) -> jax.Array:
            if batch == self.layout.size == self.layout.first_rows:
                return new
            return xp.where(in_use, xp.where(due, new[place], old), unused)

        improves = ~waits & (total.best_value < tally.best_value)
        return Sweep(
            tally=select(waits, tally, total),
            mirroring=waits,
            ahead=xp.fmin(values, missing),
            slopes=on_rows(slopes, sweep.slopes, 0),
            curvatures=on_rows(xp.where(known, curvatures, -1), sweep.curvatures, -1),
            fresh=gathered,
            best_point=xp.where(improves, best_point, sweep.best_point),
        )

    def _gather(
        self, first: Any, last: Any, slopes: jax.Array, pressure: jax.Array, sums: Any
    ) -> Any:
        """Add a batch's random directions to their weighted sum, one at a time."""
        constrained = self.space.lower is not None or self.space.has_projection

        def add(i: jax.Array, sums: Any) -> Any:
            along, weight = self._random(first + i), slopes[i]
            if constrained:
                weight -= self.metric.spread * dot(along, pressure)
            return sums[0] + weight * along, sums[1] + weight * slopes[i]

        return xp.fori_loop(xp.maximum(self.num_rows - first, 0), last, add, sums)
