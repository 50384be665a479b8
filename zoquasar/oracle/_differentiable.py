"""A derivative from probes, for one stage of a JAX program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from zoquasar import _checks
from zoquasar._pytree import Tree
from zoquasar.oracle._directions import key_data, objective_key
from zoquasar.oracle._evaluate import evaluate
from zoquasar.oracle._objective import traceable, wants_key
from zoquasar.oracle._options import OracleOptions
from zoquasar.oracle._probes import Oracle, fit_mask


def differentiable(
    fun: Callable[..., Any],
    *,
    smoothing: Any = None,
    num_directions: int = 4,
    difference: str = "central",
    directions: str = "gaussian",
    chunk_size: int | None = None,
) -> Callable[..., Any]:
    """Give a function a derivative from its values, so that `jax.grad` runs through it.

    The value is exact. The Jacobian is estimated along t random directions uᵢ, as

        J = (1/t) Σ (f(x + mu uᵢ) - f(x - mu uᵢ)) / 2mu · uᵢᵀ

    whose mean is the Jacobian of the smoothed function E f(x + mu u). Probes are made
    only when a derivative is asked for. Those with a non-finite output are left out.
    A second derivative raises an error.

    Args:
        fun: A function `fun(x, *args, **kwargs)`, in JAX or from `on_host`. Both x and
            the output may be trees. If it names a parameter `key` that the caller
            leaves out, the value and all its probes share one.
        smoothing: mu. None picks a tiny one, which suits a smooth function. For a
            function of flat steps, it must reach across them.
        num_directions: t. A derivative costs 2t evaluations beside the value.
        difference: "central", or "forward", which costs t.
        directions: As for `estimate_gradient`. With "orthogonal", and as many
            directions as x has entries, the estimate has no sampling error.
        chunk_size: How many probes exist at once.

    Returns:
        A function `(key, x, /, *args, **kwargs) -> fun(x, *args, **kwargs)`. Give it a
        new key at each step. Under `vmap` each row has directions of its own, even if
        all share the key. Only x is probed, so put in it all that needs a
        derivative.

    Examples:
        >>> steps = zq.differentiable(jnp.floor, smoothing=1.0, num_directions=10_000)
        >>> value, slope = jax.value_and_grad(steps, 1)(jax.random.key(0), 2.5)
        >>> float(value), round(float(slope), 1)
        (2.0, 1.0)
    """
    _checks.function("fun", fun, "of an array or a tree")
    if callable(smoothing):
        raise TypeError("`smoothing` must be a number here. Pass `schedule(step)`.")
    options = OracleOptions(
        smoothing=smoothing,
        num_directions=num_directions,
        difference=difference,
        directions=directions,
        chunk_size=chunk_size,
    )

    def apply(key: Any, x: Tree, /, *args: Any, **kwargs: Any) -> Any:
        words, x = key_data(key), jax.tree.map(jnp.asarray, x)
        if "key" not in kwargs and wants_key(fun, 1 + len(args)):
            kwargs["key"] = objective_key(words, 0)

        @traceable
        def at(point: Tree) -> Any:
            return jax.tree.map(jnp.asarray, fun(point, *args, **kwargs))

        # What the function closes over may be traced, and so must be an argument.
        traced, shapes = jax.make_jaxpr(at, return_shape=True)(x)

        def run(point: Tree, constants: list[Any]) -> list[jax.Array]:
            closed = core.ClosedJaxpr(traced.jaxpr, constants)
            return core.jaxpr_as_fun(closed)(*jax.tree.leaves(point))

        outputs = _with_probes(run, options, x, list(traced.consts), words)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return apply


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_probes(
    run: Any, options: OracleOptions, x: Tree, constants: list[Any], key: Any
) -> list[jax.Array]:
    return run(x, constants)


@jax.custom_jvp
def _only_once(x: Tree) -> Tree:
    return x


@_only_once.defjvp
def _refuse_a_second_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "`differentiable` estimates first derivatives only. For a second derivative, "
        "apply it to a function that returns the gradient."
    )


def _push_forward(
    run: Any, options: OracleOptions, primals: Any, tangents: Any
) -> tuple[list[jax.Array], list[Any]]:
    """Linear in the tangent, so that JAX derives the reverse mode from it."""
    if not all(isinstance(t, SymbolicZero) for t in tangents[1]):
        raise TypeError(
            "A derivative was asked for through an input of the function other than "
            "its first argument, which is the only one that `differentiable` probes. "
            "Put that input in the first argument, or use jax.lax.stop_gradient on it."
        )
    outputs = _with_probes(run, options, *primals)
    x, (constants, key) = _only_once(primals[0]), jax.lax.stop_gradient(primals[1:])
    # Only the leaves whose derivative is wanted are probed.
    wanted = jax.tree.map(lambda t: not isinstance(t, SymbolicZero), tangents[0])
    oracle = Oracle(options, x, _own_key(key, (x, constants)), fit_mask(wanted, x))
    probes = oracle.probes(x, 0, value=jnp.zeros(()))  # the centre is known
    t, dtype = options.num_directions, oracle.dtype
    probed = evaluate(
        lambda i: run(probes.point(i), constants), probes.count, oracle.chunk_size
    )

    directions = jax.vmap(probes.white)(jnp.arange(t, dtype=jnp.int32))
    along = sum(
        jnp.tensordot(u, tangent.astype(u.dtype), tangent.ndim, precision="highest")
        for u, tangent in zip(
            *map(jax.tree.leaves, (directions, tangents[0])), strict=True
        )
        if not isinstance(tangent, SymbolicZero)
    )

    def change(centre: jax.Array, values: jax.Array) -> Any:
        if not jnp.issubdtype(centre.dtype, jnp.inexact):
            return np.zeros(centre.shape, jax.dtypes.float0)
        values = values.astype(jnp.promote_types(centre.dtype, dtype))
        if options.difference == "forward":
            rises = values - jax.lax.stop_gradient(centre)[None].astype(values.dtype)
        else:
            rises = (values[:t] - values[t:]) / 2
        usable = jnp.isfinite(rises)
        count = jnp.maximum(usable.sum(axis=0, keepdims=True, dtype=dtype), 1)
        slopes = jnp.where(usable, rises, 0) / (probes.smoothing * count)
        return jnp.tensordot(along, slopes, 1, precision="highest").astype(centre.dtype)

    return outputs, list(map(change, outputs, probed))


_with_probes.defjvp(_push_forward, symbolic_zeros=True)


@custom_vmap
def _own_key(key: jax.Array, inputs: Any) -> jax.Array:
    """The key; but under `vmap`, a shared one is split between the rows."""
    return key


@_own_key.def_vmap
def _split_key(size: int, batched: Any, key: jax.Array, inputs: Any) -> Any:
    if not batched[0]:
        # The key may already have the axes of inner `vmap`s.
        def split(words: jax.Array) -> jax.Array:
            return jax.random.bits(objective_key(words, 1), (size, 2), jnp.uint32)

        keys = jax.vmap(split, out_axes=1)(key.reshape(-1, 2))
        key = keys.reshape(size, *key.shape)
    return _own_key(key, inputs), True  # again, for an outer `vmap`
