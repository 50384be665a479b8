"""Residuals that are missing, as against those that have failed.

What is missing is settled at the start. Otherwise a solve could lower its sum by moving
to where the model gives NaN. A global search may well start where the model fails, so
there it is what is NaN at every point of a pilot sample.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar._pytree import Tree
from zoquasar._tracing import Traced
from zoquasar.drivers.task import _residuals
from zoquasar.drivers.task._space import make_space
from zoquasar.drivers.task._task import Task

# Points in a row that must show no more residuals to exist. Those that exist in a tenth
# of the region are then seen 29 times in 30.
PILOT_SIZE = 32
_MOST_DRAWS = 1000


class _Pilot(NamedTuple):
    missing: Any  # at every usable point so far
    num_left: Any  # usable points that must yet agree; it is settled at 0

    def having_seen(
        self, residuals: Any, size: Any, is_start: Any, on: Any
    ) -> "_Pilot":
        """One NaN alone at the start is taken for a missing datum at once."""
        is_nan = on.isnan(residuals)
        is_usable = ~is_nan.all() & ~on.isinf(residuals).any()
        missing = self.missing & (is_nan | ~is_usable)
        left = on.where(
            (missing != self.missing).any(), size, self.num_left - is_usable
        )
        is_clear = is_usable & (missing.sum() <= is_start)
        return _Pilot(missing, on.where(is_clear, 0, left))


def missing_at_start(call: Traced, x: Tree, step: Any) -> jax.Array:
    missing = jnp.isnan(call(x, step)[0])
    return missing & ~missing.all()


def missing_in_region(fixed: tuple[Traced, Task]) -> jax.Array:
    from zoquasar.methods._global._problem import region

    call, task = fixed
    output = call.graph.outputs[0]
    space = make_space(task, output.dtype, 0)
    centre, half_width = region(space)

    def draw(loop: tuple[Any, _Pilot]) -> tuple[Any, _Pilot]:
        count, pilot = loop
        key = jax.random.fold_in(jax.random.key(0), count)
        unit = jax.random.uniform(key, centre.shape, centre.dtype, -1, 1)
        point = jnp.where(count == 0, space.start, centre + half_width * unit)
        residuals = call(space.to_user(point), np.int32(0))[0]
        return count + 1, pilot.having_seen(residuals, PILOT_SIZE, count == 0, jnp)

    first = jnp.int32(0), _Pilot(jnp.ones(output.shape, bool), jnp.int32(1))
    _, (missing, _) = jax.lax.while_loop(
        lambda loop: (loop[0] < _MOST_DRAWS) & (loop[1].num_left > 0), draw, first
    )
    return missing & ~missing.all()


class CutShortError(ValueError):
    """Returned in place of residuals: a failure if some have come whole before."""


class Gaps:
    """What one solve has seen of its residuals."""

    def __init__(self, pilot_size: int = 0) -> None:
        self._pilot_size, self._pilot = pilot_size, _Pilot(np.True_, 1)
        self.missing: Any = None  # for each residual; None until some were usable
        self.layout: Any = None  # shaped like the function's output, to name an entry
        self._first: np.ndarray | None = None
        self._came_back = False

    def filled(self, output: Any, omit: bool) -> np.ndarray:
        """What came back on the host as a vector, with zeros for what is missing."""
        if isinstance(output, CutShortError):
            if self.missing is None:
                raise ValueError(*output.args)
            return np.full(1, np.nan)
        residuals = _residuals.host_vector(output)
        if self.missing is None:
            missing = np.isnan(residuals) if omit else _residuals.masked(output)
            is_start = self._first is None
            if is_start:
                self.layout = _residuals.layout(output)
                self.note(np.where(missing & ~missing.all(), 0, residuals))
            if missing.all() or not np.isfinite(residuals[~missing]).all():
                return residuals
            if omit and np.size(self._pilot.missing) in (1, len(residuals)):
                size = self._pilot_size
                self._pilot = self._pilot.having_seen(residuals, size, is_start, np)
                if self._pilot.num_left > 0:
                    return residuals
                missing = self._pilot.missing
            self.missing = missing
        if len(self.missing) == len(residuals) and np.count_nonzero(self.missing):
            self._came_back |= bool(np.isfinite(residuals[self.missing]).any())
            residuals[self.missing] = 0
        return residuals

    def note(self, residuals: np.ndarray) -> None:
        if self._first is None and self.layout is not None:
            self._first = residuals[: _residuals.length(self.layout)]

    def remark(self, has_best: bool) -> str:
        """For the result's message."""
        if not has_best:
            return self._blame()
        if not (count := np.count_nonzero(jax.device_get(self.missing))):
            return ""
        remark = f"Left out, as missing at the start: {count:,} of the residuals."
        if self._came_back:
            remark += (
                " Some were finite elsewhere, so the model fails at the start. To "
                "include them, solve again from `x`."
            )
        return remark

    def _blame(self) -> str:
        if self._first is None or not 0 < np.isfinite(self._first).mean() < 1:
            return ""
        first, *others = np.flatnonzero(~np.isfinite(self._first))
        more = f", and {len(others):,} more are not finite" if others else ""
        cure = (
            ' To leave out data that NaN marks as missing, pass `nan_policy="omit"`.'
            if np.isnan(self._first).any()
            else ""
        )
        name = _residuals.name_entry(self.layout, int(first))
        return f"At the start, {name} is {self._first[first]}{more}.{cure}"
