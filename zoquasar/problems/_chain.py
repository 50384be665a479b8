"""A chain of masses, springs and dampers."""

from typing import Any

import numpy as np

from zoquasar.problems._identification import Params, linear_problem
from zoquasar.problems._problem import Problem, generator
from zoquasar.systems._identification._dynamics import spectral_radius

TIME_STEP = 0.05
_MASSES = np.array([1.0, 1.1, 1.2, 1.0, 0.9])
_STIFFNESS, _DAMPING, _COUPLING = 2.0, 0.4, 0.6


def chain(
    key: Any = 0, *, damped: bool = False, num_records: int = 200, length: int = 300
) -> Problem:
    """Learn five coupled masses from the force on them and one noisy output.

    The system is x⁺ = Ax + Bu, y = Cx + Du, with ten states. B is known, and the 111
    parameters are `{"A": (10, 10), "C": (1, 10), "D": (1, 1)}`. The loss is the mean
    squared error over the last three quarters of each record; noise puts its floor
    near 1e-4. The start is the truth plus 0.1 × standard normal, made stable.

    Args:
        key: Draws the start and the records.
        damped: Use the more strongly damped system of the authors' notebook, which
            is the one behind the paper's table of test errors.
        num_records: How many records the loss scores.
        length: Samples in each.

    Examples:
        >>> from zoquasar import problems
        >>> problem = problems.chain(num_records=20, length=100)
        >>> print(f"{problem.loss(problem.true_params):.0e}")
        1e-04
    """
    rng = generator(key)
    b, truth = chain_matrices(damped)
    return linear_problem(rng, b, truth, perturb(rng, truth), num_records, length)


def chain_matrices(damped: bool) -> tuple[np.ndarray, Params]:
    """B and the true parameters, by forward Euler on the state (x1, v1, …, x5, v5)."""
    following, preceding = np.eye(5, k=1), np.eye(5, k=-1)
    if damped:
        springs = preceding - following - np.diag(preceding.sum(axis=1))
    else:
        springs = preceding + following - np.diag((preceding + following).sum(axis=1))
    rates = np.zeros((10, 10))
    rates[0::2, 1::2] = np.eye(5)
    rates[1::2, 0::2] = _COUPLING * springs - _STIFFNESS * np.eye(5)
    rates[1::2, 1::2] = -_DAMPING * np.eye(5)
    rates[1::2] /= _MASSES[:, None]

    a = np.eye(10) + TIME_STEP * rates
    b = np.zeros((10, 1))
    b[1::2, 0] = TIME_STEP / _MASSES
    c = np.array([[0, 0, 0.2, 0, 1, 0, 0.2, 0, 0.2, 0]])
    if damped:
        a /= 1.05 * spectral_radius(a)
        c[0, 0] = 0.2
    return b, {"A": a, "C": c, "D": np.zeros((1, 1))}


def perturb(rng: np.random.Generator, truth: Params) -> Params:
    start = {name: x + 0.1 * rng.standard_normal(x.shape) for name, x in truth.items()}
    radius = spectral_radius(start["A"])
    if radius >= 1:
        start["A"] /= radius + 0.05
    return start
