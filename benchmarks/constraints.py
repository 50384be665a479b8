"""The Hock-Schittkowski problems, against SciPy's solvers for constraints."""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Callable

import numpy as np
import scipy.optimize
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
SOLVERS = "zoquasar", *PEERS


class Spent(Exception):
    """The budget is used up."""


def visited(solver: str, problem: Problem, noise: float = 0.0) -> list[Vector]:
    """The points that a solver evaluates, in order."""
    budget, points = max(BUDGETS) * (len(problem.start) + 1), []
    rng = np.random.default_rng(0)

    def evaluate(*x: float) -> tuple[float, Vector]:
        if len(points) == budget:
            raise Spent
        points.append(point := np.array(x))
        value = problem.objective(point) + noise * rng.normal()
        return value, problem.constraints(point)

    if solver == "zoquasar":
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


def solved(problem: Problem) -> dict[tuple[str, str], list[bool]]:
    """For each kind and solver, whether it got there within each budget."""
    runs = {("smooth", solver): visited(solver, problem) for solver in SOLVERS}
    points = [x for run in runs.values() for x in run]
    for violation in (VIOLATION / 1000, VIOLATION):
        found = values(problem, points, violation)
        if np.isfinite(lowest := np.nanmin(found)):
            break
    else:
        return {(kind, s): [False] * len(BUDGETS) for kind in ACCURACY for s in SOLVERS}
    unit = max(abs(lowest), 1)
    creased = kinked(problem, points[np.nanargmin(found)], unit)
    for solver in SOLVERS:
        runs["noisy", solver] = visited(solver, problem, NOISE * unit)
        runs["kinked", solver] = visited(solver, creased)

    def within_budgets(kind: str, run: list[Vector]) -> list[bool]:
        found = values(creased if kind == "kinked" else problem, run, VIOLATION)
        is_near = found <= lowest + ACCURACY[kind] * unit
        return [is_near[: b * (len(problem.start) + 1)].any() for b in BUDGETS]

    return {key: within_budgets(key[0], run) for key, run in runs.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--odd", action="store_true", help="the development problems")
    is_odd = parser.parse_args().odd
    outcomes = [solved(problem) for problem in load(range(2 - is_odd, 120, 2))]

    def shares(kind: str, solver: str) -> str:
        means = np.mean([outcome[kind, solver] for outcome in outcomes], axis=0)
        return " / ".join(f"{mean:.0%}" for mean in means)

    rows = [
        [solver, *(shares(kind, solver) for kind in ACCURACY)] for solver in SOLVERS
    ]
    print(f"""## Constraints

The share of the {len(outcomes)} {"odd" if is_odd else "even"}-numbered Hock-Schittkowski problems with constraints that are solved in
25(n + 1) / 100(n + 1) evaluations. They are CUTEst's, in Gratton and Toint's S2MPJ translation. The
method was tuned on the odd-numbered ones.

{table(["solver", *ACCURACY], rows)}

A problem is solved once a point is evaluated that misses no constraint by more than 1e-6, and whose
true value is within 1e-6 (smooth) or 1e-4 (otherwise) of the lowest that any solver found. The unit is
that value's magnitude, or 1 if larger. The noise is Gaussian, of 1e-4 units, in the objective alone.
The kinks are n/2 absolute values of random linear functions, which vanish at the solution.

One evaluation gives the objective and all constraints, and linear ones are not declared. SciPy's solvers
run with tight tolerances, and revisit points free of charge. Under noise, SLSQP takes differences over 0.01.""")  # noqa: E501


if __name__ == "__main__":
    main()
