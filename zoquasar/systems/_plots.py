"""Plots of a fit: the free run, the residuals' correlations, the frequency response."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zoquasar import _checks
from zoquasar.systems._labels import Labels, label

_MAX_PLOTTED = 4
_BAND = 2.576  # standard deviations, for 99%
_TEXT = {"parse_math": False}  # a channel's name may hold dollar signs


def _panels(rows: int, columns: int, **sharing: str) -> tuple[Any, np.ndarray]:
    pyplot = _checks.optional_module("matplotlib.pyplot", "plots")
    size = 5 + 3 * columns, 1 + 2.2 * rows
    return pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **sharing
    )


def free_run(
    score: Any, records: Any, deviations: Callable[[int], np.ndarray] | None = None
) -> Any:
    """`deviations` gives a record's standard errors, for a band round its free run."""
    count = len(score.measured)
    chosen = np.ravel(range(count)[:_MAX_PLOTTED] if records is None else records)
    if chosen.dtype.kind not in "iu" or not np.isin(chosen, range(count)).all():
        raise ValueError(
            f"`records` must hold indices from 0 to {count - 1}, but got {records!r}."
        )
    figure, axes = _panels(len(score.rmse), len(chosen), sharex="col", sharey="row")
    dt = score._labels.dt
    bands = [1.96 * deviations(record) for record in chosen] if deviations else []
    for (output, column), panel in np.ndenumerate(axes):
        record = chosen[column]
        y, guess = score.measured[record][:, output], score.simulated[record][:, output]
        time = np.arange(len(y)) * (dt or 1)
        # Dots, since a line would not show a sample between two missing ones.
        panel.plot(time, y, ".", ms=3, color="0.55", label="measured")
        panel.plot(time, guess, lw=1.2, label="simulated (free run)")
        if bands:
            width = bands[column][:, output]
            panel.fill_between(
                time, guess - width, guess + width, alpha=0.3, label="95% band"
            )
        if score.burn_in:
            panel.axvspan(
                0, score.burn_in * (dt or 1), color="0.92", label="not scored"
            )
        axes[0, column].set_title(f"record {record} of {count}" * (count > 1))
        axes[-1, column].set_xlabel("time" if dt else "sample")
        caption = f"{score._name(output)}\n{score._figures(output)}"
        axes[output, 0].set_ylabel(caption, **_TEXT)
    legend = axes[0, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=4, frameon=False)
    return figure


def _standardised(records: list[np.ndarray], gap: int) -> np.ndarray:
    """(channels, time), each of mean 0 and norm 1, with zeros between the records."""
    blank = np.full((gap, records[0].shape[1]), np.nan)
    joined = np.concatenate([part for record in records for part in (record, blank)]).T
    seen = np.isfinite(joined)
    joined = np.where(seen, joined, 0)
    mean = joined.sum(1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    joined = seen * (joined - mean)
    norms = np.linalg.norm(joined, axis=1, keepdims=True)
    return joined / np.where(norms > 0, norms, 1)


def _correlation(later: np.ndarray, earlier: np.ndarray, lags: int) -> np.ndarray:
    """Σ later[t] earlier[t − k] for k from −lags to lags. Both end in enough zeros."""
    circular = np.fft.irfft(
        np.fft.rfft(later) * np.fft.rfft(earlier).conj(), len(later)
    )
    return circular[np.arange(-lags, lags + 1)]


def residuals(score: Any, lags: int) -> Any:
    start, longest = score.burn_in, max(map(len, score.measured)) - score.burn_in
    lags = min(_checks.count("lags", lags), max(longest - 1, 1))
    reach = max(lags, longest // 10)  # of the sums behind the bands
    pairs = zip(score.measured, score.simulated, strict=True)
    raw = [(y - guess)[start:] for y, guess in pairs]
    errors, counts = _standardised(raw, reach), np.isfinite(np.concatenate(raw)).sum(0)
    inputs = score._inputs and _standardised([u[start:] for u in score._inputs], reach)
    columns = 1 if inputs is None else 1 + len(inputs)
    figure, axes = _panels(len(errors), columns, sharex="col")
    dt = score._labels.dt
    shifts = np.arange(-lags, lags + 1) * (dt or 1)
    for (output, column), panel in np.ndenumerate(axes):
        error, count = errors[output], max(counts[output], 1)
        if column == 0:
            title, variance = "autocorrelation", 1 / count
            x, values = shifts[lags + 1 :], _correlation(error, error, lags)[lags + 1 :]
        else:
            u = inputs[column - 1]
            title = (
                f"correlation with {label(score._labels.inputs, 'input', column - 1)}"
            )
            x, values = shifts, _correlation(error, u, lags)
            # Bartlett's formula: the band widens where both signals are coloured.
            taper = 1 - np.abs(np.arange(-reach, reach + 1)) / (reach + 1)
            overlap = _correlation(error, error, reach) * _correlation(u, u, reach)
            variance = max(overlap @ taper, 0) / count
        band = _BAND * np.sqrt(variance)
        panel.axhspan(-band, band, color="0.9", label="chance, 99%")
        panel.plot(x, values, ".-", ms=4, lw=0.8)
        axes[0, column].set_title(title, **_TEXT)
        axes[-1, column].set_xlabel("lag, in time" if dt else "lag, in samples")
        axes[output, 0].set_ylabel(f"error of {score._name(output)}", **_TEXT)
    axes[0, 0].legend(frameon=False)
    return figure


def bode(
    angles: np.ndarray, gains: np.ndarray, delay: np.ndarray, labels: Labels
) -> Any:
    """`gains` is (angles, outputs, inputs), without each path's `delay`."""
    _, outputs, inputs = gains.shape
    figure, axes = _panels(2 * outputs, inputs, sharex="all")
    frequencies = angles / (2 * np.pi * (labels.dt or 1))
    for output, column in np.ndindex(outputs, inputs):
        gain, (top, bottom) = gains[:, output, column], axes[2 * output :][:2, column]
        phase = np.unwrap(np.angle(gain)) - delay[output, column] * angles
        top.semilogx(frequencies, 20 * np.log10(np.maximum(np.abs(gain), 1e-300)))
        bottom.semilogx(frequencies, np.degrees(phase))
        source = label(labels.inputs, "input", column)
        top.set_title(f"{source} to {label(labels.outputs, 'output', output)}", **_TEXT)
        top.set_ylabel("gain, dB")
        bottom.set_ylabel("phase, degrees")
        unit = "unit of time" if labels.dt else "sample"
        axes[-1, column].set_xlabel(f"frequency, cycles per {unit}")
    return figure
