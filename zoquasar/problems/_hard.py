"""The function behind the lower bound for quasar-convex minimisation."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from zoquasar._checks import positive
from zoquasar.problems._problem import Problem, check_sizes, generator

# Y″ lies between these.
_LEAST_CURVATURE, _MOST_CURVATURE = -33.0, 180.0


def hard(key: Any = 0, *, dimension: int = 20, sigma: float = 1e-6) -> Problem:
    """The hard quasar-convex function of Hinder, Sidford and Sohoni (2020).

    f(x) = (x_1 − 1)²/4 + Σ (x_i − x_{i+1})²/4 + sigma Σ Y(x_i), where Y(s) is the
    integral of 120 t² (t − 1)/(1 + t²) from 1 to s. The minimum is 0, at all ones.

    The constants are L = 3 and gamma = 1/(100 T √sigma). They are given where they
    are known to hold: for sigma ≤ 1e-6 with T ≥ 1/√sigma, and where sigma is so small
    that f is strongly convex, as it is by default.

    Args:
        key: Draws the standard normal start.
        dimension: T, the number of coordinates.
        sigma: The weight of the part that is not convex.

    Examples:
        >>> from zoquasar import problems
        >>> constants = problems.hard().constants
        >>> constants.gamma, round(constants.beta, 4)
        (0.5, 0.0029)
    """
    check_sizes(dimension=dimension)
    positive("sigma", sigma)
    # The first term is the least eigenvalue of the quadratic part.
    beta = 2 * math.sin(math.pi / (4 * dimension + 2)) ** 2 + sigma * _LEAST_CURVATURE
    gamma = min(1.0, 1 / (100 * dimension * math.sqrt(sigma)))
    known = beta >= 0 or (sigma <= 1e-6 and dimension >= sigma**-0.5)
    problem = Problem(
        loss=Partial(_loss, np.float64(sigma)),
        x0=generator(key).standard_normal(dimension),
        minimum=np.zeros(()),
        minimiser=np.ones(dimension),
        smoothness=np.float64(max(3.0, 2 + sigma * _MOST_CURVATURE)),
        gamma=np.float64(gamma) if known else None,
        beta=np.float64(max(beta, 0.0)) if known else None,
    )
    return jax.device_put(problem)


@jax.jit
def _loss(sigma: jax.Array, x: jax.Array) -> jax.Array:
    # Y in closed form, arranged so that each term vanishes at 1.
    d = x - 1
    y = 120 * (d**2 / 2 - jnp.log1p(d * (x + 1) / 2) / 2 + jnp.arctan2(d, x + 1))
    return (d[0] ** 2 + jnp.sum(jnp.diff(x) ** 2)) / 4 + sigma * jnp.sum(y)
