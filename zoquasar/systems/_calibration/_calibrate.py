"""Fitting a user's simulator to records."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.drivers import Result, least_squares
from zoquasar.systems._calibration._simulator import (
    as_given,
    check_shape,
    group,
    host_residuals,
    is_written_in_jax,
    pick,
    run_on_host,
    traced_residuals,
    ungroup,
)
from zoquasar.systems._calibration._unknowns import (
    read_limits,
    read_states,
    read_values,
    sizes,
)
from zoquasar.systems._records import Records, read_records, split
from zoquasar.systems._score import Score, output_levels, score_records

_MAX_PRINTED = 20
_COARSE = 1e-3  # rounding, as a share of a signal's range


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns.

    Attributes:
        params: The best parameters found, in the structure of the start.
        states: A list of the fitted initial states, one for each record; None
            without `state0`.
        score: The free-run fit to the records, at `params` and `states`.
        result: The solve's `Result`. Its value is the mean squared error, with each
            output divided by its standard deviation.
    """

    params: Tree
    states: list[Tree] | None
    score: Score
    result: Result
    _simulate: Callable[..., Any]

    @property
    def success(self) -> bool:
        """Whether the solve converged or reached its target."""
        return self.result.success

    def validate(
        self, inputs: Any, outputs: Any, state0: Any = None, *, burn_in: int = 0
    ) -> Score:
        """Score the free run on other records, after `burn_in` samples.

        Nothing is fitted. A simulator that takes a state needs `state0`: one state,
        or a list with one for each record.
        """
        if (state0 is None) != (self.states is None):
            raise ValueError(
                "Pass `state0` to `validate` if and only if `calibrate` had one: it "
                "decides whether the simulator is given a state."
            )
        records = read_records(inputs, outputs, burn_in)
        states = read_states(state0, len(records.inputs.lengths))
        pairs = zip(as_given(records.inputs), as_given(records.outputs), strict=True)
        # The arrays are of the kind that the simulator had during the solve.
        compiled = isinstance(jax.tree.leaves(self.result.x)[0], jax.Array)
        simulated = []
        for index, (u, y) in enumerate(pairs):
            state = pick(states, index)
            if compiled:
                state, u = jax.tree.map(jnp.asarray, (state, u))
            guess = run_on_host(self._simulate, self.params, state, u)
            check_shape(guess.shape, y.shape)
            simulated.append(guess.reshape(len(y), -1))
        return score_records(records, simulated, burn_in)

    def plot(self, records: Any = None) -> Any:
        """Plot measured against simulated; see `Score.plot`."""
        return self.score.plot(records)

    def __repr__(self) -> str:
        result = self.result
        failed = f" ({result.num_failed:,} failed)" if result.num_failed else ""
        lines = [
            f"{result.status.name} after {result.num_evals:,} evaluations{failed}. "
            f"{result.message}"
        ]
        leaves = jax.tree.leaves_with_path(self.params)
        for path, leaf in leaves[:_MAX_PRINTED]:
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            entries = ", ".join(f"{x:.5g}" for x in np.ravel(leaf)[:_MAX_PRINTED])
            if leaf.size > _MAX_PRINTED:
                entries = f"<array {leaf.shape}>"
            lines.append(f"  {name} = {entries}")
        if len(leaves) > _MAX_PRINTED:
            lines.append(f"  and {len(leaves) - _MAX_PRINTED} more")
        return "\n".join([*lines, repr(self.score)])


