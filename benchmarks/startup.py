"""What a first solve costs, imports included, beside SciPy and cma."""

import itertools
import json
import statistics
import subprocess
import sys
import time

from benchmarks._timing import table

REPEATS = 5

# Each run is a new process. Nothing is kept on disk, so a first run is like any other.
SCRIPT = """
import json, time
import numpy as np
t = np.linspace(0, 4, 50)
y = 3 * np.exp(-0.7 * t) + 0.5 + 0.01 * np.sin(40 * t)
x0, p0 = np.zeros(5), np.ones(3)

def rosenbrock(a):
    return lambda x: (a * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

def decay(a, exp):
    return lambda p: a * (p[0] * exp(-p[1] * t) + p[2] - y)

ends = []
for a in (100.0, 90.0, 90.0):  # the first solve, an edited objective, the same again
    {solve}
    ends.append(time.time())
print(json.dumps(ends))
"""
OURS, SCIPY = "import zoquasar as zq; assert zq.", "import scipy.optimize as so; so."
SOLVES = {
    "`import jax` alone": "import jax",
    "`minimize`, `jit=False`": OURS + "minimize(rosenbrock(a), x0, jit=False).success",
    "`minimize`": OURS + "minimize(rosenbrock(a), x0).success",
    "SciPy BFGS": SCIPY + "minimize(rosenbrock(a), x0)",
    "`cma`": "import cma; cma.fmin2(rosenbrock(a), x0, 0.5, "
    "{'verbose': -9, 'seed': 1, 'verb_log': 0})",
    "`least_squares`": "import jax.numpy as jnp; "
    + OURS
    + "least_squares(decay(a, jnp.exp), p0).success",
    "SciPy `least_squares`": SCIPY + "least_squares(decay(a, np.exp), p0)",
}


def measure(solve: str) -> list[float]:
    command = [sys.executable, "-c", SCRIPT.format(solve=solve)]
    began = time.time()
    finished = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    ends = json.loads(finished.stdout.splitlines()[-1])
    return [end - start for start, end in itertools.pairwise([began, *ends])]


def run() -> str:
    rounds = [{name: measure(SOLVES[name]) for name in SOLVES} for _ in range(REPEATS)]
    rows = [
        [name]
        + [f"{statistics.median(r[name][i] for r in rounds):.3f}" for i in range(3)]
        for name in SOLVES
    ]
    return (
        "## The first solve\n\n"
        "Rosenbrock's function of five parameters, and a fit of three, with default "
        "settings, in seconds. The first solve is timed from the launch of Python, so "
        "it includes every import that the solver needs, `import jax` too. Median of "
        f"{REPEATS} processes; nothing is cached on disk.\n\n"
        + table(["solver", "first", "an edited objective", "the same again"], rows)
    )


if __name__ == "__main__":
    print(run())
