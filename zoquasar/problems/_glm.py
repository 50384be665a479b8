"""A generalised linear model."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar._checks import one_of
from zoquasar.problems._problem import Problem, check_sizes, generator

_LINKS: dict[str, Callable[[jax.Array], jax.Array]] = {
    "sigmoid": jax.nn.sigmoid,
    "relu": jax.nn.relu,
    "leaky_relu": functools.partial(jax.nn.leaky_relu, negative_slope=0.5),
}


def glm(
    key: Any = 0, *, link: str = "sigmoid", dimension: int = 50, num_samples: int = 1000
) -> Problem:
    """Fit f(w) = mean (link(w·x) − y)²/2, with labels y from a true w and no noise.

    The samples x and the true w are standard normal, and the start is 0.01 × that.

    Args:
        key: Draws the data and the start.
        link: "sigmoid", "relu", or "leaky_relu", whose slope is 0.5.
        dimension: The number of weights.
        num_samples: The number of samples.

    Examples:
        >>> from zoquasar import problems
        >>> problem = problems.glm(link="relu")
        >>> float(problem.loss(problem.minimiser))
        0.0
    """
    one_of("link", link, _LINKS)
    check_sizes(dimension=dimension, num_samples=num_samples)
    rng = generator(key)
    weights, start = rng.standard_normal((2, dimension))
    samples = rng.standard_normal((num_samples, dimension))
    problem = Problem(
        loss=_Loss(samples, _predict(link, samples, weights), link),
        x0=0.01 * start,
        minimum=np.zeros(()),
        minimiser=weights,
    )
    return jax.device_put(problem)


def _predict(link: str, samples: Any, weights: Any) -> jax.Array:
    return _LINKS[link](jnp.dot(samples, weights, precision=jax.lax.Precision.HIGHEST))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Loss:
    samples: Any
    labels: jax.Array
    link: str = dataclasses.field(metadata={"static": True})

    def __call__(self, weights: jax.Array) -> jax.Array:
        return jnp.sum(self.residuals(weights) ** 2)

    def residuals(self, weights: jax.Array) -> jax.Array:
        errors = _predict(self.link, self.samples, weights) - self.labels
        return errors / math.sqrt(2 * len(errors))
