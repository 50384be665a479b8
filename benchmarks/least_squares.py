"""Gauss-Newton against SciPy and DFO-LS, in evaluations of the residuals."""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import dfols
import jax
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from numpy import ndarray as Vector

import zoquasar as zq
from benchmarks import _classic_problems as classic
from benchmarks._timing import table

Residuals = Callable[[Vector], Vector]
Solver = Callable[[Residuals, Vector, int], Any]

BUDGET = 1000
TOLERANCES = (1e-3, 1e-5, 1e-7)
OURS = "`least_squares`"
_MOST_RESIDUALS = 65


class _BudgetSpentError(Exception):
    pass


def _ours(residuals: Residuals, start: Vector, budget: int) -> None:
    def padded(x: Vector) -> Vector:  # so that problems share compilations
        values = residuals(x)
        return np.pad(values, (0, _MOST_RESIDUALS - len(values)))

    zq.least_squares(padded, start, max_evals=budget, jit=False, progress=False)


def _scipy(residuals: Residuals, start: Vector, budget: int, **options: Any) -> None:
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    with contextlib.suppress(ValueError):  # it gives up at a non-finite Jacobian
        scipy.optimize.least_squares(
            residuals, start, max_nfev=budget, **tolerances, **options
        )


def _dfols(residuals: Residuals, start: Vector, budget: int, scaled: bool) -> None:
    unit = np.where(start == 0, 1, abs(start)) if scaled else 1
    with contextlib.suppress(np.linalg.LinAlgError):
        dfols.solve(
            lambda z: residuals(z * unit),
            start / unit,
            maxfun=budget,
            rhoend=1e-12,
            do_logging=False,
        )


SCIPY: dict[str, Solver] = {
    "SciPy `trf`": _scipy,
    "SciPy `trf`, `x_scale='jac'`": partial(_scipy, x_scale="jac"),
    "SciPy `lm`": partial(_scipy, method="lm"),
}
SOLVERS: dict[str, Solver] = {
    OURS: _ours,
    **SCIPY,
    "DFO-LS": partial(_dfols, scaled=False),
    "DFO-LS, scaled by the start": partial(_dfols, scaled=True),
}


def _lowest(solver: Solver, residuals: Residuals, start: Vector, budget: int) -> float:
    """The least sum of squares among the first `budget` evaluations."""
    values: list[float] = []

    def counted(x: Vector) -> Vector:
        if len(values) == budget:
            raise _BudgetSpentError
        found = np.asarray(residuals(x))
        values.append(found @ found)
        return found

    with warnings.catch_warnings(), contextlib.suppress(_BudgetSpentError):
        warnings.simplefilter("ignore")  # far from the start, the problems overflow
        solver(counted, start.copy(), budget)
    return float(np.nanmin(values))


def _classic() -> str:
    sets = [classic.more_wild(), classic.others()]
    sets.append(classic.badly_scaled(sets[1]))
    columns = []
    for problems in sets:
        first = np.array([np.sum(p.residuals(p.start) ** 2) for p in problems])

        def lowest(solver: Solver, multiple: int, problems: Any = problems) -> Vector:
            return np.array(
                [_lowest(solver, f, x, multiple * (x.size + 1)) for _, f, x in problems]
            )

        reached = [lowest(solver, 25) for solver in SOLVERS.values()]
        best = np.min([*reached, lowest(SCIPY["SciPy `lm`"], 300)], axis=0)
        solved = [
            [np.sum(values <= best + tau * (first - best)) for tau in TOLERANCES]
            for values in reached
        ]
        columns.append([" / ".join(map(str, counts)) for counts in solved])
    names = ["Moré-Wild", "held out", "held out, in random units"]
    header = [f"{name} ({len(s)})" for name, s in zip(names, sets, strict=True)]
    return table(["solver", *header], zip(SOLVERS, *columns, strict=True))


def _chain_row(name: str, make: Callable, runs: int) -> list[str]:
    problems = [make(key) for key in range(runs)]
    unravel = ravel_pytree(problems[0].x0)[1]
    on_vectors = jax.jit(lambda loss, x: loss.residuals(unravel(x)).ravel())

    def of_scipy(problem: Any) -> float:
        start = np.array(ravel_pytree(problem.x0)[0])
        return _lowest(_scipy, partial(on_vectors, problem.loss), start, BUDGET)

    solve = partial(zq.least_squares, max_evals=BUDGET, progress=False)
    ours = np.array([solve(p.loss.residuals, p.x0).value for p in problems])
    return [
        name,
        f"{np.median(ours):.2e}",
        f"{ours.max():.2e}",
        f"{np.median([of_scipy(problem) for problem in problems[:3]]):.2e}",
    ]


def run() -> str:
    jax.config.update("jax_enable_x64", True)
    chains = table(
        ["problem", "our median", "our worst", "SciPy median"],
        [
            _chain_row("chain", zq.problems.chain, runs=15),
            _chain_row("friction chain", zq.problems.friction_chain, runs=7),
        ],
    )
    return f"""## Least squares

The loss after {BUDGET} evaluations with default settings, over fresh starts and
records. The floors are 1e-4 and 1e-6. SciPy is `least_squares` on finite differences,
from the first three starts.

{chains}

Classic small problems solved within 25(n + 1) evaluations, to 1e-3 / 1e-5 / 1e-7 of
the gap between the start and the best value that any solver found. Gauss-Newton was
developed on the Moré-Wild set. The held-out set is other problems of Moré, Garbow and
Hillstrom; its copy gives each parameter a unit between 1e-3 and 1e3.

{_classic()}"""


if __name__ == "__main__":
    print(run())
