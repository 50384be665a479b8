"""From residuals and their Jacobian to a covariance: how much each sample counts.

These are pure functions of one fit's arrays. With `xp=jax.numpy` they run under `jit`
and `vmap`. `fit_errors` applies the whole rule:

- A sample that is NaN, or whose residual and Jacobian row both vanish, is absent.
- An outlier gives no information. Whatever pull the loss leaves it shifts the fit, and
  that shift is added to the error.
- The other samples are the inliers. Each has the weight ψ(r)/r that the fit gave it,
  and the noise level is the usual one of an M-estimator, E[ψ²] / E[ψ']².
- A direction is determined if its singular value stands clear of the Jacobian's error.
"""

from typing import Any, NamedTuple

import numpy as np

from zoquasar.drivers.task._losses import Loss, influence

Array = Any  # NumPy's or JAX's

MARGIN = 4.0  # a singular value must be this many times its own error
_NEGLIGIBLE = 1e-5  # a weight that stands for zero, beside the largest
_OUTLYING = 3.5  # standard deviations: 1 in 2,000 normal samples lies beyond
_MAD = 0.6745  # the median of |r| for a unit normal
_FLAT = 1e-4  # a mean ψ' that says nothing of the errors
_MANY = 100  # parameters, from which an SVD is worth avoiding


class Samples(NamedTuple):
    """A robust fit, as the weighted least-squares fit that has the same errors."""

    inliers: Array
    outliers: Array
    weights: Array  # of the squared residuals; 0 except for inliers
    noise: Array  # stands in for the weighted residuals; likewise
    scores: Array  # ψ(r), each sample's pull on the fit
    unit_noise: Array  # the size of `noise` if the residuals are standard normal
    dispersion: Array  # var(ψ') / mean(ψ')², for Huber's small-sample correction
    num_within: Array  # samples within `f_scale`
    standardised: Array  # residuals over their typical size; 0 for gross outliers


def loss_weights(residuals: Array, loss: Loss, f_scale: Any, xp: Any = np) -> Array:
    """ψ(r)/r, the weights of iteratively reweighted least squares."""
    scores, curvatures = influence(residuals, loss, f_scale, xp)
    small = xp.abs(residuals) < 0.01 * f_scale
    ratios = scores / xp.where(small, 1, residuals)
    return xp.maximum(xp.where(small, curvatures, ratios), 0)


