"""A support vector machine with a smoothed hinge, on real data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from zoquasar._checks import optional_module, positive
from zoquasar.problems._problem import Problem, generator


def svm(key: Any = 0, *, alpha: float = 0.5) -> Problem:
    """Classify the Wisconsin breast cancer data (569 × 30). Needs scikit-learn.

    f(x) = Σ phi(1 − b a·x) over standardised features a and labels b = ±1, where
    phi(z) is 0 up to 0, z²/2 up to 1, and (z^alpha − 1)/alpha + 1/2 beyond.

    Args:
        key: Draws the standard normal start.
        alpha: How the hinge grows. It is convex from 1 on.

    Examples:
        >>> from zoquasar import problems
        >>> problem = problems.svm()
        >>> float(problem.loss(0 * problem.x0))
        284.5
    """
    positive("alpha", alpha)
    datasets = optional_module("sklearn.datasets", "experiments")
    features, classes = datasets.load_breast_cancer(return_X_y=True)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    signed = (2 * classes - 1) * features.T
    problem = Problem(
        loss=_Loss(signed, float(alpha)),
        x0=generator(key).standard_normal(features.shape[1]),
    )
    return jax.device_put(problem)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Loss:
    signed_features: jax.Array
    # Static, so that the power 0.5 compiles to a square root.
    alpha: float = dataclasses.field(metadata={"static": True})

    def __call__(self, x: jax.Array) -> jax.Array:
        z = 1 - jnp.dot(x, self.signed_features, precision=jax.lax.Precision.HIGHEST)
        # The inner `where` keeps the gradient finite.
        tail = (jnp.where(z > 1, z, 1) ** self.alpha - 1) / self.alpha + 0.5
        return jnp.sum(jnp.where(z > 1, tail, jnp.maximum(z, 0) ** 2 / 2))
