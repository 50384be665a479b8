"""The standard errors of a calibration, whose residuals are correlated in time."""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np

from zoquasar._pytree import Tree, size
from zoquasar.drivers import Result
from zoquasar.drivers._sampler import Sampler, sampler
from zoquasar.drivers.evaluators._choice import Evaluation
from zoquasar.drivers.task._losses import Loss, influence
from zoquasar.drivers.task._objective import Form, Objective
from zoquasar.drivers.task._residuals import rounding
from zoquasar.statistics._covariance import sensitivity
from zoquasar.statistics._noise import colour
from zoquasar.statistics._report import Uncertainty, report
from zoquasar.statistics._slopes import Slopes
from zoquasar.statistics._unknowns import Unknowns
from zoquasar.systems._calibration._simulator import Group, misfit, ungroup

_MAX_ENTRIES = 2 * 10**7  # of the Jacobian, with the records padded to one length
# The slopes will do once their errors move no standard error by more than about 3%.
_CLEAR = 30.0


class Solved(NamedTuple):
    """A solve that has ended, and what it was given."""

    result: Result
    objective: Objective
    groups: list[Group]
    unknowns: Unknowns
    params: Tree  # the leading entries of `unknowns`; the states follow
    is_confined: bool  # by more than bounds
    loss: Loss
    f_scale: float


def objective_of(function: Any, args: tuple[Any, ...]) -> Objective:
    return Objective(function, args, Form(True, True, True))


def standard_errors(
    solved: Solved, jit: bool, options: dict[str, Any], started: float
) -> tuple[Uncertainty | str, Result]:
    """The uncertainty, or why there is none; and the result, with its cost added.

    It takes what the solve has left of `max_evals` and `max_seconds`.
    """
    result, unknowns = solved.result, solved.unknowns
    evals, seconds = (
        math.inf if options.get(name) is None else float(options[name])
        for name in ("max_evals", "max_seconds")
    )
    evals -= result.num_evals
    count = int(unknowns.free.sum())
    padded = max(g.outputs[0].size for g in solved.groups) * sum(
        len(g.outputs) for g in solved.groups
    )
    if count * max(padded, count) > _MAX_ENTRIES:
        return f"they need a Jacobian of over {_MAX_ENTRIES:,} entries.", result
    if 2 * count > evals:
        return f"they need {2 * count:,} more evaluations. Raise `max_evals`.", result

    ways = (options.get(name) for name in ("executor", "workers", "timeout", "catch"))
    how = Evaluation(jit, False, *ways)
    how.catch += (Exception,)  # nothing that goes wrong at a probe may cost the fit
    with sampler(solved.objective, unknowns.like, how) as calls:
        try:
            found = _measure(solved, calls, evals, started + seconds)
        except KeyboardInterrupt as error:
            error.partial_result = _with_cost(result, calls)  # type: ignore[attr-defined]
            error.add_note("The finished fit is in this exception's `partial_result`.")
            raise
    return found, _with_cost(result, calls)


def _measure(
    solved: Solved, calls: Sampler, max_evals: float, deadline: float
) -> Uncertainty | str:
    groups, traced = solved.groups, calls.prepared.traced
    pairs = zip(groups, solved.result.aux, strict=True)
    base = np.concatenate([misfit(g, np.asarray(y, float)).ravel() for g, y in pairs])
    seen = np.concatenate([g.weights.ravel() > 0 for g in groups])
    cut_short = False

    def in_time() -> bool:
        return time.monotonic() < deadline

    def enough(slopes: Slopes, wanted: int) -> bool:
        nonlocal cut_short
        if sensitivity(slopes).clearance > _CLEAR:
            return True
        cut_short = calls.num_evals + wanted > max_evals
        return cut_short or not in_time()

    eps = rounding(np.zeros(1) if traced is None else calls.prepared.gaps.layout)
    slopes = solved.unknowns.slopes(calls, base[seen], seen, eps, enough, in_time)
    if not in_time():
        return "the time ran out. Raise `max_seconds`."
    if calls.num_failed == calls.num_evals:
        return "the simulator failed all round the fit."

    rows, scored = _in_time_order(groups, seen)
    pulls, stiffness = influence(base[seen][rows], solved.loss, solved.f_scale)
    outputs = np.nonzero(scored)[2]
    weights = (np.bincount(outputs, stiffness) / np.bincount(outputs))[outputs]
    if not weights.min() > 1e-4:
        return "the loss treats nearly all data as outliers. Raise `f_scale`."
    weights = np.sqrt(weights)
    found = sensitivity(
        slopes._replace(jacobian=slopes.jacobian[rows] * weights[:, None])
    )
    if cut_short and found.undetermined.any():
        return "they need more evaluations. Raise `max_evals`."
    if len(rows) <= found.basis.shape[1]:
        return "no sample is left over to show the noise. Record for longer."

    errors = np.zeros(scored.shape)
    errors[scored] = pulls / weights
    # Only the directions that move the parameters matter, and not each record's state.
    own = found.spread[: solved.unknowns.free[: size(solved.params)].sum()]
    axes = np.linalg.qr(own.T)[0]
    root = axes @ colour(errors, scored, found.basis, found.basis @ axes)
    notes = ["The standard errors allow for the residuals' autocorrelation."]
    if solved.is_confined:
        notes.append("They ignore `projection` and `constraints`.")
    if cut_short:
        notes.append("They are rough, since `max_evals` cut their measurement short.")
    return report(
        solved.unknowns, found, root, calls.num_evals, notes, solved.params, "params"
    )


def _in_time_order(
    groups: list[Group], seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The order of the seen residuals as (records, time, outputs), and their mask."""
    numbers = np.where(seen, np.cumsum(seen), 0)
    parts = np.split(numbers, np.cumsum([g.outputs.size for g in groups])[:-1])
    shaped = [p.reshape(g.outputs.shape) for p, g in zip(parts, groups, strict=True)]
    records = ungroup(groups, shaped)
    longest = max(map(len, records))
    padded = np.stack([np.pad(r, ((0, longest - len(r)), (0, 0))) for r in records])
    return padded[padded > 0].astype(int) - 1, padded > 0


def _with_cost(result: Result, calls: Sampler) -> Result:
    failures = {kind: (count, words) for kind, count, words in calls.failures.summary()}
    for kind, count, words in result._failures:
        failures[kind] = count + failures.get(kind, (0,))[0], words
    return dataclasses.replace(
        result,
        num_evals=result.num_evals + calls.num_evals,
        num_failed=result.num_failed + calls.num_failed,
        _failures=tuple((kind, *entry) for kind, entry in failures.items()),
    )
