"""How well a free-run simulation matches measured records."""

import dataclasses
from typing import Any

import numpy as np

from zoquasar.systems import _plots
from zoquasar.systems._labels import Labels, label
from zoquasar.systems._records import Records, split

_UNLABELLED = Labels()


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
    _inputs: list[np.ndarray] | None = None
    _labels: Labels = _UNLABELLED

    def __repr__(self) -> str:
        count, samples = len(self.measured), sum(map(len, self.measured))
        notes = [f"{count} record{'s' * (count > 1)}", f"{samples} samples"]
        if self.burn_in:
            notes.append(f"the first {self.burn_in} of each left out")
        if self.num_missing:
            notes.append(f"{self.num_missing} missing values left out")
        lines = [
            f"  {self._name(i)}: {self._figures(i)}" for i in range(len(self.rmse))
        ]
        return "\n".join([f"Free-run simulation ({', '.join(notes)}):", *lines])

    def _name(self, output: int) -> str:
        return label(self._labels.outputs, "output", output)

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
        return _plots.free_run(self, records)

    def plot_residuals(self, lags: int = 25) -> Any:
        """Plot the errors' autocorrelation, and their correlation with each input.

        Chance keeps each correlation within its band 99 times in 100. Correlation with
        past inputs, at positive lags, is dynamics that the model misses; at negative
        lags it suggests feedback. Autocorrelation alone means coloured disturbances.

        Args:
            lags: The longest lag, in samples.

        Returns:
            The matplotlib figure, with a row for each output.
        """
        return _plots.residuals(self, lags)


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
    return Score(
        *(rmse, percent, records.num_missing, burn_in, measured, simulated),
        _inputs=split(records.inputs),
        _labels=records.labels,
    )
