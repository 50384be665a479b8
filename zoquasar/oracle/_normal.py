"""Random bits to standard normal numbers, by the inverse distribution function.

With v uniform on (-1, 1), z = √2 erfinv(v) is normal, and v / z is a smooth function of
log₂(1 - v²). Both that function and the logarithm are least-squares polynomials here,
which is twice as fast on a CPU as `lax.erf_inv`. The relative error is under 1e-4.
"""

from collections.abc import Sequence
from typing import Any

import jax

from zoquasar._arrays import xp

# log₂(m) on [1, 2], in powers of m - 1.5.
_LOG2 = (
    0.5849505,
    0.96182123,
    -0.3197491,
    0.14171816,
    -0.080010877,
    0.043928628,
)
# v / z for log₂(1 - v²) in [-23, 0], in powers of that interval mapped to [-1, 1].
_RATIO = (
    0.2661884,
    0.14102086,
    0.10734475,
    0.087746686,
    0.067846248,
    0.047058241,
    0.038459949,
    0.030845771,
    0.011341536,
)


def normal(bits: jax.Array, dtype: Any) -> jax.Array:
    """The polynomials are computed in `dtype`.

    Whether a product and a sum round once or twice differs from program to program. In
    float32 that would show, at 1e-8, in iterates of float64.
    """
    # Odd multiples of 2⁻²⁴ are exact in float32, symmetric, and never ±1.
    odd = (xp.bitcast(bits, xp.int32) >> 7) | 1
    v = odd.astype(xp.float32) * 2.0**-24
    ratio = _polynomial(_RATIO, _log2((1 - v) * (1 + v), dtype) * (1 / 11.5) + 1)
    # XLA does not repeat a division, so all who need these numbers share one draw.
    return v.astype(dtype) / ratio


def _log2(x: jax.Array, dtype: Any) -> jax.Array:
    bits = xp.bitcast(x, xp.int32)
    exponent = ((bits >> 23) - 127).astype(dtype)
    mantissa = xp.bitcast(bits & 0x7FFFFF | 0x3F800000, xp.float32)
    return exponent + _polynomial(_LOG2, (mantissa - 1.5).astype(dtype))


def _polynomial(coefficients: Sequence[float], x: jax.Array) -> jax.Array:
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total
