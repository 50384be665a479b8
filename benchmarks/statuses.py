"""How often a reported success is wrong, on generated problems."""

import collections

import zoquasar as zq
from benchmarks._disguised import Disguised
from benchmarks._timing import table

SEEDS = range(30_000, 31_000)  # development used lower ones


def run() -> str:
    # Each shape would be compiled, which changes only the rounding.
    zq.methods.Adaptive.numpy_steps = zq.methods.GaussNewton.numpy_steps = 10**9
    counts: collections.Counter = collections.Counter()
    for problem in map(Disguised.of, SEEDS):
        result = problem.solve(max_evals=3000)
        counts[problem.as_fit, result.success, problem.can_improve(result.x)] += 1
    outcomes = (True, False), (True, True), (False, False), (False, True)
    rows = [
        [name, *(counts[as_fit, *outcome] for outcome in outcomes)]
        for as_fit, name in enumerate(["`minimize`", "`least_squares`"])
    ]
    header = [
        "true success",
        "false success",
        "right, but unsure",
        "wrong, and says so",
    ]
    return f"""## True statuses

{len(SEEDS)} small problems, each at random scaled (up to 1e±9), shifted, bounded, or
cut by a wall of huge values or NaN. An answer is wrong if Nelder-Mead, started there on
the undisguised problem, gains 0.1%.

{table(["", *header], rows)}"""


if __name__ == "__main__":
    print(run())
