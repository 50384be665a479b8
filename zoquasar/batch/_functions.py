"""The user's function of one problem, as a function of a flat x, over many lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from zoquasar import _checks, _pytree
from zoquasar._arrays import on_jax
from zoquasar._pytree import Tree
from zoquasar._tracing import Traced, as_pytree, trace
from zoquasar.batch._linalg import once
from zoquasar.drivers.task import _residuals
from zoquasar.drivers.task._losses import soften
from zoquasar.drivers.task._objective import Form
from zoquasar.oracle import as_scalar, check_scalar, describe, split_aux


class Call(NamedTuple):
    function: Callable[..., Any]
    like: Tree  # one problem's x
    shared: list[Any]  # the leaves of `args`, with None for each problem's own
    structure: Any  # of `args`
    form: Form

    def __call__(self, x: Tree, own: Any) -> tuple[Any, Tree]:
        given = iter(own)
        leaves = [next(given) if leaf is None else leaf for leaf in self.shared]
        returned = self.function(x, *self.structure.unflatten(leaves))
        return split_aux(returned, self.form.has_aux)

    def unflatten(self, flat: Any) -> Tree:
        parts = _pytree.unflatten(flat, self.like)
        return jax.tree.map(lambda a, b: a.astype(b.dtype), parts, self.like)


def traced(call: Call, own: list[Any]) -> tuple[Traced, float]:
    """Also gives the rounding of the outputs. `own` has one problem's shapes."""
    roundings = []

    def flat_call(function: Any, shared: Any, form: Form, flat: Array, own: Any) -> Any:
        filled = call._replace(function=function, shared=shared)
        output, aux = filled(call.unflatten(flat), own)
        if form.gives_residuals:
            vector = soften(_residuals.traced_vector(output), *form[3:5], jnp)
        else:
            vector = as_scalar(output)[None]
        roundings.append(_residuals.rounding(_residuals.layout(output)))
        return vector, jax.tree.map(jnp.asarray, aux)

    bound = Partial(flat_call, as_pytree(call.function), call.shared, call.form)
    flat = np.zeros(_pytree.size(call.like), _pytree.working_dtype(call.like))
    try:
        return trace(bound, flat, own), roundings[0]
    except _checks.TRACING_ERRORS as error:
        raise _checks.untraceable("the function", error) from error
    except Exception as error:
        x, args = jax.tree.map(lambda leaf: leaf.shape, (call.like, own))
        error.add_note(
            f"The function was called for one problem, with x of shape {x} and that "
            f"problem's own `args` of shapes {args}. If that is wrong, set `in_axes`."
        )
        raise


def on_lanes(function: Traced, args: Any, points: Array) -> tuple[Array, Tree]:
    """From points (k, entries, lanes) to outputs (k, outputs, lanes), and one's aux."""
    over_lanes = jax.vmap(function, in_axes=-1, out_axes=-1)
    outputs, aux = jax.vmap(over_lanes, in_axes=(0, None))(points, args)
    return once(outputs.astype(points.dtype)), jax.tree.map(lambda leaf: leaf[0], aux)


class OnHost:
    """A function that JAX cannot trace."""

    def __init__(self, call: Call, vectorized: bool) -> None:
        self._call, self.vectorized = call, vectorized
        self._num_outputs, self.eps = 1, 0.0

    def __call__(self, flat: np.ndarray, own: list[Any]) -> tuple[np.ndarray, Tree]:
        """For one problem."""
        args = [np.asarray(leaf)[None] for leaf in own]
        outputs, aux = self.on_lanes(args, flat[None, :, None])
        return outputs[0, :, 0], jax.tree.map(lambda leaf: leaf[..., 0], aux)

    def on_lanes(self, args: list[Any], points: Any) -> tuple[Any, Tree]:
        """As the function of that name, but `args` have the lanes first."""
        each = self._together if self.vectorized else self._in_turn
        with on_jax():
            found = [each(self._call.unflatten(x.T), args, x.shape[1]) for x in points]
        lengths = (len(block) for blocks, _ in found for block in blocks)
        self._num_outputs = size = max(self._num_outputs, *lengths)
        outputs = np.empty((len(points), size, points.shape[2]), points.dtype)
        for place, (blocks, _) in zip(outputs, found, strict=True):
            for lane, block in enumerate(blocks):
                # One NaN may stand for all the residuals.
                if len(block) != size and (len(block) > 1 or np.isfinite(block).any()):
                    raise ValueError(
                        f"The function returned {size} residuals and also {len(block)}"
                        '. Pad the data with NaN, and pass `nan_policy="omit"`.'
                    )
                place[:, ... if self.vectorized else lane] = block
        aux = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), found[0][1])
        return soften(outputs, *self._call.form[3:5]), aux

    def _vector(self, output: Any) -> np.ndarray:
        self.eps = self.eps or _residuals.rounding(_residuals.layout(output))
        return _residuals.host_vector(output)

    def _in_turn(self, x: Tree, args: list[Any], count: int) -> tuple[Any, Tree]:
        structure: Any = jax.tree.structure(x)
        leaves, vectors, auxes = jax.tree.leaves(x), [], []
        for i in range(count):
            point = structure.unflatten([leaf[i] for leaf in leaves])
            output, aux = self._call(point, [leaf[i] for leaf in args])
            if not (self._call.form.gives_residuals or isinstance(output, float)):
                check_scalar(output)
            vectors.append(self._vector(output))
            auxes.append(aux if aux is None else jax.tree.map(np.array, aux))
        return vectors, jax.tree.map(lambda *rows: np.stack(rows), *auxes)

    def _together(self, x: Tree, args: list[Any], count: int) -> tuple[Any, Tree]:
        output, aux = self._call(x, args)
        for leaf in jax.tree.leaves((output, aux)):
            if np.shape(leaf)[:1] != (count,):
                raise ValueError(
                    f"With `vectorized=True` the function got {count} problems, and "
                    f"must return a row for each, but it returned {describe(leaf)}."
                )
        rows = [self._vector(a).reshape(count, -1) for a in jax.tree.leaves(output)]
        table = np.hstack(rows) if rows[1:] else rows[0]
        if not self._call.form.gives_residuals:
            check_scalar(table[0])
        return [table.T], jax.tree.map(np.array, aux)
