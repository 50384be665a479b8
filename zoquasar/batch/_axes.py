"""Which arguments have an axis of problems, and how many problems there are."""

from typing import Any

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._pytree import Tree


def read_axes(
    in_axes: Any, given: dict[str, Tree], default: int | None
) -> tuple[list[Tree], list[Tree], int]:
    """The arguments, whether each of their leaves has that axis, and its length.

    Args:
        in_axes: As for `jax.vmap`, but with 0 and None only.
        given: The parameters and then each of `args`, by their names in messages.
        default: The axis of the parameters, if `in_axes` is None.
    """
    if in_axes is None:
        in_axes = [default] + [0] * (len(given) - 1)
    elif not isinstance(in_axes, tuple | list):
        in_axes = [in_axes] * len(given)
    if len(in_axes) != len(given):
        raise ValueError(
            f"`in_axes` has {len(in_axes)} entries, but needs {len(given)}: one for "
            f"`{next(iter(given))}`, and one for each of `args`."
        )
    trees: list[Tree] = []
    flags, shapes = [], {}
    for axes, (name, tree) in zip(in_axes, given.items(), strict=True):
        # A shared argument reaches the function just as it came.
        trees.append(tree if trees and axes is None else _with_arrays(tree))
        try:
            flags.append(jax.tree.map(_flags, axes, trees[-1], is_leaf=_is_none))
        except ValueError as error:
            raise ValueError(f"`in_axes` does not suit `{name}`. {error}") from None
        leaves = jax.tree.leaves_with_path(trees[-1]), jax.tree.leaves(flags[-1])
        for (path, leaf), is_own in zip(*leaves, strict=True):
            if is_own:
                shapes[f"`{name}{jax.tree_util.keystr(path)}`"] = np.shape(leaf)
    return trees, flags, _count(shapes)


def _is_none(axis: Any) -> bool:
    return axis is None


def _with_arrays(tree: Tree) -> Tree:
    """A list of numbers is one array."""
    return jax.tree.map(
        lambda leaf: np.array(leaf) if isinstance(leaf, list) else leaf,
        tree,
        is_leaf=_pytree.is_number_list,
    )


def _flags(axis: Any, tree: Tree) -> Tree:
    if axis is not None and (isinstance(axis, bool) or axis != 0):
        raise ValueError(
            f"Give 0 or None, not {axis!r}. To put the problems on the first axis, use "
            "np.moveaxis."
        )
    return jax.tree.map(lambda _: axis is not None, tree)


def _count(shapes: dict[str, tuple[int, ...]]) -> int:
    if not shapes:
        raise ValueError(
            "No argument has an axis of problems. Pass the data in `args`, with a row "
            "for each problem, or set `in_axes`."
        )
    first, expected = next((item for item in shapes.items() if item[1]), ("", ()))
    for name, shape in shapes.items():
        if not shape or shape[0] != expected[0]:
            other = f", but {first} has shape {expected}" if first else ""
            raise ValueError(
                f"{name} has shape {shape}{other}. Each needs a row for each problem. "
                "Give None in `in_axes` for an argument that all problems share."
            )
    return expected[0]
