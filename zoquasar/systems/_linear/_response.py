"""The impulse response of a linear system: quickly, where that is also accurate."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar._tracing import seldom_run
from zoquasar.systems._linear._system import LinearSystem

_matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

# Squaring loses about the cube of the largest Frobenius norm among the powers of A.
# Up to this norm it lost under 2e-12 in float64; companion matrices can reach 1e6.
_SAFE_NORM = 50.0
# Up to this order, a product written out as a sum beats a call to a library.
_MAX_WRITTEN_OUT = 12


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def impulse_response(system: LinearSystem, length: int) -> jax.Array:
    """D, CB, CAB, CA²B, … as (outputs, length, inputs), from a system of matrices."""
    if len(system.A) > length:  # a few steps cost less than one square
        return _by_stepping(system, length)
    response, safe = _by_squaring(system, length)
    step = functools.partial(_by_stepping, length=length)
    # A loop of one turn or none. Under `vmap`, a `cond` would always run both sides.
    return jax.lax.while_loop(
        lambda carry: ~carry[1],
        lambda carry: (seldom_run(step, _after(system, carry[1])), jnp.array(True)),
        (response, safe),
    )[0]


@impulse_response.defjvp
def _impulse_response_jvp(
    length: int, primals: tuple[LinearSystem], tangents: tuple[LinearSystem]
) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(functools.partial(_by_stepping, length=length), primals, tangents)


def _after(system: LinearSystem, flag: jax.Array) -> LinearSystem:
    """Tie the system to a loop's flag, or XLA would move the work out of the loop."""
    return jax.tree.map(lambda matrix: jnp.where(flag, 0, matrix), system)


def _by_stepping(system: LinearSystem, length: int) -> jax.Array:
    a, b, c, d = system
    _, lags = jax.lax.scan(
        lambda x, _: (_matmul(a, x), _matmul(c, x)), b, length=length - 1
    )
    return jnp.concatenate([d[:, None], lags.swapaxes(0, 1)], axis=1)


def _by_squaring(system: LinearSystem, length: int) -> tuple[jax.Array, jax.Array]:
    """C A^(iw + j) B as (C A^(iw)) (A^j B), for w near √length; and is it accurate?"""
    a, b, c, d = system
    outputs, inputs = d.shape
    width = 2 ** (length.bit_length() // 2)
    right, stride, early_peaks = _powers_times(a, b, width)
    left, _, late_peaks = _powers_times(stride.T, c.T, -(-length // width))
    lags = _small_matmul(left.T, right).reshape(-1, outputs, width * inputs)
    lags = lags.swapaxes(0, 1).reshape(outputs, -1, inputs)[:, : length - 1]
    safe = jnp.sum(jnp.maximum(early_peaks.T, late_peaks)) <= _SAFE_NORM**2
    return jnp.concatenate([d[:, None], lags], axis=1), safe


def _powers_times(
    matrix: jax.Array, columns: jax.Array, count: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Line up matrix^k @ columns for each k < count, one binary digit of k a turn.

    Also returns the next square of the matrix, and the largest square that each entry
    had in the powers used.
    """
    order, digits = len(matrix), (count - 1).bit_length()
    # The matrix rides beside the columns with all digits set, so it gets squared.
    exponents = np.r_[np.arange(count).repeat(columns.shape[1]), np.full(order, -1)]
    digit_is_set = (exponents >> np.arange(digits)[:, None]) % 2 == 1

    def turn(carry: Any, is_set: jax.Array) -> Any:
        stack, peaks = carry
        power = stack[:, -order:]
        stack = jnp.where(is_set, _small_matmul(power, stack), stack)
        return (stack, jnp.maximum(peaks, power**2)), None

    start = jnp.hstack([jnp.tile(columns, count), matrix]), matrix**2
    (stack, peaks), _ = jax.lax.scan(turn, start, digit_is_set)
    return stack[:, :-order], stack[:, -order:], peaks


def _small_matmul(a: jax.Array, b: jax.Array) -> jax.Array:
    if len(b) > _MAX_WRITTEN_OUT:
        return _matmul(a, b)
    return functools.reduce(
        jnp.add, (a[:, k, None] * b[None, k] for k in range(len(b)))
    )
