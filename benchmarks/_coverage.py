"""How often 95% intervals hold the truth, in seeded simulations."""

import numpy as np
import scipy.signal

import zoquasar as zq

# Each noise as a filter on white noise: numerator and denominator.
NOISES = {
    "white": ([1], [1]),
    "AR(1), pole 0.9": ([1], [1, -0.9]),
    "resonant AR(2)": ([1], [1, -1.6, 0.8]),
    "moving average of 10": ([1] * 10, [1]),
}
LENGTH = 400
_LAG = np.array([2.0, 0.8, 5.0])
_DECAY = np.array([2.0, 1.3, 0.5])


def _lag(params: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    return scipy.signal.lfilter([0, params[0]], [1, -params[1]], inputs) + params[2]


def of_calibrate(noise: str, trials: int) -> np.ndarray:
    """For a lag with an offset: by `calibrate`'s errors, and by the textbook's."""
    rng, hits = np.random.default_rng(0), []
    for _ in range(trials):
        u, white = rng.normal(size=LENGTH), rng.normal(size=LENGTH + 200)
        y = _lag(_LAG, u) + 0.1 * scipy.signal.lfilter(*NOISES[noise], white)[200:]
        fit = zq.systems.calibrate(_lag, _LAG, u, y, jit=False)
        textbook = zq.uncertainty(
            lambda p, u, y: _lag(p, u) - y, fit.params, (u, y), jit=False
        )
        assert fit.uncertainty is not None, fit
        stds = np.array([fit.uncertainty.std, textbook.std])
        hits.append(np.abs(fit.params - _LAG) <= 1.96 * stds)
    return np.mean(hits, axis=(0, 2))


def of_uncertainty(trials: int) -> float:
    """For an exponential decay, sampled 100 times under white noise."""
    rng, times, hits = np.random.default_rng(0), np.linspace(0, 4, 100), []

    def misfit(p: np.ndarray, y: np.ndarray) -> np.ndarray:
        return p[0] * np.exp(-p[1] * times) + p[2] - y

    for _ in range(trials):
        y = misfit(_DECAY, rng.normal(0, 0.05, len(times)))
        x = zq.least_squares(misfit, _DECAY, (y,), jit=False).x
        std = zq.uncertainty(misfit, x, (y,), jit=False).std
        hits.append(np.abs(x - _DECAY) <= 1.96 * std)
    return float(np.mean(hits))
