"""How often 95% intervals hold the truth, in seeded simulations."""

from collections.abc import Callable
from typing import Any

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


Trial = Callable[[np.random.Generator], tuple[Any, Any, Any]]  # misses, errors, print
_TIMES = np.linspace(0, 4, 100)
_SIGMA = 0.05


def _decay(p: np.ndarray) -> np.ndarray:
    return p[0] * np.exp(-p[1] * _TIMES) + p[2]


def _fit(y: np.ndarray, weights: Any = 1, **options: Any) -> tuple[np.ndarray, Any]:
    def misfit(p: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return weights * (_decay(p) - y)

    x = zq.least_squares(misfit, _DECAY, jit=False, **options).x
    return x, zq.uncertainty(misfit, x, jit=False, **options)


def _of_decay(outliers: str = "", weights: Any = 1, **options: Any) -> Trial:
    def trial(rng: np.random.Generator) -> tuple[Any, Any, Any]:
        y = rng.normal(_decay(_DECAY), _SIGMA)
        if outliers == "anywhere":
            y[rng.choice(100, 10, replace=False)] += rng.choice([-5, 5], 10)
        elif outliers == "first":
            y[:10] = -999
        elif outliers == "mild":
            y[:20:2] += 6 * _SIGMA
        x, errors = _fit(y, weights, **options)
        return x - _DECAY, errors.std, errors

    return trial


def _of_ratio(rng: np.random.Generator) -> tuple[Any, Any, Any]:
    errors = _fit(rng.normal(_decay(_DECAY), _SIGMA))[1]
    ratio, std = errors.propagate(lambda p: p[0] / p[1])
    return ratio - _DECAY[0] / _DECAY[1], std, errors


def _of_counts(rng: np.random.Generator) -> tuple[Any, Any, Any]:
    truth = _DECAY * [10, 1, 4]
    counts = rng.poisson(_decay(truth))

    def nll(p: np.ndarray) -> float:
        return float(np.sum(_decay(p) - counts * np.log(_decay(p))))

    options: Any = {"bounds": (1e-3, np.inf), "jit": False}
    x = zq.minimize(nll, truth, **options).x
    errors = zq.uncertainty(nll, x, likelihood=True, **options)
    return x - truth, errors.std, errors


def _of_shares(rng: np.random.Generator) -> tuple[Any, Any, Any]:
    truth, spectra = (
        np.array([0.2, 0.3, 0.5]),
        np.exp(-((_TIMES[:, None] - [1, 2, 3]) ** 2)),
    )
    y = rng.normal(spectra @ truth, _SIGMA)

    def misfit(p: np.ndarray) -> np.ndarray:
        return spectra @ p - y

    options: Any = {"constraints": {"type": "eq", "fun": lambda p: p.sum() - 1}}
    x = zq.least_squares(misfit, truth, jit=False, **options).x
    errors = zq.uncertainty(misfit, x, jit=False, **options)
    return x - truth, errors.std, errors


def _of_record(spoilt: bool) -> Trial:
    def trial(rng: np.random.Generator) -> tuple[Any, Any, Any]:
        sigma = _SIGMA * (1 if spoilt else 0.5 + _TIMES)
        y = rng.normal(_decay(_DECAY), sigma)
        options: Any = {"sigma": sigma}
        if spoilt:
            y[:10], options = -999, {"loss": "cauchy", "f_scale": 2 * _SIGMA}
        fit = zq.systems.calibrate(
            lambda p, _: _decay(p), _DECAY, _TIMES, y, jit=False, **options
        )
        assert fit.uncertainty is not None, fit
        return fit.params - _DECAY, fit.uncertainty.std, fit

    return trial


_PLACES = {"anywhere": "ten of ±100σ anywhere", "first": "the first ten are -999"}
CASES: dict[str, Trial] = {
    "clean data": _of_decay(),
    **{
        f"{loss}, {words}": _of_decay(place, loss=loss, f_scale=2 * _SIGMA)
        for place, words in _PLACES.items()
        for loss in ("huber", "soft_l1", "cauchy", "arctan")
    },
    "cauchy, ten of +6σ among the first twenty": _of_decay(
        "mild", loss="cauchy", f_scale=2 * _SIGMA
    ),
    "cauchy, `f_scale` of σ/50": _of_decay(loss="cauchy", f_scale=_SIGMA / 50),
    "two thirds of the weights zero": _of_decay(weights=np.arange(100) % 3 == 0),
    "Poisson counts, with `likelihood=True`": _of_counts,
    "shares that sum to 1": _of_shares,
    "a ratio, by `propagate`": _of_ratio,
    "`calibrate`, cauchy, the first ten are -999": _of_record(spoilt=True),
    "`calibrate`, with `sigma` for each sample": _of_record(spoilt=False),
}


def of_case(case: str, trials: int) -> list[str]:
    """How often the intervals hold, the print warns, and they hold if it does not."""
    rng, hits, warnings = np.random.default_rng(2024), [], []
    for _ in range(trials):
        misses, std, printed = CASES[case](rng)
        hits.append(np.mean(np.abs(misses) <= 1.96 * std))
        warnings.append("Warning" in str(printed))
    silent = np.array(hits)[~np.array(warnings)]
    last = f"{silent.mean():.1%}" if len(silent) else ""
    return [f"{np.mean(hits):.1%}", f"{np.mean(warnings):.0%}", last]
