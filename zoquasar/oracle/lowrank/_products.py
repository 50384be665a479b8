"""Rules for products: x(W + abᵀ) = xW + (xa)bᵀ.

Under `vmap` over probes, xW is one large product with a shared W. The rest is small.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from zoquasar._pytree import working_dtype
from zoquasar._tracing import apply_equation
from zoquasar.oracle.lowrank._factored import (
    Factored,
    Term,
    add_up,
    base_of,
    expand,
    is_factored,
    joined,
    long_axes,
    multiply,
)

_RANK = 0  # the label of a term's first axis; those of the weight's axes follow


class _Labelled(NamedTuple):
    """An array without axes of length 1, and an einsum label for each axis."""

    array: jax.Array
    labels: list[int]

    @classmethod
    def of(cls, array: jax.Array, labels: Sequence[int]) -> "_Labelled":
        axes = sorted(long_axes(array.shape))
        return cls(array.squeeze(), [labels[axis] for axis in axes])

    def contracted(self, other: "_Labelled", kept: set[int]) -> "_Labelled":
        labels = [k for k in dict.fromkeys(self.labels + other.labels) if k in kept]
        mesh = jax.typeof(self.array).sharding.mesh
        if mesh.explicit_axes:  # where a product would ask how to shard its result
            summed = list(set(self.labels + other.labels) - kept)
            product = self.spread(labels + summed) * other.spread(labels + summed)
            return _Labelled(product.sum(range(len(labels), product.ndim)), labels)
        return _Labelled(jnp.einsum(*self, *other, labels, precision="highest"), labels)

    def spread(self, labels: Sequence[int]) -> jax.Array:
        """With its axes in this order, and length 1 for the labels that it lacks."""
        order = [self.labels.index(k) for k in labels if k in self.labels]
        missing = [axis for axis, k in enumerate(labels) if k not in self.labels]
        return jnp.expand_dims(self.array.transpose(order), missing)


def _with_changes(
    equation: JaxprEqn, inputs: Iterable[Any], changes: Iterable[Any], scale: Any
) -> jax.Array:
    """The product with the base, plus the changes, times a scale, rounded once."""
    output: Any = equation.outvars[0].aval
    wide = working_dtype(output)
    product = apply_equation(
        equation, *map(base_of, inputs), preferred_element_type=wide
    )
    total = product + add_up(changes).astype(wide)
    return (total * jnp.asarray(scale, wide)).astype(output.dtype)


def _dot(equation: JaxprEqn, left: Any, right: Any) -> Any:
    inputs, side = [left, right], int(is_factored(right))
    w, x = inputs[side], jnp.asarray(inputs[1 - side])
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return None
    contracted, batch = equation.params["dimension_numbers"]
    w_labels = [_RANK + 1 + axis for axis in range(w.base.ndim)]
    x_labels = [w_labels[-1] + 1 + axis for axis in range(x.ndim)]
    for pair in (contracted, batch):
        for w_axis, x_axis in zip(pair[side], pair[1 - side], strict=True):
            x_labels[x_axis] = w_labels[w_axis]
    shared = set(w_labels) & set(x_labels)
    both = w_labels + x_labels if side == 0 else x_labels + w_labels
    output = [w_labels[axis] for axis in batch[side]]
    output += [label for label in both if label not in shared]

    # A scale along the weight's inputs goes to x, and one along its outputs comes last.
    scales = [_Labelled.of(scale[0], w_labels) for scale in w.scales]
    after = [s.spread(output) for s in scales if set(s.labels) <= set(output)]
    before = [s for s in scales if not set(s.labels) <= set(output)]
    if any(not set(s.labels) <= shared for s in before):
        w, after, before = w.unscaled(), [], []
    for scale in before:
        x = (x.astype(scale.array.dtype) * scale.spread(x_labels)).astype(x.dtype)
    inputs[side], inputs[1 - side] = w, x
    changes = (_contract(x, x_labels, term, w_labels, output) for term in w.terms)
    return _with_changes(equation, inputs, changes, multiply([1, *after]))


def _contract(
    x: Any, x_labels: list[int], term: Term, w_labels: list[int], output: list[int]
) -> jax.Array:
    """The einsum of x and a term, which broadcasts to the output."""

    def labelled(factor: jax.Array) -> _Labelled:
        return _Labelled.of(factor, [_RANK, *w_labels])

    # First the factors that shrink x; then any that spans both sides, such as a mask,
    # which all probes share; and last those that widen the result.
    stages: tuple[list[jax.Array], ...] = [], [], []
    for factor in term:
        own = set(labelled(factor).labels) - {_RANK}
        stage = 0 if own <= set(x_labels) else 2 if own <= set(output) else 1
        stages[stage].append(factor)
    steps = [labelled(multiply(stage)) for stage in stages[:2] if stage]
    result = _Labelled.of(jnp.asarray(x, term[0].dtype), x_labels)
    for k, step in enumerate(steps or [labelled(jnp.ones((), term[0].dtype))]):
        later = [label for other in steps[k + 1 :] for label in other.labels]
        result = result.contracted(step, {_RANK, *output, *later})
    return _widened(result, [labelled(factor) for factor in stages[2]], output)


def thin_product(equation: JaxprEqn, *inputs: Factored) -> Factored | None:
    """A product of weights that is larger than they are, as LoRA's is, is one term."""
    output: Any = equation.outvars[0].aval
    contracted, batch = equation.params["dimension_numbers"]
    if len(contracted[0]) != 1 or output.size <= sum(w.base.size for w in inputs):
        return None
    factors, place = [], 1 + len(batch[0])
    for w, summed, shared in zip(inputs, contracted, batch, strict=True):
        own = [axis for axis in range(w.base.ndim) if axis not in (*summed, *shared)]
        factor = w.formed().transpose(*summed, *shared, *own)
        kept = *range(1 + len(shared)), *range(place, place + len(own))
        others = [axis for axis in range(1 + output.ndim) if axis not in kept]
        factors.append(jnp.expand_dims(factor, others).astype(working_dtype(output)))
        place += len(own)
    names = joined(None, inputs).names
    return Factored(jnp.zeros(output.shape, output.dtype), (tuple(factors),), names)


