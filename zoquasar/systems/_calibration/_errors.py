"""The standard errors of a calibration, whose residuals are correlated in time."""

import dataclasses
import math
import numbers
import time
from typing import Any, NamedTuple

import numpy as np

from zoquasar._status import Status
from zoquasar.drivers import Result
from zoquasar.drivers._sampler import Sampler, sampler
from zoquasar.drivers.evaluators._choice import EvaluationOptions
from zoquasar.drivers.task._losses import Loss, soften
from zoquasar.drivers.task._objective import Objective
from zoquasar.drivers.task._residuals import rounding
from zoquasar.statistics._covariance import (
    Samples,
    correction,
    sensitivity,
    weigh_samples,
)
from zoquasar.statistics._noise import colour
from zoquasar.statistics._probes import (
    OFF_MINIMUM,
    Probes,
    column_widths,
    judge_minimum,
)
from zoquasar.statistics._propagation import Spread
from zoquasar.statistics._report import (
    Uncertainty,
    goodness,
    outlier_notes,
    report,
    uneven_note,
)
from zoquasar.statistics._slopes import Slopes
from zoquasar.statistics._unknowns import Unknowns
from zoquasar.systems._calibration._simulator import Group, misfit, ungroup

_MAX_ENTRIES = 2 * 10**7  # of the Jacobian, with the records padded to one length
# The slopes will do once their errors move no standard error by more than about 3%.
_CLEAR = 30.0
_NO_MINIMUM = "the solve ended away from a minimum, where alone they hold."
_FEW_INLIERS = "the loss treats nearly all data as outliers. Raise `f_scale`."


