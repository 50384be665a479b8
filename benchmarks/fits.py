"""Do the error bars hold the truth, and does `identify` choose a good order?"""

import contextlib
import time
import warnings
from typing import Any

import numpy as np

from benchmarks import _coverage
from benchmarks._plants_at_random import Plant, plant
from benchmarks._timing import table
from zoquasar.systems import identify

TRIALS, PLANTS = 400, range(5000, 5040)  # development used lower seeds


def _test_fit(case: Plant, *order: int, **options: Any) -> tuple[float, float]:
    """The fit to a fresh record without noise, in percent, and the seconds taken."""
    began = time.perf_counter()
    model = identify(case.inputs, case.outputs, *order, **options)
    seconds = time.perf_counter() - began
    score = model.validate(case.test_inputs, case.test_outputs, burn_in=100)
    return float(np.mean(score.percent)), seconds


def _choice(case: Plant) -> tuple[float, float]:
    """The points lost to the best order in hindsight, and the time over that fit's."""
    given = []
    for order in range(1, case.order + 2):
        with contextlib.suppress(ValueError):  # too few samples for this order
            given.append(_test_fit(case, order, delay=case.delay))
    best, chosen = max(given), _test_fit(case)
    return best[0] - chosen[0], chosen[1] / best[1]


def run() -> str:
    warnings.simplefilter("ignore")  # of orders that look too high
    lost, slower = np.transpose([_choice(plant(seed)) for seed in PLANTS])
    rows = [
        [noise, *(f"{share:.1%}" for share in _coverage.of_calibrate(noise, TRIALS))]
        for noise in _coverage.NOISES
    ]
    cases = [[case, *_coverage.of_case(case, TRIALS)] for case in _coverage.CASES]
    return f"""## Error bars and orders

Each row is {TRIALS} simulated fits to 100 samples, mostly of a decay under white
noise of size σ. A robust loss has an `f_scale` of 2σ. The intervals are of 95%.

{table(["case", "hold the truth", "the print warns", "hold, where it does not"], cases)}

For a lag of {_coverage.LENGTH} samples, under noise that is correlated in time:

{table(["noise", "`calibrate`", "textbook formula"], rows)}

On {len(PLANTS)} random plants (order 1 to 8, up to 4 inputs and outputs, 150 to 5000
samples, up to 50% noise), `identify` chooses the order and the delays. On a fresh
record, {np.sum(lost <= 3)} fit within 3 points of the best order in hindsight, which is
given the true delays. The median loss is {np.median(lost):.1f} points, and the worst
{lost.max():.1f}. Choosing takes a median {np.median(slower):.1f} times that one fit,
and at most {slower.max():.0f}."""


if __name__ == "__main__":
    print(run())
