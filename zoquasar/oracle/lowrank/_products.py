"""Rules for products: x(W + abᵀ) = xW + (xa)bᵀ.

Under `vmap` over probes, xW is one large product with a shared W. The rest is small.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from zoquasar._tracing import apply_equation
from zoquasar.oracle.lowrank._factored import (
    Term,
    add_up,
    base_of,
    expand,
    is_factored,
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
    equation: JaxprEqn, inputs: Iterable[Any], changes: Iterable[jax.Array]
) -> jax.Array:
    """The product with the base, plus the changes, rounded once."""
    change, dtype = add_up(changes), equation.outvars[0].aval.dtype  # type: ignore[attr-defined]
    wide = jnp.promote_types(dtype, jnp.float32)
    product = apply_equation(
        equation, *map(base_of, inputs), preferred_element_type=wide
    )
    return (product + change.astype(wide)).astype(dtype)


def _dot(equation: JaxprEqn, *inputs: Any) -> jax.Array | None:
    side = 0 if is_factored(inputs[0]) else 1
    w, x = inputs[side], inputs[1 - side]
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return None
    contracted, batch = equation.params["dimension_numbers"]
    w_labels = [_RANK + 1 + axis for axis in range(w.base.ndim)]
    x_labels = [w_labels[-1] + 1 + axis for axis in range(x.ndim)]
    for pair in (contracted, batch):
        for w_axis, x_axis in zip(pair[side], pair[1 - side], strict=True):
            x_labels[x_axis] = w_labels[w_axis]
    shared = set(w_labels) & set(x_labels)
    left, right = (w_labels, x_labels) if side == 0 else (x_labels, w_labels)
    output = [w_labels[axis] for axis in batch[side]]
    output += [label for label in left + right if label not in shared]

    def labelled(factor: jax.Array) -> _Labelled:
        return _Labelled.of(factor, [_RANK, *w_labels])

    def change(term: Term) -> jax.Array:
        # First the factors that shrink x; then any that spans both sides, such as a
        # mask, which all probes share; and last those that widen the result.
        stages: tuple[list[jax.Array], ...] = [], [], []
        for factor in term:
            own = set(labelled(factor).labels) - {_RANK}
            stages[0 if own <= shared else 2 if own <= set(output) else 1].append(
                factor
            )
        steps = [labelled(multiply(stage)) for stage in stages[:2] if stage]
        result = _Labelled.of(jnp.asarray(x, term[0].dtype), x_labels)
        for k, step in enumerate(steps or [labelled(jnp.ones((), term[0].dtype))]):
            later = [label for other in steps[k + 1 :] for label in other.labels]
            result = result.contracted(step, {_RANK, *output, *later})
        return _widened(result, [labelled(factor) for factor in stages[2]], output)

    return _with_changes(equation, inputs, map(change, w.terms))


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

    return _with_changes(equation, (x, w), map(change, w.terms))


RULES: dict[str, Callable[..., Any]] = {
    "conv_general_dilated": _convolve,
    "dot_general": _dot,
}
