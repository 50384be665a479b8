"""Faster float64 logistic and tanh functions for a CPU, put into a user's step.

XLA's cost as much as the rest of a recurrent network's step. These agree with them to
a few units in the last place.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from zoquasar._tracing import Traced, apply_equation

# ln 2 in two parts, so that a whole number times the first is exact.
_LN2 = float.fromhex("0x1.62e42feep-1"), float.fromhex("0x1.a39ef35793c76p-33")
_LOWEST, _HIGHEST = -708.0, 709.0  # between these, exp is a normal number
_SATURATED = 20.0  # from here on, tanh rounds to 1


def with_fast_logistic(step: Traced) -> Callable[..., Any]:
    return functools.partial(step.run_by, lambda code: functools.partial(_run, code))


def _run(closed: core.ClosedJaxpr, *inputs: Any) -> list[Any]:
    jaxpr = closed.jaxpr
    variables = [*jaxpr.constvars, *jaxpr.invars]
    values = dict(zip(variables, [*closed.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, *map(read, equation.invars))
        values.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(equation: core.JaxprEqn, *inputs: Any) -> list[Any]:
    name = equation.primitive.name
    if name == "jit":
        return _run(equation.params["jaxpr"], *inputs)
    if name in _FASTER and jax.typeof(inputs[0]).dtype == jnp.float64:
        return [_FASTER[name](*inputs)]
    outputs = apply_equation(equation, *inputs)
    return outputs if equation.primitive.multiple_results else [outputs]


def _exponential(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """exp(x) = power (even + odd) / (even − odd), by Padé's approximant of order 6."""
    k = jnp.round(x * math.log2(math.e))
    r = x - k * _LN2[0] - k * _LN2[1]
    q = r * r
    even = 1 + q * (5 / 44 + q * (1 / 792 + q * (1 / 665280)))
    odd = r * (1 / 2 + q * (1 / 66 + q * (1 / 15840)))
    exponent = lax.bitcast_convert_type(k + (2.0**52 + 1023), jnp.int64)
    return lax.bitcast_convert_type(exponent << 52, jnp.float64), even, odd


@jax.custom_jvp
def _logistic(x: jax.Array) -> jax.Array:
    power, even, odd = _exponential(jnp.clip(-x, _LOWEST, _HIGHEST))
    return (even - odd) / (even - odd + power * (even + odd))


@jax.custom_jvp
def _tanh(x: jax.Array) -> jax.Array:
    """(e²ˣ − 1) / (e²ˣ + 1), arranged so that nothing cancels near zero."""
    power, even, odd = _exponential(2 * jnp.clip(x, -_SATURATED, _SATURATED))
    less, more = power - 1, power + 1
    return (less * even + more * odd) / (more * even + less * odd)


_logistic.defjvp(functools.partial(jax.jvp, lax.logistic))
_tanh.defjvp(functools.partial(jax.jvp, lax.tanh))
_FASTER = {"logistic": _logistic, "tanh": _tanh}
