"""An array W + Σ a ⊗ b, with its parts kept apart."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

# A product of factors, summed over their first axis. That axis has the rank's length,
# or 1; the others broadcast to the array. So abᵀ has shapes (1, m, 1) and (1, 1, n).
Term = tuple[Any, ...]

_MAX_UNROLLED_RANK = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factored:
    """(base + Σ terms) · Π scales. All probes share the base.

    A scale, such as the norm of a column, may differ between probes. It is kept apart
    for as long as possible, since the base times it would be a copy for each probe.
    """

    base: Any
    terms: tuple[Term, ...]  # in float32 or wider
    # The paths of the leaves that it comes from.
    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    scales: Term = ()  # each of rank 1

    def formed(self) -> Any:
        change = add_up(expand(term) for term in self.terms)
        total = self.base.astype(change.dtype) + change
        return multiply([total, *(s[0] for s in self.scales)]).astype(self.base.dtype)

    def unscaled(self) -> "Factored":
        """The same array, with its scales multiplied in."""
        if not self.scales:
            return self
        scale = multiply(self.scales)[0]
        base = (self.base.astype(scale.dtype) * scale).astype(self.base.dtype)
        # Where the scale is not finite, neither is the base. Terms must stay finite,
        # because a later `where` removes them by multiplying by zero.
        scale = jnp.where(jnp.isfinite(scale), scale, 0)
        return Factored(base, self.terms, self.names).times(scale)

    def on(self, base: Any) -> "Factored":
        return dataclasses.replace(self, base=base)

    def moved(self, base: Any, move: Callable[[Any], Any]) -> "Factored":
        """With a new base, and `move` applied to each factor at each rank."""
        terms, scales = jax.tree.map(jax.vmap(move), (self.terms, self.scales))
        return Factored(base, terms, self.names, scales)

    def as_factor(self, array: Any) -> Any:
        """An array that broadcasts to the base, with the axes and type of a factor."""
        missing = (None,) * (1 + self.base.ndim - array.ndim)
        return array[missing].astype(self.terms[0][0].dtype)

    def times(self, factor: Any) -> "Factored":
        """With every term multiplied by an array that broadcasts to the base."""
        terms = tuple((*term, self.as_factor(factor)) for term in self.terms)
        return dataclasses.replace(self, terms=terms)


def joined(base: Any, parts: Sequence[Factored]) -> Factored:
    """The terms of all the parts, on a new base."""
    terms = tuple(term for part in parts for term in part.terms)
    names = dict.fromkeys(name for part in parts for name in part.names)
    return Factored(base, terms, tuple(names))


def base_of(value: Any) -> Any:
    return value.base if is_factored(value) else value


def is_factored(value: Any) -> bool:
    return isinstance(value, Factored)


def unscaled(value: Any) -> Any:
    return value.unscaled() if is_factored(value) else value


def formed(tree: Any) -> Any:
    """The tree with plain arrays for its leaves."""
    return jax.tree.map(
        lambda leaf: leaf.formed() if is_factored(leaf) else leaf,
        tree,
        is_leaf=is_factored,
    )


def long_axes(shape: Iterable[int]) -> set[int]:
    return {axis for axis, length in enumerate(shape) if length != 1}


def add_up(arrays: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, arrays)


def multiply(arrays: Iterable[Any]) -> Any:
    return functools.reduce(operator.mul, arrays)


def expand(term: Term) -> Any:
    """The term as one array, which broadcasts to the base."""
    product = multiply(term)
    if len(product) > _MAX_UNROLLED_RANK:
        return product.sum(axis=0)
    return add_up(product[k] for k in range(len(product)))  # fuses with what follows
