"""Linear models from records alone."""

import dataclasses
from typing import Any

import numpy as np
import scipy.linalg

from zoquasar import _checks
from zoquasar._checks import warn
from zoquasar.systems._identification import _selection
from zoquasar.systems._identification._delays import Given, Scaled
from zoquasar.systems._identification._dynamics import spectral_radius
from zoquasar.systems._identification._equations import Equations
from zoquasar.systems._identification._model import LinearModel, scored
from zoquasar.systems._identification._refine import Candidate
from zoquasar.systems._identification._search import num_unknowns
from zoquasar.systems._identification._threads import one_blas_thread
from zoquasar.systems._linear._system import LinearSystem
from zoquasar.systems._records import LAYOUTS, Signal, read_records, split
from zoquasar.systems._score import output_levels

_MAX_DELAY = 2000  # over all inputs, or outputs; each sample of it is a state


def identify(
    inputs: Any,
    outputs: Any,
    order: int | None = None,
    *,
    delay: Any = None,
    dt: Any = None,
    feedthrough: bool = True,
    output_delay: Any = None,
) -> LinearModel:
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
        order: The number of states. None chooses it, up to 40, by the free-run error
            on parts of the records that are held out in turn. A given order that looks
            too high draws a warning.
        delay: In samples: a number, one for each input, or "auto". None means "auto"
            if the order is chosen, and otherwise 0, with a warning if that looks wrong.
        dt: The time between samples. By default that of a data frame's index, in
            seconds if it holds dates or durations.
        feedthrough: False makes D zero, so that an input first shows a sample later.
        output_delay: The samples by which each output reports late, in the same forms.
            None finds them if `delay` is being found, and is otherwise 0. A delay that
            all outputs share is counted as the inputs'.

    Returns:
        The model. Its print has the fit to each output, and the orders compared.

    Examples:
        >>> import numpy as np
        >>> from zoquasar.systems import identify
        >>> u = np.random.default_rng(0).normal(size=200)
        >>> y = 50 + np.convolve(u, 0.8 ** np.arange(200))[:200]
        >>> model = identify(u, y)
        >>> model.poles.round(6), model.output_offset.round(6)
        (array([0.8]), array([50.]))
        >>> model.simulate([1.0, 0.0, 0.0]).round(6)
        array([51.  , 50.8 , 50.64])
    """
    order = None if order is None else _checks.count("order", order)
    if not isinstance(feedthrough, bool | np.bool_):
        raise TypeError(
            f"`feedthrough` must be True or False, but got {feedthrough!r}."
        )
    if _checks.is_traced((inputs, outputs)):
        raise TypeError("`identify` runs in NumPy: call it outside jit, vmap and grad.")
    records = read_records(inputs, outputs)
    if dt is not None:
        dt = dt.total_seconds() if hasattr(dt, "total_seconds") else dt
        _checks.positive("dt", dt)
        records = records._replace(labels=records.labels._replace(dt=float(dt)))
    automatic = isinstance(delay, str) or (delay is None and order is None)
    given = _read_delay("delay", delay, records.inputs, automatic)
    given += _read_delay("output_delay", output_delay, records.outputs, automatic)
    # What the user left out may still draw a hint.
    unset = _read_delay("delay", delay, records.inputs, True)
    unset += _read_delay(
        "output_delay", output_delay, records.outputs, automatic or delay is None
    )
    u, y = split(records.inputs), split(records.outputs)
    output_mean, output_size = output_levels(records)
    input_offset, input_size = _input_levels(np.concatenate(u))
    _check_informative(
        *Scaled(u, y, True).aligned(tuple(d or 0 for d in given)),
        order or 1,
        feedthrough,
    )
    data = Scaled(
        [(record - input_offset) / input_size for record in u],
        [(record - output_mean) / output_size for record in y],
        bool(feedthrough),
    )

    with one_blas_thread():
        if order is None:
            choice = _selection.choose_order(data, given)
        else:
            choice = _selection.at_order(data, order, given, unset)
        best = choice.model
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
            _delay=choice.delay[: data.num_inputs],
            _output_delay=choice.delay[data.num_inputs :],
            _labels=records.labels,
        )
        model = scored(equations, records, output_size, best.converged)
        doubts = choice.doubts or tuple(
            _selection.neglected_outputs(data, model.score, model.order)
        )
    for note in doubts:
        warn(note)
    return dataclasses.replace(model, _comparison=choice.rows, _notes=doubts)


def _read_delay(name: str, delay: Any, signal: Signal, automatic: bool) -> Given:
    """None for those that are to be found."""
    channels, kind = signal.values.shape[2], "inputs" if name == "delay" else "outputs"
    if isinstance(delay, str):
        _checks.one_of(name, delay, ["auto"])
        return (None,) * channels
    if delay is None:
        return (None if automatic else 0,) * channels
    if np.shape(delay) not in ((), (channels,)):
        raise ValueError(
            f'`{name}` must be "auto", a number of samples, or one for each of the '
            f"{channels} {kind}, but got {delay!r:.80}."
        )
    given = np.broadcast_to(delay, channels).tolist()
    delays = tuple(_checks.count(name, samples, minimum=0) for samples in given)
    if max(delays) >= max(signal.lengths) - 1 or sum(delays) > _MAX_DELAY:
        raise ValueError(
            f"`{name}` is {delay}, but it must be shorter than the records, of up to "
            f"{max(signal.lengths)} samples, and {_MAX_DELAY} at most over all {kind}. "
            "It counts samples. For a longer one, shift the records yourself."
        )
    return delays


def _input_levels(inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each input's value at rest, and its size."""
    mean, size = inputs.mean(0), inputs.std(0)
    reaches_zero = (inputs.min(0) <= 0) & (inputs.max(0) >= 0)
    return np.where(reaches_zero | (abs(mean) <= 2 * size), 0.0, mean), size


