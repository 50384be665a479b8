"""What the transformations share: the state, the objective and the estimate."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.constraints._limits import nearest_point, pin
from zoquasar.oracle import (
    Estimate,
    Oracle,
    OracleOptions,
    estimate_at,
    fit_mask,
    key_data,
    objective_key,
    rounding_advice,
    split_aux,
    split_model,
    wants_key,
)


class OracleState(NamedTuple):
    """The state of `rm`, `rm_armijo` and `estimate_gradient`.

    Checkpoints of this state must keep opening: never change its fields.
    """

    count: jax.Array  # type: ignore[assignment]  # steps taken, named as in optax
    key: jax.Array  # raw key data
    loss: jax.Array  # at the parameters given to the last update; NaN before it
    slopes: jax.Array  # measured in the last update; NaN where a probe failed


@dataclasses.dataclass(frozen=True)
class Step:
    """One call of `update`: the parameters, and the loss as their function."""

    x: Tree
    objective: Callable[[Tree], Any]
    free: Tree | None
    count: jax.Array

    @classmethod
    def of(
        cls,
        state: Any,
        params: Tree,
        value_fn: Any,
        extra_args: dict[str, Any],
        has_aux: bool,
        mask: Any,
    ) -> "Step":
        _check_call(params, value_fn)
        params, join = split_model(params)
        x = jax.tree.map(jnp.asarray, params)
        loss = _with_keywords(value_fn, extra_args, state)

        def objective(point: Tree) -> Any:
            return split_aux(loss(join(point)), has_aux)[0]

        return cls(x, objective, fit_mask(mask, x), state.count)

    def projector(self, projection: Any) -> Callable[[Tree], Tree] | None:
        if projection is None:
            return None
        limits = None if self.free is None else pin(self.x, self.free, None)
        return lambda x: nearest_point(x, projection, limits)

    def as_updates(self, change: Tree, usable: Any = True) -> Tree:
        """A change in the parameters' types."""

        def update(d: jax.Array, x: jax.Array) -> jax.Array:
            ones = (x == x).astype(x.dtype)  # reading x gives the update its sharding
            return ones * jnp.where(usable, d, jnp.zeros((), d.dtype)).astype(x.dtype)

        return jax.tree.map(update, change, self.x)


def transformation(
    make_options: Callable[..., OracleOptions],
    num_directions: Any,
    key: Any,
    has_aux: bool,
    finish: Callable[[Any, Step, Estimate], Tree],
    advise: Callable[[Tree], str] = lambda params: "",
) -> optax.GradientTransformationExtraArgs:
    """Estimate the gradient, and let `finish(options, step, estimate)` make updates.

    `init` warns with what `advise(params)` says.
    """
    words = key_data(key)
    # inject_hyperparams turns ints into tracers, but the state's shape has the count.
    injected = _checks.is_traced(num_directions)
    fixed_options = make_options(num_directions=1 if injected else num_directions)

    def init(params: Tree) -> OracleState:
        count = _checks.count("num_directions", num_directions)
        params, _ = split_model(params)
        # optax.tree.map_params passes a tree without leaves, which no mask fits.
        if jax.tree.leaves(params):
            advice = rounding_advice(fixed_options, params, fixed_options.mask)
            if advice := advice or advise(params):
                warnings.warn(advice, stacklevel=2)
        dtype = _pytree.working_dtype(params)
        return OracleState(
            count=jnp.zeros((), jnp.int32),
            key=jnp.asarray(words),
            loss=jnp.full((), jnp.nan, dtype),
            slopes=jnp.zeros(count, dtype),
        )

    def update(
        updates: Any,
        state: OracleState,
        params: Tree = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        **extra_args: Any,
    ) -> tuple[Tree, OracleState]:
        del updates
        options = fixed_options
        if injected:
            options = make_options(num_directions=len(state.slopes))
        step = Step.of(state, params, value_fn, extra_args, has_aux, options.mask)
        oracle = Oracle(options, step.x, state.key, step.free)
        estimate, _ = estimate_at(
            oracle, lambda p: (step.objective(p), None), step.x, state.count
        )
        change = finish(options, step, estimate)
        return step.as_updates(change, jnp.isfinite(estimate.value)), OracleState(
            count=optax.safe_increment(state.count),
            key=state.key,
            loss=estimate.value.astype(state.loss.dtype),
            slopes=estimate.slopes.astype(state.slopes.dtype),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _check_call(params: Tree, value_fn: Any) -> None:
    usage = "Call `opt.update(None, state, params, value_fn=loss)`."
    if params is None:
        raise ValueError(f"`params` is missing, and the probes start there. {usage}")
    if value_fn is None:
        raise TypeError(
            f"`value_fn` is missing. {usage} Where keywords are not passed on, as in "
            "flax's TrainState, optax.lookahead and optax.contrib.sam, use "
            "zoquasar.value_and_grad."
        )
    _checks.function("value_fn", value_fn, "of the parameters")

    def is_hole(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    if any(map(is_hole, jax.tree.leaves(params, is_leaf=is_hole))):
        raise ValueError(
            "`params` has holes, so the loss cannot be evaluated: optax.masked or "
            "optax.partition is wrapped round the estimator. Pass `mask=` instead, or "
            "chain zoquasar.estimate_gradient() before the wrapper."
        )


def _with_keywords(
    value_fn: Callable[..., Any], extra_args: dict[str, Any], state: Any
) -> Callable[[Tree], Any]:
    """Give the loss the keywords that it names. The rest are for other links."""
    parameters = list(_checks.parameters_of(value_fn).values())
    named = {
        p.name
        for p in parameters[1:]
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        named |= extra_args.keys() - {"value", "grad"}
    keywords = {name: extra_args[name] for name in extra_args if name in named}
    if "key" not in keywords and wants_key(value_fn, 1):
        keywords["key"] = objective_key(state.key, state.count)
    return functools.partial(value_fn, **keywords)
