"""Rules for weights that are scaled, masked or added to before they are used."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from zoquasar._tracing import apply_equation
from zoquasar.oracle.lowrank._factored import (
    Factored,
    base_of,
    is_factored,
    joined,
    unscaled,
)

# Arithmetic on a sum with itself doubles its terms, and could do so again and again.
_MAX_TERMS = 16


def _linear(equation: JaxprEqn, inputs: Any, slopes: Any) -> Factored | None:
    """An operation that is linear in its factored inputs; None is a slope of 1."""
    inputs = list(map(unscaled, inputs))
    parts = [
        w if slope is None else w.times(jnp.asarray(slope))
        for w, slope in zip(inputs, slopes, strict=True)
        if is_factored(w)
    ]
    # A weight that is broadcast, as a bias is, meets activations: the result is one.
    shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
    if any(part.base.shape != shape for part in parts):
        return None
    if sum(len(part.terms) for part in parts) > _MAX_TERMS:
        return None
    return joined(apply_equation(equation, *map(base_of, inputs)), parts)


def _multiply(equation: JaxprEqn, left: Any, right: Any) -> Factored | None:
    w, scale = (left, right) if is_factored(left) else (right, left)
    output: Any = equation.outvars[0].aval
    if is_factored(scale) or (w.base.shape, w.base.dtype) != (
        output.shape,
        output.dtype,
    ):
        return None
    return dataclasses.replace(w, scales=(*w.scales, w.as_factor(jnp.asarray(scale))))


def _divide(equation: JaxprEqn, left: Any, right: Any) -> Factored | None:
    if is_factored(right):
        return None
    return _multiply(equation, left, 1 / jnp.asarray(right, left.terms[0][0].dtype))


def _select(equation: JaxprEqn, which: Any, *cases: Any) -> Factored | None:
    chosen = (jnp.asarray(which, jnp.int32) == k for k in range(len(cases)))
    return _linear(equation, (which, *cases), (None, *chosen))


RULES: dict[str, Callable[..., Any]] = {
    "add": lambda equation, *inputs: _linear(equation, inputs, (None, None)),
    "div": _divide,
    "mul": _multiply,
    "neg": lambda equation, *inputs: _linear(equation, inputs, (-1,)),
    "select_n": _select,
    "sub": lambda equation, *inputs: _linear(equation, inputs, (None, -1)),
}
