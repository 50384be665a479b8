"""A Python function as an operation of JAX."""

import functools
import math
import numbers
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar.oracle._objective import describe


def on_host(
    fun: Callable[..., Any],
    shape: Any = (),
    *,
    vectorized: bool = False,
    dtype: Any = None,
) -> Callable[..., Any]:
    """Make a NumPy, PyTorch or other function callable under `jit`, `vmap` and `scan`.

    All the calls of one `vmap`, such as a batch of probes, cost one callback. The
    result has no derivative; `differentiable` gives it one. An exception in `fun` is
    raised as a JAX error that holds its traceback and message.

    Args:
        fun: Gets its own NumPy copies of the arguments, which may be trees. A random
            key arrives as two integers, fit for `np.random.default_rng`. JAX may repeat
            a call, or drop one whose result is unused. No two calls overlap.
        shape: The shape of what `fun` returns. For several outputs, give a tree of
            `jax.ShapeDtypeStruct`.
        vectorized: Whether `fun` takes a whole batch. Every array of its arguments then
            has a leading axis of points, also for a single one, and so must its output.
        dtype: The output's type. By default float32, or float64 if an argument is.

    Returns:
        A function with the signature of `fun`.

    Examples:
        >>> loss = zq.on_host(lambda x: np.linalg.norm(x - 1))
        >>> jax.jit(jax.vmap(loss))(jnp.array([[1.0, 1.0], [4.0, 5.0]])).tolist()
        [0.0, 5.0]
    """
    _checks.function("fun", fun, "of arrays")
    parts = jax.tree.leaves(shape)
    if not (parts and all(isinstance(p, jax.ShapeDtypeStruct) for p in parts)):
        lengths = shape if isinstance(shape, tuple | list) else (shape,)
        shape = tuple(_checks.count("shape", length, 0) for length in lengths)
        parts = []
    lock = threading.RLock()  # solves run pieces of a batch in several threads

    @functools.wraps(fun, updated=())
    def call(*args: Any, **kwargs: Any) -> Any:
        structure: Any
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {k: _as_data(x) for k, x in enumerate(leaves) if _is_data(x)}
        outputs = shape
        if not parts:
            output_dtype = _pytree.working_dtype(arrays) if dtype is None else dtype
            outputs = jax.ShapeDtypeStruct(shape, output_dtype)

        def run(given: dict[int, Any], lead: tuple[int, ...]) -> Any:
            copies = (
                np.array(given[k]) if k in given else x for k, x in enumerate(leaves)
            )
            own_args, own_kwargs = structure.unflatten(copies)
            with lock:  # and a copy, in case `fun` returns a buffer that it reuses
                return _checked(fun(*own_args, **own_kwargs), outputs, lead)

        def run_batch(anchor: Any, given: dict[int, Any]) -> Any:
            # Each `vmap` has added an axis to all, of length 1 where it does not vary.
            depth = anchor.ndim
            lead = np.broadcast_shapes(*(x.shape[:depth] for x in given.values()))
            given = {
                k: np.broadcast_to(x, lead + x.shape[depth:]) for k, x in given.items()
            }
            stacked = jax.tree.map(lambda o: np.empty(lead + o.shape, o.dtype), outputs)
            if vectorized:
                count = math.prod(lead)
                rows = {k: x.reshape(count, *x.shape[depth:]) for k, x in given.items()}
                jax.tree.map(
                    functools.partial(_fill, ...), stacked, run(rows, (count,))
                )
                return stacked
            for index in np.ndindex(lead):
                output = run({k: x[index] for k, x in given.items()}, ())
                jax.tree.map(functools.partial(_fill, index), stacked, output)
            return stacked

        return jax.pure_callback(
            run_batch, outputs, jnp.zeros((), bool), arrays, vmap_method="expand_dims"
        )

    return call


def _is_data(leaf: Any) -> bool:
    """Anything else, such as a name or a Python number, is passed as it is."""
    is_numpy = isinstance(leaf, np.ndarray | np.generic)
    return isinstance(leaf, jax.Array) or (is_numpy and leaf.dtype.kind not in "OSUMm")


def _as_data(array: Any) -> Any:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jax.random.key_data(array)
    return array


def _fill(index: Any, stack: np.ndarray, part: np.ndarray) -> None:
    stack[index] = part.reshape(stack[index].shape)


def _checked(returned: Any, outputs: Any, lead: tuple[int, ...]) -> Any:
    def check(expected: jax.ShapeDtypeStruct, output: Any) -> np.ndarray:
        if hasattr(output, "detach"):  # a tensor of PyTorch
            output = output.detach().cpu()
        array, wanted = np.asarray(output), lead + expected.shape
        if isinstance(output, numbers.Real):
            array = array.astype(float) if array.dtype == object else array
        is_single = array.size == 1 == math.prod(wanted)
        if not (array.shape == wanted or is_single) or not (
            np.can_cast(array.dtype, np.result_type(expected.dtype, float), "same_kind")
        ):
            raise ValueError(
                f"on_host expected `fun` to return {expected.dtype} of shape {wanted}, "
                f"but it returned {describe(output)}. Set `shape` and `dtype` to match."
            )
        cast = array.astype(expected.dtype)
        if not jnp.issubdtype(expected.dtype, jnp.inexact) and (cast != array).any():
            raise ValueError(
                f"on_host expected `fun` to return {expected.dtype}, which cannot hold "
                "the values that it returned. Set `dtype` to a floating type."
            )
        return cast

    return jax.tree.map(check, outputs, returned)
