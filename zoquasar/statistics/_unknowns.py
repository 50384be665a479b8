"""A tree of fitted parameters, as one vector with a name for each entry."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._pytree import Tree
from zoquasar.drivers._sampler import Sampler
from zoquasar.statistics._slopes import Slopes, measure_slopes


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
    """The fitted point, its limits, and which of its entries were free to move."""

    def __init__(self, x: Tree, limits: tuple[Tree, Tree], mask: Any) -> None:
        self.like = x = jax.tree.map(np.asarray, x)
        self.values, self.lower, self.upper = map(self._flat, (x, *limits))
        self.free = self._flat(_pytree.spread("mask", mask, x, True)) != 0
        self.free &= self.lower < self.upper

    def _flat(self, tree: Tree) -> np.ndarray:
        def fill(leaf: np.ndarray, part: Any) -> np.ndarray:
            return np.broadcast_to(np.asarray(part, float), leaf.shape).ravel()

        return np.concatenate(jax.tree.leaves(jax.tree.map(fill, self.like, tree)))

    def tree(self, vector: np.ndarray) -> Tree:
        """A point for the user's function, which may overwrite it."""
        parts = _pytree.unflatten(vector, self.like)
        return jax.tree.map(lambda a, b: a.astype(b.dtype)[()], parts, self.like)

    def slopes(
        self,
        calls: Sampler,
        base: np.ndarray,
        seen: np.ndarray,
        eps: float,
        enough: Callable[[Slopes, int], bool] = lambda *_: False,
        carry_on: Callable[[], bool] = lambda: True,
    ) -> Slopes:
        """The slopes of the `seen` residuals by the free entries: `measure_slopes`."""
        free = self.free

        def at_rows(rows: np.ndarray) -> np.ndarray:
            points = np.tile(self.values, (len(rows), 1))
            points[:, free] = rows
            found = calls.at([self.tree(point) for point in points], carry_on)
            return np.array(
                [r[seen] if len(r) == len(seen) else np.nan * base for r in found]
            )

        leaves = jax.tree.leaves(self.like)
        dtypes = [leaf.dtype for leaf in leaves for _ in range(leaf.size)]
        return measure_slopes(
            at_rows,
            self.values[free],
            base,
            (self.lower[free], self.upper[free]),
            [dtypes[index] for index in np.flatnonzero(free)],
            eps,
            enough,
        )
