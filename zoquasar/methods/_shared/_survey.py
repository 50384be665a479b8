"""A survey: probes of one parameter at a time, on both sides, at any distance.

For each parameter it seeks the distance at which the second difference of the value
reaches a given level. That distance gives the parameter's size, however wrong the
assumed one was. And if a move of the parameter alone could gain much more than the
level, one of the two probes there is lower than the centre.
"""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar.methods._protocol import Space
from zoquasar.methods._shared._sizes import both_sides
from zoquasar.methods._shared._vectors import finite_or

_BAND = 100.0  # how far a second difference may lie from the level, as a factor
_MEASURABLE = 30.0  # roundings
_MAX_ROUNDS = 14
_FARTHEST = 1e16  # in assumed sizes
_MAX_RETRIES = 2  # of a probe that fails, as it may by chance


class Entries(NamedTuple):
    """The search for each parameter's distance. Zero stands for unknown."""

    is_open: Array
    distance: Array  # of this round's probes; in the end, the distance sought
    too_near: Array
    too_far: Array
    last_distance: Array
    last_bend: Array  # the second difference there
    num_failures: Array
    is_found: Array
    is_kinked: Array  # the second difference grows more slowly than a parabola's
    is_walled: Array  # the way down ends at a jump, or at points that fail
    way_down: Array  # the distance to the lowest point, if that is worth a move


