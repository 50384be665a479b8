"""The paper's Algorithm 1, as an optimiser."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.methods._rm import RM, apply_prox
from zoquasar.oracle import Estimate, at_step, lost_update_advice
from zoquasar.transforms._base import Step, transformation


def rm(
    learning_rate: optax.ScalarOrSchedule,
    *,
    projection: Callable[[Tree], Tree] | None = None,
    prox: Callable[[Tree, Any], Tree] | None = None,
    key: Any = 0,
    has_aux: bool = False,
    smoothing: optax.ScalarOrSchedule | None = None,
    num_directions: int = 1,
    difference: str = "forward",
    directions: str = "gaussian",
    rank: int | None = None,
    shaping: str | None = None,
    precision: Any = None,
    mask: Any = None,
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """RM, the Gaussian-smoothing method: x ← Proj(x - h g).

    This is Algorithm 1 of Farzin, Pun, Braun and Shames, "Minimisation of
    Quasar-Convex Functions Using Random Zeroth-Order Oracles" (2026).
    `estimate_gradient` defines g, the state, and the keywords from `key` on.

    Args:
        learning_rate: The step size h, or a schedule. On a loss whose gradient is
            L-Lipschitz, 1 / (4(n + 4)L) is safe.
        projection: A function `params -> params` onto a convex set. Probes may leave
            the set.
        prox: A proximal map `(params, step) -> params`, applied before the projection.

    Examples:
        >>> def loss(params):
        ...     return jnp.abs(params["w"] - 1).sum()
        >>> opt = zq.rm(0.01, projection=zq.constraints.box(0, 2))
        >>> params = {"w": jnp.zeros(3)}
        >>> state = opt.init(params)
        >>> @jax.jit
        ... def step(params, state):
        ...     updates, state = opt.update(None, state, params, value_fn=loss)
        ...     return optax.apply_updates(params, updates), state
        >>> for _ in range(500):
        ...     params, state = step(params, state)
        >>> bool(state.loss < 0.3)
        True
    """
    if projection is not None:
        _checks.function("projection", projection, "params -> params")

    def finish(method: RM, step: Step, estimate: Estimate) -> Tree:
        gradient = estimate.gradient
        rate = at_step(
            method.learning_rate, step.count, _pytree.working_dtype(gradient)
        )
        project = step.projector(projection)
        if project is None and prox is None:
            return jax.tree.map(lambda g: -rate.astype(g.dtype) * g, gradient)
        free_move = _pytree.add_scaled(step.x, -rate, gradient)
        moved = apply_prox(prox, free_move, rate, step.free)
        return _pytree.difference(project(moved) if project else moved, step.x)

    options = functools.partial(
        RM,
        learning_rate,
        prox,
        smoothing=smoothing,
        difference=difference,
        directions=directions,
        rank=rank,
        shaping=shaping,
        precision=precision,
        mask=mask,
        chunk_size=chunk_size,
        mesh=mesh,
    )
    advise = functools.partial(lost_update_advice, learning_rate, mask)
    return transformation(options, num_directions, key, has_aux, finish, advise)
