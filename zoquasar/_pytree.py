"""Arithmetic on trees of parameters, and matching settings to their shape."""

import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from zoquasar._arrays import xp

Tree = Any


def size(tree: Tree) -> int:
    return sum(math.prod(np.shape(leaf)) for leaf in jax.tree.leaves(tree))


def dtype_of(leaf: Any) -> Any:
    """The type that JAX gives a leaf: never 64 bits while float64 is off."""
    return jax.dtypes.canonicalize_dtype(getattr(leaf, "dtype", type(leaf)))


def num_bytes(tree: Tree) -> int:
    return sum(size(leaf) * dtype_of(leaf).itemsize for leaf in jax.tree.leaves(tree))


def is_float(leaf: Any) -> bool:
    return bool(jax.dtypes.issubdtype(dtype_of(leaf), xp.floating))


def is_number_list(node: Any) -> bool:
    return (
        type(node) is list
        and len(node) > 0
        and all(isinstance(item, numbers.Real) or is_number_list(item) for item in node)
    )


def unmasked(leaf: Any) -> Any:
    """NaN for the masked entries of a masked array, which `asarray` would show."""
    if isinstance(leaf, np.ma.MaskedArray):
        return np.ma.filled(leaf.astype(float), np.nan)
    return leaf


def detached(leaf: Any) -> Any:
    """A torch tensor as a NumPy array, wherever it is and whatever it has recorded."""
    if not (hasattr(leaf, "detach") and hasattr(leaf, "cpu")):
        return leaf
    tensor = leaf.detach().cpu()
    try:
        return tensor.numpy()
    except TypeError:  # NumPy has no bfloat16
        return tensor.float().numpy()


def entry_name(path: Any, index: tuple[Any, ...]) -> str:
    """The user's name for one entry of the leaf at that path."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if not name[:1].isalpha():
        name = f"x{jax.tree_util.keystr(path)}"
    return f"{name}[{', '.join(map(str, index))}]" if index else name


def working_dtype(tree: Tree) -> Any:
    """The type to compute in: float32, unless some leaf is wider."""
    wide = any(dtype_of(leaf) == np.float64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def rounding(tree: Tree) -> float:
    """The machine epsilon of the coarsest floating-point leaf."""
    leaves = filter(is_float, jax.tree.leaves(tree))
    return max(
        (float(xp.finfo(dtype_of(leaf)).eps) for leaf in leaves),
        default=float(np.finfo(np.float32).eps),
    )


def add_scaled(x: Tree, factor: Any, direction: Tree) -> Tree:
    """x + factor * direction, computed in the direction's type and kept in x's."""
    return jax.tree.map(
        lambda a, d: (a.astype(d.dtype) + xp.asarray(factor, d.dtype) * d).astype(
            a.dtype
        ),
        x,
        direction,
    )


def difference(a: Tree, b: Tree) -> Tree:
    """a - b, in a's working type."""
    return jax.tree.map(
        lambda p, q: p.astype(working_dtype(p)) - q.astype(working_dtype(p)), a, b
    )


def dot(a: Tree, b: Tree, dtype: Any) -> jax.Array:
    products = jax.tree.map(
        lambda p, q: xp.sum(p.astype(dtype) * q.astype(dtype)), a, b
    )
    return sum(jax.tree.leaves(products), xp.zeros((), dtype))


def max_abs(tree: Tree, dtype: Any) -> jax.Array:
    largest = xp.zeros((), dtype)
    for leaf in jax.tree.leaves(tree):
        largest = xp.maximum(largest, xp.max(xp.abs(leaf), initial=0).astype(dtype))
    return largest


def cast_like(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda a, b: xp.asarray(a, dtype_of(b)), tree, like)


def copied(tree: Tree) -> Tree:
    """For a user's function, which may overwrite what it gets or has returned."""
    return jax.tree.map(lambda x: x.copy() if hasattr(x, "copy") else x, tree)


