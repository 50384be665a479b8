"""Cures for errors that are raised inside the user's function."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import jax

_RAISED_WHEN_COMPILED = (
    "An error inside a compiled objective ends the solve, whereas NaN or an infinity "
    "counts as a failed evaluation. With diffrax, pass `throw=False` to `diffeqsolve`."
)


def advise(error: BaseException, advice: str) -> None:
    """Add to an exception's message, and keep its type and traceback."""
    if len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]}\n{advice}",)
    if advice not in str(error):
        error.add_note(advice)


def is_lookup_by_name(error: BaseException) -> bool:
    """May this be how NumPy or JAX refuses `array["name"]` or `array.name`?"""
    return isinstance(error, IndexError | TypeError | AttributeError)


def has_labels(tree: Any) -> bool:
    return any(hasattr(leaf, "to_numpy") for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def explaining_errors(start: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        is_of_jax = type(error) is jax.errors.JaxRuntimeError
        is_of_equinox = type(error).__module__.startswith("equinox.")
        if (is_of_jax or is_of_equinox) and "diffrax" in sys.modules:
            if is_of_jax:  # whose text cannot change
                advised = jax.errors.JaxRuntimeError(
                    f"{error}\n{_RAISED_WHEN_COMPILED}"
                )
                kept = vars(error).keys() & {"partial_result", "__notes__"}
                vars(advised).update({name: vars(error)[name] for name in kept})
                raise advised from error
            advise(error, _RAISED_WHEN_COMPILED)
        elif is_lookup_by_name(error) and has_labels(start):
            advise(
                error,
                "The function gets a Series of parameters as a plain array. To read "
                "them by name, start from `series.to_dict()`.",
            )
        raise
