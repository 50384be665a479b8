"""Telling a model's parameters from what else its tree holds."""

import numbers
from collections.abc import Callable
from typing import Any

import jax

from zoquasar import _pytree
from zoquasar._pytree import Tree


def split_model(model: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """The tree with None for its settings, and a function that puts them back.

    Python numbers are parameters in a tree of numbers. Beside arrays and functions or
    flags, as in an Equinox module, they are settings too, such as a dropout rate.
    """
    structure: Any
    pairs, structure = jax.tree.flatten_with_path(model)
    leaves = [leaf for _, leaf in pairs]
    has_settings = any(_is_setting(*pair) for pair in pairs)
    if not has_settings:
        return model, lambda params: params
    has_weights = any(_is_array(leaf) and _pytree.is_float(leaf) for leaf in leaves)
    kept = [
        _is_array(leaf) or (isinstance(leaf, float) and not has_weights)
        for leaf in leaves
    ]

    def join(params: Tree) -> Tree:
        moving = iter(jax.tree.leaves(params))
        return structure.unflatten(
            next(moving) if keep else leaf
            for leaf, keep in zip(leaves, kept, strict=True)
        )

    return structure.unflatten(
        leaf if keep else None for leaf, keep in zip(leaves, kept, strict=True)
    ), join


def _is_array(leaf: Any) -> bool:
    """An array of numbers, as against one of random keys."""
    is_key = isinstance(leaf, jax.Array | jax.ShapeDtypeStruct) and (
        jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    )
    return hasattr(leaf, "shape") and not (is_key or callable(leaf))


def _is_setting(path: Any, leaf: Any) -> bool:
    if isinstance(leaf, bool):
        return bool(path) and isinstance(path[-1], jax.tree_util.GetAttrKey)
    return not (_is_array(leaf) or isinstance(leaf, numbers.Number))
