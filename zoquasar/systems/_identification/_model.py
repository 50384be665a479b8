"""What `identify` returns, and how it leaves zoquasar."""

import dataclasses
import os
from typing import Any

import numpy as np

from zoquasar._checks import optional_module
from zoquasar.systems import _plots
from zoquasar.systems._identification import _storage
from zoquasar.systems._identification._dynamics import triangular_root
from zoquasar.systems._identification._equations import Equations, visited_states
from zoquasar.systems._labels import Names, label
from zoquasar.systems._records import Records, split
from zoquasar.systems._score import Score, score_records

_AT_LIMIT = 1e-5  # from the unit circle; the search stops at a tenth of it

# An order that was tried, its delays (the inputs', then any outputs'), and its fit to
# the whole and to held-out data.
Row = tuple[int, tuple[int, ...], float, float]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinearModel(Equations):
    """What `identify` returns: a linear system about an operating point.

        x⁺ = A x + B v + drift
        y  = C x + D v + output_offset

    Here v is u − input_offset, with each input `delay` samples late. Each output is
    measured `output_delay` samples after that y.

    Attributes:
        system: A, B, C and D, as NumPy arrays in the units of the records.
        input_offset: The input at rest. It is the recorded mean for an input that
            stays clear of 0, with that mean two standard deviations away. It is 0
            for any other.
        output_offset: The output at rest.
        drift: Zero unless the plant integrates, and so need not have a rest. Then
            x = 0 is the level at which the records start.
        states: The fitted initial states, a row for each record: x, and then for each
            input and each output the deviations that are still in transit, oldest
            first.
        score: The free-run fit to the records, from `states`.
        converged: False if refinement was still gaining when it ran out of steps.
    """

    states: np.ndarray
    score: Score
    converged: bool
    _state_spread: np.ndarray  # a square root of the recorded states' second moment
    _noise: np.ndarray
    _comparison: tuple[Row, ...] = ()
    _notes: tuple[str, ...] = ()

    def estimate_states(self, inputs: Any, outputs: Any) -> np.ndarray:
        """The likeliest initial states of new records, with a row for each.

        To score a record that does not start at rest, pass its first samples here,
        and leave those out with `burn_in`. What they show too faintly is held to the
        range of states in the records that the model came from.
        """
        records = self._read(inputs, outputs, 0)
        states = []
        for matrix, target in self._regressions(records, self._noise):
            left, gains, right = np.linalg.svd(
                matrix @ self._state_spread, full_matrices=False
            )
            shares = right.T @ (gains / (1 + gains**2) * (left.T @ target))
            states.append(self._state_spread @ shares)
        return np.array(states)

    def to_scipy(self) -> Any:
        """A discrete `scipy.signal.StateSpace`, with the delays as further states.

        It maps u − input_offset to y − output_offset, and leaves out the drift. Its
        state is laid out as a row of `states`. An unknown `dt` becomes 1.
        """
        import scipy.signal

        return scipy.signal.StateSpace(*self._with_delay_states(), dt=self.dt or 1.0)

    def to_control(self) -> Any:
        """The same for python-control, with the channels' names."""
        control = optional_module("control", "control")
        given = {"inputs": self.input_names, "outputs": self.output_names}
        names = {kind: _without_dots(names) for kind, names in given.items() if names}
        return control.ss(*self._with_delay_states(), self.dt or True, **names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, with its records and score, for `zq.systems.load`.

        The file holds no pickle. It is replaced in one step, so a crash leaves the old
        one or the new.
        """
        _storage.write(path, self)

    def plot(self, records: Any = None) -> Any:
        """Plot measured against simulated; see `Score.plot`."""
        return self.score.plot(records)

    def plot_residuals(self, lags: int = 25) -> Any:
        """Plot the errors' correlations; see `Score.plot_residuals`."""
        return self.score.plot_residuals(lags)

    def plot_bode(self) -> Any:
        """Plot gain and phase, delays included, and return the matplotlib figure."""
        a, b, c, d = self.system
        lowest = 1 / max(100, *map(len, self.score.measured))
        angles = np.geomspace(lowest, np.pi, 500)
        peaks = np.angle(self.poles)
        angles = np.union1d(angles, peaks[peaks > lowest])
        shifts = np.exp(1j * angles)[:, None, None] * np.eye(len(a))
        gains = c @ np.linalg.solve(shifts - a, b[None]) + d
        return _plots.bode(
            angles, gains, self.delay + self.output_delay[:, None], self._labels
        )

    def __repr__(self) -> str:
        radii = np.abs(self.poles)
        kind = "stable" if radii[0] < 1 else "not stable"
        if abs(radii[0] - 1) < _AT_LIMIT or (radii[0] < 1 and self.drift.any()):
            kind = "at the limit of stability"
        step = f", dt = {self.dt:.6g}" if self.dt else ""
        lines = [
            f"Linear model of order {self.order}{step}, {kind} "
            f"(largest pole modulus {radii[0]:.6g})."
        ]
        if self.input_names or self.delay.any():
            lines.append(self._channels("input", self.input_names, self.delay))
        if self.output_delay.any():
            lines.append(self._channels("output", self.output_names, self.output_delay))
        if self.drift.any():
            lines.append(
                "It integrates, so it has no rest: x = 0 is the level at which the "
                f"records start. With the inputs at {_numbers(self.input_offset)}, the "
                f"outputs drift by {_numbers(self._drift_over_record())} within the "
                "length of a record."
            )
        if not self.converged:
            lines.append("Refinement ran out of steps: try another order.")
        return "\n".join([*lines, *self._notes, *self._table(), repr(self.score)])

    def _channels(self, kind: str, names: Names, delays: np.ndarray) -> str:
        entries = []
        for channel, delay in enumerate(delays.tolist()):
            time = f", or {delay * self.dt:.6g}" if self.dt else ""
            late = f" (delay {delay} sample{'s' * (delay != 1)}{time})"
            entries.append(label(names, kind, channel) + late * bool(delay))
        return f"{kind.capitalize()}s: {', '.join(entries)}."

    def _drift_over_record(self) -> np.ndarray:
        length = max(map(len, self.score.measured))
        still = np.tile(self.input_offset, (1, length, 1))
        return self._outputs(still, None)[0, -1] - self.output_offset

    def _table(self) -> list[str]:
        if not self._comparison:
            return []
        lines = [
            "Orders compared, by free-run fit:",
            "  order   fitted  held out  delay",
        ]
        for order, delay, fitted, held_out in self._comparison:
            own, late = delay[: len(self.delay)], delay[len(self.delay) :]
            delays = ", ".join(map(str, own))
            delays += f"; outputs {', '.join(map(str, late))}" * any(late)
            delays += "  <- chosen" * (order == self.order)
            lines.append(f"  {order:5}  {fitted:6.2f}%  {held_out:7.2f}%  {delays}")
        return lines


def _without_dots(names: tuple[str, ...]) -> list[str]:
    """python-control keeps the dot for itself. The names must stay distinct."""
    labels = list(names)
    for index, name in enumerate(names):
        if "." in name:
            plain = name.replace(".", "_")
            while plain in labels:
                plain += "_"
            labels[index] = plain
    return labels


def _numbers(values: np.ndarray) -> str:
    return ", ".join(f"{value:.3g}" for value in values)


def load(path: str | os.PathLike[str]) -> LinearModel:
    """Read a model that `LinearModel.save` wrote. Nothing in the file is executed.

    Raises:
        ValueError: If the file is damaged, is no model, or is of a later format.
    """
    return LinearModel(**_storage.read(path))


def scored(
    equations: Equations, records: Records, sizes: np.ndarray, converged: bool
) -> LinearModel:
    """Fit each record's initial state, and score the free run from there."""
    order, delay = equations.order, np.r_[equations.delay, equations.output_delay]
    values = np.hstack([np.concatenate(split(signal)) for signal in records[:2]])
    deviations = values - np.r_[equations.input_offset, equations.output_offset]
    in_transit = np.sqrt(np.nanmean(deviations**2, axis=0)).repeat(delay)
    states = []
    for matrix, target in equations._regressions(records, sizes):
        # Values from before the record are held to the size of those in it.
        matrix[:, order:] *= in_transit
        state = np.linalg.lstsq(matrix, target)[0]
        if delay.any() and len(target):
            spare = max(len(target) - len(state), 1)
            noise = np.linalg.norm(matrix @ state - target) / np.sqrt(spare)
            prior = max(noise, 1e-8) * np.eye(len(state))[order:]
            padded = np.r_[target, np.zeros(len(prior))]
            state = np.linalg.lstsq(np.vstack([matrix, prior]), padded)[0]
        states.append(state * np.r_[np.ones(order), in_transit])
    starts = np.array(states)
    score = score_records(records, equations._run(records, starts), burn_in=0)

    x, arriving, _ = equations._arriving(records.inputs.values, starts)
    forcing = arriving @ equations.system.B.T + equations.drift
    visited = visited_states(equations.system.A, x, forcing)
    visited = np.concatenate(split(records.inputs._replace(values=visited)))
    spread = np.diag(np.r_[np.zeros(order), in_transit])
    spread[:order, :order] = triangular_root(visited).T / np.sqrt(len(visited))
    noise = np.maximum(score.rmse, 1e-8 * sizes)
    fields: Any = {"states": starts, "score": score, "converged": converged}
    return LinearModel(**vars(equations), **fields, _state_spread=spread, _noise=noise)
