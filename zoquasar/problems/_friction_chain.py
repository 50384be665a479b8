"""The chain of masses, with dry friction and a force that saturates."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from zoquasar.problems._chain import TIME_STEP, chain_matrices, perturb
from zoquasar.problems._identification import Params, identification_problem
from zoquasar.problems._problem import Problem, generator
from zoquasar.systems import rollout, rollout_loss

_MAX_FORCE = 2.0
_FRICTION = np.tile([0.0, TIME_STEP * 0.2], 5)  # on the velocities only


def friction_chain(
    key: Any = 0, *, num_records: int = 200, length: int = 300
) -> Problem:
    """Learn the chain of masses through dry friction: the paper's black box.

    As `chain`, but u is clipped to [−2, 2], each velocity v loses 0.01 sign(v) in a
    step, and the noise puts the floor near 1e-6. The loss is discontinuous, so no
    theorem applies.

    Args:
        key: Draws the start and the records.
        num_records: How many records the loss scores.
        length: Samples in each.

    Examples:
        >>> from zoquasar import problems
        >>> problem = problems.friction_chain(num_records=20, length=100)
        >>> bool(problem.loss(problem.true_params) < 2e-6 < problem.loss(problem.x0))
        True
    """
    rng = generator(key)
    b, truth = chain_matrices(damped=False)
    step, rest = Partial(_step, b), np.zeros(len(b))
    return identification_problem(
        rng,
        simulate=Partial(_simulate, step, rest),
        make_loss=functools.partial(rollout_loss, step, rest),
        truth=truth,
        start=perturb(rng, truth),
        noise=1e-3,
        num_records=num_records,
        length=length,
    )


def _step(
    b: jax.Array, params: Params, x: jax.Array, u: jax.Array
) -> tuple[jax.Array, jax.Array]:
    force = jnp.clip(u, -_MAX_FORCE, _MAX_FORCE).reshape(1)
    friction = _FRICTION.astype(x.dtype) * jnp.sign(x)
    return params["A"] @ x + b @ force - friction, params["C"] @ x + params["D"] @ force


def _simulate(step: Any, rest: jax.Array, params: Params, inputs: Any) -> jax.Array:
    return rollout(step, params, rest, inputs)
