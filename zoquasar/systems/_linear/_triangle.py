"""Compressing records to a triangle, once, in NumPy.

An output is Φh: linear in the impulse response h, where a row of Φ holds the inputs
up to one sample, latest first. With ΦᵀΦ = LLᵀ, the sum of squared errors is
|Lᵀh − target|² + floor², whatever the number of records.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

# Forming ΦᵀΦ costs a relative error in the loss of its condition number × 1e-16.
_MAX_CONDITION = 1e7
_MAX_CANCELLATION = 100.0


class Triangle(NamedTuple):
    factor: np.ndarray  # L: (outputs, size, size), where size = time × inputs
    target: np.ndarray  # (outputs, size)
    floor: np.ndarray  # (outputs,): the error that no linear system can remove


def compress(
    inputs: np.ndarray, outputs: np.ndarray, scored: np.ndarray
) -> Triangle | None:
    """Compress (records, time, channels) arrays; None if that would lose accuracy."""
    inputs, outputs = inputs.astype(float), np.where(scored, outputs, 0).astype(float)
    parts, factor = [], None
    for channel in range(outputs.shape[2]):
        mask = scored[..., channel]
        if factor is None or (mask != scored[..., channel - 1]).any():
            factor = _cholesky(_gram(inputs, mask))
        if factor is None:
            return None
        parts.append((factor, *_project(factor, inputs, outputs[..., channel], mask)))
    return Triangle(*map(np.stack, zip(*parts, strict=True)))


def cost_to_compress(scored: np.ndarray, size: int) -> float:
    """In arithmetic, beyond what records of one length with no gaps take."""
    shared = scored.all(axis=0)
    num_partly = (scored.any(axis=0) & ~shared).sum()
    num_edges = np.diff(shared, axis=0).sum()
    return (num_partly * len(scored) + 30.0 * num_edges) * size**2


def _gram(inputs: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """ΦᵀΦ, or NaN if it is a small difference of large sums."""
    records, _, channels = inputs.shape
    latest_first = inputs[:, ::-1].reshape(records, -1)
    # Summed along its diagonals, each corner of this is ΦᵀΦ of all the earlier samples.
    sums = latest_first.T @ latest_first
    for row in reversed(range(len(sums) - channels)):
        sums[row, :-channels] += sums[row + channels, channels:]
    gram, shared = np.zeros_like(sums), mask.all(axis=0)
    signs = -np.diff(shared.astype(int), append=0)
    for sample in np.flatnonzero(signs):
        size = (sample + 1) * channels
        gram[:size, :size] += signs[sample] * sums[-size:, -size:]
    for sample in np.flatnonzero(mask.any(axis=0) & ~shared):
        size = (sample + 1) * channels
        rows = latest_first[mask[:, sample], -size:]
        gram[:size, :size] += rows.T @ rows
    is_accurate = np.all(np.diag(sums) <= _MAX_CANCELLATION * np.diag(gram))
    return gram if is_accurate else gram * np.nan


def _cholesky(gram: np.ndarray) -> np.ndarray | None:
    scale = np.sqrt(np.diag(gram))  # so that the inputs' units do not matter
    if not (np.isfinite(scale) & (scale > 0)).all():
        return None
    gram = gram / scale / scale[:, None]
    factor, failed = scipy.linalg.lapack.dpotrf(gram, lower=True)
    if failed:
        return None
    reciprocal, _ = scipy.linalg.lapack.dpocon(factor, np.linalg.norm(gram, 1), "L")
    return scale[:, None] * factor if reciprocal * _MAX_CONDITION >= 1 else None


def _project(
    factor: np.ndarray, inputs: np.ndarray, output: np.ndarray, mask: np.ndarray
) -> tuple[np.ndarray, float]:
    """The target and the floor for one output.

    They are taken about the best response. Taken about zero, the floor would be a
    small difference of two large sums.
    """
    _, time, channels = inputs.shape
    spectra = np.fft.rfft(inputs, 2 * time, axis=1)

    def coordinates(errors: np.ndarray) -> np.ndarray:  # L⁻¹ Φᵀ errors
        cross = np.einsum("rf,rfi->fi", np.fft.rfft(errors, 2 * time), spectra.conj())
        lags = np.fft.irfft(cross, axis=0)[:time]
        return scipy.linalg.solve_triangular(factor, lags.ravel(), lower=True)

    target = coordinates(output)
    best = scipy.linalg.solve_triangular(factor, target, lower=True, trans="T")
    gains = np.fft.rfft(best.reshape(time, channels), 2 * time, axis=0)
    predicted = np.fft.irfft(np.einsum("rfi,fi->rf", spectra, gains))[:, :time]
    errors = np.where(mask, output - predicted, 0)
    correction = coordinates(errors)
    floor = np.sqrt(max(np.sum(errors**2) - correction @ correction, 0.0))
    return target + correction, floor
