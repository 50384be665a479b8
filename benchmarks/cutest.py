"""`Adaptive` against BFGS, BOBYQA, COBYQA, Nelder-Mead and CMA-ES, on CUTEst."""

import argparse
import contextlib
import warnings
from collections.abc import Callable

import cma
import nlopt
import numpy as np
import scipy.optimize
from numpy import ndarray as Vector

import zoquasar as zq
from benchmarks._cutest import Problem, problems
from benchmarks._timing import table

SHORT, LONG = 25, 100  # budgets, in n + 1 evaluations
ACCURACY, NOISY_ACCURACY, NOISE = 1e-6, 0.1, 0.01

Function = Callable[[Vector], float]


class _Spent(Exception):
    """The budget is used up."""


def _first_steps(problem: Problem) -> Vector:
    width = np.inf if problem.bounds is None else np.ptp(problem.bounds, axis=0)
    return np.minimum(np.maximum(np.abs(problem.start), 1), width) / 4


def _ours(function: Function, problem: Problem, budget: int) -> Vector:
    options = {"bounds": problem.bounds, "max_evals": budget, "progress": False}
    return zq.minimize(function, problem.start, jit=False, **options).x


def _bobyqa(function: Function, problem: Problem, budget: int) -> Vector:
    solver = nlopt.opt(nlopt.LN_BOBYQA, len(problem.start))
    solver.set_min_objective(lambda x, _: function(x))
    solver.set_initial_step(_first_steps(problem))
    solver.set_xtol_rel(1e-12)
    solver.set_maxeval(budget)
    if problem.bounds is not None:
        solver.set_lower_bounds(problem.bounds[0])
        solver.set_upper_bounds(problem.bounds[1])
    return solver.optimize(problem.start)


def _scipy(method: str, **options: float) -> Callable[..., Vector]:
    def solve(function: Function, problem: Problem, budget: int) -> Vector:
        bounds = problem.bounds and scipy.optimize.Bounds(*problem.bounds)
        limit = {"BFGS": "maxiter", "L-BFGS-B": "maxfun"}.get(method, "maxfev")
        keywords = {"bounds": bounds, "options": {limit: budget, **options}}
        result = scipy.optimize.minimize(
            function, problem.start, method=method, **keywords
        )
        return result.x

    return solve


_lbfgsb = _scipy("L-BFGS-B", ftol=0, gtol=1e-12, maxcor=20)


def _bfgs(function: Function, problem: Problem, budget: int) -> Vector:
    solve = _scipy("BFGS", gtol=1e-12) if problem.bounds is None else _lbfgsb
    return solve(function, problem, budget)


def _cma(function: Function, problem: Problem, budget: int) -> Vector:
    options = {"seed": 1, "verbose": -9, "CMA_stds": _first_steps(problem)}
    if problem.bounds is not None:
        options["bounds"] = [list(side) for side in problem.bounds]
    search = cma.CMAEvolutionStrategy(problem.start, 1.0, options)
    while not search.stop() and search.countevals + search.popsize <= budget:
        points = search.ask()
        search.tell(points, [function(x) for x in points])
    return search.result.xfavorite


SOLVERS = {
    "`Adaptive`": _ours,
    "SciPy BFGS": _bfgs,
    "SciPy L-BFGS-B": _lbfgsb,
    "NLopt BOBYQA": _bobyqa,
    "SciPy COBYQA": _scipy("COBYQA", final_tr_radius=1e-10),
    "SciPy Nelder-Mead": _scipy("Nelder-Mead", xatol=1e-10, fatol=0, adaptive=True),
    "`cma`": _cma,
}


def attempt(solver: str, problem: Problem, noise: float = 0) -> tuple[Vector, float]:
    """The true value at each evaluation, and at the solver's answer."""
    budget, rng = LONG * (len(problem.start) + 1), np.random.default_rng(0)
    values: list[float] = []
    seen: list[float] = []

    def true(x: Vector) -> float:
        try:
            value = problem.function(np.asarray(x))
        except (ArithmeticError, TypeError, ValueError):
            return np.inf
        return value if np.isfinite(value) else np.inf

    def measured(x: Vector) -> float:
        if len(values) == budget:
            raise _Spent
        values.append(true(x))
        seen.append(values[-1] * (1 + noise * rng.normal()))
        return seen[-1]

    gave_up = _Spent, nlopt.RoundoffLimited, nlopt.runtime_error, np.linalg.LinAlgError
    with contextlib.suppress(*gave_up), warnings.catch_warnings(action="ignore"):
        answer = SOLVERS[solver](measured, problem, budget)
        return np.array(values), true(answer)
    return np.array(values), values[np.argmin(seen)]


def scores(problem: Problem, runs: dict[str, tuple]) -> dict[str, list[float]]:
    """Solved in each budget, solved under noise, and the cost of stopping."""
    lowest = min(min(values.min(), noisy) for values, noisy in runs.values())
    with np.errstate(all="ignore"):
        gap = problem.function(problem.start) - lowest
    found = {}
    for solver, (values, noisy) in runs.items():
        hits = np.flatnonzero(values <= lowest + ACCURACY * gap)
        needed = hits[0] + 1 if len(hits) else np.nan
        solved = [needed <= b * (len(problem.start) + 1) for b in (SHORT, LONG)]
        is_near = noisy <= lowest + NOISY_ACCURACY * gap
        found[solver] = [*solved, is_near, len(values) / needed]
    return found


def both_runs(solver: str, problem: Problem) -> tuple[Vector, float]:
    return attempt(solver, problem)[0], attempt(solver, problem, NOISE)[1]


def summary(free: list[dict], bounded: list[dict]) -> str:
    def row(solver: str) -> list[str]:
        sets = [np.array([one[solver] for one in part]) for part in (free, bounded)]
        every = np.concatenate(sets)
        counts = ("{:.0f} / {:.0f}".format(*part[:, :2].sum(0)) for part in sets)
        noisy, stopping = every[:, 2].mean(), np.nanmedian(every[:, 3])
        return [solver, *counts, f"{noisy:.2f}", f"{stopping:.1f}"]

    header = [
        f"no bounds ({len(free)})",
        f"bounds ({len(bounded)})",
        "noise",
        "stopping",
    ]
    return table(["solver", *header], map(row, SOLVERS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--development", action="store_true", help="the other half")
    first = 0 if parser.parse_args().development else 1
    parts = [
        [
            scores(problem, {solver: both_runs(solver, problem) for solver in SOLVERS})
            for problem in problems(bounded)[first::2]
        ]
        for bounded in (False, True)
    ]
    print(f"""## CUTEst

Problems of 2 to 12 parameters (Gratton and Toint's S2MPJ) solved in {SHORT}(n + 1) /
{LONG}(n + 1) evaluations, to 1e-6 of the gap between the start and the lowest value
that any solver found. `Adaptive` was tuned on the other half of the set. *Noise* is the
share of answers within 0.1 of the gap under 1% multiplicative noise. *Stopping* is the
median of all evaluations over those that reached 1e-6. Peers have tight tolerances.
BFGS and L-BFGS-B use SciPy's forward differences. BFGS takes no bounds, so in its row
L-BFGS-B stands in where there are some.

{summary(*parts)}""")


if __name__ == "__main__":
    main()
