"""Least simulation error of a linear model, by Levenberg-Marquardt in float64.

The model is x⁺ = Ax + Bv, y = Cx + Dv, where v is the input followed by a 1, for
the offsets. Given (A, C), the output is linear in B, D and the initial states, so
these are solved for and only (A, C) is searched: variable projection, with exact
derivatives. Time is the last axis throughout.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from zoquasar.systems._identification._dynamics import Dynamics, free_response

# Relative to the outputs' variance, a mean squared error below this is rounding.
EXACT = 1e-22
_BATCH_SAMPLES = 4096

Piece = tuple[np.ndarray, np.ndarray]  # inputs and outputs, each (time, channels)


class Batch(NamedTuple):
    """Records of similar length, padded at the end with missing outputs."""

    inputs: np.ndarray  # (records, inputs + 1, time)
    outputs: np.ndarray  # (records, outputs, time), zero where missing
    seen: np.ndarray  # like outputs
    feedthrough: bool  # if not, D has only the offsets' column

    @property
    def direct(self) -> slice:
        """The inputs that D acts on."""
        return slice(None) if self.feedthrough else slice(-1, None)


class Candidate(NamedTuple):
    """Dynamics, with the best B, D and initial states for them."""

    dynamics: Dynamics
    b: np.ndarray
    d: np.ndarray
    states: list[np.ndarray]  # (records, order) for each batch
    residuals: list[np.ndarray]  # like each batch's outputs
    error: float  # mean squared
    converged: bool = False


def batches(pieces: Sequence[Piece], feedthrough: bool = True) -> list[Batch]:
    """Group records, longest first."""
    waiting = sorted(pieces, key=lambda piece: -len(piece[0]))
    num_inputs, num_outputs = (signal.shape[1] for signal in pieces[0])
    groups = []
    while waiting:
        length = len(waiting[0][0])
        count = max(_BATCH_SAMPLES // length, 1)
        group = [(u, y) for u, y in waiting[:count] if 2 * len(u) > length]
        del waiting[: len(group)]
        padded_u = np.ones((len(group), num_inputs + 1, length))
        padded_y = np.full((len(group), num_outputs, length), np.nan)
        for i, (u, y) in enumerate(group):
            padded_u[i, :-1, : len(u)], padded_y[i, :, : len(y)] = u.T, y.T
        seen = ~np.isnan(padded_y)
        groups.append(Batch(padded_u, np.where(seen, padded_y, 0), seen, feedthrough))
    return groups


def _filter(
    subscripts: str, direct: np.ndarray | float, taps: np.ndarray, signals: np.ndarray
) -> np.ndarray:
    """Convolve with (direct, taps[0], taps[1], ...), pairing axes as einsum does."""
    length = signals.shape[-1]
    size = scipy.fft.next_fast_len(2 * length, real=True)
    kernel = np.zeros((*taps.shape[:-1], size))
    kernel[..., 0], kernel[..., 1:length] = direct, taps[..., : length - 1]
    spectra = scipy.fft.rfft(kernel), scipy.fft.rfft(signals, size)
    return scipy.fft.irfft(np.einsum(subscripts, *spectra), size)[..., :length]


def _linear_terms(response: np.ndarray, batch: Batch) -> list[np.ndarray]:
    """The output's derivatives by the entries of B, and of D."""
    return [
        _filter("oit,rjt->rijot", 0.0, response, batch.inputs),
        np.einsum(
            "oi,rjt->rijot", np.eye(len(response)), batch.inputs[:, batch.direct]
        ),
    ]


