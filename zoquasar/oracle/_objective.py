"""What an objective is given, and what it may return."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _pytree

_UNTRACEABLE = (
    "JAX cannot trace the loss. If it is not written in JAX, wrap it in "
    "`zoquasar.on_host`, or use `zoquasar.minimize(jit=False)` or `zoquasar.AskTell`."
)


def wants_key(objective: Callable[..., Any], num_positional: int) -> bool:
    """Does the objective name a parameter `key` that the caller has not filled?"""
    try:
        parameters = inspect.signature(objective).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False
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
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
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
