"""Inputs that act late: lining records up, and a first guess of how late."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from zoquasar.systems._identification._subspace import fill_gaps, windows

Delay = tuple[int, ...]

_MAX_LAGS = 300  # of one input; twice that over all
_MAX_ROWS = 6000
_WINDOW = 4  # lags with which to find the bulk of a response
_SWEEPS = 2


class Scaled(NamedTuple):
    """Records of shape (time, channels) and about unit variance."""

    inputs: list[np.ndarray]
    outputs: list[np.ndarray]
    feedthrough: bool

    def aligned(
        self, delay: Delay, skip: int = 0
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """With each input shifted, from the first sample whose inputs are all known.

        A larger `skip` lets several delays be compared on the same outputs.
        """
        skip = max(skip, *delay)
        records = zip(self.inputs, self.outputs, strict=True)
        pairs = [(u, y) for u, y in records if len(u) > skip]
        shifted = [
            np.column_stack([u[skip - d : len(u) - d, i] for i, d in enumerate(delay)])
            for u, _ in pairs
        ]
        return shifted, [y[skip:] for _, y in pairs]


def guess_delays(data: Scaled) -> tuple[Delay, Delay]:
    """For each input, a first guess of its delay, and the longest worth trying.

    Each output is regressed on its own past and on a run of lags of each input. A run
    is placed where it explains most, and then stretched back for as long as that pays.
    """
    lengths, channels = list(map(len, data.inputs)), data.inputs[0].shape[1]
    lags = min(int(np.median(lengths)) // 3, _MAX_LAGS, 2 * _MAX_LAGS // channels)
    if lags < 2 * _WINDOW:
        return (0,) * channels, (0,) * channels
    memory = int(np.clip(sum(lengths) // 40, 2, 8))
    grams, count = _grams(data, lags, memory)

    def columns(channel: int, run: range) -> np.ndarray:
        return channel * lags + np.array(run, int)

    own = np.arange(channels * lags, channels * lags + memory + 1)
    runs, bulks = [range(0)] * channels, [0] * channels
    # Akaike's price for a lag, and a margin since many are tried.
    price = len(grams) + 1.5 * np.sqrt(2 * len(grams))
    for channel in [*range(channels)] * (_SWEEPS if channels > 1 else 1):
        others = [columns(i, run) for i, run in enumerate(runs) if i != channel]
        given, tried = np.concatenate([own, *others]), columns(channel, range(lags))
        left = _without(grams, given, np.r_[tried, -1])

        spans = np.arange(lags - _WINDOW + 1)[:, None] + np.arange(_WINDOW)
        blocks, links = left[:, spans[..., None], spans[:, None]], left[:, spans, -1]
        explained = np.sum(
            links * np.linalg.solve(blocks, links[..., None])[..., 0], -1
        )
        gains = _gains(explained, left[:, -1:, -1], count)
        # A periodic input explains as much a period later, so take the first.
        bulk = int(np.argmax(gains >= gains.max() - min(price, 0.1 * gains.max())))
        if gains[bulk] < (_WINDOW - 1) * price + 2 * np.log(lags):
            runs[channel], bulks[channel] = range(0), 0
            continue

        stop = min(bulk + _WINDOW + memory, lags)
        back = np.r_[stop - 1 : -1 : -1, -1]
        factors = np.linalg.cholesky(left[:, back[:, None], back])
        explained = np.cumsum(factors[:, -1, :-1] ** 2, axis=1)
        gains = _gains(explained, left[:, -1:, -1], count) - price * np.arange(stop)
        runs[channel] = range(stop - 1 - int(gains.argmax()), stop)
        bulks[channel] = bulk
    # An input that first shows at lag 1 is not late: it merely has no feedthrough.
    longest = [
        max(run.start, bulk + 1) + 2 if run.start > 1 or bulk > _WINDOW else 0
        for run, bulk in zip(runs, bulks, strict=True)
    ]
    return tuple(max(run.start - 1, 0) for run in runs), tuple(longest)


def _gains(explained: np.ndarray, total: np.ndarray, count: int) -> np.ndarray:
    """Twice the gain in log-likelihood, summed over the outputs."""
    return -count * np.log(np.maximum(1 - explained / total, 1e-12)).sum(0)


def _grams(data: Scaled, lags: int, memory: int) -> tuple[np.ndarray, int]:
    """For each output, the products of (inputs' lags, 1, its past, itself)."""
    outputs = fill_gaps(data.inputs, data.outputs)
    share = _MAX_ROWS / sum(map(len, outputs))
    generator, early, late = np.random.default_rng(0), [], []
    for u, y in zip(data.inputs, outputs, strict=True):
        rows = memory + np.flatnonzero(
            generator.random(max(len(u) - memory, 0)) < share
        )
        if rows.size:
            lagged = windows(np.pad(u, ((lags - 1, 0), (0, 0)), "mean"), lags)[
                rows, ::-1
            ]
            early.append(np.c_[lagged.mT.reshape(len(rows), -1), np.ones(len(rows))])
            late.append(windows(y, memory + 1)[rows - memory])
    shared, own = np.concatenate(early), np.concatenate(late).transpose(2, 0, 1)
    corner, edges = shared.T @ shared, own.mT @ shared
    grams = np.array(
        [
            np.block([[corner, e.T], [e, y.T @ y]])
            for e, y in zip(edges, own, strict=True)
        ]
    )
    return grams + 1e-9 * len(shared) * np.eye(grams.shape[1]), len(shared)


def _without(grams: np.ndarray, given: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The kept columns' products, once the given ones have explained their part."""
    left = []
    for gram in grams:
        factor = np.linalg.cholesky(gram[np.ix_(given, given)])
        links = gram[np.ix_(given, kept)]
        parts = scipy.linalg.solve_triangular(factor, links, lower=True)
        left.append(gram[np.ix_(kept, kept)] - parts.T @ parts)
    return np.array(left)
