"""`minimize` under heavy noise, against CMA-ES and calibrated SPSA."""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cma
import numpy as np
from numpy import ndarray as Vector

import zoquasar as zq
from benchmarks._timing import table

BUDGET = 40  # times n
SIZES, LEVELS = (3, 10, 30), (0.01, 0.1, 0.3, 1.0)
SHAPES = "bowl", "ellipsoid", "periodic", "well", "bowl in a box"
NOISES = "added", "multiplied", "skewed"

Function = Callable[[Vector], float]


class Case(NamedTuple):
    excess: Function  # over the minimum, as a share of that at the start
    measured: Function
    start: Vector
    bounds: tuple[float, float] | None


def case(shape: str, noise: str, level: float, n: int, seed: int) -> Case:
    rng = np.random.default_rng([seed, n])
    centre, start = rng.uniform(-1, 1, n), rng.uniform(-2, 2, n)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0] * np.geomspace(1, 10, n)
    distance = np.sum((start - centre) ** 2)
    in_box = np.clip(3 * centre, -2, 2)
    plain = {
        "bowl": lambda x: np.sum((x - centre) ** 2),
        "ellipsoid": lambda x: np.sum(((x - centre) @ turn) ** 2),
        "periodic": lambda x: np.sum(1 - np.cos(x - centre)),
        "well": lambda x: 1 - np.exp(-np.sum((x - centre) ** 2) / distance),
        "bowl in a box": lambda x: np.sum(
            (x - 3 * centre) ** 2 - (in_box - 3 * centre) ** 2
        ),
    }[shape]

    def excess(x: Vector) -> float:
        return plain(x) / plain(start)

    def measured(x: Vector) -> float:
        if noise == "multiplied":
            return excess(x) * (1 + level * rng.normal())
        draw = rng.exponential() - 1 if noise == "skewed" else rng.normal()
        return excess(x) + level * draw

    return Case(excess, measured, start, (-2, 2) if shape == "bowl in a box" else None)


def _ours(problem: Case, budget: int, seed: int) -> Vector:
    options = {"bounds": problem.bounds, "max_evals": budget, "key": seed}
    return zq.minimize(problem.measured, problem.start, jit=False, **options).x


def _cma(problem: Case, budget: int, seed: int) -> Vector:
    options = {"seed": seed + 1, "verbose": -9, "bounds": problem.bounds or [None] * 2}
    search = cma.CMAEvolutionStrategy(problem.start, 1.0, options)
    while search.countevals + search.popsize <= budget:
        points = search.ask()
        search.tell(points, [problem.measured(x) for x in points])
    return search.result.xfavorite


def _spsa(problem: Case, budget: int, seed: int, interval: float = 0.5) -> Vector:
    """With Spall's exponents, and a gain calibrated to a first step of 0.6."""
    rng, x = np.random.default_rng(seed), problem.start
    lower, upper = problem.bounds or (-np.inf, np.inf)

    def slope(interval: float) -> tuple[float, Vector]:
        signs = rng.choice([-1.0, 1.0], len(x))
        sides = (np.clip(x + side * interval * signs, lower, upper) for side in (1, -1))
        ahead, behind = map(problem.measured, sides)
        return (ahead - behind) / (2 * interval), signs

    pairs = min(25, budget // 10)
    gain = 0.6 / np.mean([abs(slope(interval)[0]) for _ in range(pairs)])
    for k in range(1, budget // 2 - pairs + 1):
        along, signs = slope(interval / k**0.101)
        x = np.clip(x - gain / k**0.602 * along * signs, lower, upper)
    return x


SOLVERS = {"`minimize`": _ours, "CMA-ES": _cma, "SPSA": _spsa}


def excesses(solver: str, seeds: range) -> Vector:
    """With an axis each for the shape, the noise, its level, the size and the seed."""
    axes = SHAPES, NOISES, LEVELS, SIZES, seeds
    found = []
    for *settings, n, seed in itertools.product(*axes):
        problem = case(*settings, n, seed)
        with warnings.catch_warnings(action="ignore"):
            found.append(problem.excess(SOLVERS[solver](problem, BUDGET * n, seed)))
    found = np.nan_to_num(found, nan=1e3)  # SPSA can diverge
    return np.clip(np.reshape(found, [len(axis) for axis in axes]), 1e-3, 1e3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--development", action="store_true", help="other seeds")
    seeds = range(2) if parser.parse_args().development else range(100, 103)
    results = [excesses(solver, seeds) for solver in SOLVERS]

    def row(name: str, index: int, axis: int) -> list[str]:
        parts = (np.log(result.take(index, axis)) for result in results)
        return [name, *(f"{np.exp(part.mean()):.3f}" for part in parts)]

    names = (
        SHAPES,
        NOISES,
        [f"{level:.0%} noise" for level in LEVELS],
        [f"n = {n}" for n in SIZES],
    )
    rows = [
        row(name, i, axis)
        for axis, group in enumerate(names)
        for i, name in enumerate(group)
    ]
    rows.append(
        ["runs that end above their start", *(f"{np.mean(r > 1):.1%}" for r in results)]
    )
    print(f"""## Noise

The share of the possible fall that is left after {BUDGET}n evaluations, as a geometric
mean in which anything under 0.001 counts as that. There are {results[0].size} runs:
every shape, kind of noise, level and size, with {len(seeds)} seeds that development did
not use. The level is the noise's standard deviation at the start, over the possible
fall. CMA-ES starts with a spread of 1, which is about the distance to the minimum in
each parameter. SPSA probes at 0.5, and calibrates its gain.

{table(["runs", *SOLVERS], rows)}""")


if __name__ == "__main__":
    main()
