"""Scratch memory of a large model, and growth with n, t and the number of steps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import zoquasar as zq
from benchmarks._timing import race, table

LARGE = 10**7
USUAL = {"n": 1000, "t": 16, "steps": 2000}


def loss(x: Any) -> jax.Array:
    return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x))


def scratch_of_a_step(t: int, chunk_size: int | None) -> float:
    """As a multiple of the parameters' size."""
    opt = zq.rm(1e-9, num_directions=t, chunk_size=chunk_size)

    def step(x: Any, state: Any) -> Any:
        updates, state = opt.update(None, state, x, value_fn=loss)
        return optax.apply_updates(x, updates), state

    x = jax.ShapeDtypeStruct((LARGE,), jnp.float32)
    compiled = jax.jit(step).lower(x, opt.init(x)).compile()
    return compiled.memory_analysis().temp_size_in_bytes / (4 * LARGE)


def scratch_of_a_solve(t: int) -> float:
    method = zq.methods.RM(1e-9, num_directions=t, chunk_size=1)
    solve = jax.jit(lambda x: zq.minimize(loss, x, method=method, max_steps=3).x)
    compiled = solve.lower(jax.ShapeDtypeStruct((LARGE,), jnp.float32)).compile()
    return compiled.memory_analysis().temp_size_in_bytes / (4 * LARGE)


def growth() -> list[list[str]]:
    sizes = {"usual": USUAL} | {f"10 × {k}": USUAL | {k: 10 * USUAL[k]} for k in USUAL}
    solves, memory = {}, {}
    for name, size in sizes.items():
        method = zq.methods.RM(1e-7, num_directions=size["t"])
        solve = functools.partial(
            zq.minimize, loss, method=method, max_steps=size["steps"]
        )
        compiled = jax.jit(solve).lower(np.zeros(size["n"])).compile()
        solves[name] = functools.partial(compiled, np.zeros(size["n"]))
        usage = compiled.memory_analysis()
        memory[name] = usage.temp_size_in_bytes + usage.output_size_in_bytes
    seconds = {name: timing.seconds for name, timing in race(solves, 3).items()}
    return [
        [
            name,
            f"{seconds[name]:.2f} s ({seconds[name] / seconds['usual']:.1f}×)",
            f"{memory[name] / 1e3:,.0f} kB ({memory[name] / memory['usual']:.1f}×)",
        ]
        for name in sizes
    ]


def run() -> str:
    jax.config.update("jax_enable_x64", True)
    scratch = [
        [
            t,
            *(f"{scratch_of_a_step(t, chunk):.2f}×" for chunk in (1, None)),
            f"{scratch_of_a_solve(t):.2f}×",
        ]
        for t in (8, 64, 640)
    ]
    usual = ", ".join(f"{name} = {size}" for name, size in USUAL.items())
    return "\n\n".join(
        [
            "## Memory and growth",
            "Scratch memory of one `zq.rm` step on 10⁷ float32 parameters, from XLA's "
            "buffer assignment, over the parameters' size. A whole solve "
            "also holds the iterate, the one before it and the best point.",
            table(
                ["t", "`chunk_size=1`", "default", "`minimize`, `chunk_size=1`"],
                scratch,
            ),
            "A whole RM solve of a quadratic, with one size at a time made ten times "
            f"the usual ({usual}). Median of 3.",
            table(["size", "time", "memory"], growth()),
        ]
    )


if __name__ == "__main__":
    print(run())
