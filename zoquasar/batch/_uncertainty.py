"""Standard errors for many fits at once."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from zoquasar import _checks
from zoquasar._arrays import on_numpy, xp
from zoquasar._programs import bind
from zoquasar.batch import _stream
from zoquasar.batch._functions import on_lanes
from zoquasar.batch._linalg import identity
from zoquasar.batch._problems import Problems
from zoquasar.batch._results import Errors, blank, fill
from zoquasar.batch._setup import Box, Own, Setup, move_axis
from zoquasar.drivers.task._losses import Loss
from zoquasar.drivers.task._objective import Form, read_treatment, residuals_of
from zoquasar.methods._local.differences import offsets_within
from zoquasar.statistics._covariance import fit_errors

_PASSES = 3  # of central differences: a guess at the intervals, and two corrections


def uncertainty(
    residual_fn: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    in_axes: Any = None,
    absolute: bool = False,
    bounds: Any = None,
    mask: Any = None,
    loss: Loss = "linear",
    f_scale: float = 1.0,
    nan_policy: str = "fail",
    has_aux: bool = False,
    progress: bool | None = None,
    jit: bool = True,
    vectorized: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    **unsupported: Any,
) -> Errors:
    """The standard errors and covariances of many fits.

    Each is that of `zoquasar.uncertainty`, whose keywords these are, from 6n + 1
    evaluations for n parameters. The rest are as for `zoquasar.batch.least_squares`,
    but by default `x` too has a first axis of problems.

    Returns:
        `std`, a tree like `x`, and `covariance`, a matrix for each problem. An error
        is inf where the data do not determine the entry, and NaN where `x` or its
        residuals are not finite, or `x` is outside `bounds`.

    Examples:
        >>> t = np.arange(6.0)
        >>> y = np.array([[0.9, 3.2, 4.8, 7.1, 9.2, 10.8], [0, 2, 1, 4, 3, 6]])
        >>> def misfit(p, y):
        ...     return p["level"] + p["slope"] * t - y
        >>> fits = zq.batch.least_squares(misfit, {"level": 0.0, "slope": 1.0}, (y,))
        >>> errors = zq.batch.uncertainty(misfit, fits.x, (y,))
        >>> [round(float(std), 2) for std in errors.std["slope"]]
        [0.05, 0.26]
    """
    _checks.function("residual_fn", residual_fn, "of the parameters")
    if hasattr(x, "num_evals"):
        raise TypeError("`x` must be the fitted parameters: pass `fits.x`.")
    loss, f_scale, omits_nan = read_treatment(residual_fn, loss, f_scale, nan_policy)
    problems = Problems(
        *(residuals_of(residual_fn, has_aux), x, args),
        Form(has_aux, True, True, omits_nan=omits_nan),
        is_fitted=True,
        in_axes=in_axes,
        bounds=bounds,
        mask=mask,
        jit=jit,
        vectorized=vectorized,
        mesh=mesh,
        unsupported=unsupported,
    )
    treatment = (loss, f_scale, bool(absolute))
    setup = problems.setup
    count = problems.count

    def errors_of(covariance: Any) -> Errors:
        variances = covariance.diagonal(axis1=1, axis2=2)
        return Errors(problems.call.unflatten(variances**0.5), covariance)

    if problems.is_traced:
        piece, is_usable = jax.tree.map(jnp.asarray, problems.piece(slice(0, count)))
        lanes = _stream.num_lanes(problems)
        bound = setup, lanes, lanes * -(-count // lanes), treatment
        covariance = _compiled(bound, piece, count)[:count]
        return errors_of(jnp.where(is_usable[:, None, None], covariance, np.nan))

    matrix = np.empty((len(setup.is_free),) * 2, problems.dtype)
    errors = Errors(*blank((problems.like, matrix), count))
    with _stream.watching(lambda: errors, count, progress) as update:

        def store(rows: Any, covariance: Any) -> None:
            fill(errors, rows, errors_of(covariance))
            update(len(covariance))

        if jit:
            _stream.run(
                problems,
                _compiled,
                store,
                treatment,
                more_bytes=matrix.nbytes,
                calls_lapack=True,
            )
        for first, lanes, piece, usable in () if jit else _stream.on_host(problems):
            for rows in (usable[i : i + lanes] for i in range(0, len(usable), lanes)):
                store(first + rows, _on_host(setup, lanes, piece, rows, treatment))
    return errors


def _compiled(bound: Any, piece: Own, count: Any) -> Array:
    setup, lanes, capacity, treatment = bound

    def block(index: Array, found: Array) -> Array:
        own = piece.take(jnp.minimum(index * lanes + jnp.arange(lanes), count - 1))
        evaluate = functools.partial(on_lanes, setup.function, own.args)
        slopes = _slopes(setup, Box(setup, own), lanes, evaluate)
        new = _covariances((setup.is_free, setup.omits_nan, treatment), *slopes)
        return jax.lax.dynamic_update_slice_in_dim(found, new, index * lanes, 0)

    size = len(setup.is_free)
    empty = jnp.zeros((capacity, size, size), piece.start.dtype)
    return jax.lax.fori_loop(0, -(-count // lanes), block, empty)


def _on_host(setup: Setup, lanes: int, piece: Own, rows: Any, treatment: Any) -> Any:
    """The function runs on NumPy. The algebra is compiled, for a full set of lanes."""
    evaluate = functools.partial(setup.function.on_lanes, [a[rows] for a in piece.args])
    with on_numpy():
        box = Box(setup, piece._replace(args=[]).take(rows))
        slopes = _slopes(setup, box, len(rows), evaluate)
    padded = [a.take(np.arange(lanes), 0, mode="clip") for a in slopes]
    with jax.enable_x64(True):
        program = bind(_covariances, (setup.is_free, setup.omits_nan, treatment))
        return np.asarray(program(*padded))[: len(rows)]


def _slopes(setup: Setup, box: Box, lanes: int, evaluate: Any) -> Any:
    """The residuals, their Jacobian and its columns' relative errors, with lanes first.

    Each pass corrects the intervals to balance rounding against truncation, which the
    second differences show (Gill, Murray, Saunders and Wright, 1983).
    """
    x = xp.broadcast_to(box.start, (len(box.start), lanes))
    base = evaluate(box.to_user(x[None]))[0][0]
    is_missing, eps, n = xp.isnan(base), setup.eps, len(x)
    unit = xp.max(xp.where(is_missing, 0, xp.abs(base)), 0)
    unit = xp.where(unit > 0, unit, 1)

    def norm(columns: Array) -> Array:
        return xp.sqrt(xp.sum(xp.where(is_missing, 0, columns / unit) ** 2, -2))

    def differenced(_: Any, last: Any) -> Any:
        intervals, best, least = last
        sides = [box.clip(x + h) for h in offsets_within(intervals, *box.room(x))]
        points = xp.concatenate([xp.where(identity(n), side, x) for side in sides])
        changes = evaluate(box.to_user(points))[0] - base
        a, b = ((side - x)[:, None] for side in sides)
        bend = (changes[:n] / a - changes[n:] / b) / (a - b)
        slopes = changes[:n] / a - a * bend
        interval, steepness = xp.abs(a[:, 0]), norm(slopes)
        terms = xp.sum(xp.where(steepness > 0, xp.abs(x) * steepness, 0), 0)
        rounding = eps * (norm(base) + terms) / (interval * steepness)
        # A second difference holds about four roundings, which are no curvature.
        truncation = xp.maximum(2 * norm(bend * a) / steepness - 4 * rounding, 0) ** 2
        errors = xp.maximum(rounding + truncation, eps**0.75)
        enough = xp.fmin(xp.maximum(rounding / eps ** (2 / 3), 1), 1e6)
        factor = xp.maximum(xp.fmin(xp.cbrt(rounding / truncation), enough), 1e-4)
        factor = xp.where(xp.isfinite(steepness), factor, 1e-3)  # a probe has failed
        intervals = xp.clip(
            intervals * factor, 4 * eps * xp.abs(x), 0.1 * xp.maximum(xp.abs(x), 1)
        )
        best = xp.where((errors < least)[:, None], slopes, best)
        return intervals, best, xp.fmin(errors, least)

    intervals = eps ** (1 / 3) * xp.minimum(xp.abs(x) + (x == 0), box.width)
    first = intervals, xp.zeros((n, *base.shape), x.dtype), xp.ones_like(x)
    _, jacobian, errors = xp.fori_loop(0, _PASSES, differenced, first)
    is_fixed = xp.broadcast_to(xp.logical_not(box.is_open), x.shape)
    return move_axis((base, xp.swapaxes(jacobian, 0, 1), errors, is_fixed), -1, 0)


def _covariances(bound: Any, *slopes: Array) -> Array:
    is_free, omits_nan, (loss, f_scale, absolute) = bound
    places = np.maximum(np.cumsum(is_free) - 1, 0)

    def of_one(
        residuals: Array, jacobian: Array, errors: Array, is_fixed: Array
    ) -> Any:
        is_known = jnp.isfinite(residuals)
        is_sound = (
            jnp.all(is_known | (jnp.isnan(residuals) & omits_nan)) & is_known.any()
        )
        fit = fit_errors(
            *(
                jnp.where(is_sound, residuals, 0),
                jnp.where(is_sound, jacobian, 0),
                errors,
            ),
            loss=loss,
            f_scale=f_scale,
            absolute=absolute,
            xp=jnp,
        )
        is_fixed = is_fixed[places] | ~np.array(is_free)
        matrix = fit.covariance(jnp)[places][:, places]
        return jnp.where(
            is_sound, jnp.where(is_fixed | is_fixed[:, None], 0, matrix), np.nan
        )

    with jax.default_matmul_precision("highest"):
        return jax.vmap(of_one)(*slopes).astype(slopes[0].dtype)