def weigh_samples(
    residuals: Array, jacobian: Array, loss: Loss, f_scale: Any, xp: Any = np
) -> Samples:
    """Sort residuals that share one noise level into inliers, outliers and absent."""
    present = ~xp.isnan(residuals)
    residuals = xp.where(present, residuals, 0)
    sizes, slopes = xp.abs(residuals), xp.where(present[:, None], xp.abs(jacobian), 0)
    scores, curvatures = influence(residuals, loss, f_scale, xp)
    present &= (sizes > _NEGLIGIBLE * xp.abs(scores).max()) | xp.any(
        slopes > _NEGLIGIBLE * slopes.max(axis=0), axis=1
    )
    typical = xp.sort(xp.where(present, sizes, xp.inf))[present.sum() // 2] / _MAD
    standardised = residuals / xp.where(typical > 0, typical, xp.inf)
    if loss == "linear":
        weights, zero = present.astype(residuals.dtype), xp.zeros((), residuals.dtype)
        return Samples(
            *(present, xp.zeros_like(present), weights, weights * residuals, scores),
            *(zero + 1, zero, present.sum(), weights * standardised),
        )

    outliers = present & (sizes > xp.maximum(_OUTLYING * typical, f_scale))
    inliers = present & ~outliers
    # A cluster of mild outliers can draw the fit, and make good samples look as bad.
    doubtful = inliers | (outliers & (sizes < 3 * _OUTLYING * typical))

    def mean(values: Array) -> Array:
        return xp.where(inliers, values, 0).sum() / xp.maximum(inliers.sum(), 1)

    weights = xp.where(inliers, loss_weights(residuals, loss, f_scale, xp), 0)
    curvature = xp.maximum(mean(curvatures), _FLAT)
    dispersion = mean((curvatures - curvature) ** 2) / curvature**2
    grid = xp.linspace(-5, 5, 201, dtype=residuals.dtype)
    density = xp.exp(-(grid**2) / 2) / xp.exp(-(grid**2) / 2).sum()
    normal = influence(grid, loss, f_scale, xp)[0]
    # By Stein's lemma E[ψ'] = E[rψ], which is smooth where ψ' jumps.
    unit_curvature = xp.maximum((density * grid * normal).sum(), _FLAT)
    return Samples(
        inliers=inliers,
        outliers=outliers,
        weights=weights * curvature / xp.maximum(mean(weights), 1e-30),
        noise=xp.where(inliers, scores, 0) / xp.sqrt(curvature),
        scores=scores,
        unit_noise=xp.sqrt((density * normal**2).sum() / unit_curvature),
        dispersion=xp.where(curvature > _FLAT, dispersion, 1e30),
        num_within=(present & (sizes <= f_scale)).sum(),
        standardised=doubtful * xp.clip(standardised, -_OUTLYING, _OUTLYING),
    )


def too_few_inliers(samples: Samples, rank: Array) -> Array:
    """Whether `f_scale` is too small for the errors to hold.

    A fit can bring `rank` residuals to zero, and half of the rest must lie within
    `f_scale`. Also E[ψ'], by which the errors are divided, must be known to a fifth.
    """
    count = samples.inliers.sum()
    spare = count + samples.outliers.sum() - rank
    return (2 * (samples.num_within - rank) < spare) | (25 * samples.dispersion > count)


def correction(samples: Samples, rank: Array, xp: Any = np) -> Array:
    """Huber's factor on the standard errors, for few samples. It is 1 for squares.

    It is inf where E[ψ'] cannot be told from zero.
    """
    variance = samples.dispersion / xp.maximum(samples.inliers.sum(), 1)
    return xp.where(variance < 1, 1 + rank * variance, xp.inf)


class Sensitivity(NamedTuple):
    """Independent directions in which the parameters can move."""

    # (parameters, directions). A determined one is as long as unit noise moves the
    # fit. Any other is so long that the Jacobian's error could just hide it.
    directions: Array
    determined: Array  # for each direction
    clearance: Array  # the least singular value, over its error

    @classmethod
    def of(cls, directions: Array, gains: Array, xp: Any = np) -> "Sensitivity":
        determined = gains > MARGIN
        lengths = xp.where(determined, gains, 1)
        return cls(directions / lengths, determined, xp.min(gains, initial=xp.inf))

    @property
    def spread(self) -> Array:
        """S with S Sᵀ = (JᵀWJ)⁻¹, over the determined directions."""
        return self.directions * self.determined

    def undetermined(self, xp: Any = np) -> Array:
        """For each parameter: could the lost directions move it further than the rest?

        Errors in the Jacobian alone mix it into them by less.
        """
        squares = self.directions**2
        lost = xp.sum(squares, axis=1, where=~self.determined)
        return lost > MARGIN**2 * xp.sum(squares, axis=1, where=self.determined)


def sensitivity(
    jacobian: Array,
    weights: Array,
    errors: Array,
    xp: Any = np,
    normals: np.ndarray | None = None,
) -> Sensitivity:
    """Decompose a Jacobian with weights on its rows, and errors in its columns.

    On NumPy, `normals` may hold the gradients of constraints, to which the directions
    are then tangent.
    """
    size, columns = jacobian.shape[1], jacobian * xp.sqrt(weights)[:, None]
    peaks = xp.abs(columns).max(axis=0)
    peaks = xp.where(peaks > 0, peaks, 1)
    columns /= peaks
    norms = xp.sqrt(xp.einsum("ij,ij->j", columns, columns))
    # In these units every column has an error of 1, whatever its parameter's unit.
    scales = xp.where(norms > 0, norms * xp.minimum(errors, 0.2), 1)
    columns /= scales
    units = peaks * scales
    if normals is not None and len(normals):
        units = _with_idle_units(units, norms > 0, normals)
        tangents = tangent_space(normals / units)
        gains, axes = _singular(columns @ tangents, np)
        return Sensitivity.of(tangents @ axes / units[:, None], gains)
    if xp is np and _MANY < size <= len(columns):
        import scipy.linalg  # slow to import

        columns = np.linalg.qr(columns, mode="r")
        inverse, singular = scipy.linalg.lapack.dtrtri(columns)
        with np.errstate(over="ignore", invalid="ignore"):
            largest = np.linalg.norm(inverse)  # Frobenius's, which bounds the 2-norm
        if not singular and largest < 1 / MARGIN:
            inverse /= units[:, None]
            return Sensitivity(inverse, np.ones(size, bool), 1 / largest)
        del inverse
    gains, axes = _singular(columns, xp)
    return Sensitivity.of(axes / units[:, None], gains, xp)


def _singular(matrix: Array, xp: Any) -> tuple[Array, Array]:
    """A singular value and a right singular vector for each column."""
    if (lacking := matrix.shape[1] - len(matrix)) > 0:
        matrix = xp.pad(matrix, ((0, lacking), (0, 0)))
    _, gains, axes = xp.linalg.svd(matrix, full_matrices=False)
    return gains, axes.T


def _with_idle_units(units: Array, live: Array, normals: np.ndarray) -> np.ndarray:
    """A parameter that only constraints depend on takes its unit from them."""
    sizes = np.abs(normals / units).max(axis=1, where=live, initial=0)
    tied = np.abs(normals[sizes > 0] / sizes[sizes > 0, None]).max(axis=0, initial=0)
    return np.where(live | (tied == 0), units, tied)


def tangent_space(normals: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the vectors that are normal to independent rows."""
    return np.linalg.qr(normals.T, mode="complete")[0][:, len(normals) :]


def outlier_shift(
    samples: Samples, jacobian: Array, found: Sensitivity, xp: Any = np
) -> Array:
    """How far the outliers pull the fit along each direction, in its length."""
    pull = xp.where(samples.outliers, samples.scores, 0) @ jacobian
    return pull @ found.directions * found.determined


def is_uneven(samples: Samples, jacobian: Array, found: Sensitivity) -> Array:
    """Are the residuals larger than the rest where they decide some parameter?

    That is White's test, for each parameter: the sandwich estimate of its variance
    over the expected one is χ²/ν, if the noise is of one size. To matter, it must also
    be twice the usual estimate.
    """
    spread = found.spread
    rows = spread / np.maximum(np.abs(spread).max(axis=1, keepdims=True), 1e-30)
    shares = (jacobian @ spread @ rows.T) ** 2
    counted = samples.standardised != 0
    shares *= counted[:, None]
    shares /= np.maximum(shares.sum(axis=0), 1e-30)
    ratios = samples.standardised**2 @ shares
    freedom = 1 / np.maximum(np.einsum("ij,ij->j", shares, shares), 1e-30)
    usual = (samples.standardised**2).sum() / np.maximum(counted.sum(), 1)
    return np.any(ratios > np.maximum(chi_square_limit(freedom), 2 * usual))


def chi_square_limit(freedom: Array) -> Array:
    """What χ²/ν exceeds about once in 1,000, by Wilson and Hilferty's formula."""
    variance = 2 / 9 / freedom
    return (1 - variance + 3.09 * variance**0.5) ** 3


class FitErrors(NamedTuple):
    """The covariance is S (scatter² I + shift shiftᵀ) Sᵀ, for S = `found.spread`."""

    samples: Samples
    found: Sensitivity
    scatter: Array  # inf if the samples do not show the noise
    shift: Array
    degrees_of_freedom: Array

    def covariance(self, xp: Any = np) -> Array:
        """With inf on the diagonal for an undetermined parameter, and NaN beside it."""
        known, spread = xp.isfinite(self.scatter), self.found.spread
        factor, bias = spread * xp.where(known, self.scatter, 0), spread @ self.shift
        lost = self.found.undetermined(xp) | ~known
        blank = xp.where(xp.eye(len(lost), dtype=bool), xp.inf, xp.nan)
        matrix = factor @ factor.T + xp.outer(bias, bias)
        return xp.where(lost | lost[:, None], blank, matrix)


def fit_errors(
    residuals: Array,
    jacobian: Array,
    errors: Array,
    *,
    loss: Loss = "linear",
    f_scale: Any = 1.0,
    absolute: bool = False,
    count: Any = None,
    normals: np.ndarray | None = None,
    xp: Any = np,
) -> FitErrors:
    """The errors of a fit whose samples are independent.

    Args:
        residuals: (samples,), before the loss. NaN marks one that is left out.
        jacobian: Theirs, (samples, parameters).
        errors: The relative error of each of its columns, or of all.
        loss: That of the fit.
        f_scale: That of the fit.
        absolute: Whether the residuals are known to have a variance of 1.
        count: The samples behind the residuals, if these are a compressed form.
        normals: As for `sensitivity`.
        xp: NumPy or `jax.numpy`.
    """
    samples = weigh_samples(residuals, jacobian, loss, f_scale, xp)
    if xp is not np or np.isnan(residuals).any():
        jacobian = xp.where(xp.isnan(residuals)[:, None], 0, jacobian)
    found = sensitivity(jacobian, samples.weights, errors, xp, normals)
    rank = found.determined.sum()
    spare = (samples.inliers.sum() if count is None else count) - rank
    scatter = samples.unit_noise
    if not absolute:
        scatter = xp.linalg.norm(samples.noise) / xp.sqrt(xp.maximum(spare, 1))
        scatter = xp.where(spare > 0, scatter, xp.inf)
    factor = correction(samples, rank, xp)
    return FitErrors(
        samples=samples,
        found=found,
        scatter=xp.where(factor < xp.inf, scatter, 1) * factor,
        shift=outlier_shift(samples, jacobian, found, xp),
        degrees_of_freedom=spare,
    )
