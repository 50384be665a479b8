"""What is fixed before a solve: the assumed sizes, and how many directions it uses."""

import math
from typing import Any

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._adaptive._metric import Metric
from zoquasar.methods._protocol import Space
from zoquasar.methods._shared._sizes import box_width, first_sizes
from zoquasar.methods._shared._vectors import pad
from zoquasar.oracle import direction

_ALWAYS_FULL = 64  # up to this many parameters, every step probes the full space
_EVER_FULL = 256  # past this many, the metric keeps to a few rows
_FEW_ROWS = 8
# Evaluations for each parameter, before the metric is full or all directions are drawn.
_EFFORT_TO_FILL, _EFFORT_PER_FRESH = 8.0, 40.0


class Setup:
    def __init__(self, space: Space, num_directions: int | None) -> None:
        self.space, n = space, len(space.start)
        self.num_parameters = n
        self.eps = max(space.eps, float(xp.finfo(space.dtype).eps))
        self.highest = float(xp.finfo(space.dtype).max)

        # The metric's rows, at first and at most, and the directions in a batch.
        if n <= _ALWAYS_FULL:
            self.first_rows, self.max_rows, batch = n, n, n
        elif n <= _EVER_FULL:
            self.first_rows = n if space.has_projection else _FEW_ROWS
            self.max_rows, batch = n, math.ceil(n / (n // 16))
        else:
            self.first_rows, self.max_rows, batch = _FEW_ROWS, _FEW_ROWS, 32
        self.batch = min(num_directions or batch, n)
        self.num_points = self.batch + (space.lower is not None)  # with their centre
        # Are there ever fewer rows than parameters, and so fresh directions too?
        self.has_fresh = self.first_rows < n

        self.assumed = xp.minimum(first_sizes(space, least=1), box_width(space) / 4)
        magnitude = xp.where(space.start == 0, xp.inf, xp.abs(space.start))
        self.by_start = xp.minimum(magnitude, self.assumed)

    def units(self, sizes: Array) -> Array:
        """Those in which the metric works."""
        if self.space.has_projection:  # which must stay Euclidean
            return xp.full_like(sizes, xp.exp(xp.log(sizes).mean()))
        return sizes

    def directions(self, kind: str, draw: Any, count: int) -> Array:
        return direction(kind, self.space.start, self.space.key, draw, xp.arange(count))

    def blank_metric(self, draw: Any, sizes: Array, effort: Array) -> Metric:
        rows = self.directions("orthogonal", draw, self.first_rows)
        rows = pad(rows, self.max_rows) / math.sqrt(self.num_parameters)
        shape = 1 if self.has_fresh else sizes / self.units(sizes)
        metric = Metric.of(rows * shape, rows / shape)
        return self.filled_if(self.is_full(effort), metric, metric.spread)

    def filled_if(self, is_due: Any, metric: Metric, spread: Array) -> Metric:
        if self.first_rows == self.max_rows:
            return metric
        return xp.cond(
            is_due, lambda: metric.completed(self.first_rows, spread), lambda: metric
        )

    def is_full(self, effort: Array) -> Any:
        """Does the metric have a row for every parameter?"""
        if self.first_rows == self.max_rows:
            return not self.has_fresh
        return effort >= _EFFORT_TO_FILL * self.num_parameters

    def counts(self, effort: Array, is_replay: Array) -> tuple[Any, Any]:
        """How many rows a step probes, and how many directions in all."""
        n, is_full = self.num_parameters, self.is_full(effort)
        if not self.has_fresh:
            return n, n
        # Fresh ones are few at first, and all n in the end unless the metric fills.
        effort = xp.where(is_replay | (self.max_rows == n), 0, effort)
        wanted = xp.clip(effort / _EFFORT_PER_FRESH, _FEW_ROWS // 2, n)
        batches = (wanted.astype(xp.int32) + _FEW_ROWS - 1) // self.batch + 1
        fresh = xp.minimum(batches * self.batch - _FEW_ROWS, n)
        rows = xp.where(is_full, self.max_rows, self.first_rows).astype(xp.int32)
        return rows, rows + xp.where(is_full, 0, fresh)

    def effort_after(self, effort: Array, num_evals: Array, hurries: Array) -> Array:
        """A hurried step is followed by twice the directions, and a batch more."""
        effort = effort + num_evals
        effort = xp.where(hurries, 2 * effort + _EFFORT_PER_FRESH * self.batch, effort)
        return xp.minimum(effort, _EFFORT_PER_FRESH * self.num_parameters)
