"""An array W + Σ a ⊗ b, with its parts kept apart."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

# A product of factors, summed over their first axis. That axis has the rank's length,
# or 1; the others broadcast to the array. So abᵀ has shapes (1, m, 1) and (1, 1, n).
Term = tuple[Any, ...]

_MAX_UNROLLED_RANK = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factored:
    """`base` plus its terms. All probes share the base, and differ in the terms."""

    base: Any
    terms: tuple[Term, ...]  # in float32 or wider
    # The paths of the leaves that it comes from.
    names: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    def formed(self) -> Any:
        change = add_up(expand(term) for term in self.terms)
        total = self.base.astype(change.dtype) + change
        return total.astype(self.base.dtype)

    def on(self, base: Any) -> "Factored":
        return Factored(base, self.terms, self.names)

    def moved(self, base: Any, move: Callable[[Any], Any]) -> "Factored":
        """With a new base, and `move` applied to each factor at each rank."""
        return Factored(base, jax.tree.map(jax.vmap(move), self.terms), self.names)

    def times(self, factor: Any) -> "Factored":
        """With every term multiplied by an array that broadcasts to the base."""
        factor = factor[(None,) * (1 + self.base.ndim - factor.ndim)]
        terms = tuple((*term, factor.astype(term[0].dtype)) for term in self.terms)
        return Factored(self.base, terms, self.names)


def joined(base: Any, parts: Sequence[Factored]) -> Factored:
    """The terms of all the parts, on a new base."""
    terms = tuple(term for part in parts for term in part.terms)
    names = dict.fromkeys(name for part in parts for name in part.names)
    return Factored(base, terms, tuple(names))


def base_of(value: Any) -> Any:
    return value.base if is_factored(value) else value


def is_factored(value: Any) -> bool:
    return isinstance(value, Factored)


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
