"""The Hessian of a negative log-likelihood, from values alone.

A log-likelihood has a natural unit: it rises by ½ over one standard error. So each
parameter gets the step that gives a set rise, whatever its own unit. The Hessian is
measured at that step and at half of it, and extrapolated. Where correlation leaves its
least eigenvalue imprecise, it is measured once more, along its eigenvectors.
"""

from typing import NamedTuple

import numpy as np

from zoquasar.statistics._covariance import Sensitivity, tangent_space
from zoquasar.statistics._probes import Probes

_RISE = 0.02  # the second difference to aim at: a step of a seventh of an error
_MAX_ROUNDS = 12
_PRECISE = 20.0  # a clearance at which the errors are good to about 0.1%
_MAX_STRETCH = 30.0  # of a direction in the second pass


class Curvature(NamedTuple):
    found: Sensitivity
    gradient: np.ndarray
    is_convex: bool
    note: str  # on the constraints


class _Quadratic(NamedTuple):
    """In the coordinates of `basis`. The last axis has the function and constraints."""

    basis: np.ndarray
    gradients: np.ndarray
    hessians: np.ndarray
    errors: np.ndarray  # like `hessians`


def measure_curvature(probes: Probes, eps: float) -> Curvature:
    value = probes.row[0]
    digits = np.frexp(value)[0]
    if digits * 2**24 % 1 == 0 and digits * 2**12 % 1:  # computed in float32
        eps = max(eps, float(np.finfo(np.float32).eps))
    rounding = eps * max(abs(value), 1)
    # Truncation goes as rise², after extrapolation, and rounding as 1 / rise.
    rise = max(_RISE, 4 * rounding ** (1 / 3), 100 * rounding)
    steps, widths = _steps(probes, rise, rounding)
    # Shorter steps keep the differences centred near a bound, if rounding allows.
    unknowns = probes.unknowns
    room = np.minimum(unknowns.x - unknowns.lower, unknowns.upper - unknowns.x)
    steps = np.clip(
        room, steps * np.clip(np.sqrt(1e6 * rounding / rise), 0.03, 1), steps
    )
    for shrinking in 1, 4, 16:
        if model := _quadratic(probes, np.diag(steps / shrinking)):
            break
    else:
        raise ValueError(
            "The function is not finite all round `x`, so it has no Hessian there. "
            "Pass the `bounds` within which it is."
        )
    to_user = np.linalg.inv(model.basis).T
    gradients = to_user @ model.gradients
    binding = probes.binding(gradients[:, 1:].T, widths)
    rows = [0, *(1 + index for index in binding.indices)]

    # The Lagrangian, whose multipliers balance the gradient away from the bounds.
    inside = room > steps / 2
    slopes = model.gradients[inside][:, rows]
    units = np.abs(model.gradients[:, rows[1:]]).max(axis=0)
    weights = np.r_[1, -np.linalg.lstsq(slopes[:, 1:] / units, slopes[:, 0])[0] / units]
    # Beside the minimum, a valley that is flat but curved shows about this curvature.
    reach = steps / np.maximum(np.abs(unknowns.x), steps)
    slant = inside * np.abs(model.gradients[:, rows] @ weights) * reach
    slant = np.minimum(slant, 1e-4 * rise) / steps**2

    def decomposed(model: _Quadratic) -> tuple[Curvature, np.ndarray]:
        tangents = tangent_space(binding.normals @ model.basis)
        hessian = model.hessians[..., rows] @ weights
        values, axes = np.linalg.eigh(tangents.T @ hessian @ tangents)
        axes = tangents @ axes
        directions = model.basis @ axes
        gaps = model.errors[..., rows] @ weights
        errors = np.abs(np.einsum("ij,ik,kj->j", axes, gaps, axes, optimize=True))
        errors += 4 * rounding + slant @ directions**2
        gains = np.sqrt(np.abs(values) / errors)
        found = Sensitivity.of(directions / np.sqrt(errors), gains * (values > 0))
        is_convex = not np.any((values < 0) & (gains > 10))
        gradient = np.linalg.solve(model.basis.T, model.gradients[:, 0])
        stretch = np.sqrt(rise / np.maximum(values, rise / _MAX_STRETCH**2))
        normals = np.linalg.qr((binding.normals @ model.basis).T)[0]
        basis = np.c_[directions * stretch, model.basis @ normals]
        return Curvature(found, gradient, is_convex, binding.note), basis

    first, basis = decomposed(model)
    if first.found.clearance > _PRECISE or not first.is_convex:
        return first
    if not (model := _quadratic(probes, basis)):
        return first
    second = decomposed(model)[0]

    def merit(curvature: Curvature) -> tuple[int, float]:
        kept = curvature.found.determined
        return kept.sum(), curvature.found.clearance * kept.all()

    return max(first, second, key=merit)


