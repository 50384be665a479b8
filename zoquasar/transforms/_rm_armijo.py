"""RM with a line search, as an optimiser."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.methods._armijo import ArmijoRM, Search
from zoquasar.oracle import Estimate, as_scalar, at_step
from zoquasar.transforms._base import Step, transformation


def rm_armijo(
    max_learning_rate: optax.ScalarOrSchedule = 0.1,
    *,
    projection: Callable[[Tree], Tree] | None = None,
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
    """RM with a backtracking line search, so that no step goes uphill.

    The step size h starts at `max_learning_rate` and is halved until
    f(Proj(x - h B⁻¹g)) ≤ f(x) - 1e-4 · h · mean(sᵢ²), for the measured slopes sᵢ. A
    non-finite trial is rejected. If 30 trials fail, x is only projected.
    `estimate_gradient` defines g, the state, and the keywords from `key` on.

    Args:
        max_learning_rate: The first step size tried, or a schedule.
        projection: A function `params -> params` onto a convex set. Probes may leave
            the set.

    Examples:
        >>> def loss(x):
        ...     return 1e4 * (x**2).sum()
        >>> opt, x = zq.rm_armijo(), jnp.ones(3)
        >>> updates, state = opt.update(None, opt.init(x), x, value_fn=loss)
        >>> bool(loss(x + updates) < loss(x))
        True
    """
    if projection is not None:
        _checks.function("projection", projection, "params -> params")

    def finish(method: ArmijoRM, step: Step, estimate: Estimate) -> Tree:
        x, value, project = step.x, estimate.value, step.projector(projection)

        def try_step(carry: tuple[Search, jax.Array]) -> tuple[Search, jax.Array]:
            search, _ = carry
            trial_value = as_scalar(step.objective(search.trial))
            accepted = search.accepts(x, value, trial_value, project)
            return _pytree.select(accepted, search, search.halved(x, project)), accepted

        rate = at_step(method.max_learning_rate, step.count, value.dtype)
        search, accepted = jax.lax.while_loop(
            lambda carry: ~carry[1] & carry[0].is_open(x) & jnp.isfinite(value),
            try_step,
            (Search.begin(x, estimate, rate, project), jnp.array(False)),
        )
        stay = x if project is None else project(x)  # a start may lie outside the set
        return _pytree.difference(_pytree.select(accepted, search.trial, stay), x)

    options = functools.partial(
        ArmijoRM,
        max_learning_rate,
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
    return transformation(options, num_directions, key, has_aux, finish)
