"""The loop alone, on a trivial loss, against evosax."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import Open_ES

import zoquasar as zq
from benchmarks._timing import race, table

SIZE, STEPS = 100, 50_000
RATE = 1e-6  # so small that no run converges and stops


def loss(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2)


def in_optax(evals: int) -> Callable[[], Any]:
    opt = zq.rm(RATE, num_directions=evals - 1, smoothing=1e-3)

    def step(carry: Any, _: None) -> tuple[Any, None]:
        updates, state = opt.update(None, carry[1], carry[0], value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), None

    run = jax.jit(lambda x, state: jax.lax.scan(step, (x, state), length=STEPS)[0])
    return lambda: run(np.ones(SIZE), opt.init(np.ones(SIZE)))


def in_minimize(evals: int) -> Callable[[], Any]:
    method = zq.methods.RM(RATE, num_directions=evals - 1, smoothing=1e-3)

    def run() -> Any:
        result = zq.minimize(loss, np.ones(SIZE), method=method, max_steps=STEPS)
        assert result.num_steps == STEPS
        return result.x

    return run


def in_evosax(evals: int) -> Callable[[], Any]:
    strategy = Open_ES(
        population_size=evals,
        solution=jnp.ones(SIZE),
        optimizer=optax.sgd(RATE),
        std_schedule=optax.constant_schedule(1e-3),
        fitness_shaping_fn=lambda population, fitness, state, params: fitness,
    )
    settings = strategy.default_params

    def step(state: Any, key: jax.Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, settings)
        return strategy.tell(key, points, jax.vmap(loss)(points), state, settings)[
            0
        ], None

    @jax.jit
    def run(x: jax.Array, key: jax.Array) -> Any:
        state = strategy.init(key, x, settings)
        return jax.lax.scan(step, state, jax.random.split(key, STEPS))[0]

    return lambda: run(np.ones(SIZE), jax.random.key(0))


def run() -> str:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for evals in (2, 16):
        timings = race(
            {
                "evosax `Open_ES`": in_evosax(evals),
                "`zq.rm` under `lax.scan`": in_optax(evals),
                "`zq.minimize`, RM": in_minimize(evals),
            },
            repeats=5,
        )
        peer = timings["evosax `Open_ES`"].seconds
        rows += [
            [
                evals,
                name,
                f"{timing.first:.2f}",
                f"{timing.seconds:.2f}",
                f"{timing.seconds / STEPS * 1e6:.1f}",
                f"{peer / timing.seconds:.1f}×",
            ]
            for name, timing in timings.items()
        ]
    header = ["points a step", "loop", "first, s", "later, s", "µs a step", "speed"]
    return (
        "## The loop alone\n\n"
        f"Σx² with n = {SIZE}, {STEPS:,} steps, median of 5. "
        "evosax runs under `lax.scan` at its fastest: plain SGD, and no ranking of "
        "values. `minimize` also keeps the best point, the history and the stopping "
        "rules.\n\n" + table(header, rows)
    )


if __name__ == "__main__":
    print(run())
