"""RM's estimate, step and line search, as optax transformations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.methods._armijo import ArmijoRM, Search
from zoquasar.methods._rm import RM, apply_prox
from zoquasar.oracle import (
    Estimate,
    OracleOptions,
    as_scalar,
    at_step,
    lost_update_advice,
)
from zoquasar.transforms._base import Step, transformation


# The keywords are spelled out, here and in the other transformations, because
# optax.inject_hyperparams cannot pass on a **kwargs.
def estimate_gradient(
    *,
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
    """Replace the incoming updates by a gradient estimated from values of the loss.

    With t directions uᵢ drawn from N(0, B⁻¹),

        g = (1/t) Σ (f(x + mu uᵢ) - f(x)) / mu · B uᵢ

    Its mean is the gradient of the smoothed loss E f(x + mu u), and its variance falls
    as 1/t. Probes with a non-finite value are left out.

    Put it first in a chain, and call `update(None, state, params, value_fn=loss)`.
    Other keywords of `update` go to the loss if it names them. A loss that names `key`
    gets a new one at each step, the same for all probes. The state's `loss` is f(x),
    and its `slopes` are the t differences, NaN where a probe failed.

    Args:
        key: An int or a JAX key. Direction i of step k depends only on (key, k, i).
        has_aux: Whether the loss returns a pair `(value, aux)`. The aux is dropped;
            `value_and_grad` returns it.
        smoothing: mu, a number or a schedule. None picks one that suits the type and
            size of the parameters.
        num_directions: t. A step costs t + 1 evaluations.
        difference: "forward", or "central" for (f(x + mu u) - f(x - mu u)) / 2mu, which
            costs 2t + 1 evaluations and is exact on a quadratic.
        directions: "gaussian", "orthogonal", "sphere" or "rademacher". All have
            E uuᵀ = B⁻¹, but the paper's theorems cover Gaussian ones only.
        rank: r, to probe each matrix along PQᵀ/√r, for random P and Q of r columns.
            Products with the matrix then need no copy of it, which is far faster for
            a network. Still E uuᵀ = B⁻¹, but the theorems do not cover it.
        shaping: "ranks" replaces each slope by the rank of its value within the step,
            scaled to variance 1, so that outliers do no harm. The mean of g then has a
            length of about 1, whatever the size of the loss, its slope and mu.
        precision: B, as a tree of diagonal entries or as one n × n matrix over the
            flattened leaves. It shapes the probes and does not precondition.
        mask: A tree of booleans, or a prefix of one. False entries are neither probed
            nor moved.
        chunk_size: How many probes exist at once. None keeps a batch to an eighth of
            a device's memory. On a CPU it allows 256 MB, but takes large probes of
            full rank one at a time, which is faster.
        mesh: Devices to spread the probes over: along its axis "probes" if it has one,
            else along all.

    Examples:
        >>> opt = optax.chain(zq.estimate_gradient(num_directions=4), optax.adam(0.1))
        >>> params = jnp.zeros(2)
        >>> state = opt.init(params)
        >>> updates, state = opt.update(None, state, params, value_fn=jnp.sum)
        >>> float(optax.tree.get(state, "loss"))
        0.0
        >>> [round(abs(float(u)), 2) for u in updates]
        [0.1, 0.1]
    """
    options = functools.partial(
        OracleOptions,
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
    return transformation(
        options, num_directions, key, has_aux, lambda _, __, estimate: estimate.gradient
    )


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
