"""What is fixed before a solve: how many directions it uses."""

import dataclasses
import math

import jax

from zoquasar._arrays import xp
from zoquasar.methods._protocol import Space

_ALWAYS_FULL = 64  # up to this many entries, every step probes the whole space
_EVER_FULL = 256  # past this many, the metric keeps to a few rows
_FEW_ROWS = 8
_EFFORT_TO_FILL = 8  # evaluations for each entry, before the metric becomes full
_EFFORT_PER_FRESH = 40


@dataclasses.dataclass(frozen=True)
class Layout:
    size: int
    batch: int  # directions in a request
    first_rows: int  # of the metric, in use at the start
    max_rows: int

    @classmethod
    def of(cls, space: Space, num_directions: int | None) -> "Layout":
        size = len(space.start)
        if size > _EVER_FULL:
            return cls(size, min(num_directions or 32, size), _FEW_ROWS, _FEW_ROWS)
        if size <= _ALWAYS_FULL:
            return cls(size, min(num_directions or size, size), size, size)
        even = math.ceil(size / (size // 16))
        first_rows = size if space.has_projection else _FEW_ROWS
        return cls(size, min(num_directions or even, size), first_rows, size)

    @property
    def has_fresh(self) -> bool:
        """Are there ever fewer rows than entries, and so random directions too?"""
        return self.first_rows < self.size

    @property
    def effort_to_fill(self) -> float:
        return float(_EFFORT_TO_FILL * self.size)

    @property
    def max_effort(self) -> float:
        return float(_EFFORT_PER_FRESH * self.size)

    def num_fresh(self, effort: jax.Array) -> jax.Array:
        """Random directions in a step: few at first, and all n in the end."""
        if self.max_rows == self.size:  # the metric will fill instead
            effort = xp.zeros_like(effort)
        wanted = xp.clip(effort / _EFFORT_PER_FRESH, _FEW_ROWS // 2, self.size)
        batches = (wanted.astype(xp.int32) + _FEW_ROWS - 1) // self.batch + 1
        return xp.minimum(batches * self.batch - _FEW_ROWS, self.size)

    def hurried(self, effort: jax.Array) -> jax.Array:
        """The effort at which a step takes twice the directions, and a batch more."""
        return 2 * effort + _EFFORT_PER_FRESH * self.batch
