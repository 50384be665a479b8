"""Checks of arguments. Traced values pass, since their contents are unknown."""

import importlib
import inspect
import operator
import sys
import warnings
from collections.abc import Callable, Collection, Mapping
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name

STATIC_ARGS_HINT = "Under optax.inject_hyperparams, list it in `static_args`."
HOST_HINT = "If it is not written in JAX, pass `jit=False`."
# What JAX raises when a function needs a tracer's contents.
TRACING_ERRORS = jax.errors.JAXTypeError, jax.errors.JAXIndexError


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_jit() -> bool:
    """Asked by an operation that does nothing, so that it starts no backend."""
    return is_traced(checkpoint_name(np.zeros((), np.float32), "under_jit"))


def number(name: str, value: Any) -> float:
    """A concrete real scalar, as a float."""
    try:
        if np.ndim(value) == 0 and not isinstance(value, str | bytes | bool):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`{name}` must be a number, but got {value!r}.")


def positive(name: str, value: Any, *, allow_zero: bool = False) -> None:
    if isinstance(value, jax.core.Tracer):
        return
    size = number(name, value)
    if not (np.isfinite(size) and (size > 0 or (allow_zero and size == 0))):
        wanted = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"`{name}` must be finite and {wanted}, but got {value}.")


def count(name: str, value: Any, minimum: int = 1) -> int:
    """A whole number that is known before tracing, as an int."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` must be a Python int, not traced. {STATIC_ARGS_HINT}"
        )
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # as in 1e4
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"`{name}` must be a whole number, but got {value!r}.")
    if value < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, but got {value}.")
    return operator.index(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, but got {value!r:.80}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {listed}, but got {value!r}.")


def function(name: str, value: Any, form: str) -> None:
    if not callable(value):
        hint = f" {STATIC_ARGS_HINT}" if isinstance(value, jax.Array) else ""
        raise TypeError(f"`{name}` must be a function {form}, but got {value!r}.{hint}")


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return {}


def untraceable(what: str, error: Exception) -> TypeError:
    return TypeError(f"JAX cannot trace {what} ({type(error).__name__}). {HOST_HINT}")


def warn(message: str) -> None:
    """Warn at the line where the user called the library, however deep this is."""
    frame, level = sys._getframe(), 1
    inside = ("zoquasar.", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def optional_module(name: str, extra: str) -> ModuleType:
    """Import a module that the base install leaves out."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name.partition('.')[0]}. In zoquasar's folder, run "
            f'`pip install ".[{extra}]"`.'
        ) from error
