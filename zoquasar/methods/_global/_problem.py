"""What stays fixed in a global search: the region, the local method, and the order."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._status import Status
from zoquasar.constraints._feasibility import Standard
from zoquasar.methods._protocol import Machine, Method, Progress, Request, Space
from zoquasar.oracle import direction

_OPEN_RADIUS = 3.0  # in units of `scale`, from the start, where a bound is missing
_OWN_STREAM = 0x9E3779B9  # keeps the search's random draws from the local method's


class Sample(NamedTuple):
    x: Array
    summary: Array  # the value, which is inf for a failure, and then the constraints

    def improved(
        self,
        summaries: Array,
        point: Callable[[Array], Array],
        standard: Standard | None,
    ) -> tuple["Sample", Array]:
        """The best of this and a batch, by the driver's rule, and whether it is new."""
        rows = xp.concatenate([self.summary[None], summaries])
        if standard is None:
            index = xp.argmin(rows[:, 0]).astype(xp.int32)
        else:
            index = standard.best(rows[:, 0], rows[:, 1:])
        x = xp.cond(index > 0, lambda: point(index - 1), lambda: self.x)
        return Sample(x, rows[index]), index > 0


def feasible_values(summaries: Array, standard: Standard | None) -> Array:
    """With inf for each point that failed or is infeasible."""
    if standard is None:
        return summaries[..., 0]
    is_feasible = standard.violation(summaries[..., 1:]) == 0
    return xp.where(is_feasible, summaries[..., 0], xp.inf)


def ranks_of(values: Array) -> Array:
    """From 0. Ties share their mean rank, so that a plateau pulls nowhere."""
    others, own = values[None, :], values[:, None]
    wins = (others < own).astype(values.dtype) + (others <= own).astype(values.dtype)
    return (xp.sum(wins, axis=1) - 1) / 2


def ranked(summaries: Array, standard: Standard | None) -> Array:
    """Feasible points by value, the others by violation, and then the failures."""
    values = feasible_values(summaries, standard)
    if standard is None:
        return ranks_of(values)
    works = xp.isfinite(summaries[:, 0])
    misses = xp.where(works[:, None], standard.limits.misses(summaries[:, 1:]), 0)
    # Each constraint has its own units, so the batch's mean miss is its measure.
    shares = xp.where(misses > standard.tolerances, misses / xp.mean(misses, axis=0), 0)
    violations = xp.where(works, xp.sum(shares, axis=1), xp.inf)
    return ranks_of(len(values) * ranks_of(violations) + ranks_of(values))


