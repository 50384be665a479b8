"""A linear model about an operating point, in the units of its records."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from zoquasar._checks import is_traced
from zoquasar.systems._identification._dynamics import free_response
from zoquasar.systems._labels import Labels
from zoquasar.systems._linear._system import LinearSystem
from zoquasar.systems._records import LAYOUTS, Records, read_inputs, read_records, split
from zoquasar.systems._score import Score, score_records

_UNLABELLED = Labels()


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equations:
    """What a `LinearModel` is before it has been scored."""

    system: LinearSystem
    input_offset: np.ndarray
    output_offset: np.ndarray
    drift: np.ndarray
    _delay: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)
    _output_delay: tuple[int, ...] = dataclasses.field(default=(), kw_only=True)
    _labels: Labels = dataclasses.field(default=_UNLABELLED, kw_only=True)

    @property
    def order(self) -> int:
        """The number of states, without those that hold delayed values."""
        return len(self.drift)

    @property
    def delay(self) -> np.ndarray:
        """Each input's delay, in samples."""
        return np.array(self._delay or [0] * len(self.input_offset))

    @property
    def output_delay(self) -> np.ndarray:
        """Each output's delay, in samples."""
        return np.array(self._output_delay or [0] * len(self.output_offset))

    @property
    def dt(self) -> float | None:
        """The time between samples; None if it is not known."""
        return self._labels.dt

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The inputs' names, if they came in a data frame."""
        return self._labels.inputs

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """The outputs' names, if they came in a data frame."""
        return self._labels.outputs

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A, largest modulus first."""
        poles = np.linalg.eigvals(self.system.A)
        return poles[np.argsort(-np.abs(poles), kind="stable")]

    def simulate(self, inputs: Any, state0: Any = None) -> Any:
        """The free-run outputs, in the units of the records and with their offsets.

        Args:
            inputs: One record or several.
            state0: The state at time 0, or one for each record, as in `states`. The
                default is zero, which is rest at `input_offset`. If only the first
                `order` entries are given, earlier values were at rest.

        Returns:
            The outputs, laid out as the inputs are. They are NumPy arrays in float64
            whatever JAX's setting, except inside a JAX transformation.
        """
        signal = read_inputs(inputs, self._labels)
        if signal.values.shape[2] != len(self.input_offset):
            raise ValueError(
                f"`inputs` has shape {signal.shape}, but the model takes shape "
                f"(time, {len(self.input_offset)}). {LAYOUTS}"
            )
        outputs = self._outputs(signal.values, state0)
        if not signal.has_channel_axis and len(self.output_offset) == 1:
            outputs = outputs[..., 0]
        return signal.unstack(outputs)

    def validate(
        self, inputs: Any, outputs: Any, state0: Any = None, *, burn_in: int = 0
    ) -> Score:
        """Score `simulate(inputs, state0)` on records, after `burn_in` samples."""
        records = self._read(inputs, outputs, burn_in)
        return score_records(records, self._run(records, state0), burn_in)

    def _outputs(self, inputs: Any, state0: Any) -> Any:
        a, b, c, d = self.system
        start, arriving, pending = self._arriving(inputs, state0)
        if not is_traced(arriving) and not is_traced(start):
            with np.errstate(over="ignore", invalid="ignore"):
                states = visited_states(a, start, arriving @ b.T + self.drift)
                prompt = states @ c.T + arriving @ d.T
        else:
            # The drift enters as one more input, which is always 1.
            system = LinearSystem(
                a, np.c_[b, self.drift], c, np.c_[d, np.zeros(len(d))]
            )
            forcing = jnp.pad(arriving, ((0, 0), (0, 0), (0, 1)), constant_values=1)
            prompt = system.simulate(forcing, start)
        return _delayed(prompt, pending, self.output_delay) + self.output_offset

    def _arriving(self, inputs: Any, state0: Any) -> tuple[Any, Any, Any]:
        """Each record's x at time 0, its delayed inputs, and its outputs in transit."""
        xp: Any = jnp if is_traced((inputs, state0)) else np
        count, order = len(inputs), self.order
        size = order + self.delay.sum() + self.output_delay.sum()
        start = xp.zeros(size) if state0 is None else xp.asarray(state0, float)
        if start.shape[:-1] not in ((), (count,)) or start.shape[-1:] not in (
            (order,),
            (size,),
        ):
            raise ValueError(
                f"`state0` has shape {start.shape}, but for {count} records and {size} "
                f"states it must be ({size},) or ({count}, {size})."
            )
        start = xp.broadcast_to(start, (count, start.shape[-1]))
        start = xp.pad(start, ((0, 0), (0, size - start.shape[1])))
        x, waiting, pending = xp.split(start, [order, order + self.delay.sum()], axis=1)
        return x, _delayed(inputs - self.input_offset, waiting, self.delay), pending

    def _read(self, inputs: Any, outputs: Any, burn_in: int) -> Records:
        records = read_records(inputs, outputs, burn_in, self._labels)
        expected = len(self.input_offset), len(self.output_offset)
        if tuple(signal.values.shape[2] for signal in records[:2]) != expected:
            raise ValueError(
                f"`inputs` and `outputs` have shapes {records.inputs.shape} and "
                f"{records.outputs.shape}, but the model's are (time, {expected[0]}) "
                f"and (time, {expected[1]})."
            )
        return records

    def _run(self, records: Records, state0: Any = None) -> list[np.ndarray]:
        outputs = self._outputs(records.inputs.values, state0)
        return split(records.outputs._replace(values=outputs))

    def _regressions(
        self, records: Records, sizes: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each record (M, e) with M state0 ≈ e, the outputs divided by `sizes`."""
        a, b, c, d = self.system
        longest = max(records.outputs.lengths)
        free = free_response(a, c / sizes[:, None], longest).transpose(2, 0, 1)
        impulse = np.concatenate([(d / sizes[:, None])[None], free[:-1] @ b])
        columns = [
            np.pad(impulse[..., channel, None], ((lag, 0), (0, 0), (0, 0)))[:longest]
            for channel, delay in enumerate(self.delay)
            for lag in range(delay)
        ]
        prompt = np.concatenate([free, *columns], axis=2)
        late, known = self.output_delay, prompt.shape[2]
        response = np.zeros((longest, len(c), known + late.sum()))
        for output, first in enumerate(known + np.cumsum(late) - late):
            lags = np.arange(min(late[output], longest))
            response[len(lags) :, output, :known] = prompt[
                : longest - len(lags), output
            ]
            response[lags, output, first + lags] = 1 / sizes[output]
        for y, forced in zip(split(records.outputs), self._run(records), strict=True):
            seen = ~np.isnan(y)
            yield response[: len(y)][seen], ((y - forced) / sizes)[seen]

    def _with_delay_states(self) -> LinearSystem:
        """The same system with no delay, and a state for each value in transit."""
        a, b, c, d = self.system
        order = self.order
        size = order + self.delay.sum() + self.output_delay.sum()
        # Rows are the next state and the outputs; columns the state and the inputs.
        whole = np.zeros((size + len(c), size + b.shape[1]))
        columns, rows, first = [*range(order)], [*range(order)], order
        for channel, delay in enumerate(self.delay):
            line = [*range(first, first + delay), size + channel]  # oldest first
            whole[line[:-1], line[1:]] = 1
            columns.append(line[0])
            first += delay
        for channel, delay in enumerate(self.output_delay):
            line = [size + channel, *range(first, first + delay)]
            whole[line[:-1], line[1:]] = 1
            rows.append(line[-1])
            first += delay
        whole[np.ix_(rows, columns)] = np.block([[a, b], [c, d]])
        top, bottom = whole[:size], whole[size:]
        return LinearSystem(*np.hsplit(top, [size]), *np.hsplit(bottom, [size]))


def _delayed(signals: Any, waiting: Any, delays: np.ndarray) -> Any:
    """Each channel of (records, time, channels), behind its share of `waiting`."""
    if not delays.any():
        return signals
    xp: Any = jnp if is_traced((signals, waiting)) else np
    channels = [
        xp.concatenate([earlier, signals[..., channel]], axis=1)[:, : signals.shape[1]]
        for channel, earlier in enumerate(xp.split(waiting, np.cumsum(delays[:-1]), 1))
    ]
    return xp.stack(channels, axis=2)


def visited_states(a: np.ndarray, start: np.ndarray, forcing: np.ndarray) -> np.ndarray:
    """The states of x⁺ = Ax + forcing, as (records, time, order).

    The record is cut into blocks that run side by side, once from zero to find where
    each starts and once from there. That takes 3√time turns of a Python loop.
    """
    count, time, order = forcing.shape
    width = math.isqrt(time)
    blocks = np.pad(forcing, ((0, 0), (0, -time % width), (0, 0)))
    blocks = np.ascontiguousarray(blocks.reshape(-1, width, order).swapaxes(0, 1))
    ends = np.zeros_like(blocks[0])
    for push in blocks:
        ends = ends @ a.T + push
    ends, leap = ends.reshape(count, -1, order), np.linalg.matrix_power(a.T, width)
    starts = [start]
    for block in range(ends.shape[1] - 1):
        starts.append(starts[-1] @ leap + ends[:, block])
    x = np.stack(starts, axis=1).reshape(-1, order)
    for push in blocks:
        x, push[:] = x @ a.T + push, x
    return blocks.swapaxes(0, 1).reshape(count, -1, order)[:, :time]
