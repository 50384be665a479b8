"""The host driver: its own cost against cma's, and its speed-up with threads."""

import functools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import cma
import numpy as np

import zoquasar as zq
from benchmarks._timing import race, table

EVALS, DELAY, THREADS = 4000, 0.05, 8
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


def slow(x: np.ndarray) -> float:
    time.sleep(DELAY)
    return valley(x)


def thread_row(name: str, method: Any, max_evals: int) -> list[str]:
    solve = functools.partial(
        zq.minimize, x0=np.zeros(32), method=method, max_evals=max_evals, jit=False
    )
    solve(valley)  # compiles
    with ThreadPoolExecutor(THREADS) as pool:
        serial, threaded = race(
            {
                "serial": lambda: solve(slow),
                "threads": lambda: solve(slow, executor=pool),
            },
            repeats=1,
        ).values()
    return [name, f"{serial.seconds:.1f}", f"{serial.seconds / threaded.seconds:.1f}×"]


def run() -> str:
    threads = [
        thread_row("`RM`", zq.methods.RM(1e-4, num_directions=16), 85),
        thread_row("`Adaptive`", zq.methods.Adaptive(num_directions=16), 200),
    ]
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
            f"{THREADS} threads, 16 directions, and an objective that sleeps for "
            f"{DELAY * 1e3:.0f} ms, which makes one run enough.",
            table(["method", "serial, s", "speed with threads"], threads),
        ]
    )


if __name__ == "__main__":
    print(run())
