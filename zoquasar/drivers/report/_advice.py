"""Cures for errors that other libraries raise inside the user's function."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

_DIFFRAX = (
    "diffrax reached its maximum number of solver steps. Pass `throw=False` to "
    "`diffeqsolve`: it then returns infinities, which count as a failed evaluation."
)


def advise(error: BaseException, advice: str) -> None:
    """Add to an exception's message, and keep its type and traceback."""
    if len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]}\n{advice}",)
    if advice not in str(error):
        error.add_note(advice)


def is_lookup_by_name(error: BaseException) -> bool:
    """Is this how NumPy or JAX refuses `array["name"]` or `array.name`?"""
    signs = "only integers, slices", "string indexing", "has no attribute"
    kinds = IndexError, TypeError, AttributeError
    return isinstance(error, kinds) and any(sign in str(error) for sign in signs)


def has_labels(tree: Any) -> bool:
    return any(hasattr(leaf, "to_numpy") for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def explaining_errors(start: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if "maximum number of solver steps" in str(error):
            advise(error, _DIFFRAX)
            if type(error) is jax.errors.JaxRuntimeError:  # whose text cannot change
                short = jax.errors.JaxRuntimeError(_DIFFRAX)
                kept = vars(error).keys() & {"partial_result", "__notes__"}
                vars(short).update({name: vars(error)[name] for name in kept})
                raise short from error
        elif "masked arrays are not supported" in str(error):
            advise(error, "Pass the masked array in `args`, or pass `jit=False`.")
        elif is_lookup_by_name(error) and has_labels(start):
            advise(
                error,
                "The function gets a Series of parameters as a plain array. To read "
                "them by name, start from `series.to_dict()`.",
            )
        raise
