"""A tree with its scalars gathered into one vector of each type.

XLA gives each array in a loop's state its own kernel and copy, and a call from Python
its own buffer. A method's state has dozens of scalars, whose upkeep would otherwise
cost more time, to compile and to run, than a cheap objective does.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    arrays: list[jax.Array]
    vectors: dict[str, Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    # For each leaf, the type of a scalar, or None for an array.
    types: tuple[str | None, ...] = dataclasses.field(metadata={"static": True})
    # The type and shape of each array, if they follow the scalars in the vectors.
    joined: tuple[Any, ...] = dataclasses.field(default=(), metadata={"static": True})


def pack(tree: Any, join: bool = False) -> Packed:
    """With `join`, the vectors hold the arrays as well. Works on NumPy arrays too."""
    leaves, structure = jax.tree.flatten(tree)
    types = tuple(leaf.dtype.name if leaf.ndim == 0 else None for leaf in leaves)
    groups: dict[str | None, list[jax.Array]] = {None: []}
    for leaf, name in zip(leaves, types, strict=True):
        groups.setdefault(_stored_as(name), []).append(leaf)
    arrays = groups.pop(None)
    vectors = {str(name): _stack(group, name) for name, group in groups.items()}
    if not join:
        return Packed(arrays, vectors, structure, types)
    on: Any = jnp if isinstance(leaves[0], jax.Array) else np
    joined = tuple((array.dtype.name, array.shape) for array in arrays)
    parts = {name: [vector] for name, vector in vectors.items()}
    for array in arrays:
        name = _stored_as(array.dtype.name)
        parts.setdefault(name, []).append(array.ravel().astype(name))
    vectors = {name: on.concatenate(group) for name, group in parts.items()}
    return Packed([], vectors, structure, types, joined)


def unpack(packed: Packed) -> Any:
    """Works on NumPy arrays too."""
    cut, vectors = [], dict(packed.vectors)
    for dtype, shape in reversed(packed.joined):
        vector = vectors[_stored_as(dtype)]
        first = len(vector) - math.prod(shape)
        vectors[_stored_as(dtype)] = vector[:first]
        cut.append(vector[first:].reshape(shape).astype(dtype))
    arrays = iter(packed.arrays or reversed(cut))
    scalars = {name: iter(vector) for name, vector in vectors.items()}
    return packed.structure.unflatten(
        next(arrays) if name is None else next(scalars[_stored_as(name)]).astype(name)
        for name in packed.types
    )


def with_numpy_scalars(packed: Packed) -> Packed:
    """Fetch the scalars, so that unpacking outside a trace runs no JAX operation."""
    vectors = {name: np.asarray(vector) for name, vector in packed.vectors.items()}
    return dataclasses.replace(packed, vectors=vectors)


def _stored_as(name: str | None) -> Any:
    return "int32" if name == "bool" else name


def _stack(scalars: list[Any], dtype: Any) -> Any:
    """As `jnp.stack`, but selects fuse with what computes the scalars."""
    if not isinstance(scalars[0], jax.Array):
        return np.array(scalars, dtype)
    vector = jnp.zeros(len(scalars), dtype)
    positions = np.arange(len(scalars))
    for position, scalar in enumerate(scalars):
        vector = jnp.where(positions == position, scalar.astype(dtype), vector)
    return vector