class Solved(NamedTuple):
    """A solve that has ended with a finite value, and what it was given."""

    result: Result
    objective: Objective
    groups: list[Group]
    unknowns: Unknowns
    has_states: bool
    constraints: list[Any]
    is_projected: bool
    units: np.ndarray  # of each output's residuals; with `sigma`, that deviation
    has_sigma: bool
    loss: Loss
    f_scale: float

    def residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All of them; where the scored ones are, in order of time; and their mask."""
        pairs = zip(self.groups, self.result.aux, strict=True)
        base = np.concatenate(
            [misfit(g, np.asarray(y, float)).ravel() for g, y in pairs]
        )
        return base, *_in_time_order(self.groups)

    def weighed(
        self, residuals: np.ndarray, jacobian: np.ndarray, outputs: np.ndarray
    ) -> dict[int, Samples]:
        """Each output has its own noise. `outputs` has the output of each residual."""
        return {
            c: weigh_samples(
                residuals[outputs == c] / self.units[c],
                jacobian[outputs == c],
                self.loss,
                self.f_scale / self.units[c],
            )
            for c in np.unique(outputs)
        }

    def goodness(self, rank: int) -> str:
        base, rows, scored = self.residuals()
        residuals, outputs = base[rows], np.nonzero(scored)[2]
        if self.has_sigma:
            parts = self.weighed(residuals, np.ones((len(rows), 1)), outputs).items()
            kept = [
                residuals[outputs == c][part.inliers] / self.units[c]
                for c, part in parts
            ]
        else:
            softened = soften(residuals, self.loss, self.f_scale)
            kept = [softened[outputs == c] / self.units[c] for c in np.unique(outputs)]
        return goodness([r @ r for r in kept], [*map(len, kept)], rank, self.has_sigma)


def _is_too_large(count: int, groups: list[Group]) -> bool:
    padded = max(g.outputs[0].size for g in groups) * sum(
        len(g.outputs) for g in groups
    )
    return count * max(padded, count) > _MAX_ENTRIES


def with_reserve(
    options: dict[str, Any], count: int, groups: list[Group]
) -> dict[str, Any]:
    """The solve's options, less what the errors of `count` unknowns need of a budget.

    That is a tenth of the time, and 2 to 6 evaluations each, but never over a third.
    """
    if _is_too_large(count, groups):
        return options
    evals, seconds = options.get("max_evals"), options.get("max_seconds")
    if isinstance(evals, numbers.Real) and 6 * count <= float(evals) < math.inf:
        reserve = min(max(int(float(evals)) // 10, 2 * count), 6 * count)
        options = options | {"max_evals": evals - reserve}
    if isinstance(seconds, numbers.Real) and float(seconds) > 0:
        options = options | {"max_seconds": 0.9 * seconds}
    return options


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
    if not (count := len(unknowns.x)):
        return "no parameter is free to vary continuously.", result
    if result.status in (Status.DIVERGED, Status.INFEASIBLE):
        return _NO_MINIMUM, result
    if _is_too_large(count, solved.groups):
        return f"they need a Jacobian of over {_MAX_ENTRIES:,} entries.", result
    if 2 * count > evals:
        return f"they need {2 * count:,} more evaluations. Raise `max_evals`.", result

    ways = (options.get(name) for name in ("executor", "workers", "timeout", "catch"))
    how = EvaluationOptions(jit, False, *ways)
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
    base, rows, scored = solved.residuals()
    cut_short, jit = False, not calls.prepared.on_host

    def in_time() -> bool:
        return time.monotonic() < deadline

    def enough(slopes: Slopes, wanted: int) -> bool:
        nonlocal cut_short
        found = sensitivity(slopes.jacobian[rows], np.ones(len(rows)), slopes.errors)
        if found.clearance > _CLEAR:
            return True
        cut_short = calls.num_evals + wanted > max_evals
        return cut_short or not in_time()

    probes = Probes(calls, solved.unknowns, solved.constraints, Exception, in_time)
    probes.start((base, solved.result.aux))
    if not np.isfinite(probes.row).all():
        return "a constraint failed at the fit."
    eps = rounding(calls.prepared.gaps.layout if jit else np.zeros(1))
    (jacobian, errors), gradients = probes.slopes(
        solved.loss, solved.f_scale, eps, enough
    )
    if not in_time():
        return "the time ran out. Raise `max_seconds`."
    if calls.num_failed == calls.num_evals:
        return "the simulator failed all round the fit."

    jacobian, outputs = jacobian[rows], np.nonzero(scored)[2]
    parts = solved.weighed(base[rows], jacobian, outputs)
    order = np.argsort(np.argsort(outputs, kind="stable"))

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(part, name) for part in parts.values()])[order]

    inliers = joined("inliers")
    weights = joined("weights")
    units = solved.units[outputs]
    noise, scores = joined("noise") * units, joined("scores") * units
    binding = probes.binding(
        gradients, column_widths(jacobian, np.sqrt(np.mean(scores**2)))
    )
    found = sensitivity(jacobian, weights, errors, np, binding.normals)
    rank, count = found.determined.sum(), inliers.sum()
    shares = [rank * part.inliers.sum() / max(count, 1) for part in parts.values()]
    if cut_short and found.undetermined().any():
        return "they need more evaluations. Raise `max_evals`."
    if count <= rank and not solved.has_sigma:
        return "no sample is left over to show the noise. Record for longer."
    factors = list(map(correction, parts.values(), shares))
    if not np.isfinite(factors).all():
        return _FEW_INLIERS
    scatter = np.linalg.norm(noise) / np.sqrt(max(count - rank, 1))
    at_minimum, exact = judge_minimum(
        solved.unknowns, jacobian, scores, found, scatter, eps
    )
    if not (at_minimum or solved.result.success):
        return _NO_MINIMUM

    known, shows_colour = np.zeros(len(rows)), count > rank
    for (c, part), share, factor in zip(parts.items(), shares, factors, strict=True):
        if solved.has_sigma:  # which gives the size; the residuals give the colour
            size = np.linalg.norm(part.noise) / np.sqrt(
                max(part.inliers.sum() - share, 1)
            )
            shows_colour &= size > 0.1 * part.unit_noise
            known[outputs == c] = factor * part.unit_noise * solved.units[c]
            factor = factor * part.unit_noise / (size or 1)
        noise[outputs == c] *= factor
    basis = (
        jacobian * np.sqrt(weights)[:, None] @ found.directions[:, found.determined]
    )[inliers]
    if shows_colour:
        series, seen = np.zeros(scored.shape), scored.copy()
        series[scored], seen[scored] = noise, inliers
        root = colour(series, seen, basis)
    else:
        root = np.transpose(np.linalg.qr(basis * known[inliers, None], mode="r"))

    shift = (scores * joined("outliers")) @ jacobian @ found.spread
    key = "params" if solved.has_states else None
    spread = Spread(solved.unknowns, found, root, shift, jit, key)
    notes = [
        "The standard errors allow for the residuals' autocorrelation."
        * bool(shows_colour),
        "They ignore `projection`." * solved.is_projected,
        "They are rough, since `max_evals` cut their measurement short." * cut_short,
        binding.note,
        OFF_MINIMUM * (not at_minimum and not solved.is_projected),
    ]
    if solved.loss != "linear":
        notes += outlier_notes(list(parts.values()), shares, spread)
        if at_minimum and not exact:
            whole = parts[outputs[0]]._replace(standardised=joined("standardised"))
            notes.append(uneven_note(whole, jacobian, found, solved.loss))
    return report(spread, calls.num_evals, notes, "params")


def _in_time_order(groups: list[Group]) -> tuple[np.ndarray, np.ndarray]:
    """The scored residuals' positions by (record, time, output), and their mask."""
    seen = np.concatenate([g.weights.ravel() > 0 for g in groups])
    places = seen * np.arange(1, len(seen) + 1)
    parts = np.split(places, np.cumsum([g.outputs.size for g in groups])[:-1])
    shaped = [p.reshape(g.outputs.shape) for p, g in zip(parts, groups, strict=True)]
    records = ungroup(groups, shaped)
    longest = max(map(len, records))
    padded = np.stack([np.pad(r, ((0, longest - len(r)), (0, 0))) for r in records])
    return padded[padded > 0].astype(int) - 1, padded > 0


def _with_cost(result: Result, calls: Sampler) -> Result:
    failures = {kind: (count, words) for kind, count, words in calls.failures}
    for kind, count, words in result._failures:
        failures[kind] = count + failures.get(kind, (0,))[0], words
    return dataclasses.replace(
        result,
        num_evals=result.num_evals + calls.num_evals,
        num_failed=result.num_failed + calls.num_failed,
        _failures=tuple((kind, *entry) for kind, entry in failures.items()),
    )
