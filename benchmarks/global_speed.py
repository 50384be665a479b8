"""Evaluations a second: `Global`, compiled, against `cma` on a cheap objective."""

from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np

import zoquasar as zq
from benchmarks._timing import race, table

SIZE = 10
BUDGET = 2000  # evaluations for each dimension


def _rastrigin(x: Any, xp: Any = jnp) -> Any:
    return (x**2 + 10 - 10 * xp.cos(2 * xp.pi * x)).sum(axis=-1)


def _cma(start: np.ndarray) -> None:
    """IPOP, with one NumPy call for each generation."""
    left, options = BUDGET * len(start), {"seed": 1, "verbose": -9}
    while left > 0:
        search = cma.CMAEvolutionStrategy(start, 2.0, dict(options))
        while left > 0 and not search.stop():
            points = search.ask()
            search.tell(points, _rastrigin(np.array(points), np).tolist())
            left -= len(points)
        options["popsize"] = 2 * search.popsize


def _ours(start: Any) -> Any:
    options = {"bounds": (-5, 5), "max_evals": BUDGET * SIZE}
    return zq.minimize(_rastrigin, start, method=zq.methods.Global(), **options).value


def run() -> str:
    jax.config.update("jax_enable_x64", True)
    start, compiled = np.linspace(2, 4, SIZE), jax.jit(_ours)
    entrants = {
        "`cma`": lambda: _cma(start),
        "`Global`": lambda: _ours(start),
        "`Global` under `jax.jit`": lambda: compiled(start),
    }
    timings = race(entrants, repeats=3)
    rows = [
        [
            name,
            f"{timing.first:.1f}",
            f"{timing.seconds:.2f}",
            f"{timings['`cma`'].seconds / timing.seconds:.1f}×",
        ]
        for name, timing in timings.items()
    ]
    return f"""## Speed of a global search

{BUDGET * SIZE:,} evaluations of Rastrigin's function at n = {SIZE}. `cma` runs IPOP,
with one NumPy call for each generation.

{table(["", "first, s", "later, s", "later speed"], rows)}"""


if __name__ == "__main__":
    print(run())
