"""What a residual function may return, read as one vector of real numbers."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _pytree
from zoquasar.oracle import describe, is_real


def _is_complex(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return bool(jnp.issubdtype(leaf.dtype, jnp.complexfloating))
    return isinstance(leaf, numbers.Complex) and not isinstance(leaf, numbers.Real)


def _leaves(output: Any) -> list[Any]:
    leaves = [
        _from_frame(leaf) if hasattr(leaf, "to_numpy") else _pytree.detached(leaf)
        for leaf in jax.tree.leaves(output)
    ]
    numeric = all(is_real(leaf) or _is_complex(leaf) for leaf in leaves)
    if not numeric or _pytree.size(leaves) == 0:
        raise TypeError(
            "The residuals must be an array of numbers, or a tree of such arrays, but "
            f"the function returned {describe(output)}."
        )
    return leaves


def _from_frame(frame: Any) -> np.ndarray:
    array = np.asarray(frame)
    if array.dtype == object and hasattr(frame, "isna"):  # pandas' own missing value
        return frame.to_numpy(float, na_value=np.nan)
    return array


def traced_vector(output: Any) -> jax.Array:
    """In JAX. A complex entry counts as two: its real and its imaginary part."""
    leaves = [jnp.asarray(leaf) for leaf in _leaves(output)]
    parts = [as_pairs(leaf, jnp) if _is_complex(leaf) else leaf for leaf in leaves]
    return _pytree.flatten(parts, _pytree.working_dtype(parts))


def host_vector(output: Any) -> np.ndarray:
    """The same as a NumPy copy in float64, with NaN for the masked entries."""
    if type(output) is np.ndarray and output.dtype == float and output.size:
        return output.flatten()
    parts = []
    for leaf in _leaves(output):
        array = np.array(leaf, complex if _is_complex(leaf) else float)
        if np.ma.is_masked(leaf):
            array[leaf.mask] = np.nan
        parts.append((as_pairs(array, np) if _is_complex(leaf) else array).ravel())
    return np.concatenate(parts)


def as_pairs(array: Any, xp: Any) -> Any:
    """A missing datum is NaN + 0i, whose imaginary part means nothing either."""
    pairs = xp.stack([array.real, array.imag], -1)
    return xp.where(xp.isnan(array)[..., None], np.nan, pairs)


def masked(output: Any) -> np.ndarray:
    """Which entries of the vector were masked."""
    return np.concatenate(
        [
            np.ma.getmaskarray(leaf).ravel().repeat(1 + _is_complex(leaf))
            if isinstance(leaf, np.ma.MaskedArray)
            else np.zeros(np.size(leaf) * (1 + _is_complex(leaf)), bool)
            for leaf in _leaves(output)
        ]
    )


def layout(output: Any) -> Any:
    """The shapes and types alone."""
    shapes = [
        jax.ShapeDtypeStruct(np.shape(leaf), getattr(leaf, "dtype", type(leaf)))
        for leaf in _leaves(output)
    ]
    return jax.tree.unflatten(jax.tree.structure(output), shapes)


def length(layout: Any) -> int:
    return sum(leaf.size * (1 + _is_complex(leaf)) for leaf in jax.tree.leaves(layout))


def name_entry(layout: Any, index: int) -> str:
    """Where an entry of the vector stands in what the function returned."""
    for path, leaf in jax.tree.leaves_with_path(layout):
        if index < length(leaf):
            position = np.unravel_index(index // (1 + _is_complex(leaf)), leaf.shape)
            inner = f"[{', '.join(map(str, position))}]" if position else ""
            return f"residuals{jax.tree_util.keystr(path)}{inner}"
        index -= length(leaf)
    raise IndexError(index)


def rounding(layout: Any) -> float:
    """The machine epsilon of the coarsest type among the residuals."""
    types = [leaf.dtype for leaf in jax.tree.leaves(layout)]
    inexact = [dtype for dtype in types if jnp.issubdtype(dtype, jnp.inexact)]
    return max(float(jnp.finfo(dtype).eps) for dtype in [float, *inexact])
