"""Simulating any system from its step function."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from zoquasar import _checks, _pytree
from zoquasar._programs import call
from zoquasar._tracing import Traced, trace
from zoquasar.systems._records import Records, as_array, read_inputs, read_records
from zoquasar.systems._simulation._batching import call_in_turns
from zoquasar.systems._simulation._logistic import with_fast_logistic

Step = Callable[[Any, Any, jax.Array], tuple[Any, Any]]
_Step = Callable[[Any, jax.Array], tuple[Any, Any]]  # with its parameters in place

_STEP_FORM = "(params, state, u) -> (state, y)"
# With fewer state entries over all records, a step is mostly overhead, which a batch
# of probes shares.
_TURNS_FROM = 512


def rollout(step: Step, params: Any, state0: Any, inputs: Any) -> Any:
    """Simulate a system: `state, y[t] = step(params, state, u[t])` for each time t.

    `step` must be pure. It is traced at each call, so it sees its helpers and data as
    they stand, and compiled again only if it computes something new. Its matrix
    products run at full precision unless they ask otherwise.

    Args:
        step: `(params, state, u) -> (state, y)`, written for one record. It gets a
            scalar u if the inputs have no channel axis, and a vector otherwise.
        params: Any pytree.
        state0: The state at time 0, any pytree. Every record starts from it.
        inputs: (time,), (time, channels) or (records, time, channels); or a list of
            arrays, one for each record.

    Returns:
        Each y, stacked over time, and over records as the inputs are.

    Examples:
        >>> from zoquasar.systems import rollout
        >>> def tank(leak, level, inflow):
        ...     return (1 - leak) * level + inflow, level
        >>> rollout(tank, 0.5, 0.0, [4.0, 0.0, 0.0, 0.0]).tolist()
        [0.0, 4.0, 2.0, 1.0]
    """
    _checks.function("step", step, _STEP_FORM)
    signal = read_inputs(inputs)
    traced, state0 = _traced(
        step, params, _as_state(state0), signal.samples, slice(2, None)
    )
    return signal.unstack(call(_simulate, traced, state0, signal.samples))


def rollout_loss(
    step: Step, state0: Any, inputs: Any, outputs: Any, burn_in: int = 0
) -> "RolloutLoss":
    """The mean squared error of a free-running simulation, as a function of `params`.

    It equals the mean of `(rollout(step, params, state0, inputs) - outputs) ** 2` over
    the samples that are scored, and is arranged for speed on many records and probes.

    Args:
        step: As for `rollout`; y has one entry for each channel of the outputs. If
            it is a pytree, such as a `jax.tree_util.Partial`, its arrays are data.
        state0: The state at time 0 of every record.
        inputs: (time,), (time, channels) or (records, time, channels); or a list of
            arrays, one for each record. They must be finite.
        outputs: What was measured, in any of these layouts. NaN marks a missing
            sample, which is left out.
        burn_in: How many samples at the start of each record are not scored.

    Returns:
        A callable pytree, `loss(params)`, so new data of the same shape compiles
        nothing. `loss.residuals(params)` is a vector whose squares sum to the loss,
        and `loss.num_missing` counts the NaN outputs.

    Examples:
        >>> from zoquasar.systems import rollout_loss
        >>> def tank(leak, level, inflow):
        ...     return (1 - leak) * level + inflow, level
        >>> levels = [0.0, 4.0, float("nan"), 1.0]
        >>> loss = rollout_loss(tank, 0.0, [4.0, 0.0, 0.0, 0.0], levels)
        >>> float(loss(0.5)), float(loss(0.0)), int(loss.num_missing)
        (0.0, 3.0, 1)
    """
    _checks.function("step", step, _STEP_FORM)
    return RolloutLoss.of(step, state0, read_records(inputs, outputs, burn_in))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Split:
    """A tree whose leaves that JAX cannot trace, such as functions, are held static."""

    arrays: list[Any]
    others: tuple[Any, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "_Split":
        leaves, structure = jax.tree.flatten(tree)
        arrays, others = [], []
        for leaf in leaves:
            if callable(leaf) and not isinstance(leaf, Hashable):
                leaf = functools.partial(leaf)  # hashed by identity
            is_array = isinstance(leaf, jax.Array | np.ndarray | np.generic | float)
            arrays.append(leaf if is_array else None)
            others.append(None if is_array else leaf)
        return cls(arrays, tuple(others), structure)

    def join(self) -> Any:
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten(b if a is None else a for a, b in pairs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class RolloutLoss:
    """What `rollout_loss` returns. Records lie along the last axis, to vectorise."""

    step: _Split
    state0: Any
    inputs: jax.Array  # (time, channels, records), or (time, records)
    outputs: jax.Array  # (time, channels, records); 0 where not scored
    scored: jax.Array
    continues: jax.Array | None  # (time, records); None if all are of one length
    num_scored: jax.Array
    num_missing: jax.Array
    outputs_shape: str = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, step: Step, state0: Any, records: Records) -> "RolloutLoss":
        def records_last(array: Any) -> jax.Array:
            return as_array(array.transpose(*range(1, array.ndim), 0))

        xp: Any = jnp if _checks.is_traced(records.scored) else np
        lengths = np.array(records.inputs.lengths)
        continues = np.arange(lengths.max())[:, None] + 1 < lengths
        return cls(
            step=_Split.of(step),
            state0=_as_state(state0),
            inputs=records_last(records.inputs.samples),
            outputs=records_last(xp.where(records.scored, records.outputs.values, 0)),
            scored=records_last(records.scored),
            continues=as_array(continues) if np.ptp(lengths) else None,
            num_scored=as_array(records.scored.sum()),
            num_missing=as_array(records.num_missing),
            outputs_shape=records.outputs.shape,
        )

    def __call__(self, params: Any) -> jax.Array:
        return self._score(params, summed=True)

    def residuals(self, params: Any) -> jax.Array:
        """The errors over √(their number); 0 for the samples that are not scored."""
        return self._score(params, summed=False)

    def _score(self, params: Any, summed: bool) -> jax.Array:
        step = self.step.join()
        traced, state0 = _traced(step, params, self.state0, self.inputs, slice(1, -1))
        _check_prediction(traced.graph.outputs[1], self)
        samples = self.inputs, self.outputs, self.scored, self.continues
        return call(_score, (traced, summed), state0, samples, self.num_scored)


class LastSample(NamedTuple):
    """The state of a step that interpolates its input. It starts from the plain x."""

    x: Any
    u: Any
    started: Any


def _unstarted(state0: Any, state: Any) -> Any:
    """`state0` in the form that a scan must carry, where that has a `LastSample`."""

    def wrap(node: Any, start: Any) -> Any:
        if not isinstance(node, LastSample) or isinstance(start, LastSample):
            return start
        u = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), node.u)
        return _as_state(LastSample(start, u, np.zeros((), bool)))

    return jax.tree.map(
        wrap, state, state0, is_leaf=lambda x: isinstance(x, LastSample)
    )


def _as_state(state0: Any) -> Any:
    """A tree of arrays. As elsewhere, a list of numbers is one array."""

    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(x, Real) for x in node)

    return jax.tree.map(as_array, state0, is_leaf=is_vector)


def _simulate(step: Traced, state0: Any, inputs: jax.Array) -> Any:
    return jax.vmap(lambda u: jax.lax.scan(_carried(step), state0, u)[1])(inputs)


def _score(
    model: tuple[Traced, bool], state0: Any, samples: Any, num_scored: jax.Array
) -> jax.Array:
    (step, summed), outputs = model, samples[1]
    _, channels, records = outputs.shape
    dtype = np.result_type(step.graph.outputs[1].dtype, outputs.dtype)

    def advance(step: _Step, carry: Any, sample: Any) -> Any:
        (before, total), (u, measured, scored, continues) = carry, sample
        states, y = jax.vmap(_carried(step), -1, -1)(before, u)
        if continues is not None:  # a NaN in the padding would reach the gradient
            states = _pytree.select(continues, states, before)
        errors = y.reshape(channels, records).astype(dtype) - measured.astype(dtype)
        errors = jnp.where(scored, errors, 0)
        return ((states, total + errors**2), None) if summed else ((states, ()), errors)

    def run(step: _Step) -> jax.Array:
        states = jax.tree.map(lambda x: jnp.repeat(x[..., None], records, -1), state0)
        total: Any = jnp.zeros((channels, records), dtype) if summed else ()
        (_, total), errors = jax.lax.scan(
            functools.partial(advance, step), (states, total), samples
        )
        count = num_scored.astype(dtype)
        return jnp.sum(total) / count if summed else errors.ravel() / jnp.sqrt(count)

    if records * _pytree.size(state0) < _TURNS_FROM:
        return run(step)
    return jax.lax.platform_dependent(
        cpu=lambda: call_in_turns(lambda: run(with_fast_logistic(step))),
        default=lambda: run(step),
    )


def _carried(step: _Step) -> _Step:
    """The step for `lax.scan`, whose state must keep its types."""

    def carried(state: Any, u: jax.Array) -> tuple[Any, Any]:
        following, y = step(state, u)
        return _pytree.cast_like(following, state), y

    return carried


def _checked(step: Step, params: Any, state: Any, u: jax.Array) -> tuple[Any, Any]:
    with jax.default_matmul_precision("highest"):
        result = step(params, state, u)
    if not isinstance(result, tuple | list) or len(result) != 2:
        got = jax.tree.map(jnp.shape, result)
        raise TypeError(f"`step` must be {_STEP_FORM}, but it returned {got}.")
    following, y = result
    if isinstance(state, jax.Array) and isinstance(following, list):
        following = jnp.asarray(following)
    return _as_state(following), _as_state(y)


def _traced(
    step: Step, params: Any, state0: Any, inputs: Any, channel_axis: slice
) -> tuple[Traced, Any]:
    """The step as it stands now, and a first state of the types that it carries."""
    u = jax.ShapeDtypeStruct(inputs.shape[channel_axis], _pytree.dtype_of(inputs))
    # Types can widen for as many steps as it takes one leaf to reach the others.
    for _ in range(len(jax.tree.leaves(state0)) + 3):
        traced = trace(Partial(_checked, step, params), state0, u)
        state, before = traced.graph.outputs[0], state0
        with contextlib.suppress(ValueError):  # another structure is refused below
            state0 = _unstarted(state0, state)
        given, returned = (jax.tree.map(jnp.shape, tree) for tree in (state0, state))
        if given != returned:
            raise ValueError(
                f"`state0` has shape {given}, but `step` returned a state of shape "
                f"{returned}, given an input u of shape {u.shape}. They must agree."
            )
        state0 = jax.tree.map(_widen, state0, state)
        if _types(before) == _types(state0):
            break
    return traced, state0


def _widen(start: jax.Array, later: Any) -> jax.Array:
    if start.dtype == later.dtype:
        return start
    with jax.numpy_dtype_promotion("standard"):
        return start.astype(jnp.result_type(start, later.dtype))


def _types(tree: Any) -> list[Any]:
    return [leaf.dtype for leaf in jax.tree.leaves(tree)]


def _check_prediction(y: Any, loss: RolloutLoss) -> None:
    time, channels, _ = loss.outputs.shape
    if not hasattr(y, "shape"):
        raise TypeError(f"`step` must return y as one array, but it returned {y}.")
    if math.prod(y.shape) != channels:
        raise ValueError(
            f"`step` returned y of shape {y.shape}, which makes predictions of shape "
            f"{(time, *y.shape)} for a record, but `outputs` has shape "
            f"{loss.outputs_shape}. They must have the same channels."
        )
