"""Random bits to standard normal numbers, by the inverse distribution function.

With v uniform on (-1, 1), z = √2 erfinv(v) is normal, and v / z is a smooth function of
log₂(1 - v²). Both that function and the logarithm are least-squares polynomials here,
which is twice as fast on a CPU as `lax.erf_inv`. The relative error is under 1e-4.
"""

from collections.abc import Callable, Sequence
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
    """The numbers have the precision of float32, whatever `dtype` is."""
    # Odd multiples of 2⁻²⁴ are exact in float32, symmetric, and never ±1.
    odd = (xp.bitcast(bits, xp.int32) >> 7) | 1
    v = odd.astype(xp.float32) * 2.0**-24
    word = xp.bitcast((1 - v) * (1 + v), xp.int32)

    def times(a: Any, b: Any) -> jax.Array:
        """A product that XLA does not fuse with a sum, thanks to a zero it cannot see.

        Fused, the two round once. That happens in some programs and never on NumPy, and
        the difference would show, at 1e-8, in iterates of float64.
        """
        if xp.is_numpy or dtype != xp.float64:
            return a * b
        return xp.bitcast(xp.bitcast(a * b, xp.int32) | word >> 31, xp.float32)

    exponent = ((word >> 23) - 127).astype(xp.float32)
    mantissa = xp.bitcast(word & 0x7FFFFF | 0x3F800000, xp.float32)
    log2 = exponent + _polynomial(_LOG2, mantissa - 1.5, times)
    ratio = _polynomial(_RATIO, times(log2, 1 / 11.5) + 1, times)
    # XLA does not repeat a division, so all who need these numbers share one draw.
    return (v / ratio).astype(dtype)


def _polynomial(
    terms: Sequence[Any], x: jax.Array, times: Callable[[Any, Any], jax.Array]
) -> jax.Array:
    """By Estrin's scheme, whose products need not wait for each other."""
    while len(terms) > 1:
        pairs = [a + times(b, x) for a, b in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = [*pairs, *terms[2 * len(pairs) :]], x * x
    return terms[0]
