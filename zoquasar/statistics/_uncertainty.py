"""Standard errors for a least-squares fit, from values alone."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.constraints._limits import fit_limits
from zoquasar.oracle import is_real, key_data, objective_key, split_aux, wants_key
from zoquasar.statistics import _residuals
from zoquasar.statistics._covariance import Sensitivity, sensitivity
from zoquasar.statistics._losses import Loss, check_loss, influence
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

    Examples:
        >>> t = np.arange(6.0)
        >>> y = np.array([0.9, 3.2, 4.8, 7.1, 9.2, 10.8])
        >>> def misfit(p):
        ...     return p["level"] + p["slope"] * t - y
        >>> fit = zq.least_squares(misfit, {"level": 0.0, "slope": 1.0}, jit=False)
        >>> errors = zq.uncertainty(misfit, fit.x, jit=False)
        >>> round(float(errors.std["slope"]), 3), errors.undetermined
        (0.05, [])
    """
    _checks.function("residual_fn", residual_fn, "of the parameters")
    _checks.one_of("nan_policy", nan_policy, _residuals.NAN_POLICIES)
    check_loss(loss, f_scale)
    if jit and executor is not None:
        raise ValueError("`executor` runs Python functions. Pass `jit=False` too.")
    unknowns = _read_point(x, bounds, mask, jit)
    count = getattr(residual_fn, "num_scored", None)  # our losses pad, or compress
    function = residual_fn.residuals if count is not None else residual_fn
    args = args if type(args) is tuple else (args,)
    keywords = (
        {"key": objective_key(key_data(key), 0)}
        if wants_key(function, 1 + len(args))
        else {}
    )

    def call(x: Tree) -> Any:
        return split_aux(function(x, *args, **keywords), has_aux)[0]

    if jit:
        call = jax.jit(call)
    first = call(unknowns.tree(unknowns.values))
    base = _residuals.host_vector(first)
    seen = _usable(first, base, nan_policy)
    size = int(unknowns.free.sum())
    if size * len(base) > MAX_ENTRIES:
        raise ValueError(
            f"{len(base):,} residuals by {size:,} parameters make a Jacobian of over "
            f"{MAX_ENTRIES:,} entries. Freeze some with `mask`, or use fewer data."
        )
    num_evals = 1

    def evaluate(points: list[Tree]) -> np.ndarray:
        nonlocal num_evals
        num_evals += len(points)
        found = [_residuals.host_vector(call(point)) for point in points]
        return np.array(
            [r[seen] if len(r) == len(base) else np.nan * base[seen] for r in found]
        )

    slopes = unknowns.slopes(evaluate, base[seen], _residuals.rounding(first))
    found = sensitivity(slopes)
    count = int(seen.sum() if count is None else count)
    pulls, stiffness = influence(base[seen], loss, f_scale)
    scatter, note = _scatter(pulls, stiffness, count, found.basis.shape[1], absolute)
    notes = [note]
    if np.isinf(scatter):
        found, scatter = found._replace(undetermined=np.ones(size, bool)), 0.0
    elif _is_off_minimum(unknowns, slopes, found, pulls / stiffness.mean(), scatter):
        notes.append("`x` is not at the minimum, where alone these errors hold.")
    root = scatter * np.eye(found.basis.shape[1])
    return report(unknowns, found, root, num_evals, notes, unknowns.like)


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
        limits = fit_limits("bounds", *(bounds or (None, None)), x)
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


def _usable(output: Any, residuals: np.ndarray, nan_policy: str) -> np.ndarray:
    missing = np.isnan(residuals) if nan_policy == "omit" else _residuals.masked(output)
    bad = ~np.isfinite(residuals) & ~missing
    if bad.any() or missing.all():
        index = int(bad.argmax())
        raise ValueError(
            f"At `x`, {_residuals.name_entry(output, index)} is {residuals[index]}. "
            'If NaN marks missing data, and not all of it, pass `nan_policy="omit"`.'
        )
    return ~missing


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
    return float(
        scatter
    ), f"From {count:,} residuals, with {spare:,} degrees of freedom."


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
