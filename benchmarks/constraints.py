"""The Hock-Schittkowski problems, against SciPy's solvers for constraints."""

import argparse
import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import tqdm
from numpy import ndarray as Vector

import zoquasar as zq
from benchmarks._hock_schittkowski import Problem, load
from benchmarks._timing import table

BUDGETS = 25, 100  # times n + 1
VIOLATION, NOISE = 1e-6, 1e-4
ACCURACY = {"smooth": 1e-6, "noisy": 1e-4, "kinked": 1e-4}
PEERS = {
    "COBYQA": {"final_tr_radius": 1e-10, "maxfev": 10**6},
    "COBYLA": {"tol": 1e-10, "maxiter": 10**6},
    "SLSQP": {"ftol": 1e-14, "maxiter": 10**6},
}
SLOW_TO_EVALUATE = range(88, 93)
SOLVERS = "zoquasar", *PEERS


class Spent(Exception):
    """The budget is used up, or the goal reached."""


def visited(
    solver: str, problem: Problem, enough: float = -np.inf, noise: float = 0.0
) -> list[Vector]:
    """The points that a solver evaluates, until one is feasible and low enough."""
    budget, points = max(BUDGETS) * (len(problem.start) + 1), []
    rng = np.random.default_rng(0)

    def evaluate(*x: float) -> tuple[float, Vector]:
        if len(points) == budget:
            raise Spent
        points.append(point := np.array(x))
        value = problem.objective(point)
        if value <= enough and problem.violation(point) <= VIOLATION:
            raise Spent
        return value + noise * rng.normal(), problem.constraints(point)

    if solver == "zoquasar":
        with contextlib.suppress(Spent):
            zq.minimize(
                lambda x: evaluate(*x),
                problem.start,
                bounds=problem.bounds,
                constraints=scipy.optimize.NonlinearConstraint(
                    lambda x, aux: aux, *problem.limits
                ),
                has_aux=True,
                max_evals=budget,
                jit=False,
            )
        return points

    once = functools.cache(evaluate)  # SciPy calls the two functions apart
    # Noise swamps the default differences.
    wider = {"eps": NOISE**0.5} if noise and solver == "SLSQP" else {}
    with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
        scipy.optimize.minimize(
            lambda x: once(*x)[0],
            problem.start,
            method=solver,
            bounds=scipy.optimize.Bounds(*problem.bounds),
            constraints=scipy.optimize.NonlinearConstraint(
                lambda x: once(*x)[1], *problem.limits
            ),
            options=PEERS[solver] | wider,
        )
    return points


def values(problem: Problem, points: list[Vector], violation: float) -> Vector:
    """Free of noise, and infinite where a point is infeasible."""
    return np.array(
        [
            problem.objective(x) if problem.violation(x) <= violation else np.inf
            for x in points
        ]
    )


def kinked(problem: Problem, best: Vector, unit: float) -> Problem:
    """With creases that cross at the best point, which so stays the best."""
    n = len(best)
    normals = np.random.default_rng(n).normal(size=((n + 1) // 2, n))
    normals *= unit / n / np.maximum(np.abs(best), 1)
    smooth: Callable[[Vector], float] = problem.objective
    return problem._replace(
        objective=lambda x: smooth(x) + np.abs(normals @ (x - best)).sum()
    )


def lowest_found(problem: Problem, runs: dict[str, list[Vector]]) -> tuple[float, Any]:
    """The lowest feasible value and its point; strictly feasible, if there is one."""
    points = [x for run in runs.values() for x in run]
    for violation in (VIOLATION / 1000, VIOLATION):
        found = values(problem, points, violation)
        if np.isfinite(np.nanmin(found)):
            return np.nanmin(found), points[np.nanargmin(found)]
    return -np.inf, None


def goal(lowest: float, kind: str) -> float:
    return lowest + ACCURACY[kind] * min(max(abs(lowest), 1), 1e300)


def solved(problem: Problem, kinds: list[str]) -> dict[tuple[str, str], list[bool]]:
    """For each kind and solver, whether it got there within each budget."""
    runs = {
        solver: visited(solver, problem) for solver in SOLVERS if solver != "COBYQA"
    }
    enough = goal(lowest_found(problem, runs)[0], "smooth")
    runs["COBYQA"] = visited("COBYQA", problem, enough)  # which takes seconds to finish
    lowest, best = lowest_found(problem, runs)
    unit, found = max(abs(lowest), 1), {}
    for kind, solver in itertools.product(kinds, SOLVERS):
        run, posed, level = runs[solver], problem, goal(lowest, kind)
        if kind == "noisy" and best is not None:
            run = visited(solver, problem, level, NOISE * unit)
        if kind == "kinked" and best is not None:
            run = visited(solver, posed := kinked(problem, best, unit), level)
        is_near = values(posed, run, VIOLATION) <= level
        ends = [budget * (len(problem.start) + 1) for budget in BUDGETS]
        found[kind, solver] = [is_near[:end].any() for end in ends]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--odd", action="store_true", help="the development problems")
    is_odd = parser.parse_args().odd
    chosen = load(n for n in range(2 - is_odd, 120, 2) if n not in SLOW_TO_EVALUATE)
    outcomes = [
        solved(problem, ["smooth"] if index % 2 else [*ACCURACY])
        for index, problem in enumerate(tqdm.tqdm(chosen))
    ]

    def shares(*key: str) -> str:
        means = np.mean(
            [outcome[key] for outcome in outcomes if key in outcome], axis=0
        )
        return " / ".join(f"{mean:.0%}" for mean in means)

    rows = [
        [solver, *(shares(kind, solver) for kind in ACCURACY)] for solver in SOLVERS
    ]
    print(f"""## Constraints

The share of {len(outcomes)} Hock-Schittkowski problems from CUTEst solved in
25(n + 1) / 100(n + 1) evaluations. They are {"odd" if is_odd else "even"}-numbered; the
method was tuned on the odd. Every second one is also run with noise and with kinks.

{table(["solver", *ACCURACY], rows)}

Solved means that a point was evaluated that misses no constraint by over 1e-6, with a
true value within 1e-6 (smooth) or 1e-4 of the lowest found, relative to at least 1. The
noise is 1e-4, in the objective alone. The kinks are n/2 absolute values that vanish at
the solution. Linear constraints are not declared. SciPy's solvers have tight
tolerances; under noise, SLSQP takes differences over 0.01.""")


if __name__ == "__main__":
    main()
