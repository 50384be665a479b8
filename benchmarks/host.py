"""The host driver: its own cost against cma's."""

import functools
from collections.abc import Callable
from typing import Any

import cma
import numpy as np

import zoquasar as zq
from benchmarks._timing import race, table

EVALS = 4000
METHODS = {
    "`Adaptive`": zq.methods.Adaptive(),
    "`RM`, t = 1": zq.methods.RM(1e-6),
    "`RM`, t = 16": zq.methods.RM(1e-6, num_directions=16),
    "`ArmijoRM`": zq.methods.ArmijoRM(),
}


def valley(x: np.ndarray) -> float:
    """Nearly free, and too slow to solve for any run to end early."""
    step = x[1:] - x[:-1] ** 2
    return float(100 * step @ step + (x - 1) @ (x - 1))


def cost_rows(size: int) -> list[list[str]]:
    counts: dict[str, int] = {}

    def with_cma(name: str, **options: Any) -> None:
        quiet = {"verbose": -9, "seed": 1, "verb_log": 0}
        strategy = cma.CMAEvolutionStrategy(np.zeros(size), 0.3, quiet | options)
        while strategy.countevals < EVALS:
            points = strategy.ask()
            strategy.tell(points, [valley(x) for x in points])
        counts[name] = strategy.countevals

    def with_ours(name: str) -> None:
        options = {"method": METHODS[name], "max_evals": EVALS, "jit": False}
        counts[name] = zq.minimize(valley, np.zeros(size), **options).num_evals

    entrants: dict[str, Callable[[], None]] = {
        "`cma`": functools.partial(with_cma, "`cma`"),
        "`cma`, diagonal": functools.partial(
            with_cma, "`cma`, diagonal", CMA_diagonal=True
        ),
        **{name: functools.partial(with_ours, name) for name in METHODS},
    }
    timings = race(entrants, repeats=3)
    each = {name: timings[name].seconds / counts[name] for name in entrants}
    return [
        [
            str(size),
            name,
            f"{timings[name].first / counts[name] * 1e6:.0f}",
            f"{each[name] * 1e6:.0f}",
            f"{each[name] / each['`cma`']:.2f}",
        ]
        for name in entrants
    ]


def run() -> str:
    return "\n\n".join(
        [
            "## The host driver",
            f"Time for each evaluation with `jit=False`, over {EVALS} evaluations of a "
            "nearly free objective, which is included: in the first solve, and the "
            "median of 3 later ones.",
            table(
                ["n", "method", "first, µs", "later, µs", "over `cma`"],
                cost_rows(100) + cost_rows(1000),
            ),
        ]
    )


if __name__ == "__main__":
    print(run())
