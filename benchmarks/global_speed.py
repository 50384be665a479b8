"""Evaluations a second: `Global`, compiled, against `cma` on a cheap objective."""

from collections.abc import Callable
from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np

import zoquasar as zq
from benchmarks._timing import race, table

SIZES = (5, 20)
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


def _ours(start: Any) -> Callable[[], Any]:
    options = {"bounds": (-5, 5), "max_evals": BUDGET * len(start)}
    return lambda: zq.minimize(_rastrigin, start, method=zq.methods.Global(), **options)


def _row(n: int) -> list[object]:
    start = np.linspace(2, 4, n)
    entrants = {"ours": _ours(jnp.asarray(start)), "cma": lambda: _cma(start)}
    ours, peer = race(entrants, repeats=5).values()
    rates = (f"{BUDGET * n / timing.seconds:,.0f}" for timing in (ours, peer))
    ratios = peer.seconds / ours.seconds, peer.first / ours.first
    return [n, *rates, f"{ratios[0]:.1f}", f"{ratios[1]:.2f}"]


def run() -> str:
    jax.config.update("jax_enable_x64", True)
    header = ["n", "`Global`", "`cma`", "ratio", "ratio on the first call"]
    return "\n\n".join(
        [
            "## Speed of a global search",
            f"Evaluations a second over {BUDGET}n of Rastrigin's function, the median "
            "of five calls. `Global` starts from a JAX array, and its first call "
            "compiles. `cma` runs IPOP, with one NumPy call for each generation.",
            table(header, map(_row, SIZES)),
        ]
    )


if __name__ == "__main__":
    print(run())