def _rest(model: Candidate, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The state at rest, and what of the constant forcing no rest can balance."""
    (a, c, _), forcing = model.dynamics, model.b[:, -1]
    start = np.concatenate(model.states).mean(0)
    left, leaks, right = np.linalg.svd(np.eye(len(a)) - a)
    # A leak too slow to show through the error is an integrator's. That has no
    # level of its own, and takes the one at which the records start.
    slowest = max(np.clip(10 * np.sqrt(model.error), 1e-3, 1) / length, 2e-6)
    integrates = leaks < slowest
    levels = right @ start
    np.divide(left.T @ forcing, leaks, out=levels, where=~integrates)
    unbalanced = np.where(integrates, left.T @ forcing - leaks * levels, 0.0)
    rest, drift = right.T @ levels, left @ unbalanced

    # Several such poles in a chain hide behind one leak, and can put that rest far
    # from the records. Then all of them take the level at which the records start.
    triangle, basis, count = scipy.linalg.schur(
        a, sort=lambda real, imag: np.hypot(1 - real, imag) < 3 / length
    )
    if count > 1:
        slowest = max(slowest, min(10 * model.error**0.25, 1) / length)
    if not count or not (integrates.any() or spectral_radius(a) > 1 - slowest):
        return rest, drift
    slow, fast = basis[:, :count], basis[:, count:]
    leak = np.eye(len(a) - count) - triangle[count:, count:]
    settled = np.linalg.solve(leak, fast.T @ forcing)
    # The fast modes die out along their own directions, which are not `fast`.
    lean = -triangle[:count, count:]
    if lean.size:  # which SciPy 1.14 insists on
        blocks = triangle[:count, :count], -triangle[count:, count:]
        lean = scipy.linalg.solve_sylvester(*blocks, lean)
    level = start - (fast + slow @ lean) @ (fast.T @ start - settled)
    transient = np.abs(c @ (level - start)).max()
    if np.abs(c @ (rest - start)).max() <= transient + 3 * np.sqrt(model.error):
        return rest, drift
    return level, forcing - (level - a @ level)


def _check_informative(
    u: list[np.ndarray], y: list[np.ndarray], order: int, feedthrough: bool
) -> None:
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
    if np.isnan(np.concatenate(y)).all(axis=0).any():
        raise ValueError(
            "`delay` and `output_delay` together leave an output with no sample to "
            "fit. Shorten them, or record for longer."
        )
    if not np.any([np.fmax.reduce(record) > np.fmin.reduce(record) for record in y]):
        raise ValueError("`outputs` is constant, so nothing can be identified.")

    num_inputs, num_outputs = u[0].shape[1], y[0].shape[1]
    counts = [int(np.isfinite(record).sum()) for record in y]
    unknowns = num_unknowns(order, num_inputs, num_outputs)
    unknowns -= 0 if feedthrough else num_inputs * num_outputs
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
