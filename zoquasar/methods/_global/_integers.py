"""Whole numbers: neighbouring points, and never evaluating a point twice."""

from typing import Any, NamedTuple

import jax
from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._global._problem import Problem, chosen, uniform
from zoquasar.methods._protocol import Integers
from zoquasar.oracle._directions import _mix as mix

MAX_POINTS = 2**15  # that an archive remembers
_MAX_OUTPUTS = 2**18  # numbers, since the archive is copied at each request
_RANDOM_TRIES = 6  # for a new point, before a small lattice is searched in order


def _integers(problem: Problem) -> Integers:
    assert problem.space.integers is not None
    return problem.space.integers


def numbers_at(problem: Problem, points: Array) -> Array:
    integers = _integers(problem)
    return integers.to_numbers(points[..., integers.positions])


def with_numbers(problem: Problem, point: Array, numbers: Array) -> Array:
    integers = _integers(problem)
    points = xp.broadcast_to(point, numbers.shape[:-1] + point.shape[-1:])
    return xp.set_at(points, (..., integers.positions), integers.from_numbers(numbers))


def rounded(problem: Problem, points: Array) -> Array:
    return with_numbers(problem, points, numbers_at(problem, points))


def spacings(problem: Problem, point: Array) -> Array:
    """Between whole numbers near a point, in the cube; 0 at real entries."""
    numbers = numbers_at(problem, point)
    below, above = with_numbers(
        problem, point, xp.stack([numbers - 0.5, numbers + 0.5])
    )
    return (above - below) / problem.half_width


def neighbours(problem: Problem, point: Array, strides: Array) -> Array:
    """A row for a stride up in each integer entry, and then for a stride down."""
    integers, steps = _integers(problem), xp.diag(strides)
    numbers = numbers_at(problem, point) + xp.concatenate([steps, -steps])
    return with_numbers(
        problem, point, xp.clip(numbers, integers.lower, integers.upper)
    )


def are_near(problem: Problem, points: Array, x: Array, distance: Any) -> Array:
    """With the same whole numbers, and reals within this distance in the cube."""
    is_close = xp.abs(points - x) <= distance * problem.half_width
    near = xp.all(is_close | problem.is_integer, axis=-1)
    if not problem.num_integers:
        return near
    return near & xp.all(numbers_at(problem, points) == numbers_at(problem, x), axis=-1)


def lattice_size(problem: Problem) -> Array:
    """The number of points in the box, or inf if an archive cannot hold them all."""
    integers = _integers(problem)
    size = xp.prod(integers.upper - integers.lower + 1)
    return xp.where((size <= MAX_POINTS) & (problem.num_reals == 0), size, xp.inf)


