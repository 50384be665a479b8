"""The oracle as a stand-in for `jax.value_and_grad`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.oracle._directions import key_data, objective_key
from zoquasar.oracle._evaluate import evaluate
from zoquasar.oracle._objective import (
    as_scalar,
    split_aux,
    split_model,
    traceable,
    wants_key,
)
from zoquasar.oracle._options import OracleOptions
from zoquasar.oracle._probes import Estimate, Oracle, fit_mask


def value_and_grad(
    loss: Callable[..., Any], has_aux: bool = False, **oracle: Any
) -> Callable[..., tuple[Any, Tree]]:
    """Like `jax.value_and_grad`, from values of the loss alone.

    Args:
        loss: A function `loss(params, *args, **kwargs)` that JAX can trace. If it names
            a parameter `key` that the caller leaves out, all probes get one fresh key.
        has_aux: Whether the loss returns a pair `(value, aux)`.
        **oracle: The keywords of `estimate_gradient`. There are no steps here, so
            `smoothing` cannot be a schedule.

    Returns:
        A function `(key, params, /, *args, **kwargs) -> (value, grads)`, or
        `((value, aux), grads)`. Give it a new key at each call. Leaves that are not
        floats are held fixed: `grads` has zeros for such arrays, and None for functions
        and other settings.

    Examples:
        >>> estimate = zq.value_and_grad(lambda x: 3 * x.sum(), num_directions=10_000)
        >>> value, grads = estimate(jax.random.key(0), jnp.ones(2))
        >>> float(value), grads.round().tolist()
        (6.0, [3.0, 3.0])
    """
    _checks.function("loss", loss, "of the parameters")
    options = OracleOptions(**oracle)
    if callable(options.smoothing):
        raise TypeError(
            "`smoothing` cannot be a schedule in value_and_grad, which has no steps. "
            "Pass `schedule(step)`, or use estimate_gradient."
        )

    def estimate(
        key: Any, params: Tree, /, *args: Any, **kwargs: Any
    ) -> tuple[Any, Tree]:
        words = key_data(key)
        if "key" not in kwargs and wants_key(loss, 1 + len(args)):
            kwargs["key"] = objective_key(words, 0)
        params, join = split_model(params)
        params = jax.tree.map(jnp.asarray, params)
        leaves = jax.tree.leaves(params)
        if leaves and options.mask is None and not any(map(_pytree.is_float, leaves)):
            raise TypeError(
                "`params` has only integer leaves, which have no gradient. Convert "
                "them to floats."
            )
        found, aux = estimate_at(
            Oracle(options, params, words, fit_mask(options.mask, params)),
            lambda x: split_aux(loss(join(x), *args, **kwargs), has_aux),
            params,
            step=0,
        )
        grads = _pytree.cast_like(found.gradient, params)
        return ((found.value, aux) if has_aux else found.value), grads

    return estimate


def estimate_at(
    oracle: Oracle, objective: Callable[[Tree], tuple[Any, Any]], x: Tree, step: Any
) -> tuple[Estimate, Any]:
    """Probe an objective that returns (value, aux). The aux returned is that of x."""
    probes = oracle.probes(x, step)

    @traceable
    def as_arrays(point: Tree) -> tuple[jax.Array, Any]:
        value, aux = objective(point)
        return as_scalar(value), jax.tree.map(jnp.asarray, aux)

    at_probe = functools.partial(probes.evaluate, as_arrays)
    values, aux = evaluate(
        at_probe, probes.count, oracle.chunk_size, oracle.options.mesh
    )
    return probes.estimate(values), jax.tree.map(lambda leaf: leaf[0], aux)
