"""What the benchmarks of dynamical systems share: data, plain JAX, and the machine."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks._timing import race, table

Work = Callable[[], Any]


def device() -> str:
    first = jax.devices()[0]
    return f"{first.platform} ({first.device_kind}), JAX {jax.__version__}"


def records(simulate: Any, params: Any, count: int, length: int) -> tuple[Any, Any]:
    """White inputs, and the outputs for them with a little noise."""
    inputs, noise = np.random.default_rng(0).standard_normal((2, count, length, 1))
    return inputs, np.asarray(simulate(params, inputs)) + 0.01 * noise


def plain_loss(step: Any, state0: Any, inputs: Any, outputs: Any, burn_in: int) -> Any:
    """What one would write first: a scan over time, vmapped over the records."""

    def loss(state0: Any, inputs: Any, outputs: Any, params: Any) -> jax.Array:
        def one(record: jax.Array) -> jax.Array:
            return jax.lax.scan(lambda x, u: step(params, x, u), state0, record)[1]

        with jax.default_matmul_precision("highest"):
            return jnp.mean((jax.vmap(one)(inputs) - outputs)[:, burn_in:] ** 2)

    return jax.tree_util.Partial(loss, *jax.device_put((state0, inputs, outputs)))


def probes(params: Any, count: int) -> Any:
    rng = np.random.default_rng(1)
    return jax.tree.map(
        lambda x: x + (1e-4 * rng.standard_normal((count, *x.shape))).astype(x.dtype),
        params,
    )


def growth(cases: dict[str, tuple[Any, Any, Any]]) -> str:
    """For 16 probes of a short and a long loss: time, and bytes of data and scratch."""
    rows = []
    for name, (short, long, params) in cases.items():
        batch, works, sizes = probes(params, 16), {}, []
        for key, loss in (("short", short), ("long", long)):
            lowered = jax.jit(lambda f, x: jax.vmap(f)(x)).lower(loss, batch)
            compiled = lowered.compile()
            works[key] = jax.tree_util.Partial(compiled, loss, batch)
            memory = compiled.memory_analysis()
            sizes.append(memory.argument_size_in_bytes + memory.temp_size_in_bytes)
        seconds = [timing.seconds for timing in race(works, repeats=5).values()]
        rows.append(
            [
                name,
                *(f"{1e3 * s:.3g}" for s in seconds),
                f"{seconds[1] / seconds[0]:.1f}×",
                *(f"{size / 1e6:.3g}" for size in sizes),
                f"{sizes[1] / sizes[0]:.1f}×",
            ]
        )
    header = ["16 probes", "ms", "ms, long", "growth", "MB", "MB, long", "growth"]
    return table(header, rows)
