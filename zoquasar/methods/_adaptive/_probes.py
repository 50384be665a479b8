"""The probes of one step: where they go, and what their values say."""

import functools
import math
from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._adaptive._metric import Metric
from zoquasar.methods._adaptive._setup import Setup
from zoquasar.methods._shared._vectors import (
    dot,
)
from zoquasar.oracle import direction


class Tally(NamedTuple):
    """Totals over the batches of a step."""

    num_batches: Array
    curvature: Array
    num_curvatures: Array
    fresh_curvature: Array  # the part of `curvature` from random directions
    num_fresh_curvatures: Array
    fresh_slope: Array  # along `Probes.fresh`, times the metric's spread
    num_flat: Array
    largest_change: Array
    best_value: Array
    abandoned: Array  # a whole batch failed, on both sides

    @classmethod
    def empty(cls, dtype: Any) -> "Tally":
        zero = xp.zeros((), dtype)
        return cls(*[zero] * len(cls._fields))._replace(
            num_batches=xp.int32(0),
            best_value=zero + xp.finfo(dtype).max,
            abandoned=xp.array(False),
        )


class Probes(NamedTuple):
    """What a step's probes have shown so far."""

    tally: Tally
    mirroring: Array
    ahead: Array  # a batch's values, while their mirror images are pending
    slopes: Array  # along each row
    curvatures: Array  # along each row; -1 where unknown
    walls: Array  # along each row: the side, ±1, where a wide probe met one; else 0
    fresh: Array  # Σ slope × direction, over the random directions
    best_point: Array

    @classmethod
    def empty(cls, setup: Setup) -> "Probes":
        space = setup.space
        rows = xp.zeros(setup.max_rows, space.dtype)
        return cls(
            Tally.empty(space.dtype),
            xp.array(False),
            xp.zeros(setup.num_points, space.dtype),
            slopes=rows,
            curvatures=rows,
            walls=rows,
            fresh=xp.zeros(setup.num_parameters * setup.has_fresh, space.dtype),
            best_point=space.start,
        )

    def cleared(self) -> "Probes":
        return self._replace(tally=Tally.empty(self.ahead.dtype))


