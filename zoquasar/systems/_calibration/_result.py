"""What `calibrate` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks
from zoquasar._pytree import Tree
from zoquasar.drivers import Result, least_squares
from zoquasar.drivers.task._bounds import read_limits
from zoquasar.statistics._report import MAX_PRINTED, Uncertainty
from zoquasar.statistics._unknowns import entry_names
from zoquasar.systems import _plots
from zoquasar.systems._calibration._simulator import (
    Group,
    InParts,
    as_given,
    check_shape,
    host_residuals,
    in_parts,
    pick,
    run_on_host,
    traced_residuals,
)
from zoquasar.systems._calibration._unknowns import read_states, state_sizes
from zoquasar.systems._calibration._weights import Weighing
from zoquasar.systems._records import Signal, read_inputs, read_records, split
from zoquasar.systems._score import Score, score_records


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns.

    Attributes:
        params: The best parameters found, in the structure of the start.
        states: A list of the fitted initial states, one for each record; None
            without `state0`.
        score: The free-run fit to the records, at `params` and `states`.
        result: The solve's `Result`. Its value is the mean squared error, with each
            output divided by its standard deviation or by `sigma`; or the mean of a
            robust loss. Its counts include the evaluations for `uncertainty`.
        uncertainty: The standard errors of `params`, in the form that `zq.uncertainty`
            returns. None if they were not measured; the print says why.
    """

    params: Tree
    states: list[Tree] | None
    score: Score
    result: Result
    _simulate: Callable[..., Any]
    # Pickles of version 0.1 lack the rest.
    uncertainty: Uncertainty | None = None
    _why_no_errors: str = ""
    _weighing: Weighing | None = None
    _state_limits: tuple[Tree, Tree] | None = None
    _goodness: str = ""
    _has_input_axis: bool = True

    @property
    def success(self) -> bool:
        """Whether the solve converged or reached its target."""
        return self.result.success

    def simulate(self, inputs: Any, state0: Any = None) -> Any:
        """The free-run outputs, as NumPy arrays laid out as the inputs are.

        A simulator that takes a state needs `state0`: one state, or a list with one for
        each record. For the inputs of the fit, it defaults to `states`.
        """
        signal = read_inputs(inputs, self.score._labels)
        given, fitted = split(signal), self.score._inputs or []
        same = len(given) == len(fitted) and all(map(np.array_equal, given, fitted))
        outputs = self._run(signal, self.states if state0 is None and same else state0)
        if isinstance(self._simulate, InParts):
            outputs = [self._simulate.joined(record) for record in outputs]
        if signal.container == "array":
            return np.stack(outputs)
        return outputs if signal.container == "list" else outputs[0]

    def validate(
        self, inputs: Any, outputs: Any, state0: Any = None, *, burn_in: int = 0
    ) -> Score:
        """Score the free run on other records, after `burn_in` samples.

        Nothing is fitted. A simulator that takes a state needs `state0`: one state,
        or a list with one for each record.
        """
        outputs = in_parts(outputs)
        records = read_records(inputs, outputs, burn_in, self.score._labels)
        simulated = self._run(records.inputs, state0)
        for guess, y in zip(simulated, as_given(records.outputs), strict=True):
            check_shape(guess.shape, y.shape)
        return score_records(
            records, [y.reshape(len(y), -1) for y in simulated], burn_in
        )

    def estimate_states(self, inputs: Any, outputs: Any, **options: Any) -> list[Tree]:
        """Fit the initial state of each new record, with the parameters held.

        The search starts from the mean of `states`, and keeps the fit's `state_bounds`
        and loss. To score a record, pass its first samples here, and leave those out
        with `burn_in`. `options` go to `least_squares`, once for each record.
        """
        if self.states is None:
            raise ValueError(
                "This simulator takes no state. To fit one, calibrate with `state0`."
            )
        outputs = in_parts(outputs)
        records = read_records(inputs, outputs, 0, self.score._labels)
        spreads = np.nanstd(np.concatenate(self.score.measured), axis=0)
        weighing = self._weighing or Weighing(np.where(spreads, spreads, 1), "linear")
        if records.scored.shape[2] != len(spreads):
            raise ValueError(
                f"`outputs` has shape {records.outputs.shape}, but the fit had "
                f"{len(spreads)} channels."
            )
        fitted = jax.tree.map(lambda *leaves: np.stack(leaves), *self.states)
        limits = self._state_limits or read_limits("state_bounds", None, self.states[0])
        start = jax.tree.map(lambda leaf: leaf.mean(0, keepdims=True), fitted)
        largest = jax.tree.map(lambda leaf: np.abs(leaf).max(0, keepdims=True), fitted)
        # A fitted state near zero says nothing of its size; its spread in time would.
        scale = state_sizes(largest, limits, records, least=spreads.min())
        jit = options.setdefault("jit", self._is_compiled and not needs_host(options))
        options = {"bounds": limits, "scale": scale} | options
        found = {}
        for members in weighing.groups(records):
            for row, index in enumerate(members.indices):
                if not members.weights[row].any():
                    raise ValueError(f"Record {index} of `outputs` is all NaN.")
                record = Group(np.zeros(1, int), *(x[[row]] for x in members[1:]))
                args = traced_residuals if jit else host_residuals, self.params
                result = least_squares(
                    _of_states,
                    start,
                    (*args, self._simulate, [record]),
                    has_aux=True,
                    **weighing.keywords(records) | options,
                )
                if not result.success:
                    _checks.warn(
                        f"The state of record {index} is in doubt. {result.message}"
                    )
                found[index] = pick(result.x, (0, ...))
        return [found[index] for index in sorted(found)]

    def plot(self, records: Any = None, *, band: bool = False) -> Any:
        """Plot measured against simulated; see `Score.plot`.

        With `band`, shade the 95% confidence band of the simulation, from the errors of
        the parameters and the initial states. That simulates each record that is shown
        about 4 times for each unknown.
        """
        if not band:
            return self.score.plot(records)
        spread = None if self.uncertainty is None else self.uncertainty._spread
        if spread is None:
            raise ValueError(
                "A band needs standard errors, and this fit has none to propagate. "
                "Calibrate again with `uncertainty=True`; the print says what it needs."
            )

        def deviations(index: int) -> np.ndarray:
            inputs = (self.score._inputs or [])[index]
            u: Any = inputs if self._has_input_axis else inputs[:, 0]
            u = jnp.asarray(u) if self._is_compiled else u

            def run(x: Tree) -> np.ndarray:
                state = None if self.states is None else pick(x["states"], index)
                y = run_on_host(self._simulate, spread.own(x), state, u)
                return y.reshape(len(u), -1)

            return spread.propagate(run)[1]

        return _plots.free_run(self.score, records, deviations)

    def plot_residuals(self, lags: int = 25) -> Any:
        """Plot the errors' correlations; see `Score.plot_residuals`."""
        return self.score.plot_residuals(lags)

    @property
    def _is_compiled(self) -> bool:
        return isinstance(jax.tree.leaves(self.result.x)[0], jax.Array)

    def _run(self, inputs: Signal, state0: Any) -> list[np.ndarray]:
        if (state0 is None) != (self.states is None):
            raise ValueError(
                "Pass `state0` if and only if `calibrate` had one: it decides whether "
                "the simulator is given a state. `estimate_states` can find it."
            )
        states, outputs = read_states(state0, len(inputs.lengths)), []
        for index, u in enumerate(as_given(inputs)):
            state = pick(states, index)
            if self._is_compiled:  # the kind of array that the simulator had before
                state, u = jax.tree.map(jnp.asarray, (state, u))
            outputs.append(run_on_host(self._simulate, self.params, state, u))
        return outputs

    def __repr__(self) -> str:
        result, errors = self.result, self.uncertainty
        counts = [f"{result.num_failed:,} failed"] * bool(result.num_failed)
        if errors is None:
            values = np.concatenate([*map(np.ravel, jax.tree.leaves(self.params)), []])
            pairs = zip(entry_names(self.params, "params"), values, strict=True)
            lines = [f"{name} = {value:.5g}" for name, value in pairs]
            if len(lines) > MAX_PRINTED:
                lines[MAX_PRINTED:] = [f"and {len(lines) - MAX_PRINTED} more"]
            if self._why_no_errors:
                lines.append(f"No standard errors: {self._why_no_errors}")
        else:
            lines = errors._lines()
            counts.append(f"{errors.num_evals:,} for the standard errors")
        details = f" ({', '.join(counts)})" if counts else ""
        head = f"{result.status.name} after {result.num_evals:,} evaluations{details}."
        body = [f"  {line}" for line in [*lines, self._goodness] if line]
        return "\n".join([f"{head} {result.message}", *body, repr(self.score)])


def needs_host(options: dict[str, Any]) -> bool:
    given = [options.get(name) for name in ("executor", "workers", "timeout")]
    return any(way is not None for way in given) or bool(options.get("catch"))


def _of_states(
    states: Tree, residuals: Callable[..., Any], params: Tree, *args: Any
) -> Any:
    return residuals({"params": params, "states": states}, *args, True)
