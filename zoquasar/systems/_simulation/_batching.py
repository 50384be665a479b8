"""How a batch of probes is run, when each is already a batch of records."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from zoquasar._programs import bind
from zoquasar._tracing import Traced, trace

Flat = Callable[..., jax.Array]


def call_in_turns(function: Callable[[], jax.Array]) -> jax.Array:
    """Call `function`; under `vmap` on a CPU, for one member of the batch at a time.

    One probe's states stay in the cache, and its products are plain matrix products.
    A batch of them gets neither. Other devices and derivatives see an ordinary `vmap`.
    """
    # Custom rules must be handed every traced value, and a user's step may hide some.
    # Through `bind` the same computation gets the same rule, and so the same programs.
    return bind(_tuned, trace(function))()


def _tuned(traced: Traced) -> jax.Array:
    graph = traced.graph

    def plain(*values: Any) -> jax.Array:
        return Traced(graph, list(values))()

    tuned = jax.custom_jvp(_with_turns(plain))
    tuned.defjvp(functools.partial(jax.jvp, plain))
    return tuned(*traced.data)


def _with_turns(plain: Flat) -> Flat:
    function = jax.custom_batching.custom_vmap(plain)

    @function.def_vmap
    def rule(size: int, batched: list[bool], *values: Any) -> tuple[jax.Array, bool]:
        def member(index: jax.Array) -> jax.Array:
            pairs = zip(values, batched, strict=True)
            return function(*(x[index] if varies else x for x, varies in pairs))

        def in_turns() -> jax.Array:
            return jax.lax.map(member, jnp.arange(size))

        def at_once() -> jax.Array:
            return jax.vmap(plain, [0 if b else None for b in batched])(*values)

        if size == 0:
            return at_once(), True
        return jax.lax.platform_dependent(cpu=in_turns, default=at_once), True

    return function