def calibrate(
    simulate: Callable[..., Any],
    params: Any,
    inputs: Any,
    outputs: Any,
    state0: Any = None,
    *,
    burn_in: int = 0,
    bounds: tuple[Any, Any] | None = None,
    state_bounds: tuple[Any, Any] | None = None,
    scale: Any = None,
    mask: Any = None,
    projection: Callable[[Tree], Tree] | None = None,
    jit: bool | None = None,
    **options: Any,
) -> Calibration:
    """Fit a simulator's parameters to records, without derivatives.

    `least_squares` minimises the free-run simulation error, with each output divided
    by its standard deviation. One evaluation simulates every record once.

    Args:
        simulate: `simulate(params, inputs) -> outputs`, or with `state0`
            `simulate(params, state0, inputs)`. It gets one record, and returns an
            array of the shape of that record's outputs.
        params: The start: any pytree of real numbers.
        inputs: (time,), (time, channels) or (records, time, channels); or a list of
            arrays, one for each record.
        outputs: Likewise. NaN marks a missing value.
        state0: A guess of the initial state, or a list with one for each record.
            Each record's is then fitted too.
        burn_in: How many samples at the start of each record are not scored.
        bounds: `(lower, upper)` for `params`, as in `minimize`.
        state_bounds: The same for a state. Equal bounds fix an entry that is known.
        scale: Each parameter's typical size. Where it is None, the size of the start.
        mask: False freezes a parameter.
        projection: A function `params -> params` onto a convex set.
        jit: By default, compile the solve if `simulate` is written in JAX and there is
            no `executor`. To find out, it is called with tracers, and if that works
            once more: pass False if it has side effects.
        **options: For `least_squares`: `max_evals`, `method`, `executor`,
            `checkpoint` and the rest. With `state0`, the solve's x, which a callback
            sees, is `{"params": ..., "states": ...}`.

    Returns:
        The best parameters and states, their fit to each output, and how the solve
        ended. Check `success`: a solve that fails still returns.

    Examples:
        >>> import numpy as np
        >>> from zoquasar.systems import calibrate
        >>> def simulate(params, inputs):
        ...     return np.cumsum(np.minimum(params["gain"] * inputs, params["limit"]))
        >>> u = np.linspace(0, 1, 50)
        >>> y = simulate({"gain": 3.0, "limit": 2.0}, u)
        >>> fit = calibrate(simulate, {"gain": 2.0, "limit": 1.0}, u, y)
        >>> {name: round(float(value), 3) for name, value in fit.params.items()}
        {'gain': 3.0, 'limit': 2.0}
    """
    _checks.function("simulate", simulate, "of the parameters and the inputs")
    for name in options.keys() & {"args", "has_aux", "vectorized"}:
        raise TypeError(
            f"`calibrate` takes no `{name}`: `simulate` gets one record and returns "
            "its outputs. Bind anything else with functools.partial."
        )
    if _checks.is_traced((params, inputs, outputs, state0)):
        raise TypeError(
            "`calibrate` cannot run under jit, vmap or grad. There, pass a "
            "`rollout_loss` to `least_squares`."
        )
    if state0 is None and state_bounds is not None:
        raise ValueError("`state_bounds` limits the initial states: pass `state0` too.")
    records = read_records(inputs, outputs, burn_in)
    _check_informative(records)
    _, output_sizes = output_levels(records)
    groups = group(records, 1 / (output_sizes * np.sqrt(records.scored.sum())))
    num_records = len(records.inputs.lengths)
    params, states = read_values("params", params), read_states(state0, num_records)
    if jit is None:
        in_process = options.get("executor") is None
        jit = in_process and is_written_in_jax(simulate, params, states, groups[0])
    if jit:
        _check_precision(records)

    start, limits = params, read_limits("bounds", bounds, params)
    scale = sizes(params, limits, scale, fallback=1.0)
    if states is not None:
        start = _both(params, states)
        state_limits = read_limits("state_bounds", state_bounds, pick(states, 0))
        limits = _both(limits[0], state_limits[0]), _both(limits[1], state_limits[1])
        # A state is often in the outputs' units, and too wide a probe harms least.
        level = max(1.0, float(np.nanmax(np.abs(records.outputs.values))))
        scale = _both(scale, sizes(states, state_limits, None, fallback=level))
        mask = _both(_pytree.spread("mask", mask, params, True), True)
        if projection is not None:
            _checks.function("projection", projection, "params -> params")
            projection = jax.tree_util.Partial(_project_params, projection)

    result = least_squares(
        traced_residuals if jit else host_residuals,
        start,
        args=(simulate, groups, states is not None),
        bounds=None if bounds is None and state_bounds is None else limits,
        scale=scale,
        mask=mask,
        projection=projection,
        has_aux=True,
        jit=jit,
        **options,
    )
    simulated = result.aux
    if not np.isfinite(result.value):
        simulated = [np.full(members.outputs.shape, np.nan) for members in groups]
    score = score_records(records, ungroup(groups, simulated), burn_in)
    if states is None:
        return Calibration(result.x, None, score, result, simulate)
    # Arrays even where scalar, so that the list can serve as a `state0`.
    fitted = [pick(result.x["states"], (index, ...)) for index in range(num_records)]
    return Calibration(result.x["params"], fitted, score, result, simulate)


def _both(params: Any, states: Any) -> dict[str, Any]:
    return {"params": params, "states": states}


def _project_params(projection: Callable[[Tree], Tree], x: Tree) -> Tree:
    return _both(projection(x["params"]), x["states"])


def _check_precision(records: Records) -> None:
    eps = np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
    for name, signal in zip(("inputs", "outputs"), records[:2], strict=True):
        samples = np.concatenate(split(signal))
        low, high = np.fmin.reduce(samples), np.fmax.reduce(samples)
        rounding = eps * np.maximum(np.abs(low), np.abs(high))
        if np.any((high > low) & (rounding > _COARSE * (high - low))):
            warnings.warn(
                f"JAX's precision rounds away much of the variation in `{name}`. "
                "Subtract its offset, or turn float64 on.",
                stacklevel=3,
            )


def _check_informative(records: Records) -> None:
    """A constant input will do while the outputs move, as in a free decay."""
    u, y = (np.concatenate(split(signal)) for signal in records[:2])
    if not np.ptp(u, axis=0).any() and not np.any(
        np.fmax.reduce(y) > np.fmin.reduce(y)
    ):
        raise ValueError(
            "`inputs` and `outputs` are constant, so nothing can be identified. "
            "Record the plant while it moves."
        )