def sum_of_squares(w: Factored, axes: Sequence[int]) -> jax.Array:
    """Σ (W + T)² = Σ W² + 2 Σ WT + Σ T², for the norms of a weight."""
    w = w.unscaled()
    base = w.as_factor(w.base)
    terms = [(*term, 2 * base) for term in w.terms]
    for first, second in itertools.product(w.terms, repeat=2):
        ranks = max(map(len, first)), max(map(len, second))
        pairs = np.indices(ranks).reshape(2, -1)
        terms.append(
            tuple(
                factor[which] if len(factor) > 1 else factor
                for term, which in zip((first, second), pairs, strict=True)
                for factor in term
            )
        )
    labels = [_RANK + 1 + axis for axis in range(w.base.ndim)]
    summed = [labels[axis] for axis in axes]
    kept = [label for label in labels if label not in summed]
    ones = jnp.ones([w.base.shape[axis] for axis in axes])
    changes = (_contract(ones, summed, term, labels, kept) for term in terms)
    total = (base[0] ** 2).sum(tuple(axes)) + add_up(changes)
    return jnp.maximum(total, 0).astype(w.base.dtype)


def _ragged_dot(equation: JaxprEqn, x: Any, w: Any, sizes: Any, *others: Any) -> Any:
    """Each row meets its own group's matrix: a plain product, on rows with zeros."""
    numbers = equation.params["ragged_dot_dimension_numbers"]
    usual = numbers.dot_dimension_numbers == (((1,), (1,)), ((), ()))
    usual &= (*numbers.lhs_ragged_dimensions, *numbers.rhs_group_dimensions) == (0, 0)
    if is_factored(x) or not usual or x.ndim != 2 or others:
        return None
    rows, ends = jnp.arange(len(x))[:, None], jnp.cumsum(sizes)[None]
    inside = (ends - sizes[None] <= rows) & (rows < ends)
    spread = jnp.where(inside[..., None], x[:, None], 0)
    product = functools.partial(
        lax.dot_general,
        dimension_numbers=(((1, 2), (0, 1)), ((), ())),
        precision=equation.params["precision"],
        preferred_element_type=equation.params["preferred_element_type"],
    )
    return _dot(jax.make_jaxpr(product)(spread, w.base).eqns[-1], spread, w)


