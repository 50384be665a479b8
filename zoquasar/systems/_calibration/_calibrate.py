"""Fitting a user's simulator to records."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.drivers import Result, least_squares
from zoquasar.drivers.report._advice import advise, has_labels, is_lookup_by_name
from zoquasar.drivers.task._bounds import read_limits
from zoquasar.drivers.task._losses import Loss
from zoquasar.drivers.task._objective import Form, Objective
from zoquasar.statistics._unknowns import Unknowns
from zoquasar.systems._calibration._errors import Solved, standard_errors, with_reserve
from zoquasar.systems._calibration._result import Calibration, needs_host
from zoquasar.systems._calibration._simulator import (
    InParts,
    has_complex,
    host_residuals,
    in_parts,
    is_written_in_jax,
    on_params,
    pick,
    traced_residuals,
    ungroup,
)
from zoquasar.systems._calibration._unknowns import (
    first_release_rule,
    read_states,
    read_values,
    sizes,
    state_sizes,
)
from zoquasar.systems._calibration._weights import read_sigma, read_weighing
from zoquasar.systems._records import Records, read_records, refuse, split
from zoquasar.systems._score import score_records

_COARSE = 1e-3  # rounding, as a share of a signal's range


def calibrate(
    simulate: Callable[..., Any],
    params: Any,
    inputs: Any,
    outputs: Any,
    state0: Any = None,
    *,
    burn_in: int = 0,
    bounds: Any = None,
    state_bounds: Any = None,
    constraints: Any = (),
    scale: Any = None,
    mask: Any = None,
    projection: Callable[[Tree], Tree] | None = None,
    jit: bool | None = None,
    loss: Loss = "linear",
    f_scale: Any = None,
    nan_policy: str = "omit",
    uncertainty: bool = True,
    sigma: Any = None,
    log_scale: Any = None,
    **options: Any,
) -> Calibration:
    """Fit a simulator's parameters to records, without derivatives.

    `least_squares` minimises the free-run simulation error, with each output divided
    by its standard deviation, or by `sigma`. One evaluation simulates every record
    once.

    If the answer is a minimum, each parameter then gets a standard error that allows
    for the residuals' autocorrelation. That takes 2 to 4 evaluations for each unknown.
    They are counted, and set aside from `max_evals` if a third of it covers them.

    Args:
        simulate: `simulate(params, inputs) -> outputs`, or with `state0`
            `simulate(params, state0, inputs)`. It gets one record, and returns an
            array of the shape of that record's outputs. Once that shape has been
            right, too few samples count as a failed evaluation.
        params: The start: any pytree of real numbers.
        inputs: (time,), (time, channels) or (records, time, channels); or a list of
            arrays, one for each record.
        outputs: Likewise. NaN marks a missing value. A complex channel counts as
            two, its real and its imaginary part.
        state0: A guess of the initial state, or a list with one for each record.
            Each record's is then fitted too.
        burn_in: How many samples at the start of each record are not scored.
        bounds: For `params`, in any form that `minimize` takes.
        state_bounds: The same for a state. Equal bounds fix an entry that is known.
        constraints: On `params`, as in `minimize`. Here `aux` is a list of the
            simulated outputs, one array for each record.
        scale: Each parameter's typical size. Where it is None, the width of its
            bounds; or the size of its start, if they are far wider.
        mask: False freezes a parameter.
        projection: A function `params -> params` onto a convex set.
        jit: By default, compile the solve if `simulate` is written in JAX and no option
            needs the host. To find out, it is called with tracers, and if that works
            once more: pass False if it has side effects.
        loss: A robust loss, as for `least_squares`.
        f_scale: With a robust loss, the error beyond which a sample is an outlier, in
            the outputs' units: a number, or one for each output. It also takes the
            place of their standard deviations. By default, each output's spread.
        nan_policy: "fail" makes a NaN in `outputs` an error.
        uncertainty: False saves the evaluations for the standard errors.
        sigma: The noise's known standard deviation: a number, one for each output, or
            one for each sample, laid out like `outputs`. It weighs the samples, and
            sets the size of the standard errors. `f_scale` then counts standard
            deviations, and is 2 by default.
        log_scale: True searches a positive parameter in its logarithm. Its standard
            error is still in its own units.
        **options: For `least_squares`: `max_evals`, `method`, `workers`, `timeout`,
            `catch`, `checkpoint` and the rest. With `state0`, the solve's x, which a
            callback sees, is `{"params": ..., "states": ...}`.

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
    started = time.monotonic()
    _checks.one_of("nan_policy", nan_policy, ("fail", "omit"))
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
    labelled = has_labels((params, state0, inputs))
    if is_complex := has_complex(outputs):
        simulate = InParts.of(simulate, outputs)
    records = read_records(inputs, in_parts(outputs), burn_in)
    _check_records(records, nan_policy)
    sigmas, precision = None, np.ones(())
    if sigma is not None:
        records, sigmas, precision = read_sigma(sigma, records, is_complex)
    weighing = read_weighing(records, loss, f_scale, sigmas)
    groups, robust = weighing.groups(records, precision), weighing.keywords(records)
    num_records = len(records.inputs.lengths)
    params, states = read_values("params", params), read_states(state0, num_records)
    if jit is None:
        jit = not needs_host(options) and is_written_in_jax(
            simulate, params, states, groups[0]
        )
    if jit:
        _check_precision(records)

    options["log_scale"] = log_scale
    start, own_limits = params, read_limits("bounds", bounds, params)
    limits, state_limits = own_limits, None
    if states is not None:
        start = _both(params, states)
        state_limits = read_limits("state_bounds", state_bounds, pick(states, 0))
        limits = _both(limits[0], state_limits[0]), _both(limits[1], state_limits[1])
        mask = _both(_pytree.spread("mask", mask, params, True), True)
        for name in options.keys() & {"log_scale", "integers"}:
            options[name] = _both(
                _pytree.spread(name, options[name], params, False), False
            )
        if projection is not None:
            _checks.function("projection", projection, "params -> params")
            projection = jax.tree_util.Partial(_project_params, projection)
    objective = Objective(
        traced_residuals if jit else host_residuals,
        (simulate, groups, states is not None),
        Form(has_aux=True, gives_residuals=True, wants_residuals=True),
    )
    constraints = on_params(constraints, params, groups, states is not None)
    box = None if bounds is None and state_bounds is None else limits
    smooth = jax.tree.map(
        lambda free, whole: np.logical_and(free, np.logical_not(whole)),
        _pytree.spread("mask", mask, start, True),
        _pytree.spread("integers", options.get("integers"), start, False),
    )
    count = len(Unknowns(start, limits, smooth).x)
    budgeted = with_reserve(options, count, groups) if uncertainty else options

    def solve(**rule: Any) -> Result:
        typical = sizes(params, own_limits, scale, **rule)
        if state_limits is not None:
            typical = _both(typical, state_sizes(states, state_limits, records, **rule))
        keywords = {"bounds": box, "scale": typical, "mask": mask, "has_aux": True}
        keywords |= {"constraints": constraints, "projection": projection}
        keywords |= {"jit": jit, **robust}
        return least_squares(
            objective.function, start, objective.args, **keywords, **budgeted
        )

    try:
        result = solve()
    except Exception as error:
        if labelled and is_lookup_by_name(error):
            advise(error, _plain_arrays(records))
        if "it differs in the scale" not in str(error):
            raise
        result = solve(rule=first_release_rule)  # the checkpoint may be an old one

    fitted, fitted_states = result.x, None
    if states is not None:
        # Arrays even where scalar, so that the list can serve as a `state0`.
        fitted_states = [pick(fitted["states"], (i, ...)) for i in range(num_records)]
        fitted = fitted["params"]
    simulated = result.aux
    if not np.isfinite(result.value):
        simulated = [np.full(members.outputs.shape, np.nan) for members in groups]
    score = score_records(records, ungroup(groups, simulated), burn_in)
    errors: Any = "no evaluation was finite." if uncertainty else ""
    goodness = ""
    if np.isfinite(result.value):
        solved = Solved(
            *(result, objective, groups, Unknowns(result.x, limits, smooth)),
            has_states=states is not None,
            constraints=constraints,
            is_projected=projection is not None,
            units=weighing.weights(records) * (1 if sigmas is None else sigmas),
            has_sigma=sigmas is not None,
            **robust,
        )
        if uncertainty:
            errors, result = standard_errors(solved, jit, options, started)
        if not isinstance(errors, str):
            count = int(errors._spread.found.determined.sum())
        goodness = solved.goodness(count)
    found, why_not = (None, errors) if isinstance(errors, str) else (errors, "")
    return Calibration(
        *(fitted, fitted_states, score, result, simulate),
        *(found, why_not, weighing, state_limits, goodness),
        _has_input_axis=records.inputs.has_channel_axis,
    )


def _plain_arrays(records: Records) -> str:
    names = records.labels.inputs
    columns = f" The inputs' columns are {list(names)}, in that order." if names else ""
    return (
        "`simulate` gets plain arrays, not data frames or Series: read a column as "
        f"`inputs[:, 0]`.{columns} To read parameters by name, pass `series.to_dict()`."
    )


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


def _check_records(records: Records, nan_policy: str) -> None:
    if nan_policy == "fail":
        cure = 'If it marks a missing sample, pass `nan_policy="omit"`.'
        refuse(np.isnan(records.outputs.values), records.outputs, "outputs", cure)
    # A constant input will do while the outputs move, as in a free decay.
    u, y = (np.concatenate(split(signal)) for signal in records[:2])
    if not np.ptp(u, axis=0).any() and not np.any(
        np.fmax.reduce(y) > np.fmin.reduce(y)
    ):
        raise ValueError(
            "`inputs` and `outputs` are constant, so nothing can be identified. "
            "Record the plant while it moves."
        )
