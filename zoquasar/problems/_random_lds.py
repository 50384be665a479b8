"""A random linear dynamical system in companion form."""

from typing import Any

import numpy as np

from zoquasar._checks import positive
from zoquasar.problems._identification import Params, linear_problem
from zoquasar.problems._problem import Problem, check_sizes, generator
from zoquasar.systems._identification._dynamics import spectral_radius

_DRAWS_PER_SIZE = 100


def random_lds(
    key: Any = 0,
    *,
    order: int = 20,
    pole_radius: float = 0.35,
    num_records: int = 100,
    length: int = 500,
) -> Problem:
    """Learn a random linear system, as in Hardt, Ma and Recht (2018).

    A is a companion matrix, B the last unit vector, and C and D are standard normal.
    The parameters and the loss are as in `chain`. The start adds 0.1 × standard
    normal to C, D and the last row of A, drawn again until it is stable. Where a
    hundred draws all fail, as they do for poles near the unit circle, the change
    to A is halved.

    Args:
        key: Draws the system, the start and the records.
        order: The number of states.
        pole_radius: Poles come in conjugate pairs, with a modulus uniform up to this.
        num_records: How many records the loss scores.
        length: Samples in each.

    Examples:
        >>> from zoquasar import problems
        >>> problem = problems.random_lds(order=4, num_records=20, length=50)
        >>> {name: x.shape for name, x in problem.x0.items()}
        {'A': (4, 4), 'C': (1, 4), 'D': (1, 1)}
    """
    check_sizes(order=order)
    positive("pole_radius", pole_radius)
    if pole_radius >= 1:
        raise ValueError(f"`pole_radius` must be below 1, but got {pole_radius}.")
    rng = generator(key)
    moduli = rng.uniform(0, pole_radius, order // 2)
    pairs = moduli * np.exp(1j * rng.uniform(0, np.pi, order // 2))
    unpaired = rng.uniform(-pole_radius, pole_radius, order % 2)
    a = np.eye(order, k=1)
    a[-1] = -np.poly(np.concatenate([pairs, pairs.conj(), unpaired])).real[:0:-1]
    if spectral_radius(a) >= 1:
        raise ValueError(
            f"Rounding makes a companion matrix of order {order} with poles up to "
            f"{pole_radius} unstable. Lower `order` or `pole_radius`."
        )
    truth = {
        "A": a,
        "C": rng.standard_normal((1, order)),
        "D": rng.standard_normal((1, 1)),
    }
    b = np.eye(order)[:, -1:]
    return linear_problem(rng, b, truth, _perturb(rng, truth), num_records, length)


def _perturb(rng: np.random.Generator, truth: Params) -> Params:
    start = {n: truth[n] + 0.1 * rng.standard_normal(truth[n].shape) for n in "CD"}
    size = 0.1
    while True:
        for _ in range(_DRAWS_PER_SIZE):
            a = truth["A"].copy()
            a[-1] += size * rng.standard_normal(len(a))
            if spectral_radius(a) < 1:
                return {"A": a, **start}
        size /= 2
