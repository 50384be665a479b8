"""Linear models from records alone."""

from typing import Any

import numpy as np

from zoquasar._checks import count, is_traced
from zoquasar.systems._identification._model import Equations, LinearModel
from zoquasar.systems._identification._refine import Candidate
from zoquasar.systems._identification._search import search
from zoquasar.systems._linear._system import LinearSystem
from zoquasar.systems._records import LAYOUTS, read_records
from zoquasar.systems._score import output_levels, split


def identify(inputs: Any, outputs: Any, order: int) -> LinearModel:
    """Fit a linear state-space model to records, with no starting guess.

    Subspace estimates give the starts. Levenberg-Marquardt then minimises the
    free-run simulation error, each output divided by its standard deviation, over
    the matrices, the offsets and an initial state for each record. It uses exact
    derivatives, not the zeroth-order oracle, and NumPy's float64 whatever JAX's
    setting. The model is stable unless an unstable one has under half its squared
    error.

    Args:
        inputs: (time,), (time, channels) or (records, time, channels); or a list of
            arrays, one for each record. Sampled evenly, in open loop.
        outputs: Likewise. NaN marks a missing value.
        order: The number of states.

    Returns:
        The model, with its fit to each output.

    Examples:
        >>> import numpy as np
        >>> from zoquasar.systems import identify
        >>> u = np.random.default_rng(0).normal(size=200)
        >>> y = 50 + np.convolve(u, 0.8 ** np.arange(200))[:200]
        >>> model = identify(u, y, order=1)
        >>> model.poles.round(6), model.output_offset.round(6)
        (array([0.8]), array([50.]))
        >>> model.simulate([1.0, 0.0, 0.0]).round(6)
        array([51.  , 50.8 , 50.64])
    """
    order = count("order", order)
    if is_traced((inputs, outputs)):
        raise TypeError("`identify` runs in NumPy: call it outside jit, vmap and grad.")
    records = read_records(inputs, outputs)
    u, y = split(records.inputs), split(records.outputs)
    output_mean, output_size = output_levels(records)
    _check_informative(u, y, order)
    input_offset, input_size = _input_levels(np.concatenate(u))

    best = search(
        [(record - input_offset) / input_size for record in u],
        [(record - output_mean) / output_size for record in y],
        order,
    )
    a, c, _ = best.dynamics
    rest, drift = _rest(best, max(records.inputs.lengths))
    to_outputs = output_size[:, None]
    equations = Equations(
        LinearSystem(
            a,
            best.b[:, :-1] / input_size,
            to_outputs * c,
            to_outputs * best.d[:, :-1] / input_size,
        ),
        input_offset,
        output_mean + output_size * (c @ rest + best.d[:, -1]),
        drift,
    )
    return equations._scored(records, output_size, best.converged)


def _input_levels(inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each input's value at rest, and its size."""
    mean, size = inputs.mean(0), inputs.std(0)
    reaches_zero = (inputs.min(0) <= 0) & (inputs.max(0) >= 0)
    return np.where(reaches_zero | (abs(mean) <= 2 * size), 0.0, mean), size


def _rest(model: Candidate, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The state at rest, and what of the constant forcing no rest can balance."""
    a, forcing = model.dynamics.a, model.b[:, -1]
    left, leaks, right = np.linalg.svd(np.eye(len(a)) - a)
    # A leak too slow to show through the error is an integrator's. That has no
    # level of its own, and takes the one at which the records start.
    slowest = max(np.clip(10 * np.sqrt(model.error), 1e-3, 1) / length, 2e-6)
    integrates = leaks < slowest
    levels = right @ np.concatenate(model.states).mean(0)
    np.divide(left.T @ forcing, leaks, out=levels, where=~integrates)
    unbalanced = np.where(integrates, left.T @ forcing - leaks * levels, 0.0)
    return right.T @ levels, left @ unbalanced


def _check_informative(u: list[np.ndarray], y: list[np.ndarray], order: int) -> None:
    # The effect of a record's first input cannot be told from its initial state's.
    changes = np.concatenate([record[1:] - record[-1] for record in u])
    sizes = np.abs(changes).max(0, initial=0)
    constant = sizes <= 1e-14 * np.abs(np.concatenate(u)).max(0)
    if constant.any():
        raise ValueError(
            f"Channel {constant.argmax()} of `inputs` is constant, so nothing can be "
            "identified from it. Vary it or leave it out; for a step or an impulse, "
            "include a few samples before it."
        )
    if not np.any([np.fmax.reduce(record) > np.fmin.reduce(record) for record in y]):
        raise ValueError("`outputs` is constant, so nothing can be identified.")

    num_inputs, num_outputs = u[0].shape[1], y[0].shape[1]
    counts = [int(np.isfinite(record).sum()) for record in y]
    unknowns = order * (num_inputs + num_outputs) + num_outputs * (num_inputs + 1)
    unknowns += sum(min(order, values) for values in counts)
    if sum(counts) <= unknowns:
        raise ValueError(
            f"An `order` of {order} has {unknowns} unknowns, with the initial states, "
            f"but `outputs` has only {sum(counts)} values. Lower `order`, or record "
            f"for longer. {LAYOUTS}"
        )
    if np.linalg.matrix_rank(changes / sizes, rtol=1e-10) < num_inputs:
        raise ValueError(
            "A channel of `inputs` is a combination of the others, so their effects "
            "cannot be told apart. Leave it out, or vary it on its own."
        )
