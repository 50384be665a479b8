"""What an objective is given, and what it may return."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree

_UNTRACEABLE = (
    "JAX cannot trace the loss. If it is not written in JAX, wrap it in "
    "`zoquasar.on_host`, or use `zoquasar.minimize(jit=False)` or `zoquasar.AskTell`."
)


def wants_key(objective: Callable[..., Any], num_positional: int) -> bool:
    """Does the objective name a parameter `key` that the caller has not filled?"""
    parameters = _checks.parameters_of(objective)
    key = parameters.get("key")
    if key is None or "key" in getattr(objective, "keywords", ()):
        return False
    if key.kind is key.POSITIONAL_OR_KEYWORD:
        return list(parameters).index("key") >= num_positional
    return key.kind is key.KEYWORD_ONLY


def traceable(loss: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The loss, with advice in the error if JAX cannot trace it."""

    def call(params: Any) -> Any:
        try:
            return loss(params)
        except _checks.TRACING_ERRORS as error:
            # Of JAX's own class, for those who catch that.
            error.args = (f"{_UNTRACEABLE}\n\n{error}",)
            raise

    return call


def split_aux(output: Any, has_aux: bool) -> tuple[Any, Any]:
    if not has_aux:
        return output, None
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError(
            "With `has_aux=True` the objective must return a pair (value, aux), but it "
            f"returned {describe(output)}."
        )
    return output[0], output[1]


def is_real(output: Any) -> bool:
    if hasattr(output, "dtype") and hasattr(output, "shape"):
        kinds = (jnp.floating, jnp.integer, jnp.bool_)
        return any(jnp.issubdtype(output.dtype, kind) for kind in kinds)
    return isinstance(output, numbers.Real)


def check_scalar(output: Any) -> None:
    if is_real(output) and np.size(output) == 1:
        return
    hint = ""
    if isinstance(output, tuple):
        hint = " For a pair (value, aux), pass `has_aux=True`."
    elif is_real(output):
        hint = " Sum it, or pass residuals to `least_squares`."
    error = ValueError if is_real(output) else TypeError
    raise error(
        "The objective must return one real number, but it returned "
        f"{describe(output)}.{hint}"
    )


def as_scalar(output: Any) -> jax.Array:
    """The objective's value as a scalar, in float32 or wider."""
    check_scalar(output)
    value = jnp.asarray(output).reshape(())
    return value.astype(
        _pytree.working_dtype(value) if _pytree.is_float(value) else float
    )


def describe(output: Any) -> str:
    if output is None:
        return "None"
    if hasattr(output, "dtype") and hasattr(output, "shape"):
        return f"an array of shape {output.shape} and type {output.dtype}"
    if isinstance(output, tuple | list | dict):
        return f"a {type(output).__name__} of length {len(output)}"
    return f"the {type(output).__name__} {output!r:.80}"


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
