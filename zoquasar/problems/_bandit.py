"""A bandit with a softmax policy and an entropy bonus."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.tree_util import Partial

from zoquasar._checks import positive
from zoquasar.problems._problem import Problem, check_sizes, generator


def bandit(key: Any = 0, *, temperature: float = 0.5, num_actions: int = 20) -> Problem:
    """Minimise −Σ pi (r − tau ln pi) over the logits of the policy pi.

    The best policy is softmax(r/tau), and the gap to it is tau × KL(pi, pi*). Adding
    a constant to the logits changes nothing: `minimiser` is the one nearest the start.

    Args:
        key: Draws the rewards r, uniform on [0, 1], and the standard normal start.
        temperature: tau, the weight of the entropy.
        num_actions: The number of arms.

    Examples:
        >>> from zoquasar import problems
        >>> problem = problems.bandit(temperature=5.0)
        >>> bool(problem.loss(problem.x0) > problem.minimum)
        True
    """
    positive("temperature", temperature)
    check_sizes(num_actions=num_actions)
    rng = generator(key)
    rewards = rng.uniform(size=num_actions)
    start = rng.standard_normal(num_actions)
    logits = rewards / temperature
    problem = Problem(
        loss=Partial(_loss, rewards, np.float64(temperature)),
        x0=start,
        minimum=-temperature * scipy.special.logsumexp(logits),
        minimiser=logits + np.mean(start - logits),
    )
    return jax.device_put(problem)


@jax.jit
def _loss(rewards: jax.Array, temperature: jax.Array, logits: jax.Array) -> jax.Array:
    log_policy = jax.nn.log_softmax(logits)
    return -jnp.sum(jnp.exp(log_policy) * (rewards - temperature * log_policy))
