import jax
import numpy as np
import scipy.special

from zoquasar._tracing import trace
from zoquasar.systems._simulation._logistic import with_fast_logistic


def test_the_fast_logistic_keeps_its_digits_and_its_slope():
    edges = [710, 1e4, 1e300, np.inf, np.nan]
    x = np.concatenate([np.logspace(-300, 0, 301), np.linspace(0, 700, 20001), edges])
    x = np.concatenate([x, -x])
    fast = jax.jit(with_fast_logistic(trace(jax.nn.sigmoid, x)))
    assert "shift_left" in str(jax.make_jaxpr(fast)(x))
    np.testing.assert_allclose(fast(x), scipy.special.expit(x), 2e-15, 2e-308)
    slopes = (jax.grad(lambda x, f=f: f(x).sum())(x) for f in (fast, jax.nn.sigmoid))
    np.testing.assert_array_equal(*slopes)