def _rounded(probes: Probes, points: np.ndarray) -> np.ndarray:
    """As the function will get them."""
    columns = zip(points.T, probes.unknowns.dtypes, strict=True)
    return np.stack([column.astype(dtype) for column, dtype in columns], -1).astype(
        float
    )


def _steps(
    probes: Probes, rise: float, rounding: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter, a step with about that rise, and its error if alone."""
    unknowns = probes.unknowns
    x, lower, upper = unknowns.x, unknowns.lower, unknowns.upper
    size = np.maximum(np.abs(x), 1)
    eps = np.array([float(np.finfo(dtype).eps) for dtype in unknowns.dtypes])
    least = np.maximum(8 * eps * np.abs(x), 1e-30 * (x == 0))
    most = np.minimum((upper - lower) / 4, 1e12 * size)
    trials = np.minimum(1e-3 * np.where(x, np.abs(x), 1), most)
    steps, widths = trials.copy(), np.zeros(len(x))
    short, long = np.zeros(len(x)), np.full(len(x), np.inf)  # they bracket the step
    waiting = np.arange(len(x))
    for _ in range(_MAX_ROUNDS):
        centres = np.clip(x, lower + trials, upper - trials)
        points = np.tile(x, (len(waiting), 3, 1))
        offsets = centres[:, None] + trials[:, None] * [-1, 0, 1]
        points[np.arange(len(waiting)), :, waiting] = offsets[waiting]
        points = np.clip(points, lower, upper)
        values = np.full(points.shape[:2], probes.row[0])
        new = (points != x).any(axis=2)
        values[new] = probes(points[new])[:, 0]
        with np.errstate(invalid="ignore", over="ignore"):
            rises = np.abs(values[:, 0] - 2 * values[:, 1] + values[:, 2])
        unsettled = []
        for i, found in zip(
            waiting, np.where(np.isnan(rises), np.inf, rises), strict=True
        ):
            step = trials[i]
            if found < np.inf and (found < 3 * rise or not short[i]):
                steps[i], widths[i] = (
                    step,
                    step / np.sqrt(found) if found > 100 * rounding else 0,
                )
            (short if found < rise else long)[i] = step
            factor = np.sqrt(rise / max(found, rounding)) if found < np.inf else 0.1
            aim = step * np.clip(factor, 1e-4, 1e4)
            if not short[i] < aim < long[i]:
                aim = (
                    np.sqrt(short[i] * long[i])
                    if short[i] and long[i] < np.inf
                    else step
                )
            # A step that dwarfs the value is taken only to get clear of rounding.
            if found > 1e7 * rounding or step < 0.1 * size[i]:
                aim = min(aim, max(step, 0.1 * size[i]))
            trials[i] = min(max(aim, least[i]), most[i])
            if not 0.58 < trials[i] / step < 1.7 or step < trials[i] == 0.1 * size[i]:
                unsettled.append(i)
        if not unsettled:
            break
        waiting = np.array(unsettled)
    return steps, widths


def _quadratic(probes: Probes, basis: np.ndarray) -> _Quadratic | None:
    """Second differences along the columns and their sums; None if a probe fails.

    Near a bound their centre moves inwards.
    """
    unknowns, size = probes.unknowns, len(basis)
    x, lower, upper = unknowns.x, unknowns.lower, unknowns.upper
    reach = np.sort(np.abs(basis), axis=1)[:, -2:].sum(axis=1)
    fitting = min(1, np.min((upper - lower) / (2.01 * reach)))
    basis, reach = fitting * basis, fitting * reach
    centre = _rounded(probes, np.clip(x, lower + reach, upper - reach)[None])[0]
    half = _rounded(probes, centre + basis.T / 2) - centre
    if np.linalg.matrix_rank(half / reach) < size:
        return None
    i, j = np.triu_indices(size, 1)
    moves = np.vstack([half, half[i] + half[j]])
    middle = probes.row if np.array_equal(centre, x) else probes(centre[None])[0]

    def differences(length: int) -> tuple[np.ndarray, np.ndarray]:
        points = centre + length * np.vstack([moves, -moves])
        ahead, behind = np.split(probes(np.clip(points, lower, upper)) - middle, 2)
        even = ahead + behind
        hessians = np.zeros((size, size, len(middle)))
        hessians[np.diag_indices(size)] = even[:size]
        hessians[i, j] = hessians[j, i] = (even[size:] - even[i] - even[j]) / 2
        return (ahead - behind)[:size] / length, hessians * (2 / length) ** 2

    with np.errstate(invalid="ignore"):
        (near_slope, near), (far_slope, far) = differences(1), differences(2)
    if not np.isfinite([near, far]).all():
        return None
    hessians, basis = (4 * near - far) / 3, 2 * half.T  # Richardson's extrapolation
    back = np.linalg.solve(basis / reach[:, None], (x - centre) / reach)
    gradients = (4 * near_slope - far_slope) / 3 + np.tensordot(back, hessians, 1)
    return _Quadratic(basis, gradients, hessians, (far - near) / 30)
