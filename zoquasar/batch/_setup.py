"""What the problems of a batch share, what each has of its own, and its coordinates."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import Tree


class Own(NamedTuple):
    """Some problems' data. The first three are flat, and one row may serve them all."""

    start: Any
    lower: Any  # both are None without bounds
    upper: Any
    args: list[Any]  # the leaves of `args` that have an axis of problems

    def take(self, rows: Array) -> "Own":
        """Those rows, with the lanes last."""

        def taken(leaf: Array) -> Array:
            return leaf if len(leaf) == 1 else xp.take(leaf, rows, 0, mode="clip")

        return move_axis(jax.tree.map(taken, self), 0, -1)


def move_axis(tree: Tree, source: int, destination: int) -> Tree:
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, source, destination), tree)


class Setup(NamedTuple):
    """A pytree, whose arrays and floats are traced. Tuples cover the flat x."""

    function: Any  # (flat x, `Own.args`) -> (a vector of outputs, aux)
    has_residuals: bool
    omits_nan: bool
    is_free: tuple[bool, ...]
    is_log: tuple[bool, ...]
    scale: Any  # None, or with NaN where none is given
    precision: int  # bits in the coarsest significand among x and the outputs
    tol: Any = None
    max_evals: Any = None

    @property
    def eps(self) -> float:
        """A NumPy function shows the type of its outputs only once it is called."""
        return max(2.0**-self.precision, getattr(self.function, "eps", 0))

    @property
    def num_points(self) -> int:
        """In an iteration: a trial, and its forward or central differences."""
        return 1 + sum(self.is_free) * (1 if self.has_residuals else 2)

    def free(self, flat: Any) -> Any:
        return flat if all(self.is_free) else flat[np.flatnonzero(self.is_free)]


class Box:
    """The lanes' coordinates z: the free entries, or log(x / start) for `log_scale`."""

    def __init__(self, setup: Setup, own: Own) -> None:
        self._setup, self._own, self._start = setup, own, setup.free(own.start)
        self._is_log = setup.free(np.array(setup.is_log))[:, None]
        scale = np.nan if setup.scale is None else setup.free(setup.scale)[:, None]
        self.scale = xp.where(self._is_log, 1, scale).astype(own.start.dtype)
        self.start = self._coordinates(self._start)
        self.is_bounded = own.lower is not None
        self.lower: Any = -np.inf
        self.upper: Any = np.inf
        if self.is_bounded:
            self._limits = setup.free(own.lower), setup.free(own.upper)
            self.lower, self.upper = map(self._coordinates, self._limits)
        self.is_open = self.lower < self.upper
        width = xp.where(self.is_open, self.upper - self.lower, np.inf)
        self.width = width.astype(own.start.dtype)

    def _coordinates(self, x: Array) -> Array:
        if not self._is_log.any():
            return x
        return xp.where(self._is_log, xp.log(xp.maximum(x, 0) / self._start), x)

    def magnitude(self, z: Array) -> Array:
        """That which sets the rounding of z."""
        return xp.abs(z) + self._is_log.astype(z.dtype)

    def room(self, z: Array) -> tuple[Array, Array]:
        return z - self.lower, self.upper - z

    def clip(self, z: Array) -> Array:
        return xp.clip(z, self.lower, self.upper) if self.is_bounded else z

    def to_user(self, z: Array) -> Array:
        """The flat x, for z within the bounds, or for a stack of such."""
        x, is_free = z, np.array(self._setup.is_free)
        if self._is_log.any():
            info = xp.finfo(z.dtype)
            x = xp.clip(self._start * xp.exp(z), info.tiny, info.max)
            if self.is_bounded:  # rounding must neither cross a bound nor miss it
                low, high = self._limits
                x = xp.where(z >= self.upper, high, xp.clip(x, low, high))
                x = xp.where(z <= self.lower, low, x)
            x = xp.where(self._is_log, x, z)
        if is_free.all():
            return x
        spread = x[..., np.maximum(np.cumsum(is_free) - 1, 0), :]
        return xp.where(is_free[:, None], spread, self._own.start)
