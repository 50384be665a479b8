"""Simulated images, each pixel of which is a small fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

B_VALUES = np.array([0, 1, 2, 3, 5, 7.5, 10, 15, 20, 30, 40, 50, 60, 70, 80, 100]) / 100
ROWS, COLUMNS = np.mgrid[:7, :7].reshape(2, -1).astype(float)


class Image(NamedTuple):
    """`model(xp, p)` takes the parameters on the first axis of p."""

    model: Callable[..., Any]
    start: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    truth: np.ndarray
    data: np.ndarray

    def residuals(self, xp: Any) -> Callable[..., Any]:
        return lambda p, y: self.model(xp, p) - y

    def stacked_residuals(self, p: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.model(np, p.T[..., None]) - y


def _image(model: Any, start: Any, truths: Any, bounds: Any, noise: float) -> Any:
    def draw(count: int, seed: int = 0, empty: float = 0) -> Image:
        """The share `empty` of the pixels holds noise alone."""
        rng = np.random.default_rng(seed)
        truth = rng.uniform(*truths, (count, len(start)))
        signal = model(np, truth.T[..., None]) * (rng.random((count, 1)) >= empty)
        data = signal + noise * rng.normal(size=signal.shape)
        return Image(model, np.array(start), tuple(np.array(bounds)), truth, data)

    return draw


def decays(xp: Any, p: Any, b: np.ndarray = B_VALUES) -> Any:
    return p[0] * (p[1] * xp.exp(-b * p[2]) + (1 - p[1]) * xp.exp(-b * p[3]))


def spot(xp: Any, p: Any) -> Any:
    squares = (COLUMNS - p[1]) ** 2 + (ROWS - p[2]) ** 2
    return p[0] * xp.exp(-squares / (2 * p[3] ** 2)) + p[4]


two_exponentials = _image(
    decays,
    start=[1, 0.2, 30, 1],
    truths=([0.7, 0.1, 15, 0.5], [1.3, 0.4, 60, 2]),
    bounds=([0, 0, 5, 0], [2, 1, 200, 5.0]),
    noise=0.01,
)
gaussian_spot = _image(
    spot,
    start=[100, 3, 3, 1.3, 10],
    truths=([50, 2, 2, 0.9, 5], [200, 4, 4, 1.6, 20]),
    bounds=([0, 0, 0, 0.5, -50], [1000, 6, 6, 4, 100.0]),
    noise=3.0,
)