def _widened(
    narrow: _Labelled, factors: Sequence[_Labelled], output: Sequence[int]
) -> jax.Array:
    """The product of all, summed over the rank."""
    parts = tuple(part.spread([_RANK, *output]) for part in (narrow, *factors))
    if len(parts[0]) <= 4 or not factors:
        return expand(parts)
    wide = _Labelled.of(multiply(parts[1:]), [_RANK, *output])
    return narrow.contracted(wide, set(output)).spread(output)


def _convolve(equation: JaxprEqn, x: Any, w: Any) -> jax.Array | None:
    """Mix the channels into one, filter that, and spread it over the outputs."""
    params = equation.params
    if is_factored(x) or params["batch_group_count"] != 1:
        return None
    x_axes, w_axes, out_axes = params["dimension_numbers"]  # two, then the spatial ones
    groups, num_spatial = params["feature_group_count"], len(w_axes) - 2
    roles = {w_axes[0]}, {w_axes[1]}, set(w_axes[2:])

    def role(factor: jax.Array) -> int | None:
        own = long_axes(factor.shape[1:])
        return next((k for k, axes in enumerate(roles) if own <= axes), None)

    if any(role(scale) != 0 for scale in w.scales):
        w = w.unscaled()
    if any(role(factor) is None for factor in jax.tree.leaves(w.terms)):
        return None

    def part(term: Term, k: int) -> jax.Array:
        """The product of the factors in one role: the rank, then that role's axes."""
        shape = [n if axis in roles[k] else 1 for axis, n in enumerate(w.base.shape)]
        ones = jnp.ones((max(map(len, term)), *shape), term[0].dtype)
        product = multiply([ones, *(factor for factor in term if role(factor) == k)])
        return product.transpose(0, *(1 + axis for axis in w_axes))

    def change(term: Term) -> jax.Array:
        outputs, channels, taps = (part(term, k) for k in range(3))
        rank = len(taps)
        image = jnp.asarray(x, taps.dtype).transpose(x_axes[0], *x_axes[2:], x_axes[1])
        mixed = jnp.einsum(
            "...gi,ri->...gr",
            image.reshape(*image.shape[:-1], groups, -1),
            channels.reshape(rank, -1),
            precision="highest",
        )
        channels_last = 0, num_spatial + 1, *range(1, num_spatial + 1)
        filtered = lax.conv_general_dilated(
            lax.collapse(mixed, -2),
            jnp.concatenate([taps[:, 0]] * groups),
            params["window_strides"],
            params["padding"],
            params["lhs_dilation"],
            params["rhs_dilation"],
            lax.ConvDimensionNumbers(
                channels_last, tuple(range(num_spatial + 2)), channels_last
            ),
            feature_group_count=groups * rank,
            precision=lax.Precision.HIGHEST,
        )
        narrow = jnp.moveaxis(filtered.reshape(*filtered.shape[:-1], -1, rank), -1, 0)
        wide = outputs.reshape(rank, *(1,) * (num_spatial + 1), groups, -1)
        result = lax.collapse(expand((narrow[..., None], wide)), -2)
        return jnp.moveaxis(result, channels_last, out_axes)

    along = [-1 if axis == out_axes[1] else 1 for axis in range(len(out_axes))]
    scale = multiply([1, *(scale.reshape(along) for scale in w.scales)])
    return _with_changes(equation, (x, w), map(change, w.terms), scale)


RULES: dict[str, Callable[..., Any]] = {
    "conv_general_dilated": _convolve,
    "dot_general": _dot,
    "ragged_dot_general": _ragged_dot,
}
