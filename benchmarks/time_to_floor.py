"""Seconds to twice the chain's noise floor, against two CMA-ES libraries."""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES
from jax.flatten_util import ravel_pytree

import zoquasar as zq
from benchmarks._timing import table

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about plotting
    import cma

TARGET = 2e-4
RUNS = 5
MAX_EVALS = 20_000
# (sigma0, population). The paper's is (0.05, 18).
SETTINGS = ((0.003, 18), (0.01, 18))

# Returns the evaluations made, and whether they reached the target.
Solve = Callable[[Any], tuple[int, bool]]


class Figures(NamedTuple):
    seconds: float  # medians over the runs
    evals: float
    num_reached: int
    first_seconds: float  # of the first call, compiling included


def _ours(solver: Callable, objective: Callable[[Any], Callable]) -> Solve:
    def solve(problem: Any) -> tuple[int, bool]:
        result = solver(
            objective(problem),
            problem.x0,
            target=TARGET,
            max_evals=MAX_EVALS,
            progress=False,
        )
        return int(result.num_evals), bool(result.value <= TARGET)

    return solve


@jax.jit
def _losses(problem: Any, rows: jax.Array) -> jax.Array:
    unravel = ravel_pytree(problem.x0)[1]
    values = jax.vmap(lambda row: problem.loss(unravel(row)))(rows)
    return jnp.fmin(values, 1e100)  # an unstable model ranks last


def _cma(sigma: float, population: int) -> Solve:
    def solve(problem: Any) -> tuple[int, bool]:
        options = {"popsize": population, "seed": 1, "verbose": -9, "verb_log": 0}
        start = np.array(ravel_pytree(problem.x0)[0])
        strategy = cma.CMAEvolutionStrategy(start, sigma, options)
        while strategy.countevals < MAX_EVALS and strategy.best.f > TARGET:
            points = strategy.ask()
            strategy.tell(points, np.array(_losses(problem, np.array(points))).tolist())
        return strategy.countevals, strategy.best.f <= TARGET

    return solve


@partial(jax.jit, static_argnums=2)
def _evosax_loop(problem: Any, sigma: float, population: int) -> tuple[Any, Any]:
    start = ravel_pytree(problem.x0)[0]
    strategy = CMA_ES(population, start)
    params = strategy.default_params.replace(std_init=sigma)

    def generation(state: Any) -> Any:
        key = jax.random.fold_in(jax.random.key(0), state.generation_counter)
        rows, state = strategy.ask(key, state, params)
        return strategy.tell(key, rows, _losses(problem, rows), state, params)[0]

    def goes_on(state: Any) -> jax.Array:
        evals = state.generation_counter * population
        return (evals < MAX_EVALS) & (state.best_fitness > TARGET)

    state = strategy.init(jax.random.key(0), start, params)
    state = jax.lax.while_loop(goes_on, generation, state)
    return state.generation_counter * population, state.best_fitness <= TARGET


def _evosax(sigma: float, population: int) -> Solve:
    def solve(problem: Any) -> tuple[int, bool]:
        evals, reached = _evosax_loop(problem, sigma, population)
        return int(evals), bool(reached)

    return solve


def _measure(solve: Solve, problems: list[Any]) -> Figures:
    def timed(problem: Any) -> tuple[float, int, bool]:
        start = time.perf_counter()
        evals, reached = solve(problem)
        return time.perf_counter() - start, evals, reached

    jax.clear_caches()
    cold = timed(problems[0])[0]
    seconds, evals, reached = zip(*map(timed, problems), strict=True)
    medians = statistics.median(seconds), statistics.median(evals)
    return Figures(*medians, sum(reached), cold)


def run() -> str:
    jax.config.update("jax_enable_x64", True)
    problems = [zq.problems.chain(key) for key in range(RUNS)]
    ours = _measure(_ours(zq.least_squares, lambda p: p.loss.residuals), problems)
    figures = {"`least_squares` (Gauss-Newton)": ours}
    for name, make in (("`cma`", _cma), ("evosax `CMA_ES`", _evosax)):
        tried = {setting: _measure(make(*setting), problems) for setting in SETTINGS}
        # A miss counts as the time it took to give up, which flatters the peer.
        sigma, population = best = min(tried, key=lambda s: tried[s].seconds)
        label = f"{name}, sigma0 = {sigma}, population {population}"
        figures[label] = tried[best]
    rows = [
        [
            name,
            f"{found.first_seconds:.2f} / {found.seconds:.2f}",
            f"{found.first_seconds / ours.first_seconds:.1f}× / "
            f"{found.seconds / ours.seconds:.0f}×",
            f"{found.evals:,.0f}",
            f"{found.num_reached} of {RUNS}",
        ]
        for name, found in figures.items()
    ]
    header = ["solver", "seconds", "against ours", "evaluations", "reached"]
    return f"""## Time to the noise floor

Seconds to a loss of {TARGET:.0e} on the chain, twice its noise floor: the first call /
the median of {RUNS} later ones from other starts. The peers get our fast loss, a
compiled batch at a time, and the fastest of {len(SETTINGS)} settings; they stop at
{MAX_EVALS:,} evaluations, so where they fall short, the ratio is a lower bound.
Gauss-Newton also sees the residuals, which they cannot use.

{table(header, rows)}"""


if __name__ == "__main__":
    print(run())
