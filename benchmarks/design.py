"""`Global` with constraints and with integers, against its peers.

It counts evaluations, not time, and takes about five minutes.
"""

import contextlib
import functools
import itertools
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cma
import cocoex
import numpy as np
import scipy.optimize
from pymoo.problems import get_problem

import zoquasar as zq
from benchmarks._timing import table
from benchmarks.global_search import LEVELS, Finished

# `Global` was developed on the odd problems, and on instances from 101 up.
CONSTRAINED, SEEDS, CONSTRAINED_BUDGET = range(2, 25, 2), range(3), 500
INSTANCES, SIZES, MIXED_BUDGET = range(1, 4), (5, 10), 200
ACCURACY = 1e-4


class Constrained:
    """One run on a problem of CEC 2006. A point is paid for once, whoever asks."""

    def __init__(self, number: int) -> None:
        self._problem = problem = get_problem(f"g{number}")
        self.lower, self.upper = problem.xl, problem.xu
        self.budget = CONSTRAINED_BUDGET * problem.n_var
        self._minimum = float(problem.pareto_front().ravel()[0])
        self._seen: dict[bytes, tuple[float, np.ndarray]] = {}
        self.is_solved = False
        self._least = np.repeat(
            [-np.inf, 0], [problem.n_ieq_constr, problem.n_eq_constr]
        )

    def constraint(self, slack: float = 0.0) -> scipy.optimize.NonlinearConstraint:
        """With `slack`, the equalities are bands of that half-width."""
        upper = np.where(self._least == 0, slack, 0)
        return scipy.optimize.NonlinearConstraint(
            lambda x: self._evaluate(x)[1], self._least - slack, upper
        )

    def value(self, x: np.ndarray) -> float:
        return self._evaluate(x)[0]

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.clip(x, self.lower, self.upper)
        if (key := x.tobytes()) not in self._seen:
            if len(self._seen) == self.budget:
                raise Finished
            f, g, h = self._problem.evaluate(x, return_values_of=["F", "G", "H"])
            self._seen[key] = float(f[0]), np.concatenate([g, h])
            is_feasible = np.all(g <= 1e-6) and np.all(np.abs(h) <= ACCURACY)
            if is_feasible and f[0] - self._minimum <= ACCURACY * max(
                1, abs(self._minimum)
            ):
                self.is_solved = True
                raise Finished
        return self._seen[key]


def _ours(run: Constrained, rng: np.random.Generator) -> None:
    zq.minimize(
        run.value,
        rng.uniform(run.lower, run.upper),
        method=zq.methods.Global(),
        bounds=(run.lower, run.upper),
        constraints=run.constraint(),
        max_evals=run.budget,
        key=int(rng.integers(2**31)),
        jit=False,
    )


def _slsqp(run: Constrained, rng: np.random.Generator) -> None:
    while True:
        scipy.optimize.minimize(
            run.value,
            rng.uniform(run.lower, run.upper),
            method="SLSQP",
            bounds=scipy.optimize.Bounds(run.lower, run.upper),
            constraints=run.constraint(),
            options={"ftol": 1e-9},
        )


def _constrained_evolution(run: Constrained, rng: np.random.Generator) -> None:
    box, constraint = (
        scipy.optimize.Bounds(run.lower, run.upper),
        run.constraint(ACCURACY),
    )
    while True:
        scipy.optimize.differential_evolution(
            run.value, box, constraints=constraint, rng=rng
        )


CONSTRAINED_SOLVERS = {
    "`Global`": _ours,
    "SLSQP, restarted": _slsqp,
    "`differential_evolution`": _constrained_evolution,
}


def solves(solver: str, number: int, seed: int) -> bool:
    run = Constrained(number)
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        CONSTRAINED_SOLVERS[solver](run, np.random.default_rng([number, seed]))
    return run.is_solved


def _mixed_ours(function: Callable, problem: Any, start: np.ndarray, seed: int) -> None:
    zq.minimize(
        function,
        start,
        method=zq.methods.Global(),
        bounds=(problem.lower_bounds, problem.upper_bounds),
        integers=_integers(problem),
        max_evals=MIXED_BUDGET * len(start),
        key=seed,
        jit=False,
    )
    raise Finished


def _mixed_cma(function: Callable, problem: Any, start: np.ndarray, seed: int) -> None:
    lower, upper, whole = problem.lower_bounds, problem.upper_bounds, _integers(problem)
    options = {
        "bounds": [lower, upper],
        "integer_variables": np.flatnonzero(whole).tolist(),
        "CMA_stds": upper - lower + whole,
        "seed": seed,
        "verbose": -9,
    }
    rng = np.random.default_rng(seed)
    fresh = (rng.uniform(lower, upper) for _ in itertools.count())
    starts = itertools.chain([start], fresh)
    cma.fmin2(function, lambda: next(starts), 0.2, options, restarts=9)


