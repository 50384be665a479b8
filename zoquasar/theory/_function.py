"""A user's function as one on rows of a NumPy matrix, whether or not JAX traces it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _pytree
from zoquasar.oracle import key_data

# Compiled calls take this many rows, so that they compile once and fit in memory.
_BLOCK = 64

Rows = Callable[[np.ndarray], np.ndarray]


class Layout:
    """How a vector maps to a tree like `point`."""

    def __init__(self, name: str, point: Any) -> None:
        if isinstance(point, list) and all(np.isscalar(entry) for entry in point):
            point = np.asarray(point) if point else []
        self._like, leaves = point, jax.tree.leaves(point)
        if not _pytree.size(leaves):
            raise ValueError(f"`{name}` holds no numbers.")
        self.vector = self.flatten(leaves, np).astype(np.float64)
        if not np.isfinite(self.vector).all():
            raise ValueError(f"`{name}` must be finite.")
        # Traced code gets the user's precision; NumPy code always gets float64.
        self.dtype = jnp.result_type(float, *leaves)
        if self.dtype.itemsize < 4:
            self.dtype = np.dtype(np.float32)

    @staticmethod
    def flatten(tree: Any, xp: Any) -> Any:
        return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])

    def tree(self, vector: Any) -> Any:
        return _pytree.unflatten(vector, self._like)


def compiled(fun: Callable[[Any], Any], layout: Layout) -> Rows | None:
    """`fun` of a vector, compiled over rows; None if JAX cannot trace it."""
    block = jax.ShapeDtypeStruct((_BLOCK, layout.vector.size), layout.dtype)
    try:
        executable = jax.jit(jax.vmap(fun)).lower(block).compile()
    except Exception:
        # Foreign code fails on tracers in every way. A real error recurs on the host.
        return None

    def on_rows(rows: np.ndarray) -> np.ndarray:
        padded = np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)), mode="edge")
        blocks = padded.astype(layout.dtype).reshape(-1, *block.shape)
        return np.concatenate([executable(b) for b in blocks])[: len(rows)]

    return on_rows


def over_rows(fun: Callable[[Any], Any], layout: Layout) -> tuple[Rows, float]:
    """`fun` of a vector, over rows; and the rounding of the points that it gets."""
    if (on_rows := compiled(fun, layout)) is not None:
        return on_rows, float(np.finfo(layout.dtype).eps)
    return (
        lambda rows: np.array([fun(row.copy()) for row in rows]),
        float(np.finfo(np.float64).eps),
    )


def scalar(name: str, fun: Callable[..., Any], layout: Layout, args: tuple) -> Callable:
    """`fun` as a function of a vector, checked to return one number."""

    def on_vector(vector: Any) -> Any:
        value = fun(layout.tree(vector), *args)
        if value is None or np.size(value) != 1:
            raise ValueError(f"`{name}` must return one number, but gave {value!r}.")
        xp = np if isinstance(vector, np.ndarray) else jnp
        return xp.reshape(xp.asarray(value), ())

    return on_vector


def mapping(fun: Callable[[Any], Any], layout: Layout) -> Rows:
    """A map from points to points, over rows."""

    def on_vector(vector: Any) -> Any:
        xp = np if isinstance(vector, np.ndarray) else jnp
        return layout.flatten(fun(layout.tree(vector)), xp)

    on_rows, _ = over_rows(on_vector, layout)
    return lambda rows: on_rows(rows).astype(np.float64)


def generator(key: int | jax.Array) -> np.random.Generator:
    """A NumPy generator from an int, a typed key or a legacy key."""
    return np.random.default_rng(np.asarray(key_data(key)))


class Function:
    """Values and gradients of an objective at the rows of a matrix."""

    def __init__(
        self, fun: Callable[..., Any], layout: Layout, args: tuple, differences: bool
    ) -> None:
        on_vector = scalar("fun", fun, layout, args)
        self._values, eps = over_rows(on_vector, layout)
        self._exact = None if differences else compiled(jax.grad(on_vector), layout)
        returned = self._values(layout.vector[None]).dtype
        if jnp.issubdtype(returned, jnp.floating):
            eps = max(eps, float(jnp.finfo(returned).eps))
        self.eps = eps

    @property
    def differences(self) -> bool:
        return self._exact is None

    def values(self, rows: np.ndarray) -> np.ndarray:
        return self._values(rows).astype(np.float64)

    def gradients(self, rows: np.ndarray, spacing: np.ndarray) -> np.ndarray:
        """Exact if possible; else by central differences, at one spacing a row."""
        if self._exact is not None:
            return self._exact(rows).astype(np.float64)
        gradients = np.empty_like(rows)
        for i in range(rows.shape[1]):
            ahead, behind = rows.copy(), rows.copy()
            ahead[:, i] += spacing
            behind[:, i] -= spacing
            gradients[:, i] = (self.values(ahead) - self.values(behind)) / (2 * spacing)
        return gradients
