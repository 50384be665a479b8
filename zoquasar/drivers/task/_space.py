"""Between the user's parameters and a method's points."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._arrays import on_numpy, xp
from zoquasar._programs import bind
from zoquasar._pytree import Tree
from zoquasar._tracing import Traced
from zoquasar.constraints._limits import apply_checked, clip, nearest_point, pin
from zoquasar.drivers.task._task import Task
from zoquasar.methods._protocol import Integers, Point, Space


def with_feasible_start(task: Task) -> Task:
    if task.limits is None and task.projection is None:
        return task
    constraints = task.start, task.limits, task.free, task.projection
    on_numpy_alone = not any(
        isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(task.start)
    ) and not _checks.is_traced(constraints)
    if on_numpy_alone and not isinstance(task.projection, Traced):
        with on_numpy():
            start, feasible = _feasible_start(constraints)
    else:
        start, feasible = bind(_feasible_start, constraints)()
    if on_numpy_alone and not _checks.is_traced(start):
        start = jax.tree.map(np.asarray, start)
    if not _checks.is_traced(feasible) and not feasible:
        raise ValueError(
            "No point was found that satisfies `projection`, `bounds` and `mask` "
            "together. Check that they overlap, and that the projection is finite."
        )
    return task._replace(start=start)


def _feasible_start(constraints: Any) -> tuple[Tree, jax.Array]:
    start, limits, free, projection = constraints
    clipped = start if limits is None else clip(start, *limits)
    if projection is None:
        return clipped, xp.array(True)
    if free is not None:
        limits = pin(clipped, free, limits)
    start = nearest_point(start, projection, limits)
    dtype = _pytree.working_dtype(start)
    miss = _pytree.difference(apply_checked("projection", projection, start), start)
    allowed = _pytree.rounding(start) ** 0.25 * (1 + _pytree.max_abs(start, dtype))
    return start, _pytree.max_abs(miss, dtype) <= allowed


def make_space(
    task: Task, value_dtype: Any, num_residuals: int, constraints: Any = None
) -> Space:
    """Set up a task whose start is feasible, on NumPy or under a trace.

    On NumPy, `to_user` also takes points stacked along a first axis.
    """
    start, limits, free = task.start, task.limits, task.free
    dtype = xp.promote_types(_pytree.working_dtype(start), value_dtype)
    on_vectors = task.method_type.on_vectors
    pack, unpack = _packing(task, dtype) if on_vectors else (_broadcaster(start), _same)
    coordinates = _Coordinates(task, pack)
    origin = coordinates.of(pack(start))

    def from_user(x: Tree) -> Point:
        return coordinates.of(pack(x))

    def unscale(point: Point) -> Tree:
        return unpack(coordinates.values(point))

    def to_user(point: Point) -> Tree:
        x = unscale(point)
        if task.log_scale is not None:
            x = jax.tree.map(_representable, task.log_scale, x)
        x = x if limits is None else clip(x, *limits)
        return x if free is None else jax.tree.map(xp.where, free, x, start)

    lower, upper = coordinates.lower, coordinates.upper
    if on_vectors and limits and free is not None and task.free_positions is None:
        assert lower is not None
        assert upper is not None
        # Traced frozen entries stay in the vector, where a box of no width would give
        # them a size of zero. `to_user` holds them still.
        is_free = pack(free) > 0
        lower = xp.where(is_free, lower, -xp.inf)
        upper = xp.where(is_free, upper, xp.inf)

    @functools.cache
    def compiled_projection() -> Callable[[Tree], Tree]:
        """It iterates, for too long to leave to NumPy."""
        return bind(_nearest, (start, limits, free, task.projection, task.scale))

    def project(point: Point) -> Point:
        if task.projection is None:
            return point if limits is None else clip(point, lower, upper)
        x = unscale(point)
        if xp.is_numpy and isinstance(task.projection, Traced):
            return from_user(jax.tree.map(np.asarray, compiled_projection()(x)))
        return from_user(
            _nearest((start, limits, free, task.projection, task.scale), x)
        )

    return Space(
        start=origin,
        lower=lower,
        upper=upper,
        free=None if on_vectors else free,
        project=project,
        has_projection=task.projection is not None,
        scaled=task.scale is not None,
        to_user=to_user,
        from_user=from_user,
        key=task.key,
        keyed=task.keyed,
        dtype=dtype,
        eps=_pytree.rounding(start),
        tol=None if task.tol is None else xp.asarray(task.tol, dtype),
        open_ended=task.open_ended,
        num_residuals=num_residuals,
        constraints=constraints and constraints.astype(dtype),
        integers=None if task.integers is None else _integers(task, pack),
    )


def _integers(task: Task, pack: Callable[[Tree], Point]) -> Integers:
    def pack_integers(tree: Tree) -> Point:
        return pack(tree)[task.integer_positions]

    limits = task.limits or tuple(
        _pytree.spread("bounds", side, task.start, None) for side in (-np.inf, np.inf)
    )
    if task.free is not None:
        limits = pin(task.start, task.free, limits)
    lower, upper = map(pack_integers, limits)
    coordinates = _Coordinates(task, pack_integers)
    return Integers(
        task.integer_positions,
        lower,
        upper,
        lambda entries: xp.clip(coordinates.values(entries), lower, upper),
        coordinates.of,
    )


class _Coordinates:
    """The change of variables, entry by entry, between values x and a method's z.

    Ordinarily z = x / scale. Under `log_scale`, z = 1 + log(x / start): whatever the
    units, the entry starts at 1, and so a method takes a factor of e as its size.
    """

    def __init__(self, task: Task, pack: Callable[[Tree], Point]) -> None:
        self._scale, self._logs, self._integers = (
            None if tree is None else pack(tree)
            for tree in (task.scale, task.log_scale, task.integers)
        )
        self.lower = self.upper = None
        self._exact = []  # values that rounding must not shift, with their z
        if self._scale is not None or self._logs is not None:
            self._start = pack(task.start)
            self._exact.append((self._start, self.of(self._start)))
        if task.limits is not None:
            low, high = map(pack, task.limits)
            if self._integers is not None:  # an equal share for each whole number
                low, high = low - self._integers / 2, high + self._integers / 2
            self.lower, self.upper = self.of(low), self.of(high)
            if self._logs is not None:
                self._exact[:0] = (low, self.lower), (high, self.upper)

    def of(self, x: Point) -> Point:
        z = x if self._scale is None else jax.tree.map(xp.divide, x, self._scale)
        if self._logs is None:
            return z
        return jax.tree.map(_logarithm, self._logs, x, self._start, z)

    def values(self, z: Point) -> Point:
        x = z if self._scale is None else jax.tree.map(xp.multiply, z, self._scale)
        if self._logs is not None:
            x = jax.tree.map(_exponential, self._logs, z, self._start, x)
        for exact in self._exact:
            x = jax.tree.map(
                lambda x, z, x0, z0: xp.where(z == z0, x0, x), x, z, *exact
            )
        if self._integers is None:
            return x
        return xp.where(self._integers > 0, xp.round(x) + 0.0, x)  # never -0.0


# These two go through square roots, since x / start may overflow where x does not.
def _logarithm(flags: Any, x: Any, start: Any, otherwise: Any) -> Any:
    root = xp.sqrt(xp.maximum(x, 0)) / xp.sqrt(start)
    return xp.where(flags > 0, 1 + 2 * xp.log(root), otherwise).astype(x.dtype)


def _exponential(flags: Any, z: Any, start: Any, otherwise: Any) -> Any:
    root = xp.exp((z - 1) / 2)
    return xp.where(flags > 0, start * root * root, otherwise).astype(z.dtype)


def _representable(flags: Any, x: Any) -> Any:
    """Keep an exponential from rounding to zero or to infinity."""
    info = xp.finfo(x.dtype)
    return xp.where(flags, xp.clip(x, info.tiny, info.max), x).astype(x.dtype)


def _nearest(constraints: Any, x: Tree) -> Tree:
    start, limits, free, projection, scale = constraints
    held = limits if free is None else pin(start, free, limits)
    return nearest_point(x, projection, held, scale)


def _same(tree: Tree) -> Tree:
    return tree


def _broadcaster(start: Tree) -> Callable[[Tree], Tree]:
    def fill(part: jax.Array, leaf: jax.Array) -> jax.Array:
        return part if part.shape == leaf.shape else xp.broadcast_to(part, leaf.shape)

    return lambda tree: jax.tree.map(fill, tree, start)


def _packing(task: Task, dtype: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """To and from one vector of the free entries."""
    start, positions = task.start, task.free_positions
    structure: Any
    leaves, structure = jax.tree.flatten(start)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    parts = [
        (slice(end - leaf.size, end), leaf.shape, _pytree.dtype_of(leaf))
        for leaf, end in zip(leaves, ends, strict=True)
    ]

    def pack(tree: Tree) -> jax.Array:
        vector = _pytree.flatten(_broadcaster(start)(tree), dtype)
        return vector if positions is None else vector[positions]

    def unpack(vector: jax.Array) -> Tree:
        if positions is not None:
            whole = _pytree.flatten(start, dtype)
            whole = xp.broadcast_to(whole, vector.shape[:-1] + whole.shape)
            vector = xp.set_at(whole, (..., positions), vector)
        rows = vector.shape[:-1]
        return structure.unflatten(
            [
                vector[..., at].reshape(rows + shape).astype(kind)
                for at, shape, kind in parts
            ]
        )

    return pack, unpack
