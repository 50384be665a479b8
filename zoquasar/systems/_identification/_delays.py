"""Late inputs and outputs: lining records up, and a first guess of how late."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from zoquasar.systems._identification._subspace import fill_gaps, windows

Delay = tuple[int, ...]  # in samples: of each input, and then of each output
Given = tuple[int | None, ...]  # likewise; None for one that is to be found

_MAX_LAGS = 300  # of one input; twice that over all
_MAX_ROWS = 6000
_WINDOW = 4  # lags with which to find the bulk of a response
_SWEEPS = 2
_LATE = 3  # samples; an output that lags the others by less is left to the states


class Scaled(NamedTuple):
    """Records of shape (time, channels) and about unit variance."""

    inputs: list[np.ndarray]
    outputs: list[np.ndarray]
    feedthrough: bool

    @property
    def num_inputs(self) -> int:
        return int(self.inputs[0].shape[1])

    def aligned(
        self, delay: Delay, longest: Delay | None = None
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """With each channel shifted, from the first sample whose inputs are all known.

        All delays up to `longest` keep the same outputs, so that they can be compared.
        """
        m, limits = self.num_inputs, np.maximum(delay, longest or delay)
        skip, inputs, outputs = limits[:m].max(), [], []
        for u, y in zip(self.inputs, self.outputs, strict=True):
            if len(u) <= skip:
                continue
            lines = [u[skip - d : len(u) - d, i] for i, d in enumerate(delay[:m])]
            early = np.full_like(y[skip:], np.nan)
            for i, (d, limit) in enumerate(zip(delay[m:], limits[m:], strict=True)):
                kept = y[skip + limit :, i]
                early[limit - d :, i][: len(kept)] = kept
            inputs.append(np.column_stack(lines))
            outputs.append(early)
        return inputs, outputs

    def only(self, output: int) -> "Scaled":
        return self._replace(outputs=[y[:, [output]] for y in self.outputs])


def guess_delays(data: Scaled, given: Given) -> tuple[Delay, Delay]:
    """A first guess of each delay, and the longest worth trying: 0 for none."""
    m = data.num_inputs
    first, longest = np.array([d or 0 for d in given]), np.zeros(len(given), int)
    if None in given[m:] and len(given) > m + 1:
        first[m:], longest[m:] = _output_delays(data)
    if None in given[:m]:
        shifted = Scaled(*data.aligned((0,) * m + tuple(first[m:])), data.feedthrough)
        starts, bulks = np.nan_to_num(_onsets(shifted, apart=False)[:, 0])
        # An input that first shows at lag 1 is not late: it merely has no feedthrough.
        is_late = (starts > 1) | (bulks > _WINDOW)
        first[:m] = np.maximum(starts - 1, 0)
        longest[:m] = is_late * (np.maximum(starts, bulks + 1) + 2)
    return tuple(first.tolist()), tuple(longest.tolist())


def _output_delays(data: Scaled) -> tuple[np.ndarray, np.ndarray]:
    """Split the delay of each path into its input's and its output's.

    What all outputs share goes to the inputs. Of the two ways to split the rest, the
    one that leaves the least for the states to hold is taken.
    """
    starts, bulks = _onsets(data, apart=True)

    def least(paths: np.ndarray, axis: int) -> np.ndarray:
        return np.nan_to_num(np.fmin.reduce(paths, axis, keepdims=True))

    def unheld(late: np.ndarray) -> float:
        return float(np.nansum(starts - late - least(starts - late, 0)))

    late = min(least(starts - least(starts, 0), 1), least(starts, 1), key=unheld)[:, 0]
    late -= late.min(where=~np.isnan(starts).all(axis=1), initial=late.max())
    doubt = np.maximum(least(bulks + 1 - starts, 1)[:, 0], 0) + _WINDOW
    return late * (late >= _LATE), (late + doubt) * (late >= _LATE)


def _onsets(data: Scaled, apart: bool) -> np.ndarray:
    """The lags at which each input's effect starts, and has its bulk; NaN for none.

    Each output is regressed on its own past and on a run of lags of each input. A run
    is placed where it explains most, and then stretched back for as long as that pays.

    Returns:
        (2, outputs, inputs) if the outputs are taken `apart`, and else (2, 1, inputs).
    """
    lengths, channels = list(map(len, data.inputs)), data.num_inputs
    lags = min(int(np.median(lengths)) // 3, _MAX_LAGS, 2 * _MAX_LAGS // channels)
    if lags < 2 * _WINDOW:
        return np.full((2, data.outputs[0].shape[1] if apart else 1, channels), np.nan)
    memory = int(np.clip(sum(lengths) // 40, 2, 8))
    grams, count = _grams(data, lags, memory)
    groups = grams[:, None] if apart else [grams]
    return np.stack([_runs(group, count, lags, memory) for group in groups], axis=1)


def _runs(grams: np.ndarray, count: int, lags: int, memory: int) -> np.ndarray:
    channels = (grams.shape[1] - memory - 2) // lags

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
    return np.where([*map(len, runs)], [[run.start for run in runs], bulks], np.nan)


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
