"""The user's objective, and reading what it returns."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _pytree
from zoquasar._pytree import Tree
from zoquasar._tracing import Traced, as_pytree, trace
from zoquasar.drivers.task._task import Task
from zoquasar.oracle import (
    as_scalar,
    check_scalar,
    describe,
    is_real,
    objective_key,
    split_aux,
)

_HOST_HINT = "If it is not written in JAX, pass `jit=False`."


class Form(NamedTuple):
    """What the objective returns, and what the method wants of it."""

    has_aux: bool
    gives_residuals: bool
    wants_residuals: bool


class Objective(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    form: Form


@jax.tree_util.register_pytree_node_class
class CallOrResiduals:
    """An object that has `.residuals`, given to a fit.

    Its own call is used, unless that gives one number, as a loss does. On the host it
    takes one call, which is not counted, to find that out. The class travels to workers
    by value, so it uses nothing else from the package, nor JAX.
    """

    def __init__(self, given: Any, has_aux: bool) -> None:
        self.given, self._has_aux = given, has_aux
        self._is_loss = type(given).__module__.startswith("zoquasar.")

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if not self._is_loss:
            returned = self.given(*args, **keywords)
            paired = self._has_aux and isinstance(returned, tuple)
            output = returned[0] if paired else returned
            # One NaN is also how residuals report a failure.
            failed = isinstance(output, float) and not np.isfinite(output)
            if failed or getattr(output, "size", isinstance(output, int | float)) != 1:
                return returned
            self._is_loss = True
        return self.given.residuals(*args, **keywords)

    @property
    def __signature__(self) -> inspect.Signature:
        """Tells whether it takes a `key`."""
        return inspect.signature(self.given.residuals)

    def tree_flatten(self) -> tuple[tuple[Any], bool]:
        return (self.given,), self._has_aux

    @classmethod
    def tree_unflatten(cls, has_aux: bool, children: Any) -> "CallOrResiduals":
        return cls(children[0], has_aux)


def traced_objective(objective: Objective, task: Task) -> Traced:
    """`(x, step) -> (output, aux)`, where the output is a value or a vector."""
    objective = objective._replace(function=as_pytree(objective.function))
    words = task.key if task.keyed else None
    call = jax.tree_util.Partial(_traced_call, objective, words)
    return trace(call, task.start, np.int32(0))


def _traced_call(objective: Objective, words: Any, x: Tree, step: Any) -> Any:
    key = None if words is None else objective_key(words, step)
    try:
        returned = objective.function(x, *objective.args, **keywords(key))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace the objective ({type(error).__name__}). {_HOST_HINT}"
        ) from error
    except Exception as error:
        error.add_note(f"Raised while JAX was tracing the objective. {_HOST_HINT}")
        raise
    output, aux = split_aux(returned, objective.form.has_aux)
    for leaf in jax.tree.leaves(aux):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
            raise TypeError(
                "A compiled objective's aux must hold arrays, but has "
                f"{describe(leaf)}. For other outputs, pass `jit=False`."
            )
    if not objective.form.gives_residuals:
        return as_scalar(output), aux
    leaves = [jnp.asarray(leaf) for leaf in _residual_leaves(output)]
    residuals = _pytree.flatten(leaves, _pytree.working_dtype(leaves))
    return (residuals if objective.form.wants_residuals else jnp.sum(residuals**2)), aux


def read_on_host(form: Form, returned: Any) -> tuple[Any, Any]:
    """The value or the residual vector, and the aux, with every array copied."""
    output, aux = split_aux(returned, form.has_aux)
    if aux is not None and any(isinstance(a, np.ndarray) for a in jax.tree.leaves(aux)):
        aux = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, aux)
    if form.gives_residuals:
        parts = map(_pytree.unmasked, _residual_leaves(output))
        residuals = np.concatenate([np.asarray(part, float).ravel() for part in parts])
        return (residuals if form.wants_residuals else sum_of_squares(residuals)), aux
    if not isinstance(output, float):
        check_scalar(output)
        output = np.asarray(_pytree.unmasked(output), float).item()
    return float(output), aux


def sum_of_squares(residuals: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.sum(residuals**2))


def keywords(key: Any) -> dict[str, Any]:
    return {} if key is None else {"key": key}


def _residual_leaves(output: Any) -> list[Any]:
    leaves = [
        np.asarray(leaf) if hasattr(leaf, "to_numpy") else leaf  # a data frame
        for leaf in jax.tree.leaves(output)
    ]
    if not all(map(is_real, leaves)) or _pytree.size(leaves) == 0:
        raise TypeError(
            "The residuals must be an array of real numbers, or a tree of such arrays, "
            f"but the function returned {describe(output)}."
        )
    return leaves