class Problem:
    def __init__(self, space: Space, method: Method, batch_size: int) -> None:
        self.space, self.method, self.batch_size = space, method, batch_size
        self.size, self.dtype = len(space.start), space.dtype
        self.eps = max(space.eps, float(xp.finfo(space.dtype).eps))
        self.zero = xp.zeros((), space.dtype)
        self.centre, self.half_width = region(space)
        self.is_boxed: Any = False
        if space.lower is not None and space.upper is not None:
            self.is_boxed = xp.all(xp.isfinite(space.lower) & xp.isfinite(space.upper))
        self.is_integer = xp.zeros(self.size, bool)
        self.num_integers = 0
        if space.integers is not None:
            self.is_integer = xp.set_at(self.is_integer, space.integers.positions, True)
            self.num_integers = len(space.integers.positions)
        self.num_reals = self.size - self.num_integers
        self.reals = xp.argsort(self.is_integer, stable=True)[: self.num_reals]
        limits = space.constraints
        self.num_constraints = 0 if limits is None else len(limits.lower)
        self.first_local = self.local(space.start, xp.uint32(0))

    def from_cube(self, unit: Array) -> Array:
        """The explorers work in the cube [-1, 1]ⁿ, which stands for the region."""
        return self.centre + self.half_width * unit

    def to_cube(self, point: Array) -> Array:
        return (point - self.centre) / self.half_width

    def normals(self, count: int, step: Array, stream: Any = 0) -> Array:
        key = (self.space.key ^ xp.uint32(_OWN_STREAM)) + xp.uint32(stream)
        indices = xp.arange(count, dtype=xp.int32)
        return direction("gaussian", self.space.start, key, step, indices)

    def rounding(self, value: Array) -> Array:
        """A change in this value that means nothing."""
        return min(100 * self.eps, 1e-5) * xp.abs(value)

    def summaries(self, outputs: Array) -> Array:
        """For each row of outputs, what `Sample.summary` holds."""
        rows = outputs.reshape(len(outputs), -1)
        if count := self.space.num_residuals:
            squares = xp.sum(rows[:, :count] ** 2, axis=1, keepdims=True)
            squares = xp.minimum(squares, xp.finfo(self.dtype).max)
            rows = xp.concatenate([squares, rows[:, count:]], axis=1)
        return xp.where(xp.isnan(rows[:, :1]), xp.inf, rows)

    def local(self, start: Array, number: Array) -> Machine:
        """The local method on the real entries. Number 0 is the plain local solve."""
        space = dataclasses.replace(
            self.space, start=start, key=self.space.key + number
        )
        if self.num_integers:
            space = self._of_reals(space)
        return self.method._build(space) if self.num_reals else _one_evaluation(space)

    def with_reals(self, point: Array, reals: Array) -> Array:
        """From the local method's point, or its stack of points, to the search's."""
        if not self.num_integers:
            return reals
        points = xp.broadcast_to(point, reals.shape[:-1] + point.shape)
        return xp.set_at(points, (..., self.reals), reals)

    def _of_reals(self, space: Space) -> Space:
        lower, upper = (
            None if side is None else side[self.reals]
            for side in (space.lower, space.upper)
        )
        return dataclasses.replace(
            space,
            start=space.start[self.reals],
            lower=lower,
            upper=upper,
            project=lambda x: x if lower is None else xp.clip(x, lower, upper),
            to_user=lambda x: space.to_user(self.with_reals(space.start, x)),
            from_user=lambda x: space.from_user(x)[self.reals],
            integers=None,
        )


def region(space: Space) -> tuple[Array, Array]:
    """The centre and the half-width of the box that is sampled."""
    start = space.start
    radius = _OPEN_RADIUS * (1 if space.scaled else xp.maximum(xp.abs(start), 1))
    low, high = start - radius, start + radius
    if space.lower is not None and space.upper is not None:
        boxed = xp.isfinite(space.lower) & xp.isfinite(space.upper)
        low = xp.where(boxed, space.lower, xp.maximum(low, space.lower))
        high = xp.where(boxed, space.upper, xp.minimum(high, space.upper))
    # Rounding can leave no width, far from the origin.
    info = xp.finfo(space.dtype)
    least = xp.maximum(info.eps * xp.abs(start), info.tiny)
    return low / 2 + high / 2, xp.maximum(high / 2 - low / 2, least)


class _Evaluated(NamedTuple):
    progress: Progress


def _one_evaluation(space: Space) -> Machine:
    """What a local solve comes to where no entry is real."""

    def request(state: _Evaluated) -> Request:
        def tell(output: Array) -> _Evaluated:
            row = xp.ravel(output)
            count = space.num_residuals
            value = xp.sum(row[:count] ** 2) if count else row[0]
            return _Evaluated(
                state.progress._replace(
                    value=xp.fmin(value, xp.inf),
                    step=state.progress.step + 1,
                    status=xp.int32(Status.CONVERGED),
                )
            )

        return Request.trial(space.start, tell)

    def standard(state: _Evaluated) -> Standard:
        assert space.constraints is not None
        zeros = xp.zeros_like(space.constraints.lower)
        return Standard(space.constraints, zeros, zeros, zeros)

    return Machine(
        lambda: _Evaluated(Progress.at_start(space)),
        [request],
        standard=None if space.constraints is None else standard,
    )


def uniform(normals: Array, shift: int) -> Array:
    """The later digits of a normal number are uniform, and say nothing of its size."""
    return normals * shift - xp.floor(normals * shift)


def chosen(normals: Array, share: Any) -> Array:
    """True at about this share of each row's entries, and at one at least."""
    lots = uniform(normals, 4096)
    return (lots < share) | (lots == xp.min(lots, axis=1, keepdims=True))


def latin_hypercube(normals: Array) -> Array:
    """Points in the cube, one for each row of normal numbers."""
    strata = xp.argsort(normals, axis=0).astype(normals.dtype)
    return 2 * (strata + uniform(normals, 64)) / len(normals) - 1
