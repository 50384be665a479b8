"""RM with nothing to tune, as an optimiser."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.methods._auto_rm import AutoRM, AutoStep, Memory
from zoquasar.oracle import (
    Oracle,
    as_scalar,
    evaluate,
    fit_mask,
    key_data,
    split_model,
    traceable,
)
from zoquasar.transforms._base import Step


class AutoState(NamedTuple):
    """The state of `rm_auto`. Checkpoints of it must keep opening: keep its fields."""

    count: jax.Array  # type: ignore[assignment]  # steps taken, named as in optax
    key: jax.Array  # raw key data
    loss: jax.Array  # at the parameters given to the last update; NaN before it
    values: jax.Array  # of the last update, in the order of `AutoStep`
    memory: Memory
    version: jax.Array  # of this format


def rm_auto(
    *,
    num_directions: int = 16,
    key: Any = 0,
    has_aux: bool = False,
    projection: Callable[[Tree], Tree] | None = None,
    rank: int | None = None,
    mask: Any = None,
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """RM that measures its own step size and smoothing, and keeps doing so.

    Central differences give a second difference beside each slope. Their mean is the
    trace of the smoothed Hessian, and the best step size is near t / trace. Each leaf
    has its own smoothing, so neither its units nor those of the loss matter. Under
    noise the parameters average the steps, and the step size decays. This rule is not
    from the paper, whose theorems do not cover it.

    Call `update(None, state, params, value_fn=loss)`, and chain nothing after it that
    rescales the updates. `optax.tree.get` finds in the state the `loss` at the
    parameters, and the `rate` and the `smoothing` of each leaf that is not frozen.
    `estimate_gradient` explains the keywords that are not listed here.

    Args:
        num_directions: t, at least 3. A step costs 2t + 3 evaluations.
        projection: A function `params -> params` onto a convex set. Probes may leave
            the set.

    Examples:
        >>> def loss(params):
        ...     return jnp.abs(jnp.round(params) - 3).sum()
        >>> opt, params = zq.rm_auto(), jnp.zeros(4)
        >>> state = opt.init(params)
        >>> @jax.jit
        ... def step(params, state):
        ...     updates, state = opt.update(None, state, params, value_fn=loss)
        ...     return optax.apply_updates(params, updates), state
        >>> for _ in range(100):
        ...     params, state = step(params, state)
        >>> float(loss(params))
        0.0
    """
    if projection is not None:
        _checks.function("projection", projection, "params -> params")
    words = key_data(key)

    def options(count: int) -> Any:
        method = AutoRM(
            num_directions=count, rank=rank, chunk_size=chunk_size, mesh=mesh
        )
        return method._options()

    # inject_hyperparams turns ints into tracers, but the state's shape has the count.
    options(3 if _checks.is_traced(num_directions) else num_directions)

    def init(params: Tree) -> AutoState:
        moving, _ = split_model(params)
        # optax.tree.map_params passes a tree without leaves, which no mask fits.
        if jax.tree.leaves(moving) and (free := fit_mask(mask, moving)) is not None:
            moving = jax.tree.map(_unless_frozen, moving, free)
        dtype = _pytree.working_dtype(moving)
        count = 2 * options(num_directions).num_directions + 3
        return AutoState(
            count=jnp.zeros((), jnp.int32),
            key=jnp.asarray(words),
            loss=jnp.full((), jnp.nan, dtype),
            values=jnp.full(count, jnp.nan, dtype),
            memory=Memory.at_start(moving, rank),
            version=jnp.ones((), jnp.int32),
        )

    def update(
        updates: Any,
        state: AutoState,
        params: Tree = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[Tree, AutoState]:
        del updates
        call = Step.of(state, params, value_fn, extra_args, has_aux, mask)
        state = jax.tree.map(jnp.asarray, state)  # a restored one may be NumPy's
        oracle = Oracle(
            options((len(state.values) - 3) // 2), call.x, state.key, call.free
        )
        step = AutoStep(oracle, call.x, state.memory, state.count)
        values = _values(step, traceable(lambda x: as_scalar(call.objective(x))))
        values = values.astype(state.values.dtype)
        x, memory = step.tell(values, call.projector(projection))
        return call.as_updates(_pytree.difference(x, call.x)), state._replace(
            count=optax.safe_increment(state.count),
            loss=values[0],
            values=values,
            memory=memory,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _unless_frozen(leaf: Any, free: Any) -> Any:
    return leaf if _checks.is_traced(free) or np.any(free) else None


def _values(step: AutoStep, loss: Callable[[Tree], jax.Array]) -> jax.Array:
    probes, oracle = step.probes, step.probes.oracle
    where = oracle.chunk_size, oracle.options.mesh
    if oracle.options.rank is None:
        return evaluate(lambda i: loss(step.point(i)), probes.count, *where)
    # Probes of low rank share one matrix, which the first two points do not.
    line = evaluate(lambda i: loss(step.on_line(i.astype(float) / 2)), 2, chunk_size=1)
    probes = dataclasses.replace(probes, spare=0)
    rest = evaluate(lambda i: probes.evaluate(loss, i), probes.count, *where)
    return jnp.concatenate([line, rest])
