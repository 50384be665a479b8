"""What kind of number each entry is: `scale`, `log_scale` and `integers`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree

Limits = tuple[Tree, Tree] | None


def read_scale(scale: Any, start: Tree, guess: bool) -> Tree | None:
    """With `guess`, a key that `scale` leaves out takes its size from the start."""
    if scale is None or (isinstance(scale, dict) and not scale):
        return None

    def read(part: Any, is_named: Any, leaf: Any) -> Any:
        if guess and not is_named.all():
            return abs(leaf) + (leaf == 0).astype(leaf.dtype)
        with np.errstate(over="ignore"):
            cast = part.astype(leaf.dtype)
        if not _checks.is_traced(cast) and not np.all(np.isfinite(cast) & (cast > 0)):
            raise ValueError(
                f"`scale` must be finite and positive, but has {part}. To freeze an "
                "entry, use `mask`."
            )
        return cast

    parts = _pytree.spread("scale", scale, start, 1.0)
    named = jax.tree.map(lambda _: True, scale, is_leaf=lambda x: x is None)
    return jax.tree.map(
        read, parts, _pytree.spread("scale", named, start, False), start
    )


def read_flags(name: str, setting: Any, start: Tree) -> Tree | None:
    """A tree of booleans that broadcast to the leaves; None if all are False."""
    if setting is None:
        return None
    flags = _pytree.spread(name, setting, start, False)
    if not _checks.is_traced(flags):
        for part in jax.tree.leaves(flags):
            if not np.isin(part, (0, 1)).all():
                raise ValueError(f"`{name}` must hold True and False, but has {part}.")
        if not any(map(np.any, jax.tree.leaves(flags))):
            return None
    return jax.tree.map(lambda part: part.astype(bool), flags)


def check_positive(log_scale: Tree, start: Tree, limits: Limits) -> None:
    def check(what: str, values: Tree, cure: str) -> None:
        if _checks.is_traced((log_scale, values)):
            return
        leaves = jax.tree.leaves_with_path(values), jax.tree.leaves(log_scale)
        for (path, value), flags in zip(*leaves, strict=True):
            value, flags = np.broadcast_arrays(np.asarray(value, float), flags)
            if (wrong := flags & (value <= 0) & np.isfinite(value)).any():
                raise ValueError(
                    f"`log_scale` needs positive numbers, but {what}"
                    f"`x0{jax.tree_util.keystr(path)}` has {value[wrong][0]:g}. "
                    f"{cure}, or leave that entry out of `log_scale`."
                )

    check("", start, "Start above zero")
    for side in limits or ():
        check("in `bounds`, ", side, "Give a small positive bound, or None")


def whole_numbers(integers: Tree, start: Tree, limits: Limits) -> tuple[Tree, Limits]:
    """The start rounded, and the limits rounded inwards, at the integer entries."""

    def rounded(how: str, tree: Tree) -> Tree:
        def at_leaf(flags: np.ndarray, x: Any) -> Any:
            on: Any = jnp if isinstance(x, jax.Array) else np
            return on.where(flags, getattr(on, how)(x) + 0, x).astype(x.dtype)

        return jax.tree.map(at_leaf, integers, tree)

    if limits is None:
        return rounded("round", start), None
    lower, upper = rounded("ceil", limits[0]), rounded("floor", limits[1])
    if not _checks.is_traced(limits):
        leaves = jax.tree.leaves_with_path(lower), jax.tree.leaves(upper)
        for (path, low), high in zip(*leaves, strict=True):
            if np.any(low > high):
                raise ValueError(
                    "`bounds` leave no whole number for "
                    f"`x0{jax.tree_util.keystr(path)}`. Widen them, or leave that "
                    "entry out of `integers`."
                )
    return rounded("round", start), (lower, upper)
