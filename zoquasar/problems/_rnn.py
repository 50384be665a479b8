"""A recurrent neural network."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from zoquasar.problems._identification import Params
from zoquasar.problems._problem import Problem, check_sizes, generator
from zoquasar.systems import rollout, rollout_loss


def rnn(
    key: Any = 0, *, num_cells: int = 20, num_records: int = 500, length: int = 100
) -> Problem:
    """Train x⁺ = sigmoid(Ax + Bu), y = Cx + Du from a standard normal start.

    The parameters are a dict of A, B, C and D. The loss is the mean squared error,
    without the first tenth of each record. Inputs and targets are independent and
    standard normal, so it cannot go much below 1.

    Args:
        key: Draws the start and the records.
        num_cells: The number of states.
        num_records: How many records the loss scores.
        length: Samples in each.

    Examples:
        >>> from zoquasar import problems
        >>> problem = problems.rnn(num_records=20)
        >>> sum(x.size for x in problem.x0.values())
        441
    """
    check_sizes(num_cells=num_cells, num_records=num_records, length=length)
    rng, n = generator(key), num_cells
    shapes = {"A": (n, n), "B": (n, 1), "C": (1, n), "D": (1, 1)}
    start = {name: rng.standard_normal(s) for name, s in shapes.items()}
    inputs, targets = rng.standard_normal((2, num_records, length, 1))
    problem = Problem(
        loss=rollout_loss(_step, np.zeros(n), inputs, targets, length // 10),
        x0=start,
        simulate=Partial(_simulate),
    )
    return jax.device_put(problem)


def _step(params: Params, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    u = u.reshape(1)
    following = jax.nn.sigmoid(params["A"] @ x + params["B"] @ u)
    return following, params["C"] @ x + params["D"] @ u


def _simulate(params: Params, inputs: Any) -> jax.Array:
    return rollout(_step, params, np.zeros(len(params["A"]), params["A"].dtype), inputs)