class Stencil(NamedTuple):
    """Probes along each row in use, and then in random directions."""

    setup: Setup
    units: Array
    metric: Metric
    centre: Array
    width: Array
    num_rows: Any
    num_directions: Any
    draw: Array

    def inside_bounds(self) -> "Stencil":
        """Clipping would bend the probes, so their centre moves inwards instead."""
        lower, upper = self.setup.space.lower, self.setup.space.upper
        if lower is None or upper is None:
            return self
        reach = xp.max(xp.abs(self.metric.rows), axis=0)
        if self.setup.has_fresh:
            fresh_reach = self.metric.spread * math.sqrt(2 / self.setup.num_parameters)
            reach = xp.maximum(
                reach, (self.num_directions > self.num_rows) * fresh_reach
            )
        reach = reach * self.units
        width = xp.minimum(self.width, xp.min((upper / 2 - lower / 2) / reach))
        centre = xp.clip(self.centre, lower + width * reach, upper - width * reach)
        return self._replace(centre=centre, width=width)

    def point(self, probes: Probes, i: Array) -> Array:
        """Point i of the next batch. Within bounds, the last one is the centre."""
        sign = xp.where(i < self.setup.batch, xp.where(probes.mirroring, -1, 1), 0)
        return self._probe(probes.tally.num_batches * self.setup.batch + i, sign)

    def is_finished(self, probes: Probes) -> Array:
        done = probes.tally.num_batches * self.setup.batch
        return (done >= self.num_directions) | probes.tally.abandoned

    def _random(self, index: Array) -> Array:
        like, key = self.setup.space.start, self.setup.space.key
        vector = direction("orthogonal", like, key, self.draw, index - self.num_rows)
        return vector / math.sqrt(self.setup.num_parameters)

    def _probe(self, index: Array, sign: Array) -> Array:
        along = self.metric.rows[index % self.num_rows]
        is_fresh = (index >= self.num_rows) & (self.num_directions > self.num_rows)
        if xp.any(is_fresh) if xp.is_numpy else self.setup.has_fresh:
            along = xp.where(
                is_fresh[..., None], self.metric.spread * self._random(index), along
            )
        return self.centre + self.units * (
            sign.astype(along.dtype)[..., None] * self.width * along
        )

    def told(
        self,
        probes: Probes,
        values: Array,
        centre_value: Array,
        mirrored: Array,
        curvature: Array,
        pressure: Array,
    ) -> Probes:
        """Take a batch's values.

        Args:
            probes: What was known before.
            values: The batch's values.
            centre_value: The iterate's value.
            mirrored: Probe both sides? A batch with a failure always does.
            curvature: What a one-sided difference should allow for.
            pressure: The part of the gradient that constraints are known to hold back.
        """
        batch, width, tally = self.setup.batch, self.width, probes.tally
        missing = xp.finfo(values.dtype).max  # for NaN, which the state does not hold
        waits = ~probes.mirroring & (mirrored | xp.isnan(values).any())
        earlier = xp.where(probes.ahead < missing, probes.ahead, xp.nan)
        ahead = xp.where(probes.mirroring, earlier, values)
        behind = xp.where(probes.mirroring, values, xp.nan)
        if self.setup.space.lower is not None:
            centre_value = xp.fmin(ahead[-1], behind[-1]) / 2
            centre_value += xp.fmax(ahead[-1], behind[-1]) / 2
        ahead, behind = ahead[:batch], behind[:batch]

        up, down = ahead - centre_value, behind - centre_value
        # A wall is a side that fails, or rises out of all proportion to the other.
        ratio = self.setup.eps**-0.3
        meets = [
            mirrored & ~(a <= ratio * xp.abs(b)) & (xp.abs(b) > 0)
            for a, b in [(up, down), (down, up)]
        ]
        up, down = xp.where(meets[0], xp.nan, up), xp.where(meets[1], xp.nan, down)
        walls = meets[0].astype(up.dtype) - meets[1].astype(up.dtype)
        slopes = xp.where(walls == 0, (ahead - behind) / (2 * width), xp.nan)
        for change, sign in [(up, 1), (down, -1)]:
            one_sided = sign * (change / width - curvature * width / 2)
            slopes = xp.where(xp.isfinite(slopes), slopes, one_sided)
        slopes = xp.where(xp.isfinite(slopes), slopes, 0)
        curvatures = xp.abs(up + down) / width / width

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
        gathered = probes.fresh
        if self.setup.has_fresh:
            last = xp.where(waits, 0, xp.minimum(self.num_directions - first, batch))
            start = xp.where(first == 0, 0, probes.fresh), tally.fresh_slope
            gathered, slope = self._gather(first, last, slopes, pressure, start)
            total = total._replace(fresh_slope=slope)

        # Rows are overwritten once the mirror images are in.
        place = xp.arange(self.setup.max_rows, dtype=xp.int32) - first
        in_use = xp.arange(self.setup.max_rows) < self.num_rows
        due, place = (place >= 0) & (place < batch), xp.clip(place, 0, batch - 1)

        def on_rows(new: Array, old: Array, unused: float) -> Array:
            if batch == self.setup.num_parameters == self.setup.first_rows:
                return new
            return xp.where(in_use, xp.where(due, new[place], old), unused)

        improves = ~waits & (total.best_value < tally.best_value)
        return Probes(
            tally=select(waits, tally, total),
            mirroring=waits,
            ahead=xp.fmin(values, missing),
            slopes=on_rows(slopes, probes.slopes, 0),
            curvatures=on_rows(xp.where(known, curvatures, -1), probes.curvatures, -1),
            walls=on_rows(walls, probes.walls, 0),
            fresh=gathered,
            best_point=xp.where(improves, best_point, probes.best_point),
        )

    def _gather(
        self, first: Any, last: Any, slopes: Array, pressure: Array, sums: Any
    ) -> Any:
        """Add a batch's random directions to their weighted sum, one at a time."""
        constrained = (
            self.setup.space.lower is not None or self.setup.space.has_projection
        )

        @functools.cache
        def drawn_together() -> Array:  # on NumPy, that takes as long as one does
            return self._random(first + xp.arange(last, dtype=xp.int32))

        def add(i: Array, sums: Any) -> Any:
            along = drawn_together()[i] if xp.is_numpy else self._random(first + i)
            weight = slopes[i]
            if constrained:
                weight -= self.metric.spread * dot(along, pressure)
            return sums[0] + weight * along, sums[1] + weight * slopes[i]

        return xp.fori_loop(xp.maximum(self.num_rows - first, 0), last, add, sums)