def select(condition: jax.Array, if_true: Tree, if_false: Tree) -> Tree:
    if xp.is_numpy:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def flatten(tree: Tree, dtype: Any) -> jax.Array:
    parts = [xp.ravel(_gathered(leaf)).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(parts) if parts else xp.zeros(0, dtype)


def flat_setting(setting: Tree, like: Tree, on: Any = np) -> Any:
    """A setting's value at each entry of `like`, as one vector."""
    parts = jax.tree.map(lambda s, x: on.broadcast_to(s, x.shape), setting, like)
    return on.concatenate([part.ravel() for part in jax.tree.leaves(parts)])


def explicit_mesh(tree: Tree) -> Any:
    """The abstract mesh of a leaf whose sharding is part of its type, or None."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _gathered(leaf: Any) -> Any:
    """A whole copy on each device of an explicitly sharded array, fit to flatten."""
    if (mesh := explicit_mesh(leaf)) is None:
        return leaf
    return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))


def unflatten(vector: Any, like: Tree) -> Tree:
    """Cut a vector, or each row, into the shapes of `like`, keeping its type."""
    leaves = jax.tree.leaves(like)
    structure: Any = jax.tree.structure(like)
    shapes = [np.shape(leaf) for leaf in leaves]
    ends = [0, *itertools.accumulate(map(math.prod, shapes))]
    return structure.unflatten(
        vector[..., ends[i] : ends[i + 1]].reshape(vector.shape[:-1] + shape)
        for i, shape in enumerate(shapes)
    )


def spread(name: str, setting: Any, params: Tree, default: Any) -> Tree:
    """Give each leaf of `params` its part of a setting.

    A scalar, an array or None (for `default`) covers the whole subtree below it, and a
    dict may leave names out. Each part can be broadcast to its leaf, but is not: a
    scalar stays small.
    """
    if setting is None or (isinstance(setting, Mapping) and not setting):
        setting = default
    if isinstance(setting, Mapping) and params is not None:
        named, own_node = named_children(params)
        if own_node != named_children(setting)[1]:
            check_names(name, setting, params)
            return own_node.unflatten(
                spread(name, setting.get(key), child, default)
                for key, child in named.items()
            )
    if jax.tree_util.all_leaves([params]):
        return _fit_to_leaf(name, _filled(setting, default), np.shape(params))
    if params is None or jax.tree_util.all_leaves([setting]):
        return jax.tree.map(lambda leaf: spread(name, setting, leaf, default), params)
    node: Any
    children, node = jax.tree.flatten(params, is_leaf=lambda x: x is not params)
    parts, own_node = jax.tree.flatten(setting, is_leaf=lambda x: x is not setting)
    both_sequences = type(setting) in (list, tuple) and isinstance(params, list | tuple)
    if node != own_node and not (both_sequences and len(parts) == len(children)):
        raise ValueError(
            f"`{name}` must be a scalar or a tree like the parameters, but it has "
            f"{own_node} where they have {node}."
        )
    return node.unflatten(
        spread(name, part, child, default)
        for part, child in zip(parts, children, strict=True)
    )


def named_children(tree: Tree) -> tuple[dict[Any, Tree], Any]:
    """The top level of a tree by key or attribute, and its node."""
    children, node = jax.tree.flatten_with_path(tree, is_leaf=lambda x: x is not tree)
    named = {
        getattr(path[0], "key", getattr(path[0], "name", index)): child
        for index, (path, child) in enumerate(children)
        if path
    }
    return named, node


def check_names(name: str, setting: Mapping[Any, Any], params: Tree) -> None:
    if not (named := named_children(params)[0]):
        raise ValueError(
            f"`{name}` is given by name, but the values it is for have no names. "
            "Start from a dict, or give it in the shape of those values."
        )
    if unknown := [key for key in setting if key not in named]:
        raise ValueError(
            f"`{name}` names {unknown[0]!r}, which is not one of {list(named)}."
        )


def _filled(setting: Any, default: Any) -> Any:
    """A list with None for some entries, as SciPy's bounds have."""
    if type(setting) in (list, tuple):
        return [default if x is None else _filled(x, default) for x in setting]
    return setting


def _fit_to_leaf(name: str, setting: Any, shape: tuple[int, ...]) -> Any:
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(setting))
    part = xp.asarray(setting) if traced else np.asarray(setting)
    if part.dtype.kind in "OUSc":
        raise TypeError(f"`{name}` must hold real numbers, but got {setting!r}.")
    sizes = zip(part.shape[::-1], shape[::-1], strict=False)
    if part.ndim > len(shape) or any(own not in (1, full) for own, full in sizes):
        raise ValueError(
            f"`{name}` has shape {part.shape} where the parameters have shape {shape}. "
            "Give a scalar, or one value for each entry."
        )
    return part
