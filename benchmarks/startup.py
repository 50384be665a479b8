"""What a first solve costs, imports included, beside SciPy and cma."""

import json
import statistics
import subprocess
import sys

from benchmarks._timing import table

REPEATS = 5

# Each run is a new process. Nothing is kept on disk, so a first run is like any other.
SCRIPT = """
import json, time
began = time.perf_counter()
import jax
unit = time.perf_counter() - began
import jax.numpy as jnp, numpy as np
t = np.linspace(0, 4, 50)
y = 3 * np.exp(-0.7 * t) + 0.5 + 0.01 * np.sin(40 * t)
x0, p0 = np.zeros(5), np.ones(3)

def rosenbrock(a):
    return lambda x: (a * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

def decay(a, exp):
    return lambda p: a * (p[0] * exp(-p[1] * t) + p[2] - y)

seconds = []
for a in (100.0, 90.0, 90.0):  # the first solve, an edited objective, the same again
    began = time.perf_counter()
    {solve}
    seconds.append(time.perf_counter() - began)
print(json.dumps([unit, *seconds]))
"""
OURS, SCIPY = "import zoquasar as zq; assert zq.", "import scipy.optimize as so; so."
SOLVES = {
    "`minimize`, `jit=False`": OURS + "minimize(rosenbrock(a), x0, jit=False).success",
    "`minimize`": OURS + "minimize(rosenbrock(a), x0).success",
    "SciPy BFGS": SCIPY + "minimize(rosenbrock(a), x0)",
    "`cma`": "import cma; cma.fmin2(rosenbrock(a), x0, 0.5, "
    "{'verbose': -9, 'seed': 1, 'verb_log': 0})",
    "`least_squares`": OURS + "least_squares(decay(a, jnp.exp), p0).success",
    "SciPy `least_squares`": SCIPY + "least_squares(decay(a, np.exp), p0)",
}


def measure(solve: str) -> list[float]:
    command = [sys.executable, "-c", SCRIPT.format(solve=solve)]
    finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(finished.stdout.splitlines()[-1])


def run() -> str:
    rounds = [{name: measure(SOLVES[name]) for name in SOLVES} for _ in range(REPEATS)]
    rows = [
        [name]
        + [
            f"{statistics.median(r[name][i] / r[name][0] for r in rounds):.2f}"
            for i in (1, 2, 3)
        ]
        for name in SOLVES
    ]
    unit = statistics.median(times[0] for r in rounds for times in r.values())
    return (
        "## The first solve\n\n"
        "Rosenbrock's function of five parameters, and a fit of three, with default "
        "settings. The unit is the time of `import jax` in the same process, "
        f"{unit:.2f} s. The first solve includes importing the solver. Median of "
        f"{REPEATS} processes; nothing is cached on disk.\n\n"
        + table(["solver", "first", "an edited objective", "the same again"], rows)
    )


if __name__ == "__main__":
    print(run())
