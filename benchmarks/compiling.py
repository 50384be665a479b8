"""What the local solver costs to compile, and to run without compiling."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import zoquasar as zq
from benchmarks._timing import race, table

REPEATS, LANES, FITS = 3, 100, 60
UNIT = "optimistix", "vmap"
CASES = [
    (solver, transform)
    for solver in ("least_squares", "minimize", "optimistix")
    for transform in ("jit", "vmap")
]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, with those inside loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for parameter in jax.tree.leaves(list(equation.params.values())):
            if hasattr(parameter, "eqns"):
                yield from equations(parameter)


def residuals(x: jax.Array) -> jax.Array:
    t = np.linspace(0, 1, 16)
    return x[0] * jnp.exp(-x[1] * t) + x[2] * jnp.exp(-x[3] * t) + x[4] - np.cos(t)


def solver_named(name: str) -> Callable[[jax.Array], jax.Array]:
    if name == "least_squares":
        return lambda x: zq.least_squares(residuals, x).x
    if name == "minimize":
        return lambda x: zq.minimize(lambda x: jnp.sum(residuals(x) ** 2), x).x
    import optimistix as optx

    method = optx.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
    return lambda x: (
        optx.least_squares(lambda x, _: residuals(x), method, x, throw=False).value
    )


def first_call(solver: str, transform: str) -> list[float]:
    """Seconds to trace, seconds to lower and compile, and the number of equations."""
    jax.config.update("jax_enable_x64", True)
    solve, start = solver_named(solver), jnp.arange(1.0, 6)
    if transform == "vmap":
        solve, start = jax.vmap(solve), jnp.tile(start, (LANES, 1))
    began = time.perf_counter()
    traced = jax.jit(solve).trace(start)
    middle = time.perf_counter()
    traced.lower().compile()
    ended = time.perf_counter()
    return [middle - began, ended - middle, len(list(equations(traced.jaxpr)))]


def in_new_process(case: tuple[str, str]) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.compiling", *case]
    finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(finished.stdout.splitlines()[-1])


def repeated_fit() -> tuple[float, float]:
    """Seconds for each fit of two decays, by `least_squares` and by SciPy's `lm`."""
    times = np.r_[0, 1, 2, 3, 5, 7.5, 10, 15, 20:90:10, 100] / 100

    def model(p: np.ndarray) -> np.ndarray:
        fast, slow = np.exp(-times * p[2]), np.exp(-times * p[3])
        return p[0] * (p[1] * fast + (1 - p[1]) * slow)

    rng, start = np.random.default_rng(0), np.array([1, 0.2, 30, 1])
    truths = rng.uniform([0.7, 0.1, 15, 0.5], [1.3, 0.4, 60, 2], (FITS, 4))
    records = [model(p) + 0.01 * rng.normal(size=len(times)) for p in truths]

    def fit_all(solve: Callable[..., Any], **options: Any) -> None:
        for y in records:
            solve(lambda p, y=y: model(p) - y, start, **options)

    timings = race(
        {
            "ours": lambda: fit_all(zq.least_squares, jit=False),
            "lm": lambda: fit_all(scipy.optimize.least_squares, method="lm"),
        },
        repeats=5,
    )
    return timings["ours"].seconds / FITS, timings["lm"].seconds / FITS


def run() -> str:
    rounds = [{case: in_new_process(case) for case in CASES} for _ in range(REPEATS)]

    def row(case: tuple[str, str]) -> list[str]:
        tracing, compiling, count = np.median([r[case] for r in rounds], axis=0)
        ratio = statistics.median(sum(r[case][:2]) / sum(r[UNIT][:2]) for r in rounds)
        name = "optimistix's LM" if case[0] == "optimistix" else f"`{case[0]}`"
        figures = f"{tracing:.2f}", f"{compiling:.2f}", f"{ratio:.1f}", f"{count:,.0f}"
        return [name, f"`jax.{case[1]}`", *figures]

    ours, lm = repeated_fit()
    header = ["solver", "under", "tracing, s", "compiling, s", "ratio", "equations"]
    return f"""## Compiling

A fit of five parameters to 16 samples in float64, inside `jax.jit`, alone or under
`jax.vmap` over {LANES} starts. The ratio is that of tracing and compiling together, to
optimistix's Levenberg-Marquardt under `jax.vmap`. The jaxpr's equations include those
within its loops, branches and calls. Median of {REPEATS} new processes for each row.

{table(header, map(row, CASES))}

With `jit=False` nothing is compiled. A repeated fit of four parameters then takes
{ours * 1e3:.1f} ms, which is {ours / lm:.1f} times as long as SciPy's `lm`."""


if __name__ == "__main__":
    print(json.dumps(first_call(*sys.argv[1:])) if sys.argv[1:] else run())
