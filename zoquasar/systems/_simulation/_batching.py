"""How a batch of probes is run, when each is already a batch of records."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from zoquasar._programs import bind
from zoquasar._tracing import Graph, Traced, trace

Flat = Callable[..., jax.Array]


def call_in_turns(function: Callable[[], jax.Array]) -> jax.Array:
    """Call `function`; under `vmap`, for one member of the batch at a time.

    On a CPU one probe's states stay in the cache, and its products are plain matrix
    products. A batch of them gets neither. Derivatives see an ordinary `vmap`.
    """
    # Custom rules must be handed every traced value, and a user's step may hide some.
    traced = trace(function)
    graph = traced.graph

    # Through `bind` the same computation gets the same batching rule, and so the same
    # programs. The derivative stays outside, since the step's own rules may change.
    @jax.custom_jvp
    def tuned(*values: Any) -> jax.Array:
        return bind(_in_turns, Traced(graph, list(values)))()

    tuned.defjvp(functools.partial(jax.jvp, functools.partial(_plain, graph)))
    return tuned(*traced.data)


def _plain(graph: Graph, *values: Any) -> jax.Array:
    return Traced(graph, list(values))()


def _in_turns(traced: Traced) -> jax.Array:
    graph = traced.graph
    return _with_turns(lambda *values: _plain(graph, *values))(*traced.data)


def _with_turns(plain: Flat) -> Flat:
    function = jax.custom_batching.custom_vmap(plain)

    @function.def_vmap
    def rule(size: int, batched: list[bool], *values: Any) -> tuple[jax.Array, bool]:
        def member(index: jax.Array) -> jax.Array:
            pairs = zip(values, batched, strict=True)
            return function(*(x[index] if varies else x for x, varies in pairs))

        if size == 0:
            return jax.vmap(plain, [0 if b else None for b in batched])(*values), True
        return jax.lax.map(member, jnp.arange(size)), True

    return function
