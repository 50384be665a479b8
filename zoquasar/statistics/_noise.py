"""Errors that are correlated in time, and what they do to a fit's covariance.

Each channel's errors are modelled as an autoregression, and the channels are tied by
the correlation of their innovations. A fit absorbs part of the errors, mostly the slow
part that matters here, so the model is corrected for what it expects to be absorbed.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

_MAX_ORDER = 20
_CORRECTIONS = 6
_PIECE = 2**18  # entries that go through an FFT at once


class Autoregression(NamedTuple):
    """e[t] + Σ taps[k] e[t − k] is white, for k from 1. taps[0] is 1."""

    taps: np.ndarray
    variance: float  # of that white noise

    def gains(self, period: int) -> np.ndarray:
        """The filter from unit white noise to the errors, at an FFT's frequencies."""
        return np.sqrt(self.variance) / scipy.fft.rfft(self.taps, period)


def _levinson(covariances: np.ndarray, slowest: float) -> list[Autoregression]:
    """The model of each order that has these autocovariances."""
    models = [Autoregression(np.ones(1), covariances[0])]
    for order in range(1, len(covariances)):
        taps, variance = models[-1]
        reflection = -(taps @ covariances[order:0:-1]) / variance
        if order > 1 and not abs(reflection) < slowest:
            break
        reflection = np.clip(reflection, -slowest, slowest)
        taps = np.r_[taps, 0] + reflection * np.r_[0, taps[::-1]]
        models.append(Autoregression(taps, variance * (1 - reflection**2)))
    return models


def _spectra(series: np.ndarray, period: int) -> np.ndarray:
    return scipy.fft.rfft(series, period, axis=1)


def _period(length: int) -> int:
    return 2 * scipy.fft.next_fast_len(2 * length + _MAX_ORDER, real=True)


def _pieces(series: np.ndarray) -> list[Any]:
    """Slices of the last axis that each fit in `_PIECE`."""
    width, count = max(_PIECE // math.prod(series.shape[:2]), 1), series.shape[2]
    return [np.s_[..., first : first + width] for first in range(0, count, width)]


def fit_autoregression(
    errors: np.ndarray, lengths: np.ndarray, basis: np.ndarray | None = None
) -> Autoregression:
    """Model one channel's errors, at the order that the data support.

    Args:
        errors: (records, time), padded with zeros; not all zero.
        lengths: Of the records.
        basis: (records, time, rank): this channel's rows of an orthonormal basis of
            what the fit has absorbed.
    """
    count, length = lengths.sum(), errors.shape[1]
    period, lags = _period(length), min(_MAX_ORDER, count // 10, length - 1) + 1
    slowest = 1 - 1 / max(length, 2)

    def lagged(power: np.ndarray) -> np.ndarray:
        return scipy.fft.irfft(power.sum(0), period)[:lags] / count

    seen = lagged(np.abs(_spectra(errors, period)) ** 2)
    models = _levinson(seen, slowest)
    costs = [count * np.log(m.variance) + 3 * len(m.taps) for m in models]
    model = models[np.argmin(costs)]
    if basis is None:
        return model
    order = len(model.taps)
    recorded = (np.arange(length) < lengths[:, None])[..., None]
    for _ in range(_CORRECTIONS):
        # With Σ the errors' covariance and P the projection on the basis, the
        # residuals' covariance lacks PΣ + ΣP − PΣP.
        power, absorbed = np.abs(model.gains(period))[:, None] ** 2, np.zeros(lags)
        for piece in _pieces(basis):
            spectra = _spectra(basis[piece], period)
            coloured = scipy.fft.irfft(power * spectra, period, axis=1)[:, :length]
            coloured = coloured * recorded
            inner = np.tensordot(basis, coloured, ((0, 1), (0, 1)))
            partner = _spectra(2 * coloured - basis @ inner, period)
            absorbed += lagged((spectra.conj() * partner).real.sum(2))
        before, model = model, _levinson((seen + absorbed)[:order], slowest)[-1]
        if abs(model.gains(2 * order)[0] / before.gains(2 * order)[0] - 1) < 0.01:
            break
    return model


def colour(errors: np.ndarray, seen: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """A square root of the covariance of `basis.T @ e`, for errors e like these.

    Args:
        errors: The residuals of a fit, as (records, time, channels).
        seen: Likewise; False where there is none. Gaps are closed up.
        basis: (seen.sum(), rank), orthonormal: what the fit has absorbed.
    """
    records, length, channels = errors.shape
    if not basis.size:
        return np.zeros((0, 0))
    rank, lead = basis.shape[1], length  # noise before a record still shows in it
    rows = np.cumsum(seen).reshape(seen.shape) - 1
    shocks = np.zeros(errors.shape)
    reach = np.zeros((channels, records, lead + length, rank))
    for channel in range(channels):
        mask = seen[..., channel]
        if not errors[..., channel][mask].any():
            continue
        lengths = mask.sum(1)
        closed = np.arange(length) < lengths[:, None]
        series, part = np.zeros((records, length)), np.zeros((records, length, rank))
        series[closed] = errors[..., channel][mask]
        part[closed] = basis[rows[..., channel][mask]]
        model = fit_autoregression(series, lengths, part)

        period = _period(length)
        gains = model.gains(period)
        white = scipy.fft.irfft(_spectra(series, period) / gains, period)[:, :length]
        white[:, : len(model.taps) - 1] = 0
        shocks[..., channel][mask] = white[closed]
        for piece in _pieces(part):
            back = gains.conj()[:, None] * _spectra(part[piece], period)
            back = scipy.fft.irfft(back, period, axis=1)
            reach[channel][piece][:, :lead] = back[:, -lead:]
            reach[channel][piece][:, lead:][mask] = back[:, :length][closed]

    columns = shocks.reshape(-1, channels)
    sizes = np.linalg.norm(columns, axis=0)
    columns /= np.where(sizes > 0, sizes, 1)
    correlation = columns.T @ columns
    np.fill_diagonal(correlation, 1)
    weights, axes = np.linalg.eigh(correlation)
    mixed = np.tensordot((axes * np.sqrt(np.maximum(weights, 0))).T, reach, 1)
    return np.transpose(np.linalg.qr(mixed.reshape(-1, rank), mode="r"))
