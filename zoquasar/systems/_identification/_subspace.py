"""First guesses of a linear model's dynamics (A, C), by subspace identification.

Records are float64 arrays of shape (time, channels), scaled to unit variance.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import sliding_window_view

from zoquasar.systems._identification._dynamics import triangular_root

Records = Sequence[np.ndarray]
Start = tuple[np.ndarray, np.ndarray]

# Limits on the Hankel matrix. A start needs no more: refinement sees every sample.
_MAX_ROWS = 12_000
_MAX_COLUMNS = 600
_MAX_TAPS = 30


def windows(record: np.ndarray, length: int) -> np.ndarray:
    """A view of shape (windows, length, channels)."""
    return sliding_window_view(record, length, axis=0).transpose(0, 2, 1)


def _interpolate(values: np.ndarray) -> np.ndarray:
    seen = np.flatnonzero(~np.isnan(values))
    if not seen.size:
        return np.zeros_like(values)
    return np.interp(np.arange(len(values)), seen, values[seen])


def fill_gaps(inputs: Records, outputs: Records) -> list[np.ndarray]:
    """Guess missing outputs from the recent inputs and the neighbouring outputs."""
    filled = [y.copy() for y in outputs]
    ends = np.cumsum([len(y) for y in outputs])[:-1]
    for channel, y in enumerate(np.concatenate(outputs).T):
        seen = ~np.isnan(y)
        if seen.all():
            continue
        taps = int(np.clip(seen.sum() // (5 * inputs[0].shape[1]), 1, _MAX_TAPS))
        padded = (np.pad(u, ((taps - 1, 0), (0, 0))) for u in inputs)
        recent = np.concatenate([windows(u, taps) for u in padded]).reshape(len(y), -1)
        fast = recent @ np.linalg.lstsq(recent[seen], y[seen], rcond=1e-3)[0]
        slow = np.concatenate([_interpolate(e) for e in np.split(y - fast, ends)])
        for record, values in zip(filled, np.split(fast + slow, ends), strict=True):
            record[:, channel] = values
    return filled


def _hankel(inputs: Records, outputs: Records, horizon: int) -> np.ndarray:
    """Rows of (1, future inputs, past inputs, past outputs, future outputs)."""
    usable = [
        (windows(u, 2 * horizon), windows(y, 2 * horizon))
        for u, y in zip(inputs, outputs, strict=True)
        if len(u) >= 2 * horizon
    ]
    share = _MAX_ROWS / sum(len(u) for u, _ in usable)
    # Drawn at random, since a regular stride could fall in step with the input.
    generator = np.random.default_rng(0)
    rows = []
    for u, y in usable:
        kept = np.flatnonzero(generator.random(len(u)) < share)
        parts = u[kept, horizon:], u[kept, :horizon], y[kept]
        flat = (x.reshape(len(kept), x.shape[1] * x.shape[2]) for x in parts)
        rows.append(np.column_stack([np.ones(len(kept)), *flat]))
    return np.concatenate(rows)


class Subspaces:
    """PO-MOESP and canonical-variate estimates, at each horizon that the data allow.

    The part of the future outputs that the past explains, and the future inputs do
    not, spans the observability matrix (C, CA, CA², ...). Its shift gives A. One
    decomposition at a horizon serves every order.
    """

    def __init__(self, inputs: Records, outputs: Records) -> None:
        self.inputs, self.outputs = inputs, fill_gaps(inputs, outputs)
        self.channels = inputs[0].shape[1], outputs[0].shape[1]
        self._directions: dict[int, list[np.ndarray]] = {}

    def starts(self, order: int, shared: bool = False) -> list[Start]:
        """With `shared`, at the few horizons that other orders use too."""
        num_outputs, starts = self.channels[1], []
        for horizon in self._horizons(order, shared):
            if horizon not in self._directions:
                self._directions[horizon] = self._decompose(horizon)
            for directions in self._directions[horizon]:
                span = np.linalg.qr(directions[:, :order])[0]
                a = np.linalg.lstsq(span[:-num_outputs], span[num_outputs:])[0]
                starts.append((a, span[:num_outputs]))
        return starts

    def _horizons(self, order: int, shared: bool) -> Iterator[int]:
        """Doubling horizons, from the shortest that shows `order` states."""
        num_inputs, num_outputs = self.channels
        horizon = shortest = -(-order // num_outputs) + 1
        widest = max(_MAX_COLUMNS // (2 * (num_inputs + num_outputs)), 2 * shortest)
        if shared:
            horizon = max(4, 1 << (shortest - 1).bit_length())
            widest = max(widest // 2, 2 * shortest)
        while horizon <= widest:
            rows = sum(max(len(u) - 2 * horizon + 1, 0) for u in self.inputs)
            if rows <= horizon * (2 * num_inputs + num_outputs) + order:
                return
            yield horizon
            horizon *= 2

    def _decompose(self, horizon: int) -> list[np.ndarray]:
        triangle = triangular_root(_hankel(self.inputs, self.outputs, horizon))
        past = 1 + horizon * self.channels[0]
        future = past + horizon * sum(self.channels)
        explained = triangle[past:future, future:].T
        axes, spread, _ = scipy.linalg.svd(
            triangle[past:, future:].T, full_matrices=False, lapack_driver="gesvd"
        )
        found = []
        for weights in np.ones_like(spread), spread + 1e-8 * spread[0] + 1e-100:
            directions, _, _ = scipy.linalg.svd(
                (axes / weights).T @ explained, lapack_driver="gesvd"
            )
            found.append((axes * weights) @ directions)
        return found


def lag_chain(order: int, num_outputs: int, pole: float) -> Start:
    """Equal lags in series: a start that needs no data."""
    links = np.eye(order, k=num_outputs)
    return pole * np.eye(order) + (1 - pole) * links, np.eye(num_outputs, order)


def with_pole(start: Start, pole: float) -> Start:
    """The same dynamics and one more state, which every output sees."""
    a, c = start
    signs = np.cos(2.4 * len(a) * np.arange(len(c)))  # another mix at each order
    return scipy.linalg.block_diag(a, pole), np.c_[c, signs]