def _mixed_evolution(
    function: Callable, problem: Any, start: np.ndarray, seed: int
) -> None:
    box = scipy.optimize.Bounds(problem.lower_bounds, problem.upper_bounds)
    scipy.optimize.differential_evolution(
        function, box, x0=start, integrality=_integers(problem), rng=seed
    )


def _integers(problem: Any) -> np.ndarray:
    return np.arange(problem.dimension) < problem.number_of_integer_variables


MIXED_SOLVERS = {
    "`Global`": _mixed_ours,
    "`cma`, with `integer_variables`": _mixed_cma,
    "`differential_evolution`": _mixed_evolution,
}


@functools.cache
def _mixed_problem(number: int, n: int, instance: int) -> tuple[Any, float]:
    """With its minimum, which COCO tells only by writing the minimiser to a file."""
    choice = f"dimensions:{n} function_indices:{number}"
    problem = cocoex.Suite("bbob-mixint", f"instances:{instance}", choice)[0]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")
        return problem, problem(np.loadtxt(next(Path(folder).iterdir())))


def share(solver: str, number: int, n: int, instance: int) -> float:
    """Of the levels that one run reaches on bbob-mixint."""
    problem, minimum = _mixed_problem(number, n, instance)
    errors: list[float] = []

    def recorded(x: np.ndarray) -> float:
        errors.append(problem(x) - minimum)
        if len(errors) == n * MIXED_BUDGET or errors[-1] <= LEVELS[-1]:
            raise Finished
        return errors[-1]

    rng = np.random.default_rng([number, n, instance])
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        while True:
            start = rng.uniform(problem.lower_bounds, problem.upper_bounds)
            start = np.where(_integers(problem), start.round(), start)
            MIXED_SOLVERS[solver](recorded, problem, start, int(rng.integers(1, 2**31)))
    return float(np.mean(min(errors) <= LEVELS))


def _constrained_row(solver: str) -> list[str]:
    solved = np.array([[solves(solver, k, s) for s in SEEDS] for k in CONSTRAINED])
    never = [
        f"g{k:02}" for k, row in zip(CONSTRAINED, solved, strict=True) if not row.any()
    ]
    return [solver, f"{solved.mean():.0%}", ", ".join(never) or "none"]


def _mixed_rows(numbers: Sequence[int]) -> list[list[str]]:
    def shares(solver: str, n: int) -> np.ndarray:
        return np.array([share(solver, k, n, i) for k in numbers for i in INSTANCES])

    found = {name: [shares(name, n) for n in SIZES] for name in MIXED_SOLVERS}
    ours = np.concatenate(found["`Global`"])

    def versus(theirs: np.ndarray) -> str:
        return f"{np.mean(ours > theirs):.0%} / {np.mean(ours < theirs):.0%}"

    return [
        [
            name,
            *(f"{s.mean():.2f}" for s in runs),
            "" if name == "`Global`" else versus(np.concatenate(runs)),
        ]
        for name, runs in found.items()
    ]


def run() -> str:
    constrained = [*map(_constrained_row, CONSTRAINED_SOLVERS)]
    header = [
        "bbob-mixint",
        *(f"n = {n}" for n in SIZES),
        "runs that `Global` wins / loses",
    ]
    return f"""## Global search with constraints or integers

The share of runs that solve a problem of CEC 2006, as pymoo states them, within \
{CONSTRAINED_BUDGET}n evaluations. There are {len(SEEDS)} random starts on each of the \
{len(CONSTRAINED)} even-numbered problems; `Global` was developed on the odd. Solved \
means a value within 1e-4 of the best known, relative to at least 1, with inequalities \
met to 1e-6 and equalities to 1e-4. No feasible point of g20 is known.

{table(["CEC 2006", "solved", "never solved"], constrained)}

The share of 51 levels, from 1e2 to 1e-8 above the minimum, reached within \
{MIXED_BUDGET}n evaluations on COCO's 24 mixed-integer functions, where four entries \
in five are whole. Each figure is the mean of {24 * len(INSTANCES)} runs. `Global` was \
tuned on other instances of the same functions. `cma` runs IPOP from a fifth of each \
range, and `differential_evolution` has its defaults.

{table(header, _mixed_rows(range(1, 25)))}"""


if __name__ == "__main__":
    print(run())
