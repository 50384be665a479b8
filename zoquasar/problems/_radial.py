"""A function that is quadratic along every ray, in an l1 ball."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from zoquasar._checks import positive
from zoquasar.constraints import l1_ball
from zoquasar.problems._problem import Problem, check_sizes, generator


def radial(key: Any = 0, *, dimension: int = 100, radius: float = 20.0) -> Problem:
    """Minimise f(x) = |x|² (1 + Σ a_i sin²(b_i x_i/|x|)) over an l1 ball.

    It is strongly quasar-convex about the origin, with gamma = 1 and beta = 2, but
    need not be convex. The value and the gradient are 0 there.

    Args:
        key: Draws a on [0, 1], b on [−2.5, 2.5], and the start: standard normal,
            then projected.
        dimension: The number of coordinates.
        radius: The radius of the ball.

    Examples:
        >>> from zoquasar import problems
        >>> problem = problems.radial()
        >>> round(float(abs(problem.x0).sum()), 3)
        20.0
    """
    check_sizes(dimension=dimension)
    positive("radius", radius)
    rng = generator(key)
    a = rng.uniform(0, 1, dimension)
    b = rng.uniform(-2.5, 2.5, dimension)
    smoothness = 2 + 8 * np.max(a * b**2)
    projection = l1_ball(radius)
    problem = Problem(
        loss=Partial(_loss, a, b),
        x0=_project(projection, rng.standard_normal(dimension)),
        projection=projection,
        minimum=np.zeros(()),
        minimiser=np.zeros(dimension),
        smoothness=smoothness,
        gamma=np.float64(1.0),
        beta=np.float64(2.0),
        diameter=np.float64(2.0 * radius),
        gradient_bound=smoothness * radius,
    )
    return jax.device_put(problem)


@jax.jit
def _project(projection: Any, x: np.ndarray) -> jax.Array:
    return projection(x)


@jax.jit
def _loss(a: jax.Array, b: jax.Array, x: jax.Array) -> jax.Array:
    squared_norm = jnp.sum(x**2)
    direction = x / jnp.sqrt(jnp.where(squared_norm > 0, squared_norm, 1))
    return squared_norm * (1 + jnp.sum(a * jnp.sin(b * direction) ** 2))