def _without_start(
    response: np.ndarray, batch: Batch, terms: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Remove from each term what an initial state explains.

    Takes terms of shape (records, ..., outputs, time). Returns the rest, of shape
    (records, terms, outputs × time), and the states, (records, terms, order).
    """
    count, num_outputs, length = batch.seen.shape
    rows = np.concatenate(
        [term.reshape(count, -1, num_outputs, length) for term in terms], axis=1
    )
    rows *= batch.seen[:, None]
    rows = rows.reshape(count, -1, num_outputs * length)
    free = response[..., :length].swapaxes(0, 1) * batch.seen[:, None]
    free = free.reshape(count, -1, num_outputs * length)
    sizes, axes = np.linalg.eigh(free @ free.mT)
    sizes[sizes <= 1e-14 * sizes[:, -1:]] = np.inf
    whiten = axes / np.sqrt(sizes[:, None])
    basis = whiten.mT @ free
    shares = rows @ basis.mT
    rows -= shares @ basis
    return rows, shares @ whiten.mT


def _gram(response: np.ndarray, batch: Batch, terms: list[np.ndarray]) -> np.ndarray:
    rows, _ = _without_start(response, batch, terms)
    return functools.reduce(np.add, (record @ record.T for record in rows))


def _solve(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve normal equations, leaving at zero what the data do not determine."""
    diagonal = np.diag(gram)
    scale = np.sqrt(diagonal + 1e-12 * diagonal.max() + 1e-300)
    sizes, axes = np.linalg.eigh(gram / scale / scale[:, None])
    kept = sizes > 1e-13 * sizes[-1]
    axes = axes[:, kept] / scale[:, None]
    return (axes / sizes[kept]) @ (axes.T @ right)


def complete(dynamics: Dynamics, data: Sequence[Batch]) -> Candidate:
    """Solve for B, D and the initial states."""
    a, c, _ = dynamics
    response = free_response(a, c, data[0].seen.shape[-1])
    grams = [
        _gram(response, batch, [*_linear_terms(response, batch), batch.outputs])
        for batch in data
    ]
    gram = np.sum(grams, axis=0)
    solution = _solve(gram[:-1, :-1], gram[:-1, -1])
    width = data[0].inputs.shape[1]
    b, d = solution[: len(a) * width].reshape(-1, width), np.zeros((len(c), width))
    d[:, data[0].direct] = solution[b.size :].reshape(len(c), -1)
    impulse_response = b.T @ response
    states, residuals = [], []
    for batch in data:
        forced = _filter("ojt,rjt->rot", d, impulse_response, batch.inputs)
        rest, start = _without_start(response, batch, [batch.outputs - forced])
        states.append(start[:, 0])
        residuals.append(rest.reshape(forced.shape))
    error = sum(np.vdot(r, r) for r in residuals) / sum(x.seen.sum() for x in data)
    return Candidate(dynamics, b, d, states, residuals, float(error))


def errors_on(model: Candidate, data: Sequence[Batch]) -> list[np.ndarray]:
    """The free-run errors on the model's own records, where `data` has seen them."""
    a, c, _ = model.dynamics
    response = free_response(a, c, data[0].seen.shape[-1])
    errors = []
    for batch, start in zip(data, model.states, strict=True):
        forced = _filter("ojt,rjt->rot", model.d, model.b.T @ response, batch.inputs)
        free = np.einsum("oit,ri->rot", response[..., : forced.shape[-1]], start)
        errors.append((batch.outputs - forced - free) * batch.seen)
    return errors


def normal_equations(
    model: Candidate, data: Sequence[Batch]
) -> tuple[np.ndarray, np.ndarray]:
    """JᵀJ and Jᵀr for a step of the dynamics, with the linear unknowns eliminated."""
    a, c, _ = model.dynamics
    longest = data[0].seen.shape[-1]
    response = free_response(a, c, longest)
    to_states = free_response(a.T, model.b.T, longest)
    to_a, to_c = model.dynamics.tangents()
    through_a = to_a.T @ response
    grams = []
    for batch, start, residual in zip(data, model.states, model.residuals, strict=True):
        states = _filter("jit,rjt->rit", 0.0, to_states, batch.inputs)
        states += free_response(a.T, start, states.shape[-1])
        by_step = _filter("oit,rjt->rijot", to_c, through_a, states)
        terms = [*_linear_terms(response, batch), by_step, residual]
        grams.append(_gram(response, batch, terms))
    gram = np.sum(grams, axis=0)
    k = len(gram) - c.size - 1
    reduced = gram[k:, k:] - gram[k:, :k] @ _solve(gram[:k, :k], gram[:k, k:])
    return reduced[:-1, :-1], reduced[:-1, -1]


def refine(
    model: Candidate, data: Sequence[Batch], max_steps: int, tolerance: float = 1e-4
) -> Candidate:
    """Lower the error until a step promises less than `tolerance` of it."""
    count = sum(batch.seen.sum() for batch in data)
    damping = 1e-2
    for _ in range(max_steps):
        if model.converged or model.error < EXACT:
            return model._replace(converged=True)
        hessian, gradient = normal_equations(model, data)
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures, slopes = np.maximum(curvatures, 0.0), axes.T @ gradient
        total = count * model.error
        while True:
            # In these coordinates a step of 1 is large, whatever the plant. So
            # the damping is measured against the error, and vanishes with it.
            step = slopes / (curvatures + damping * total)
            promised = step @ (2 * slopes - curvatures * step)
            if not promised > 0.1 * tolerance * total:
                return model._replace(converged=True)
            moved = model.dynamics.moved((axes @ step).reshape(model.dynamics.c.shape))
            trial = complete(moved, data)
            gained = total - count * trial.error
            if gained > 0:
                break
            damping *= 8
        ratio = gained / promised
        damping *= 1 / 5 if ratio > 0.7 else 1 if ratio > 0.3 else 3
        model = trial._replace(converged=promised < tolerance * total)
    return model
