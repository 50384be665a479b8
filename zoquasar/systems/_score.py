"""How well a free-run simulation matches measured records."""

import dataclasses
from typing import Any

import numpy as np

from zoquasar._checks import optional_module
from zoquasar.systems._records import Records, Signal

_MAX_PLOTTED = 4


def split(signal: Signal) -> list[np.ndarray]:
    """Each record as a float64 array of shape (time, channels), without padding."""
    values = np.asarray(signal.values, np.float64)
    return [v[:length] for v, length in zip(values, signal.lengths, strict=True)]


def output_levels(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """Each output's mean and size: its standard deviation, unless it is constant."""
    means, sizes = [], []
    for channel in range(records.scored.shape[2]):
        values = records.outputs.values[..., channel][records.scored[..., channel]]
        if not values.size:
            raise ValueError(
                f"Channel {channel} of `outputs` has no measured sample to fit. "
                "Leave that channel out."
            )
        mean = values.mean(dtype=np.float64)
        means.append(mean)
        sizes.append(values.std(dtype=np.float64) if np.ptp(values) else abs(mean) or 1)
    return np.array(means), np.array(sizes, np.float64)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Score:
    """The fit of a free-run simulation, which sees the inputs and no measured output.

    Attributes:
        rmse: The root mean squared error of each output, in its units.
        percent: 100 (1 − rmse / standard deviation) for each output: 100 is exact,
            and 0 no better than the mean. NaN for a constant output.
        num_missing: How many measured outputs are NaN, and so left out.
        burn_in: How many samples at the start of each record are left out.
        measured: One array of shape (time, outputs) for each record.
        simulated: Likewise.
    """

    rmse: np.ndarray
    percent: np.ndarray
    num_missing: int
    burn_in: int
    measured: list[np.ndarray]
    simulated: list[np.ndarray]

    def __repr__(self) -> str:
        count, samples = len(self.measured), sum(map(len, self.measured))
        notes = [f"{count} record{'s' * (count > 1)}", f"{samples} samples"]
        if self.burn_in:
            notes.append(f"the first {self.burn_in} of each left out")
        if self.num_missing:
            notes.append(f"{self.num_missing} missing values left out")
        lines = [f"  output {i}: {self._figures(i)}" for i in range(len(self.rmse))]
        return "\n".join([f"Free-run simulation ({', '.join(notes)}):", *lines])

    def _figures(self, output: int) -> str:
        percent = self.percent[output]
        fit = "" if np.isnan(percent) else f", fit {percent:.4g}%"
        return f"RMSE {self.rmse[output]:.3g}{fit}"

    def plot(self, records: Any = None) -> Any:
        """Plot measured against simulated: a row an output, a column a record.

        Args:
            records: The index of a record, or several. The first four by default.

        Returns:
            The matplotlib figure.
        """
        count = len(self.measured)
        chosen = np.ravel(range(count)[:_MAX_PLOTTED] if records is None else records)
        if chosen.dtype.kind not in "iu" or not np.isin(chosen, range(count)).all():
            raise ValueError(
                f"`records` must hold indices from 0 to {count - 1}, "
                f"but got {records!r}."
            )
        pyplot = optional_module("matplotlib.pyplot", "plots")
        figure, axes = pyplot.subplots(
            len(self.rmse),
            len(chosen),
            figsize=(5 + 3 * len(chosen), 1 + 2.2 * len(self.rmse)),
            sharex="col",
            sharey="row",
            squeeze=False,
            layout="constrained",
        )
        for (output, column), panel in np.ndenumerate(axes):
            record = chosen[column]
            measured, simulated = self.measured[record], self.simulated[record]
            # Dots, since a line would not show a sample between two missing ones.
            panel.plot(measured[:, output], ".", ms=3, color="0.55", label="measured")
            panel.plot(simulated[:, output], lw=1.2, label="simulated (free run)")
            if self.burn_in:
                panel.axvspan(0, self.burn_in, color="0.92", label="not scored")
            axes[0, column].set_title(f"record {record} of {count}" * (count > 1))
            axes[-1, column].set_xlabel("sample")
            axes[output, 0].set_ylabel(f"output {output}\n{self._figures(output)}")
        legend = axes[0, 0].get_legend_handles_labels()
        figure.legend(*legend, loc="outside upper center", ncols=3, frameon=False)
        return figure


def score_records(records: Records, simulated: list[np.ndarray], burn_in: int) -> Score:
    measured = split(records.outputs)
    y, guess = (
        np.concatenate([record[burn_in:] for record in signal]).T
        for signal in (measured, simulated)
    )
    rmse, percent = np.full((2, len(y)), np.nan)
    for output, seen in enumerate(~np.isnan(y)):
        values = y[output, seen]
        if not values.size:
            continue
        with np.errstate(over="ignore"):
            rmse[output] = np.sqrt(np.mean((guess[output, seen] - values) ** 2))
        if np.ptp(values):
            percent[output] = 100 * (1 - rmse[output] / values.std())
    return Score(rmse, percent, records.num_missing, burn_in, measured, simulated)
