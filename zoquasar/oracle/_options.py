"""The oracle's keywords."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax

from zoquasar import _checks, _pytree
from zoquasar._arrays import xp
from zoquasar.oracle import lowrank
from zoquasar.oracle._directions import KINDS

# As in optax, which is slow to import.
ScalarOrSchedule = float | jax.Array | Callable[[Any], Any]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class OracleOptions:
    """How the gradient is estimated. `zoquasar.estimate_gradient` explains each."""

    smoothing: ScalarOrSchedule | None = None
    num_directions: int = 1
    difference: str = "forward"
    directions: str = "gaussian"
    rank: int | None = None
    shaping: str | None = None
    precision: Any = None
    mask: Any = None
    chunk_size: int | None = None
    mesh: jax.sharding.Mesh | None = None

    def __post_init__(self) -> None:
        if self.smoothing is not None and not callable(self.smoothing):
            _checks.positive("smoothing", self.smoothing)
        count = _checks.count("num_directions", self.num_directions)
        object.__setattr__(self, "num_directions", count)
        _checks.one_of("difference", self.difference, ("forward", "central"))
        _checks.one_of("directions", self.directions, KINDS)
        if self.rank is not None:
            object.__setattr__(self, "rank", _checks.count("rank", self.rank))
            if self.directions not in lowrank.KINDS:
                raise ValueError(
                    f"`rank` cannot be combined with {self.directions} `directions`, "
                    'which tie all entries together. Use "gaussian" or "rademacher".'
                )
        if self.shaping is not None:
            _checks.one_of("shaping", self.shaping, ("ranks",))
        check_evaluation(self.chunk_size, self.mesh)


def check_evaluation(chunk_size: Any, mesh: Any) -> None:
    if chunk_size is not None:
        _checks.count("chunk_size", chunk_size)
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(
            f"`mesh` must be a jax.sharding.Mesh, but got {mesh!r}. Make one with "
            'jax.make_mesh((jax.device_count(),), ("probes",)).'
        )


def at_step(setting: ScalarOrSchedule, step: Any, dtype: Any) -> jax.Array:
    """The value of a number or a schedule."""
    if callable(setting):
        setting = setting(as_count(step, dtype))
    return xp.asarray(setting, dtype)


def as_count(step: Any, dtype: Any) -> jax.Array:
    """A step's number, as a schedule is given it.

    From an int32, a schedule computes in float32. Programs round that differently, and
    the difference would show, at 1e-8, in iterates of float64.
    """
    return step.astype(xp.int64) if dtype == xp.float64 else step


def rounding_advice(options: OracleOptions, params: Any, mask: Any) -> str:
    """What to tell the user if rounding erases a smoothing given by hand; else ""."""
    smoothing = options.smoothing
    if smoothing is None or callable(smoothing) or options.precision is not None:
        return ""
    if _checks.is_traced(smoothing):
        return ""
    for dtype, largest, spacing in _spacings(params, mask, 8):
        # Below this, not even a probe of four standard deviations moves the entry.
        if 16 * smoothing < spacing:
            return (
                f"`smoothing` = {float(smoothing):g} is erased by rounding: {dtype} "
                f"numbers near {largest:g} lie about {spacing:.1g} apart. Leave "
                "`smoothing` unset, raise it, or use float64."
            )
    return ""


def lost_update_advice(learning_rate: Any, mask: Any, params: Any) -> str:
    """What to say if 16-bit parameters round away the step at a slope of 1; else ""."""
    if callable(learning_rate) or _checks.is_traced(learning_rate):
        return ""
    for dtype, largest, spacing in _spacings(params, mask, 2):
        if 0 < 2 * learning_rate < spacing:
            return (
                f"With `learning_rate` = {float(learning_rate):g}, updates will round "
                f"away: {dtype} numbers near {largest:g} lie about {spacing:.1g} "
                "apart. Keep the parameters in float32, cast them inside the loss, "
                "and set `smoothing` above that spacing."
            )
    return ""


def _spacings(
    params: Any, mask: Any, max_bytes: int
) -> Iterator[tuple[Any, float, float]]:
    """Each known float leaf's type, its largest free entry, and the spacing there."""
    if _checks.is_traced((params, mask)):
        return
    masks = jax.tree.leaves(_pytree.spread("mask", mask, params, True))
    for leaf, free in zip(jax.tree.leaves(params), masks, strict=True):
        dtype = _pytree.dtype_of(leaf)
        if isinstance(leaf, jax.ShapeDtypeStruct) or not _pytree.is_float(leaf):
            continue
        if dtype.itemsize <= max_bytes:
            largest = abs(leaf * free.astype(dtype)).max(initial=0)
            if not _checks.is_traced(largest):
                eps = float(xp.finfo(largest.dtype).eps)
                yield largest.dtype, float(largest), float(largest) * eps
