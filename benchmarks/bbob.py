"""The default method against CMA-ES and BFGS, counting evaluations."""

import contextlib
import itertools
import statistics
from collections.abc import Callable, Sequence

import cma
import cocoex
import jax
import jax.flatten_util
import numpy as np
import scipy.optimize

import zoquasar as zq
from benchmarks._timing import table

UNIMODAL = (1, 2, *range(5, 15))
INSTANCES = range(1, 6)
LEVELS = 10.0 ** np.linspace(2, -8, 51)
BUDGETS = (100, 500)  # evaluations for each dimension
CHAIN_EVALS, CHAIN_KEYS = (1000, 3000), range(15)

Function = Callable[[np.ndarray], float]
Solver = Callable[[Function, np.ndarray, int], object]


def _adaptive(function: Function, start: np.ndarray, seed: int) -> None:
    run = zq.AskTell(start, key=seed)
    while not run.done:
        run.tell([function(x) for x in run.ask()])


def _cma(function: Function, start: np.ndarray, seed: int, sigma: float = 2.0) -> None:
    run = cma.CMAEvolutionStrategy(start, sigma, {"seed": seed, "verbose": -9})
    while not run.stop():
        points = run.ask()
        run.tell(points, [function(x) for x in points])


def _bfgs(function: Function, start: np.ndarray, seed: int) -> None:
    scipy.optimize.minimize(function, start, method="BFGS", options={"gtol": 1e-11})


SOLVERS: dict[str, Solver] = {
    "Adaptive": _adaptive,
    "cma, sigma0 = 2": _cma,
    "SciPy BFGS": _bfgs,
}


class _Finished(Exception):
    """The budget is spent, or the last level is reached."""


def _best_so_far(
    solver: Solver,
    function: Function,
    start: np.ndarray,
    budgets: Sequence[int],
    seed: int,
) -> list[float]:
    """The lowest value within each budget, restarting whenever the solver stops."""
    values: list[float] = []

    def recorded(x: np.ndarray) -> float:
        values.append(float(function(x)))
        if len(values) == max(budgets) or values[-1] <= LEVELS[-1]:
            raise _Finished
        return values[-1]

    rng = np.random.default_rng(seed)
    with contextlib.suppress(_Finished), np.errstate(all="ignore"):
        for restart in itertools.count():
            solver(recorded, start, 1000 * seed + restart + 1)
            start = rng.uniform(-4, 4, len(start))
    return [np.nanmin(values[:budget]) for budget in budgets]


def _shares(
    solver: Solver, number: int, n: int, instances: Sequence[int]
) -> np.ndarray:
    """The share of the levels that are reached within each budget."""

    def errors(instance: int) -> list[float]:
        problem = cocoex.BareProblem("bbob", number, n, instance)
        minimum, budgets = problem.best_value(), [n * budget for budget in BUDGETS]
        return _best_so_far(
            solver, lambda x: problem(x) - minimum, np.zeros(n), budgets, instance
        )

    reached = np.array([errors(i) for i in instances])[..., None] <= LEVELS
    return reached.mean(axis=(0, 2))


def _race(numbers: Sequence[int], n: int, instances: Sequence[int]) -> np.ndarray:
    """Shares by solver, function and budget."""
    return np.array(
        [[_shares(s, k, n, instances) for k in numbers] for s in SOLVERS.values()]
    )


def _cell(shares: np.ndarray) -> str:
    return " / ".join(f"{share:.2f}" for share in shares)


def _summary(races: Sequence[np.ndarray]) -> list[list[str]]:
    return [
        [name, *(_cell(race[i].mean(axis=0)) for race in races)]
        for i, name in enumerate(SOLVERS)
    ]


def _losses(races: dict[int, np.ndarray]) -> str:
    """The functions on which a peer leads by more than 0.05 within some budget."""
    cases = [
        f"f{number} at n = {n} ({_cell(race[0, i])}, against {_cell(best)})"
        for n, race in races.items()
        for i, number in enumerate(UNIMODAL)
        if np.any((best := race[1:, i].max(axis=0)) > race[0, i] + 0.05)
    ]
    return "; ".join(cases) or "none"


def _chain() -> str:
    solvers = {
        "Adaptive": _adaptive,
        "cma, sigma0 = 0.05": lambda *args: _cma(*args, sigma=0.05),
        "SciPy BFGS": _bfgs,
    }
    first = zq.problems.chain(key=0)
    unravel = jax.flatten_util.ravel_pytree(first.x0)[1]
    evaluate = jax.jit(lambda loss, x: loss(unravel(x)))

    def losses(solver: Solver, key: int) -> list[float]:
        problem = jax.device_put(zq.problems.chain(key=key))
        start = np.asarray(jax.flatten_util.ravel_pytree(problem.x0)[0])
        function = jax.tree_util.Partial(evaluate, problem.loss)
        return _best_so_far(solver, function, start, CHAIN_EVALS, key)

    rows = []
    for name, solver in solvers.items():
        runs = [losses(solver, key) for key in CHAIN_KEYS]
        medians = [f"{statistics.median(c):.1e}" for c in zip(*runs, strict=True)]
        rows.append([name, *medians])
    header = ["chain", *(f"loss after {n}" for n in CHAIN_EVALS)]
    return table(header, rows)


def run() -> str:
    jax.config.update("jax_enable_x64", True)
    chain = _chain()
    races = {n: _race(UNIMODAL, n, INSTANCES) for n in (10, 40)}
    return f"""## BBOB

The share of 51 levels, from 1e2 to 1e-8 above the minimum, reached after 100n / 500n
evaluations, on instances 1 to 5 of COCO's unimodal functions. Each solver starts at the
origin, and restarts when it stops. BFGS uses forward differences and `gtol=1e-11`.

{table(["f1, f2, f5–f14", "n = 10", "n = 40"], _summary([*races.values()]))}

A peer leads clearly on: {_losses(races)}.

The mass chain has 111 parameters and a noise floor of 1e-4. Medians of \
{len(CHAIN_KEYS)} data sets:

{chain}"""


if __name__ == "__main__":
    print(run())
