"""`Global` against restarted CMA-ES, annealing and differential evolution.

It counts evaluations, not time, and takes about half an hour.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cma
import cocoex
import numpy as np
import scipy.optimize

import zoquasar as zq
from benchmarks._timing import table

SIZES = (5, 10, 20)
UNIMODAL, MULTIMODAL = (1, 2, *range(5, 15)), range(15, 25)
LEVELS = 10.0 ** np.linspace(2, -8, 51)
# For each budget, in evaluations per dimension. `Global` was tuned on 101 and up.
INSTANCES = {200: range(1, 4), 2000: range(1, 4)}
MULTIMODAL_INSTANCES = {200: range(1, 11), 2000: range(1, 4)}

Function = Callable[[np.ndarray], float]
Solver = Callable[[Function, np.ndarray, int], object]


def _cma(function: Function, start: np.ndarray, seed: int, bipop: bool) -> None:
    rng = np.random.default_rng(seed)
    fresh = (rng.uniform(-4, 4, len(start)) for _ in itertools.count())
    starts = itertools.chain([start], fresh)
    options = {"seed": seed, "verbose": -9}
    cma.fmin2(function, lambda: next(starts), 2.0, options, restarts=9, bipop=bipop)


def _annealing(function: Function, start: np.ndarray, seed: int) -> None:
    box = [(-5, 5)] * len(start)
    scipy.optimize.dual_annealing(function, box, x0=start, rng=seed, maxiter=10**6)


def _evolution(function: Function, start: np.ndarray, seed: int) -> None:
    box = [(-5, 5)] * len(start)
    scipy.optimize.differential_evolution(function, box, x0=start, rng=seed)


def _adaptive(function: Function, start: np.ndarray, seed: int) -> None:
    options = {"bounds": (-5, 5), "max_evals": 10**6, "jit": False}
    zq.minimize(function, start, key=seed, **options)


def _global(function: Any, start: np.ndarray, seed: int) -> None:
    """It is told the budget, and so leaves unused what it could not polish."""
    options = {"bounds": (-5, 5), "max_evals": function.max_evals, "jit": False}
    zq.minimize(function, start, method=zq.methods.Global(), key=seed, **options)
    raise Finished


SOLVERS: dict[str, Solver] = {
    "`Global`": _global,
    "IPOP-CMA-ES": functools.partial(_cma, bipop=False),
    "BIPOP-CMA-ES": functools.partial(_cma, bipop=True),
    "`dual_annealing`": _annealing,
    "`differential_evolution`": _evolution,
    "`Adaptive`": _adaptive,
}


class Finished(Exception):
    """The budget is spent, or the last level is reached."""


def share(solver: str, number: int, n: int, instance: int, budget: int) -> float:
    """Of the levels that one run reaches."""
    problem = cocoex.BareProblem("bbob", number, n, instance)
    minimum = problem.best_value()
    errors: list[float] = []

    def recorded(x: np.ndarray) -> float:
        errors.append(problem(x) - minimum)
        if len(errors) == n * budget or errors[-1] <= LEVELS[-1]:
            raise Finished
        return errors[-1]

    recorded.max_evals = n * budget  # type: ignore[attr-defined]
    rng = np.random.default_rng([number, n, instance])
    with contextlib.suppress(Finished), np.errstate(all="ignore"):
        while True:
            start, seed = rng.uniform(-4, 4, n), int(rng.integers(1, 2**31))
            SOLVERS[solver](recorded, start, seed)
    return float(np.mean(min(errors) <= LEVELS))


def _row(solver: str, numbers: Sequence[int], instances: Mapping[int, range]) -> list:
    def mean(n: int, budget: int) -> str:
        runs = itertools.product(numbers, [n], instances[budget], [budget])
        return f"{np.mean([share(solver, *run) for run in runs]):.2f}"

    return [solver, *(" / ".join(mean(n, b) for b in instances) for n in SIZES)]


def run() -> str:
    columns = [f"n = {n}" for n in SIZES]
    many = [_row(name, MULTIMODAL, MULTIMODAL_INSTANCES) for name in list(SOLVERS)[:-1]]
    one = [_row(name, UNIMODAL, INSTANCES) for name in ("`Global`", "`Adaptive`")]
    short, long = (10 * len(chosen) for chosen in MULTIMODAL_INSTANCES.values())
    return "\n\n".join(
        [
            "## Global search",
            "The share of 51 levels, from 1e2 to 1e-8 above the minimum, reached "
            "within 200n / 2000n evaluations on COCO's BBOB functions. Starts are "
            "random, and a solver that stops is restarted. `cma` has `sigma0=2`; the "
            "others have the bounds ±5 and their defaults. A figure is the mean of "
            f"{short} / {long} runs, or of {len(UNIMODAL) * len(INSTANCES[200])} "
            "in the second table. Luck moves the first table's by about 0.02 / 0.05. "
            "`Global` was tuned on other instances of the same functions, which the "
            "others were not.",
            table(["many minima: f15–f24", *columns], many),
            table(["one minimum: f1, f2, f5–f14", *columns], one),
        ]
    )


if __name__ == "__main__":
    print(run())
