"""Evaluating the constraint functions beside the objective, traced or on the host.

A method gets one row for each point: the value or the residuals, and then the values
of each constraint in turn.
"""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._arrays import on_numpy
from zoquasar._pytree import Tree
from zoquasar._tracing import Traced, trace
from zoquasar.constraints._feasibility import Limits
from zoquasar.constraints._functions import Constraint, limits_of, read_constraints
from zoquasar.drivers.task._task import Task
from zoquasar.oracle import describe, is_real


class Layout(NamedTuple):
    """The constraints' part of a row."""

    sizes: tuple[int, ...]
    limits: Limits


class Constraints:
    def __init__(self, given: Any, task: Task, has_aux: bool) -> None:
        self.each = read_constraints(given, task.start, has_aux)
        if not task.method_type.takes_constraints:
            raise ValueError(
                f"{task.method_type.__name__} cannot take `constraints`. Leave "
                "`method` out, or use `bounds`, a `projection` or a penalty instead."
            )
        if task.projection is not None:
            raise ValueError(
                "`constraints` cannot be combined with `projection`. Write that set as "
                "one more constraint, or as `bounds`."
            )

    def layout(self, sizes: Sequence[int] | None = None) -> Layout:
        """For that many values of each function; by default, one for each limit."""
        sizes = [one.lower.size for one in self.each] if sizes is None else sizes
        return Layout(tuple(sizes), limits_of(self.each, sizes))

    def traced_with(self, objective: Traced, start: Tree) -> tuple[Traced, Layout]:
        """`(x, step) -> (row, aux)`, and what the row holds."""
        sizes: list[int] = []

        def row(objective: Traced, x: Tree, step: Any) -> tuple[jax.Array, Any]:
            output, aux = objective(x, step)
            parts = [output, *(_traced_values(one, x, aux) for one in self.each)]
            sizes[:] = map(_pytree.size, parts[1:])
            return _pytree.flatten(parts, _pytree.working_dtype(parts)), aux

        traced = trace(jax.tree_util.Partial(row, objective), start, np.int32(0))
        return traced, self.layout(sizes)


def _traced_values(constraint: Constraint, x: Tree, aux: Any) -> list[jax.Array]:
    try:
        returned = constraint(x, aux)
    except _checks.TRACING_ERRORS as error:
        raise _checks.untraceable(f"`{constraint.name}`", error) from error
    except Exception as error:
        error.add_note(
            f"Raised while JAX was tracing `{constraint.name}`. {_checks.HOST_HINT}"
        )
        raise
    return [jnp.asarray(leaf) for leaf in _leaves(constraint, returned)]


def host_values(constraint: Constraint, x: Tree, aux: Any) -> np.ndarray:
    with on_numpy() if constraint.is_linear else contextlib.nullcontext():
        leaves = map(_pytree.unmasked, _leaves(constraint, constraint(x, aux)))
    return np.concatenate([np.asarray(leaf, float).ravel() for leaf in leaves])


def _leaves(constraint: Constraint, returned: Any) -> list[Any]:
    leaves = [
        np.asarray(leaf) if hasattr(leaf, "to_numpy") else leaf  # a data frame
        for leaf in jax.tree.leaves(returned)
    ]
    if not leaves or not all(map(is_real, leaves)):
        raise TypeError(
            f"`{constraint.name}` must return real numbers, but returned "
            f"{describe(returned)}."
        )
    if any(_pytree.dtype_of(leaf) == np.bool_ for leaf in leaves):
        raise TypeError(
            f"`{constraint.name}` returned True or False, which does not say how far "
            "off a point is. For `a >= b`, return `a - b`."
        )
    return leaves