class Archive(NamedTuple):
    """Two rings: a hash of each evaluated point, and the outputs of the latest."""

    hashes: Array
    outputs: Array
    count: Array  # type: ignore[assignment]  # of all points so far
    cursor: Array  # the lattice's points before this one have all been evaluated

    @classmethod
    def empty(cls, problem: Problem) -> "Archive":
        width = max(problem.space.num_residuals, 1) + problem.num_constraints
        # A power of two, so that both rings wrap together.
        rows = MAX_POINTS >> ((width * MAX_POINTS - 1) // _MAX_OUTPUTS).bit_length()
        rows = max(rows, 1 << (2 * max(problem.size, problem.batch_size)).bit_length())
        outputs = xp.full((min(rows, MAX_POINTS), width), xp.nan, problem.dtype)
        return cls(xp.zeros((2, MAX_POINTS), xp.uint32), outputs, *[xp.int32(0)] * 2)

    def ages(self, hashes: Array) -> Array:
        """How many points have come since each of these, or -1 if it is new."""
        stored = self.hashes[:, : self.count + 1] if xp.is_numpy else self.hashes
        matches = (hashes[0, :, None] == stored[0]) & (hashes[1, :, None] == stored[1])
        ages = (self.count - 1 - xp.argmax(matches, axis=1)) % MAX_POINTS
        return xp.where(xp.any(matches, axis=1), ages, -1)

    def recall(self, hashes: Array) -> Array:
        """The outputs at archived points. Those that are forgotten count as failed."""
        ages, rows = self.ages(hashes), len(self.outputs)
        outputs = self.outputs[(self.count - 1 - ages) % rows]
        return xp.where(((ages >= 0) & (ages < rows))[:, None], outputs, xp.nan)

    def added(self, hashes: Array, outputs: Array) -> "Archive":
        places = self.count + xp.arange(len(outputs), dtype=xp.int32)
        return self._replace(
            hashes=xp.set_at(self.hashes, (slice(None), places % MAX_POINTS), hashes),
            outputs=xp.set_at(self.outputs, places % len(self.outputs), outputs),
            count=self.count + len(outputs),
        )

    def renewed(
        self, problem: Problem, points: Array, best: Array
    ) -> tuple[Array, Array]:
        """Replace each point that is archived or repeated by a new one near `best`."""
        order = xp.arange(len(points), dtype=xp.int32)
        size = lattice_size(problem)

        def repeats(points: Array, is_replaced: Array) -> Array:
            hashes = hashes_of(problem, points)
            same = xp.all(hashes[:, :, None] == hashes[:, None, :], axis=0)
            priority = order + len(points) * is_replaced
            is_second = xp.any(same & (priority < priority[:, None]), axis=1)
            return is_second | (self.ages(hashes) >= 0)

        def goes_on(loop: Any) -> Array:
            _, wanting, cursor, tries = loop
            return xp.any(wanting) & (cursor < size) & (tries < MAX_POINTS)

        def replace(loop: Any) -> Any:
            points, wanting, cursor, tries = loop
            counts = xp.cumsum(wanting, dtype=xp.int32)
            in_order = (tries >= _RANDOM_TRIES) & xp.isfinite(size)
            others = xp.cond(
                in_order,
                lambda: _enumerated(problem, best, cursor + counts - 1),
                lambda: _mutated(problem, best, len(points), self.count, tries),
            )
            points = xp.where(wanting[:, None], others, points)
            cursor = cursor + xp.where(in_order, counts[-1], 0)
            return points, repeats(points, wanting), cursor, tries + 1

        first = points, repeats(points, order < 0), self.cursor, xp.int32(0)
        points, _, cursor, _ = xp.while_loop(goes_on, replace, first)
        return points, cursor


def _mutated(
    problem: Problem, point: Array, count: int, step: Array, tries: Array
) -> Array:
    """Move about two integer entries, further at each try, and later the real ones."""
    integers, normals = _integers(problem), problem.normals(count, step, 1 + tries)
    own = normals[:, integers.positions]
    radius = xp.exp2(xp.minimum(tries, 30).astype(problem.dtype) - 1)
    steps = xp.sign(own) * xp.ceil(radius * xp.abs(own))
    moves = chosen(own, 2 / problem.num_integers)
    numbers = numbers_at(problem, point) + xp.where(moves, steps, 0)
    lower, sizes = integers.lower, integers.upper - integers.lower + 1
    reflected = xp.where(numbers < lower, 2 * lower - numbers, numbers)
    reflected = xp.where(
        numbers > integers.upper, 2 * integers.upper - numbers, reflected
    )
    is_outside = (reflected < lower) | (reflected > integers.upper)
    numbers = xp.where(is_outside, lower + (numbers - lower) % sizes, reflected)
    anywhere = problem.from_cube(2 * uniform(normals, 64) - 1)
    return with_numbers(problem, xp.where(tries > 1, anywhere, point), numbers)


def _enumerated(problem: Problem, point: Array, indices: Array) -> Array:
    """The lattice's points with these indices, read as numbers of mixed radix."""
    integers = _integers(problem)
    sizes = xp.minimum(integers.upper - integers.lower + 1, MAX_POINTS).astype(xp.int32)
    digits = indices[:, None] // xp.maximum(xp.cumprod(sizes) // sizes, 1) % sizes
    return with_numbers(problem, point, integers.lower + digits.astype(problem.dtype))


def hashes_of(problem: Problem, points: Array) -> Array:
    """64 bits for each point as the objective gets it, as two rows of words."""

    def rows(tree: Any) -> Array:
        leaves = [leaf.reshape(len(points), -1) for leaf in jax.tree.leaves(tree)]
        return xp.concatenate([leaf.astype(problem.dtype) for leaf in leaves], axis=1)

    to_user = problem.space.to_user
    values = rows(to_user(points) if xp.is_numpy else xp.vmap(to_user)(points))
    values = xp.where(values == 0, 0, values).copy()  # -0.0 has other bits
    words = xp.bitcast(values, xp.uint32).reshape(len(points), -1)
    salts = mix(xp.arange(1, 1 + 2 * words.shape[1], dtype=xp.uint32)).reshape(2, 1, -1)
    return xp.sum(mix(mix(words + salts) ^ salts), axis=2, dtype=xp.uint32)
