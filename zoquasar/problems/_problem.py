"""What all problems have in common."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks
from zoquasar.oracle import key_data
from zoquasar.theory import Constants


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise, where to start, and what is known of the answer.

    All of its data are pytree leaves. Problems built from different keys can be
    stacked and passed through `jax.vmap`, and a new one compiles nothing. What is not
    known, or does not apply, is None.

    Attributes:
        loss: Maps parameters to a number. If it is a sum of squares,
            `loss.residuals(params)` gives the terms that are squared.
        x0: The start, which is feasible.
        projection: Maps parameters onto the constraint set.
        minimum: The least value of the loss.
        minimiser: A point that attains it.
        smoothness: L, a Lipschitz constant of the gradient.
        gamma: The constant of quasar-convexity about `minimiser`.
        beta: Its strong part.
        diameter: The diameter of the constraint set.
        gradient_bound: A bound on the gradient's norm over it.
        simulate: For a dynamical system, maps `(params, inputs)` to its outputs.
        true_params: The system that made the data. Noise moves the minimiser off it.
        test_inputs: Fresh records, (records, time, 1), that the loss does not see.
        test_outputs: The true system's outputs for them, without noise.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from zoquasar import problems
        >>> three = [problems.hard(key) for key in range(3)]
        >>> stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *three)
        >>> jax.vmap(lambda problem: problem.loss(problem.x0))(stacked).shape
        (3,)
    """

    loss: Any
    x0: Any
    projection: Any = None
    minimum: Any = None
    minimiser: Any = None
    smoothness: Any = None
    gamma: Any = None
    beta: Any = None
    diameter: Any = None
    gradient_bound: Any = None
    simulate: Any = None
    true_params: Any = None
    test_inputs: Any = None
    test_outputs: Any = None

    @property
    def constants(self) -> Constants | None:
        """What `zq.theory` needs, for one problem and outside a trace."""
        if self.gamma is None:
            return None
        return Constants(
            dimension=self.x0.size,
            smoothness=float(self.smoothness),
            gamma=float(self.gamma),
            beta=float(self.beta),
            distance=float(jnp.linalg.norm(self.x0 - self.minimiser)),
            diameter=_optional(self.diameter),
            gradient_bound=_optional(self.gradient_bound),
            initial_gap=float(self.loss(self.x0) - self.minimum),
        )

    def test_mse(self, params: Any) -> jax.Array:
        """The mean squared error of a free-running simulation of the test records."""
        if self.test_outputs is None:
            raise ValueError("This problem has no test records: `test_inputs` is None.")
        errors = self.simulate(params, self.test_inputs) - self.test_outputs
        return jnp.mean(errors**2)


def _optional(value: Any) -> float | None:
    return None if value is None else float(value)


def generator(key: Any) -> np.random.Generator:
    """A private NumPy generator, so that data is the same with float64 on and off."""
    if _checks.is_traced(key):
        raise TypeError(
            "A problem is built outside any trace, but `key` is traced. For many "
            "keys, build a problem from each, stack their leaves, and vmap over that."
        )
    return np.random.default_rng(np.asarray(key_data(key)))


def check_sizes(**sizes: Any) -> None:
    for name, size in sizes.items():
        if isinstance(size, float):
            raise TypeError(f"`{name}` must be an int, but got {size!r}.")
        _checks.count(name, size)
