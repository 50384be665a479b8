"""Standard errors for a fit, from values alone."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar.constraints._functions import read_constraints
from zoquasar.drivers._sampler import sampler
from zoquasar.drivers.evaluators._choice import EvaluationOptions
from zoquasar.drivers.report._advice import explaining_errors
from zoquasar.drivers.task._bounds import read_limits
from zoquasar.drivers.task._losses import Loss, influence, soften
from zoquasar.drivers.task._objective import (
    Form,
    Objective,
    read_treatment,
    residuals_of,
)
from zoquasar.drivers.task._residuals import rounding
from zoquasar.oracle import is_real
from zoquasar.statistics._covariance import fit_errors
from zoquasar.statistics._hessian import measure_curvature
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
from zoquasar.statistics._unknowns import Unknowns, entry_names

_MAX_ENTRIES = 10_000  # of x, frozen ones included
_MAX_FREE = 5_000  # a matrix of that order takes 200 MB
_MAX_JACOBIAN = 10**8
_MAX_FREE_IN_HESSIAN = 200  # which takes 80,000 evaluations
_LIKELIHOOD = "For a negative log-likelihood, sum it and pass `likelihood=True`."


def uncertainty(
    residual_fn: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    absolute: bool = False,
    bounds: Any = None,
    mask: Any = None,
    jit: bool = True,
    loss: Loss = "linear",
    f_scale: float = 1.0,
    nan_policy: str = "fail",
    has_aux: bool = False,
    key: Any = 0,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    likelihood: bool = False,
    constraints: Any = (),
) -> Uncertainty:
    """The standard errors, covariance and correlations of a fit.

    The covariance is s² (JᵀJ)⁻¹, where J is the Jacobian of the residuals at `x`, and
    s² their sum of squares over the degrees of freedom. That holds for independent
    errors of one size, and a model that is nearly linear within its error bars.
    Residuals of zero weight do not count. With a robust `loss`, each sample has the
    weight that the fit gave it, and outliers have none. The print warns where the
    errors do not hold.

    J comes from differences, with steps found for each parameter: 4n + 1 evaluations
    for n parameters, and more for one whose first step proves too short or too long.
    Up to 5,000 parameters may be free.

    Args:
        residual_fn: As for `least_squares`.
        x: The fitted parameters, `result.x`.
        args: More arguments for `residual_fn`.
        absolute: True if each residual is already divided by its standard deviation.
            Then s is 1, as with `absolute_sigma` in SciPy's `curve_fit`.
        bounds: Those of the fit. No evaluation lies outside.
        mask: That of the fit. False entries are held fixed.
        jit: False for a function that JAX cannot trace.
        loss: That of the fit.
        f_scale: That of the fit.
        nan_policy: That of the fit.
        has_aux: Whether the function returns a pair `(residuals, aux)`.
        key: For a function that names a parameter `key`. All calls get the same.
        executor: With `jit=False`, a `concurrent.futures.Executor` for the calls.
        workers: As for `minimize`.
        timeout: Likewise.
        catch: Likewise.
        likelihood: True if the function returns a negative log-likelihood, summed over
            the data, as given to `minimize`. The covariance is then the inverse of its
            Hessian, which takes 2n² to 4n² evaluations, for n up to 200.
        constraints: Those of the fit. The errors lie along the ones that bind at `x`.
            Evaluations may miss them slightly.

    Examples:
        >>> t = np.arange(6.0)
        >>> y = np.array([0.9, 3.2, 4.8, 7.1, 9.2, 10.8])
        >>> def misfit(p):
        ...     return p["level"] + p["slope"] * t - y
        >>> fit = zq.least_squares(misfit, {"level": 0.0, "slope": 1.0}, jit=False)
        >>> errors = zq.uncertainty(misfit, fit.x, jit=False)
        >>> round(float(errors.std["slope"]), 3), errors.undetermined
        (0.051, [])
    """
    _checks.function("residual_fn", residual_fn, "of the parameters")
    loss, f_scale, omits_nan = read_treatment(residual_fn, loss, f_scale, nan_policy)
    if likelihood and (loss != "linear" or omits_nan):
        raise ValueError(
            "`loss` and `nan_policy` treat residuals, but with `likelihood=True` there "
            "are none. Leave them out."
        )
    how = EvaluationOptions(jit, False, executor, workers, timeout, catch)
    unknowns = _read_point(x, bounds, mask, jit)
    size, limit = len(unknowns.x), _MAX_FREE_IN_HESSIAN if likelihood else _MAX_FREE
    if size > limit:
        raise ValueError(
            f"`x` has {size:,} free entries, but the limit is {limit:,}"
            f"{' with `likelihood=True`' * bool(likelihood)}. Freeze some with `mask`."
        )
    given = () if constraints is None else constraints
    each = read_constraints(given, unknowns.like, bool(has_aux))
    objective = Objective(
        residual_fn if likelihood else residuals_of(residual_fn, has_aux),
        args if type(args) is tuple else (args,),
        Form(bool(has_aux), True, True, omits_nan=omits_nan),
    )
    with explaining_errors(x), sampler(objective, unknowns.like, how, key) as calls:
        probes = Probes(calls, unknowns, each, how.catch)
        base, gaps = probes.start(), calls.prepared.gaps
        if not np.isfinite(probes.row).all():
            reasons = [words for *_, words in calls.failures]
            what = "values" if likelihood or each else "residuals"
            raise ValueError(
                f"The {what} at `x` are not finite: pass the `x` of a fit. "
                + " ".join([*reasons, gaps.remark(has_best=False)])
            )
        if likelihood:
            spread, notes = _of_likelihood(probes, base, rounding(gaps.layout), jit)
        else:
            # `linear_loss` compresses its samples.
            owner = getattr(residual_fn, "__self__", residual_fn)
            count = getattr(owner, "num_scored", None) if loss == "linear" else None
            spread, notes = _of_residuals(
                probes,
                base,
                rounding(gaps.layout),
                jit,
                loss,
                f_scale,
                bool(absolute),
                count,
            )
    return report(spread, calls.num_evals, notes)


def _of_residuals(
    probes: Probes,
    base: np.ndarray,
    eps: float,
    jit: bool,
    loss: Loss,
    f_scale: float,
    absolute: bool,
    count: int | None,
) -> tuple[Spread, list[str]]:
    unknowns = probes.unknowns
    if len(unknowns.x) * len(base) > _MAX_JACOBIAN:
        raise ValueError(
            f"{len(base):,} residuals by {len(unknowns.x):,} parameters make a "
            f"Jacobian of over {_MAX_JACOBIAN:,} entries. Freeze some with `mask`, or "
            "use fewer data."
        )
    (jacobian, errors), gradients = probes.slopes(loss, f_scale, eps)
    rough = 1 if absolute else np.sqrt(np.mean(influence(base, loss, f_scale)[0] ** 2))
    binding = probes.binding(gradients, column_widths(jacobian, rough))
    fit = fit_errors(
        *(base, jacobian, errors),
        loss=loss,
        f_scale=f_scale,
        absolute=absolute,
        count=None if count is None else int(count),
        normals=binding.normals,
    )
    samples, found, scatter = fit.samples, fit.found, float(fit.scatter)
    rank, spare = int(found.determined.sum()), int(fit.degrees_of_freedom)
    if np.isinf(scatter):
        found = found._replace(determined=np.zeros_like(found.determined))
    spread = Spread(unknowns, found, np.nan_to_num(scatter, posinf=0), fit.shift, jit)
    notes = [binding.note]
    if loss != "linear":
        notes += outlier_notes([samples], [rank], spread)
    if (spare < 1 or len(base) == 1) and not absolute:
        return spread, [
            *notes,
            "No residual is left over to show the noise. Measure more, or divide the "
            "residuals by their known errors and pass `absolute=True`.",
            _LIKELIHOOD * (len(base) == 1),
        ]

    # Outliers count towards AIC, which must compare models on the same samples.
    counted = samples.inliers if absolute else samples.inliers | samples.outliers
    squares = np.sum((base if absolute else soften(base, loss, f_scale))[counted] ** 2)
    total = spare + rank + (0 if absolute else samples.outliers.sum())
    notes += [
        "The residuals are taken to have a variance of 1."
        if absolute
        else f"From {spare + rank:,} residuals, with {spare:,} degrees of freedom.",
        goodness(squares, total, rank, absolute),
    ]
    if np.isinf(scatter):
        return spread, notes
    at_minimum, exact = judge_minimum(
        unknowns, jacobian, samples.scores, found, scatter, eps
    )
    # Residuals take both signs; the terms of a likelihood often do not.
    if (len(base) == 1 and rank < len(unknowns.x)) or (
        len(base) > 10 and np.all(base > 0) and not exact
    ):
        notes.append(_LIKELIHOOD)
    if not at_minimum:
        notes.append(OFF_MINIMUM)
    elif not exact and count is None:
        notes.append(uneven_note(samples, jacobian, found, loss))
    return spread, notes


def _of_likelihood(
    probes: Probes, base: np.ndarray, eps: float, jit: bool
) -> tuple[Spread, list[str]]:
    if len(base) != 1:
        raise ValueError(
            "With `likelihood=True` the function must return one number, but it "
            f"returned {len(base):,}. Sum the negative log-likelihood over the data."
        )
    found, gradient, is_convex, note = measure_curvature(probes, eps)
    aic = 2 * (base[0] + found.determined.sum())
    notes = [note, f"From the Hessian of a negative log-likelihood. AIC {aic:.1f}."]
    if not is_convex:
        notes.append(f"{OFF_MINIMUM} Check that the log-likelihood is negated.")
    elif np.linalg.norm(probes.unknowns.newton_step(found, gradient, 1)) > 1:
        notes.append(OFF_MINIMUM)
    shift = np.zeros(len(found.determined))
    return Spread(probes.unknowns, found, 1.0, shift, jit), notes


def _read_point(x: Any, bounds: Any, mask: Any, jit: bool) -> Unknowns:
    if hasattr(x, "num_evals"):
        raise TypeError("`x` must be the fitted parameters: pass `result.x`.")
    if _checks.is_traced(x):
        raise TypeError("`uncertainty` cannot run under jit, vmap or grad.")

    def read(leaf: Any) -> np.ndarray:
        array = np.array(leaf)
        if not is_real(array) or not np.isfinite(array.astype(float)).all():
            raise ValueError(f"`x` must hold finite numbers, but has {leaf!r:.80}.")
        array = array if _pytree.is_float(array) else array.astype(float)
        return array.astype(_pytree.dtype_of(array)) if jit else array

    x = jax.tree.map(read, x, is_leaf=_pytree.is_number_list)
    if not 0 < _pytree.size(x) <= _MAX_ENTRIES:
        raise ValueError(
            f"`x` has {_pytree.size(x):,} entries, but a covariance takes from 1 to "
            f"{_MAX_FREE:,} free ones, and {_MAX_ENTRIES:,} in all. Pass those that "
            "are not fitted in `args`."
        )
    unknowns = Unknowns(x, read_limits("bounds", bounds, x), mask)
    if unknowns.outside.any():
        raise ValueError(
            f"{entry_names(x)[unknowns.outside.argmax()]} lies outside `bounds`. Pass "
            "the `x` and the `bounds` of one fit."
        )
    if not unknowns.free.any():
        raise ValueError("`mask` and `bounds` freeze every entry. Free at least one.")
    return unknowns
