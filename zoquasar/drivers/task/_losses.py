"""SciPy's robust losses, as changes to the residuals. For NumPy and JAX alike.

A loss ρ turns r² into f² ρ(r²/f²). Here r is replaced by the signed root of that, so
that any method for sums of squares minimises the robust sum.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from zoquasar import _checks

Loss = str | Callable[[Any], Any]

# √ρ(a²) for a > 0, in forms that keep their digits and do not overflow.
_ROOTS: dict[str, Callable[[Any, Any], Any]] = {
    "soft_l1": lambda xp, a: a * xp.sqrt(2 / (1 + xp.hypot(1, a))),
    "huber": lambda xp, a: xp.minimum(a, xp.sqrt(2 * xp.maximum(a, 1) - 1)),
    "cauchy": lambda xp, a: xp.sqrt(
        2 * xp.log(xp.maximum(a, 1)) + xp.log1p(xp.minimum(a, 1 / a) ** 2)
    ),
    "arctan": lambda xp, a: xp.sqrt(xp.arctan(xp.minimum(a, 1e10) ** 2)),
}
_TINY = 1e-9  # below this every loss is the square, to rounding


def check_loss(loss: Loss, f_scale: Any) -> None:
    if not callable(loss):
        _checks.one_of("loss", loss, ("linear", *_ROOTS))
    _checks.positive("f_scale", f_scale)


def soften(residuals: Any, loss: Loss, f_scale: Any, xp: Any = np) -> Any:
    """Residuals whose squares sum to the robust loss. What is not finite stays so."""
    if loss == "linear":
        return residuals
    f_scale = xp.asarray(f_scale, residuals.dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        sizes = xp.abs(residuals) / f_scale
        if callable(loss):  # SciPy's form, with rows for ρ and its two derivatives
            rows = xp.asarray(loss(sizes.ravel() ** 2), sizes.dtype)
            roots = xp.sqrt(xp.atleast_2d(rows)[0]).reshape(sizes.shape)
            kept = ~xp.isfinite(residuals)
        else:
            roots = _ROOTS[loss](xp, xp.maximum(sizes, _TINY))
            kept = ~xp.isfinite(residuals) | (sizes < _TINY)
        return xp.where(kept, residuals, xp.sign(residuals) * f_scale * roots)


def influence(
    residuals: Any, loss: Loss, f_scale: Any, xp: Any = np
) -> tuple[Any, Any]:
    """Half the first and second derivatives of the loss: r and 1 for the square."""
    if loss == "linear":
        return residuals, xp.ones_like(residuals)
    step = float(xp.finfo(residuals.dtype).eps) ** 0.25 * xp.hypot(residuals, f_scale)
    low, middle, high = (
        soften(residuals + k * step, loss, f_scale, xp) ** 2 / 2 for k in (-1, 0, 1)
    )
    return (high - low) / (2 * step), (high - 2 * middle + low) / step / step
