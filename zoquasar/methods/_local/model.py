"""What the loop tells a model of the curvature, and what it gets back.

A model has `updated(problem, evidence)`, `quadratic(problem, evidence)` and, for a new
subspace, `transported(overlap, num_kept)`. It never sets a phase or a status.
"""

from typing import Any, NamedTuple

from zoquasar._arrays import Array, xp
from zoquasar.methods._local.linalg import dot


class SecondDifferences(NamedTuple):
    """What wide central differences show along each row of a basis."""

    basis: Array
    dual: Array  # its inverse
    curvatures: Array  # NaN where only one side was probed
    intervals: Array
    noise: Array  # in the value
    walls: Array  # ±1 on the side where a probe met one; else 0

    def along_walls(self, gradient: Array) -> Array:
        """The gradient without the slopes that lead into a wall."""
        slopes = dot(self.basis, gradient)
        return gradient - dot(self.dual, xp.where(self.walls * slopes < 0, slopes, 0))


class Evidence(NamedTuple):
    """From one round of differences, in the model's coordinates."""

    gradient: Array  # of the Lagrangian
    jacobian: Array  # of the value or the residuals, a row for each coordinate
    accuracy: Array  # of the Jacobian's best row
    growth: Array  # of the sizes since the last round
    is_blank: Array  # forget the curvature, even its scale
    # The last step, and what the Jacobian's change over it did to the gradient.
    step: Array
    change: Array
    has_secant: Array  # do those two stand clear of their errors?
    needs_curvature: Any  # for residuals: beyond that of Gauss-Newton
    is_wide: Array  # the curvature is to follow the second differences
    second: SecondDifferences | None  # for a plain value
    is_held: Array | None  # coordinates that this step leaves alone
    gain: Array  # the share of the step to take
    radius: Array


class Quadratic(NamedTuple):
    root: Array  # W, with W Wᵀ the inverse of the Hessian
    is_damped: Array  # to keep the step within the trust region
    reach: Any  # the length of the step, if the model has a trust region of its own
