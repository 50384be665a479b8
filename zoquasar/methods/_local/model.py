"""What the loop tells a model of the curvature, and what it gets back.

A model has `updated(problem, evidence)`, `quadratic(problem, evidence)` and, for a new
subspace, `transported(overlap, num_kept)`. It never sets a phase or a status.
"""

from typing import Any, NamedTuple

from jax import Array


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
    needs_curvature: Any  # beyond that of Gauss-Newton
    # Wide central differences also measure the curvature along each row of the basis.
    is_wide: Array
    basis: Any
    dual: Any  # its inverse
    intervals: Array
    curvatures: Array
    noise: Array  # in the value
    walls: Array  # ±1 on the side where a row's probe met one; else 0
    is_held: Array | None  # coordinates that this step leaves alone
    gain: Array  # the share of the step to take
    radius: Array


class Quadratic(NamedTuple):
    root: Array  # W, with W Wᵀ the inverse of the Hessian
    is_damped: Array  # to keep the step within the trust region
    is_singular: Any  # within the error of the Jacobian
    reach: Any  # the length of the step, if the model has a trust region of its own
