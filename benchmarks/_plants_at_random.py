"""Seeded linear plants and their records, for judging the choice of order and delay."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal


class Plant(NamedTuple):
    order: int
    delay: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray
    test_inputs: np.ndarray
    test_outputs: np.ndarray  # from rest, and without noise


def _coloured(
    rng: np.random.Generator, shape: tuple[int, int], pole: float
) -> np.ndarray:
    white = rng.normal(size=shape) * np.sqrt(1 - pole**2)
    return scipy.signal.lfilter([1], [1, -pole], white, axis=0)


def plant(seed: int) -> Plant:
    """Of order 1 to 8, with 1 to 4 inputs and outputs, and 150 to 5000 samples.

    The noise is 3% to 50% of each output. A third have coloured noise, a third have
    delays of up to 15 samples, and half have coloured inputs. None starts at rest.
    """
    rng = np.random.default_rng(seed)
    order, (m, p) = int(rng.integers(1, 9)), rng.choice([1, 1, 1, 2, 2, 3, 4], 2)
    length = rng.choice([150, 150, 300, 300, 600, 1500, 5000])
    modes: list[np.ndarray] = []
    while (left := order - sum(map(len, modes))) > 0:
        radius, angle = rng.uniform(0.4, 0.97), rng.uniform(0.05, 1.5)
        cos, sin = np.cos(angle), np.sin(angle)
        paired = left > 1 and rng.random() < 0.6
        modes.append(radius * np.array([[cos, sin], [-sin, cos]] if paired else [[1]]))
    a = scipy.linalg.block_diag(*modes)
    b, c = rng.normal(size=(order, m)), rng.normal(size=(p, order))
    d = rng.normal(size=(p, m)) * (rng.random() < 0.3)
    delay = rng.integers(0, 16, m) * (rng.random() < 1 / 3)

    def run(u: np.ndarray) -> np.ndarray:
        late = [
            np.r_[np.zeros(k), x][: len(x)] for k, x in zip(delay, u.T, strict=True)
        ]
        return scipy.signal.dlsim((a, b, c, d, 1), np.transpose(late))[1]

    colour = rng.choice([0, 0.8])
    u, test = (_coloured(rng, (size, m), colour) for size in (length + 100, 1500))
    y = run(u)[100:]
    noise = _coloured(rng, y.shape, rng.choice([0, 0, 0.8]))
    y += rng.choice([0.03, 0.1, 0.3, 0.5]) * y.std(0) * noise
    return Plant(order, delay, u[100:], y, test, run(test))
