"""A fit's errors in factored form, and their effect on a function of its parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar._pytree import Tree, copied
from zoquasar.drivers.task._residuals import host_vector, layout, rounding
from zoquasar.oracle import describe
from zoquasar.statistics._covariance import MARGIN, Sensitivity
from zoquasar.statistics._unknowns import Unknowns


class Spread(NamedTuple):
    """The free entries' covariance is S (root rootᵀ + shift shiftᵀ) Sᵀ."""

    unknowns: Unknowns
    found: Sensitivity  # S is its `spread`
    root: Any  # a number, or a matrix with a row for each determined direction
    shift: np.ndarray
    jit: bool  # whether the user's functions have been getting JAX's arrays
    key: str | None = None  # where the user's parameters are, among other unknowns

    def own(self, x: Tree) -> Tree:
        return x if self.key is None else x[self.key]

    def factor(self, moves: np.ndarray) -> np.ndarray:
        """A root of the covariance of quantities that move so in each direction."""
        kept = self.found.determined
        moves = moves if kept.all() else moves[:, kept]
        factor = np.dot(moves, self.root)
        return np.c_[factor, moves @ self.shift[kept]] if self.shift.any() else factor

    def propagate(
        self, function: Callable[[Tree], Any], count: int | None = None
    ) -> tuple[Tree, Tree]:
        """The delta method, for a function of the first `count` free entries."""

        def call(x: np.ndarray) -> Any:
            point = self.unknowns.tree(x)
            return function(jax.tree.map(jnp.asarray, point) if self.jit else point)

        # A copy, since the function may return the same buffer each time.
        value = copied(call(self.unknowns.x))
        try:
            parts = [host_vector(leaf) for leaf in jax.tree.leaves(value)]
            base = host_vector(parts)
        except TypeError:
            raise TypeError(
                "`function` must return a number, an array or a tree of them, but it "
                f"returned {describe(value)}."
            ) from None
        seen, std = np.isfinite(base), np.full(len(base), np.nan)
        if seen.any():
            # Each leaf has its own unit.
            sizes = [np.abs(p).max(where=np.isfinite(p), initial=0) or 1 for p in parts]
            units = np.repeat(sizes, [len(part) for part in parts])[seen]

            def evaluate(points: np.ndarray) -> np.ndarray:
                return np.array([host_vector(call(x))[seen] for x in points]) / units

            eps, base = rounding(layout(value)), base[seen] / units
            slopes, errors = self.unknowns.slopes(
                evaluate, base, eps, len(base), count=count
            )
            directions, lost = self.found.directions[:count], ~self.found.determined
            moves = slopes @ directions
            # As for a parameter, but these slopes have errors of their own.
            blur = np.abs(slopes) * errors @ np.abs(directions[:, lost])
            far, near, blur = (
                np.linalg.norm(part, axis=1)
                for part in (moves[:, lost], moves[:, ~lost], blur)
            )
            finite = units * np.linalg.norm(self.factor(moves), axis=1)
            std[seen] = np.where(far > MARGIN * (near + blur), np.inf, finite)
        pieces = iter(np.split(std, np.cumsum([len(part) for part in parts])))
        return value, jax.tree.map(lambda leaf: _like(leaf, next(pieces)), value)


def _like(leaf: Any, std: np.ndarray) -> Any:
    """A complex value has an error for its real part, and one for its imaginary."""
    return (std.view(complex) if np.iscomplexobj(leaf) else std).reshape(
        np.shape(leaf)
    )[()]
