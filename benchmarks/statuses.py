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
    at_wall = [0, 0]
    for problem in map(Disguised.of, SEEDS):
        result = problem.solve(max_evals=3000)
        is_wrong = problem.can_improve(result.x)
        counts[problem.as_fit, result.success, is_wrong] += 1
        if not (result.success or is_wrong):
            at_wall[problem.as_fit] += problem.is_at_wall(result.x)
    outcomes = (True, False), (True, True), (False, True), (False, False)
    rows = [
        [name, *(counts[as_fit, *outcome] for outcome in outcomes), at_wall[as_fit]]
        for as_fit, name in enumerate(["`minimize`", "`least_squares`"])
    ]
    header = [
        "true success",
        "false success",
        "wrong, and says so",
        "right, but unsure",
        "of those, at a wall",
    ]
    return f"""## True statuses

{len(SEEDS)} small problems, each at random scaled (up to 1e±9), shifted, bounded, or
cut by a wall of huge values or NaN. An answer is wrong if Nelder-Mead, started there on
the undisguised problem, gains 0.1%. It is at a wall if it lies within 0.001 of one,
in the undisguised parameters.

{table(["", *header], rows)}"""


if __name__ == "__main__":
    print(run())
