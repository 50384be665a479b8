"""A tree of fitted parameters, as one vector with a name for each entry."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._pytree import Tree
from zoquasar.statistics._covariance import Sensitivity
from zoquasar.statistics._slopes import Evaluate, Slopes, measure_slopes

_BLOCK = 128  # parameters whose probes are held in memory at once


def entry_names(tree: Tree, root: str = "x") -> list[str]:
    """Such as "gain", "tank.level[1]", or "x[0]" for a bare array."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = ""
        for key in path:
            is_index = isinstance(key, jax.tree_util.SequenceKey)
            word = jax.tree_util.keystr((key,), simple=True)
            name += f"[{word}]" if is_index else f".{word}"
        name = name[1:] if name.startswith(".") else root + name
        for index in np.ndindex(np.shape(leaf)):
            names.append(f"{name}[{', '.join(map(str, index))}]" if index else name)
    return names


class Unknowns:
    """The fitted point, its limits, and which of its entries were free to move.

    `x`, `lower` and `upper` hold the free entries alone.
    """

    def __init__(self, x: Tree, limits: tuple[Tree, Tree], mask: Any) -> None:
        self.like = x = jax.tree.map(np.asarray, x)
        self.values, lower, upper = map(self._flat, (x, *limits))
        self.outside = (self.values < lower) | (self.values > upper)
        self.free = free = self._flat(_pytree.spread("mask", mask, x, True)) != 0
        free &= lower < upper
        self.x, self.lower, self.upper = self.values[free], lower[free], upper[free]
        dtypes = [leaf.dtype for leaf in jax.tree.leaves(x) for _ in range(leaf.size)]
        self.dtypes = [dtypes[index] for index in np.flatnonzero(free)]

    def _flat(self, tree: Tree) -> np.ndarray:
        floats = jax.tree.map(lambda part: np.asarray(part, float), tree)
        return _pytree.flat_setting(floats, self.like)

    def tree(self, x: np.ndarray) -> Tree:
        """A point with these free entries, which the user's function may overwrite."""
        vector = self.values.copy()
        vector[self.free] = x
        parts = _pytree.unflatten(vector, self.like)
        return jax.tree.map(lambda a, b: a.astype(b.dtype)[()], parts, self.like)

    def slopes(
        self,
        evaluate: Evaluate,
        base: np.ndarray,
        eps: float,
        leading: int,
        enough: Callable[[Slopes, int], bool] | None = None,
        count: int | None = None,
    ) -> Slopes:
        """`measure_slopes`, by the first `count` free entries, or else by all."""
        count = len(self.x) if count is None else count
        found = Slopes(np.zeros((len(base), count)), np.ones(count))
        width = count if enough else _BLOCK  # `enough` judges the whole Jacobian
        for first in range(0, count, width):
            block = slice(first, min(first + width, count))

            def at_rows(rows: np.ndarray, block: slice = block) -> np.ndarray:
                points = np.tile(self.x, (len(rows), 1))
                points[:, block] = rows
                return evaluate(points)

            limits = self.lower[block], self.upper[block]
            found.jacobian[:, block], found.errors[block] = measure_slopes(
                at_rows,
                self.x[block],
                base,
                limits,
                self.dtypes[block],
                eps,
                leading,
                enough,
            )
        return found

    def newton_step(
        self, found: Sensitivity, gradient: np.ndarray, scatter: float
    ) -> np.ndarray:
        """The step to the minimum that nearby bounds allow, along each direction."""
        spread = found.spread
        step = -gradient @ spread
        near = np.maximum(
            0.1 * scatter * np.linalg.norm(spread, axis=1), 1e-9 * np.abs(self.x)
        )
        near = np.minimum(near, 1e-3 * (self.upper - self.lower))
        low, high = self.x - self.lower <= near, self.upper - self.x <= near
        inwards = np.vstack([spread[low], -spread[high]])
        inwards = inwards[inwards.any(axis=1)]
        if not (len(inwards) and step.any()):
            return step
        import scipy.optimize  # slow to import

        inwards /= np.abs(inwards).max(axis=1, keepdims=True)
        unit = np.abs(step).max()
        return step + unit * scipy.optimize.nnls(inwards.T, -step / unit)[0] @ inwards
