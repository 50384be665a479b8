"""Standard errors for a least-squares fit, from values alone."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar.drivers._sampler import sampler
from zoquasar.drivers.evaluators._choice import Evaluation
from zoquasar.drivers.report._advice import explaining_errors
from zoquasar.drivers.task._bounds import read_bounds
from zoquasar.drivers.task._losses import Loss, influence
from zoquasar.drivers.task._objective import (
    Form,
    Objective,
    read_treatment,
    residuals_of,
)
from zoquasar.drivers.task._residuals import rounding
from zoquasar.oracle import is_real
from zoquasar.statistics._covariance import Sensitivity, sensitivity
from zoquasar.statistics._report import Uncertainty, report
from zoquasar.statistics._slopes import Slopes
from zoquasar.statistics._unknowns import Unknowns, entry_names

MAX_ENTRIES = 10**8  # of the Jacobian and of the covariance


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
) -> Uncertainty:
    """The standard errors, covariance and correlations of a least-squares fit.

    The covariance is s² (JᵀJ)⁻¹, where J is the Jacobian of the residuals at `x`, and
    s² their sum of squares over the degrees of freedom. That holds for independent
    errors of one size, and a model that is nearly linear within its error bars. With a
    robust `loss`, s² is Huber's estimate.

    J comes from differences, with steps found for each parameter: 4n + 1 evaluations
    for n parameters, and more for one whose first step proves too short or too long.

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
    how = Evaluation(jit, False, executor, workers, timeout, catch)
    unknowns = _read_point(x, bounds, mask, jit)
    objective = Objective(
        residuals_of(residual_fn, has_aux),
        args if type(args) is tuple else (args,),
        Form(bool(has_aux), True, True, omits_nan=omits_nan),
    )
    size = int(unknowns.free.sum())
    with explaining_errors(x), sampler(objective, unknowns.like, how, key) as calls:
        (base,), gaps = calls.at([unknowns.tree(unknowns.values)]), calls.prepared.gaps
        if not np.isfinite(base).all():
            reasons = [words for *_, words in calls.failures.summary()]
            raise ValueError(
                "The residuals at `x` are not finite: pass the `x` of a fit. "
                + " ".join([*reasons, gaps.remark(has_best=False)])
            )
        if size * len(base) > MAX_ENTRIES:
            raise ValueError(
                f"{len(base):,} residuals by {size:,} parameters make a Jacobian of "
                f"over {MAX_ENTRIES:,} entries. Freeze some with `mask`, or use fewer "
                "data."
            )
        seen = np.ones(len(base), bool)
        if gaps.missing is not None:
            seen = ~np.asarray(gaps.missing)
        slopes = unknowns.slopes(calls, base[seen], seen, rounding(gaps.layout))
    found = sensitivity(slopes)
    # Our losses pad their residuals, or compress them.
    count = getattr(getattr(residual_fn, "__self__", residual_fn), "num_scored", None)
    count = int(seen.sum() if count is None else count)
    pulls, stiffness = influence(base[seen], loss, f_scale)
    scatter, note = _scatter(pulls, stiffness, count, found.basis.shape[1], absolute)
    notes = [note]
    if np.isinf(scatter):
        found, scatter = found._replace(undetermined=np.ones(size, bool)), 0.0
    elif _is_off_minimum(unknowns, slopes, found, pulls / stiffness.mean(), scatter):
        notes.append("`x` is not at the minimum, where alone these errors hold.")
    root = scatter * np.eye(found.basis.shape[1])
    return report(unknowns, found, root, calls.num_evals, notes, unknowns.like)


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
    if not 0 < _pytree.size(x) <= MAX_ENTRIES**0.5:
        raise ValueError(
            f"`x` has {_pytree.size(x):,} entries, but a covariance takes from 1 to "
            f"{MAX_ENTRIES**0.5:,.0f}. Pass those that are not fitted in `args`."
        )
    with jax.enable_x64(True):
        limits = read_bounds("bounds", (None, None) if bounds is None else bounds, x)
    assert limits is not None
    unknowns = Unknowns(x, limits, mask)
    outside = (unknowns.values < unknowns.lower) | (unknowns.values > unknowns.upper)
    if outside.any():
        raise ValueError(
            f"{entry_names(x)[outside.argmax()]} lies outside `bounds`. Pass the `x` "
            "and the `bounds` of one fit."
        )
    if not unknowns.free.any():
        raise ValueError("`mask` and `bounds` freeze every entry. Free at least one.")
    return unknowns


def _scatter(
    pulls: np.ndarray, stiffness: np.ndarray, count: int, rank: int, absolute: bool
) -> tuple[float, str]:
    """The s of s² (JᵀJ)⁻¹, and a line on where it comes from."""
    spare, mean = count - rank, stiffness.mean()
    if not mean > 1e-4:
        return np.inf, "The loss treats nearly all data as outliers: raise `f_scale`."
    if absolute:
        robust = pulls.std() / mean if np.ptp(stiffness) else 1.0
        return max(robust, 1.0), "The residuals are taken to have a variance of 1."
    if spare < 1:
        return np.inf, (
            "No residual is left over to show the noise. Measure more, or divide the "
            "residuals by their known errors and pass `absolute=True`."
        )
    correction = 1 + rank / count * stiffness.var() / mean**2  # Huber's
    scatter = correction * np.linalg.norm(pulls) / np.sqrt(spare) / mean
    note = f"From {count:,} residuals, with {spare:,} degrees of freedom."
    return float(scatter), note


def _is_off_minimum(
    unknowns: Unknowns,
    slopes: Slopes,
    found: Sensitivity,
    residuals: np.ndarray,
    scatter: float,
) -> bool:
    """Would a Gauss-Newton step that no bound stops leave the error bars?"""
    free, explained = unknowns.free, found.basis.T @ residuals
    x = unknowns.values[free]
    moved = x - found.spread @ explained
    if np.any((moved < unknowns.lower[free]) | (moved > unknowns.upper[free])):
        return False
    # On exact data the error bars are narrower than any solver's tolerance.
    tolerance = 1e-3 * np.linalg.norm(slopes.jacobian * x, axis=0).max()
    return bool(np.linalg.norm(explained) > max(scatter, tolerance))