class Survey(NamedTuple):
    entries: Entries
    offsets: Array  # (2, n) of this round's probes
    rises: Array  # (2, n) of the value there; the largest number stands for a failure
    num_told: Array  # of this round's probes
    num_rounds: Array
    sizes: Array  # as assumed
    farthest: Array
    level: Array
    rounding: Array  # of a value, or its noise
    magnitude: Array  # of the value
    best_move: Array
    best_fall: Array

    @classmethod
    def begin(
        cls,
        space: Space,
        x: Array,
        sizes: Array,
        *,
        value: Array,
        level: Array,
        rounding: Array,
        guess: Any = None,
        may_grow: Any = True,
    ) -> "Survey":
        """Start from a `guess` of the distances, or else from the sizes."""
        zeros, no, limits = xp.zeros_like(x), xp.zeros(len(x), bool), xp.finfo(x.dtype)
        level = xp.maximum(level, limits.tiny / limits.eps)
        magnitude = xp.maximum(finite_or(xp.abs(value)), level)
        farthest = xp.minimum(sizes * xp.where(may_grow, _FARTHEST, 1), limits.max / 4)
        farthest = farthest.astype(x.dtype)
        assumed = sizes * xp.sqrt(level / magnitude)
        guess = assumed if guess is None else xp.where(guess > 0, guess, assumed)
        distance = xp.maximum(xp.minimum(guess, sizes), _nearest(space, x, sizes))
        entries = Entries._make([~no, distance, *[zeros] * 5, no, no, no, zeros])
        offsets, none = _offsets(space, x, distance), xp.int32(0)
        scalars = level, rounding, magnitude
        return cls(
            entries, offsets, 0 * offsets, none, none, sizes, farthest, *scalars,
            best_move=zeros, best_fall=0 * level,
        )  # fmt: skip

    @classmethod
    def none(cls, space: Space) -> "Survey":
        x, one = space.start, xp.ones((), space.dtype)
        ones = xp.ones_like(x)
        survey = cls.begin(space, x, ones, value=one, level=one, rounding=one)
        return survey._replace(entries=survey.entries._replace(is_open=ones < 0))

    @property
    def is_running(self) -> Array:
        return xp.any(self.entries.is_open)

    @property
    def has_reached_level(self) -> Array:
        return self.entries.last_bend > self.level / _BAND

    def is_idle(self, extents: Array) -> Array:
        """The parameters that do nothing over a tenth of these distances."""
        found = self.entries
        return ~found.is_walled & (~found.is_found | (found.distance > 0.1 * extents))

    def measured_sizes(self, others: Array) -> Array:
        """What changes the value by about its magnitude, or `others` where unknown."""
        sizes = self.entries.distance * (2 * xp.sqrt(self.magnitude / self.level))
        return xp.where(self.entries.is_found & (sizes > 0), sizes, others)

    def _places(self) -> Array:
        """Where each probe comes in the next batch: one side first, then the other."""
        is_open = self.entries.is_open
        rank = xp.cumsum(is_open, dtype=xp.int32) - 1 - self.num_told
        places = xp.stack([rank, rank + xp.sum(is_open, dtype=xp.int32)])
        return xp.where(is_open, places, -1)

    def move(self, i: Array) -> Array:
        """From the centre to point i of the next batch; zero if no probe is left."""
        first, second = self._places()
        moves = xp.where(second == i[..., None], self.offsets[1], 0)
        return xp.where(first == i[..., None], self.offsets[0], moves)

    def told(self, space: Space, x: Array, rises: Array) -> "Survey":
        """Take how far a batch's values lie above the centre's; NaN for a failure."""
        places, failed = self._places(), xp.finfo(x.dtype).max
        new = finite_or(rises, failed)[xp.clip(places, 0, len(rises) - 1)]
        due = (places >= 0) & (places < len(rises))
        # A retry keeps the side that worked before.
        due &= (new < failed) | (self.entries.distance != self.entries.last_distance)
        falls = -finite_or(rises)
        is_lowest, lowest = falls.max() > self.best_fall, xp.argmax(falls)
        told = self._replace(
            rises=xp.where(due, new, self.rises),
            num_told=self.num_told + len(rises),
            best_move=xp.where(is_lowest, self.move(lowest), self.best_move),
            best_fall=xp.maximum(falls.max(), self.best_fall),
        )
        ends = places.max() < len(rises)
        return update_if(ends, lambda told: told._next_round(space, x), told)

    def _next_round(self, space: Space, x: Array) -> "Survey":
        old = self.entries
        new = self._judged(_nearest(space, x, self.sizes), space.eps)
        new = Entries(*map(lambda a, b: xp.where(old.is_open, a, b), new, old))
        return self._replace(
            entries=new,
            offsets=_offsets(space, x, new.distance),
            num_told=xp.int32(0),
            num_rounds=self.num_rounds + 1,
        )

    def _judged(self, nearest: Array, eps: float) -> Entries:
        """Each parameter's search, after its two probes."""
        old, level, (ahead, behind) = self.entries, self.level, self.offsets
        distance, visible = xp.abs(ahead), _MEASURABLE * self.rounding
        low, high = xp.min(self.rises, 0), xp.max(self.rises, 0)
        change = self.rises[0] - self.rises[1] * (ahead / behind)
        bend = xp.abs(change * (2 * ahead / (ahead - behind)))
        failed = (high == xp.finfo(high.dtype).max) | ~xp.isfinite(bend)
        retries = failed & (old.num_failures < _MAX_RETRIES)
        bend = xp.where(failed, 0, bend)

        is_far = failed | (bend > _BAND * level)
        # A straight slope needs no more probes if it leads up, or a long way down.
        is_near = ~is_far & (bend < level / _BAND) & (low < level / _BAND)
        is_near &= -low < self.magnitude
        too_near = xp.where(is_near, distance, old.too_near)
        too_far = xp.where(is_far & ~retries, distance, old.too_far)
        is_spent = xp.where(
            is_far,
            old.distance <= nearest,
            (old.distance >= self.farthest) | (distance < old.distance / 2),
        )
        is_spent |= (too_far > 0) & (too_far < 2 * too_near)
        is_open = (is_far | is_near) & (retries | ~is_spent)
        is_open &= self.num_rounds + 1 < _MAX_ROUNDS

        measured = bend > visible
        compares = measured & (old.last_bend > visible)
        power = xp.log(bend / old.last_bend) / xp.log(distance / old.last_distance)
        power = xp.where(compares, finite_or(power, 2), 2)
        sought = distance * (level / bend) ** (1 / xp.clip(power, 0.5, 4))
        # With no response, go out to the size quickly, and then square the ratio.
        wider = xp.maximum(
            xp.minimum(1e4 * distance, self.sizes),
            distance * xp.maximum(10, distance / self.sizes),
        )
        guess = xp.where(measured, sought, xp.where(is_far, distance / 1e3, wider))
        inside = (guess > 1.5 * too_near) & (1.5 * guess < too_far)
        is_bracketed = (too_near > 0) & (too_far > 0)
        middle = xp.sqrt(too_near) * xp.sqrt(too_far)
        guess = xp.where(is_bracketed & ~inside, middle, guess)
        guess = xp.maximum(xp.minimum(guess, self.farthest), nearest)

        is_lopsided = (low > visible) & (high * eps**0.4 > low)
        is_jump = (power < 0.2) & (bend > self.magnitude)
        is_walled = (old.is_walled | is_lopsided | is_jump) & (is_far | is_near)
        is_found = measured & ~is_walled
        vertex = xp.abs(self.rises[0] - self.rises[1]) / xp.maximum(2 * bend, visible)
        way_down = xp.where(-low > level, distance * xp.maximum(vertex, 1), 0)
        return Entries(
            is_open=is_open,
            distance=xp.where(
                retries,
                old.distance,
                xp.where(is_open | ~is_found, guess, finite_or(sought, guess)),
            ),
            too_near=too_near,
            too_far=too_far,
            last_distance=old.distance,
            last_bend=bend,
            num_failures=xp.where(failed, old.num_failures + 1, 0),
            is_found=is_found,
            is_kinked=old.is_kinked | (power < 1.5),
            is_walled=is_walled,
            way_down=xp.where(way_down > 0, finite_or(way_down), old.way_down),
        )


def _nearest(space: Space, x: Array, sizes: Array) -> Array:
    """The shortest distance that rounding leaves accurate."""
    shortest = xp.maximum(space.eps**3 * sizes, xp.finfo(x.dtype).tiny / space.eps)
    return xp.maximum(16 * space.eps * xp.abs(x), shortest)


def _offsets(space: Space, x: Array, distance: Array) -> Array:
    below = xp.inf if space.lower is None else x - space.lower
    above = xp.inf if space.upper is None else space.upper - x
    return (x + xp.stack(both_sides(below, above, distance))) - x
