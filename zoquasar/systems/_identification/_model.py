"""A linear model about an operating point, in the units of its records."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar._checks import is_traced
from zoquasar.systems._identification._dynamics import free_response, triangular_root
from zoquasar.systems._linear._system import LinearSystem
from zoquasar.systems._records import LAYOUTS, Records, read_inputs, read_records
from zoquasar.systems._score import Score, score_records, split


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equations:
    """What a `LinearModel` is before it has been scored."""

    system: LinearSystem
    input_offset: np.ndarray
    output_offset: np.ndarray
    drift: np.ndarray

    @property
    def poles(self) -> np.ndarray:
        """The eigenvalues of A, largest modulus first."""
        poles = np.linalg.eigvals(self.system.A)
        return poles[np.argsort(-np.abs(poles), kind="stable")]

    def simulate(self, inputs: Any, state0: Any = None) -> Any:
        """The free-run outputs, in the units of the records and with their offsets.

        Args:
            inputs: One record or several.
            state0: The state at time 0: (order,), or (records, order). The default
                is zero, which is rest at `input_offset`.

        Returns:
            The outputs, laid out as the inputs are. They are NumPy arrays in float64
            whatever JAX's setting, except inside a JAX transformation.
        """
        signal = read_inputs(inputs)
        if signal.values.shape[2] != len(self.input_offset):
            raise ValueError(
                f"`inputs` has shape {signal.shape}, but the model takes shape "
                f"(time, {len(self.input_offset)}). {LAYOUTS}"
            )
        # The drift enters as one more input, which is always 1.
        a, b, c, d = self.system
        system = LinearSystem(a, np.c_[b, self.drift], c, np.c_[d, np.zeros(len(d))])
        traced = is_traced((signal.values, state0))
        with contextlib.nullcontext() if traced else jax.enable_x64(True):
            deviations = (jnp if traced else np).pad(
                signal.values - self.input_offset,
                ((0, 0), (0, 0), (0, 1)),
                constant_values=1,
            )
            outputs = system.simulate(deviations, state0)
            outputs = outputs if is_traced(outputs) else np.asarray(outputs)
            outputs = outputs + self.output_offset
        if not signal.has_channel_axis and len(c) == 1:
            outputs = outputs[..., 0]
        return signal.unstack(outputs)

    def validate(
        self, inputs: Any, outputs: Any, state0: Any = None, *, burn_in: int = 0
    ) -> Score:
        """Score `simulate(inputs, state0)` on records, after `burn_in` samples."""
        records = self._read(inputs, outputs, burn_in)
        return score_records(records, self._run(records, state0), burn_in)

    def _read(self, inputs: Any, outputs: Any, burn_in: int) -> Records:
        records = read_records(inputs, outputs, burn_in)
        expected = len(self.input_offset), len(self.output_offset)
        if tuple(signal.values.shape[2] for signal in records[:2]) != expected:
            raise ValueError(
                f"`inputs` and `outputs` have shapes {records.inputs.shape} and "
                f"{records.outputs.shape}, but the model's are (time, {expected[0]}) "
                f"and (time, {expected[1]})."
            )
        return records

    def _run(self, records: Records, state0: Any = None) -> list[np.ndarray]:
        return self.simulate(split(records.inputs), state0)

    def _regressions(
        self, records: Records, sizes: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each record (M, e) with M state0 ≈ e, the outputs divided by `sizes`."""
        a, _, c, _ = self.system
        longest = max(records.outputs.lengths)
        response = free_response(a, c / sizes[:, None], longest).transpose(2, 0, 1)
        for y, forced in zip(split(records.outputs), self._run(records), strict=True):
            seen = ~np.isnan(y)
            yield response[: len(y)][seen], ((y - forced) / sizes)[seen]

    def _scored(
        self, records: Records, sizes: np.ndarray, converged: bool
    ) -> "LinearModel":
        """Fit each record's initial state, and score the free run from there."""
        regressions = self._regressions(records, sizes)
        states = np.array([np.linalg.lstsq(*pair)[0] for pair in regressions])
        score = score_records(records, self._run(records, states), burn_in=0)

        a, b, _, _ = self.system
        observer = dataclasses.replace(
            self,
            system=LinearSystem(a, b, np.eye(len(a)), np.zeros_like(b)),
            output_offset=np.zeros(len(a)),
        )
        visited = np.concatenate(observer._run(records, states))
        return LinearModel(
            **vars(self),
            states=states,
            score=score,
            converged=converged,
            _state_spread=triangular_root(visited).T / np.sqrt(len(visited)),
            _noise=np.maximum(score.rmse, 1e-8 * sizes),
        )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LinearModel(Equations):
    """What `identify` returns: a linear system about an operating point.

        x⁺ = A x + B (u − input_offset) + drift
        y  = C x + D (u − input_offset) + output_offset

    Attributes:
        system: A, B, C and D, as NumPy arrays in the units of the records.
        input_offset: The input at rest. It is the recorded mean for an input that
            stays clear of 0, with that mean two standard deviations away. It is 0
            for any other.
        output_offset: The output at rest.
        drift: Zero unless the plant integrates, and so need not have a rest.
        states: The fitted initial states, of shape (records, order).
        score: The free-run fit to the records, from `states`.
        converged: False if refinement was still gaining when it ran out of steps.
    """

    states: np.ndarray
    score: Score
    converged: bool
    _state_spread: np.ndarray  # a square root of the recorded states' second moment
    _noise: np.ndarray

    def estimate_states(self, inputs: Any, outputs: Any) -> np.ndarray:
        """The likeliest initial states of new records, of shape (records, order).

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

    def plot(self, records: Any = None) -> Any:
        """Plot measured against simulated; see `Score.plot`."""
        return self.score.plot(records)

    def __repr__(self) -> str:
        radius = abs(self.poles[0])
        lines = [
            f"Linear model of order {len(self.drift)}, "
            f"{'stable' if radius < 1 else 'not stable'} "
            f"(largest pole modulus {radius:.6g})."
        ]
        if not self.converged:
            lines.append("Refinement ran out of steps: try another order.")
        return "\n".join([*lines, repr(self.score)])
