import jax
import numpy as np
import pytest
import scipy.special

from zoquasar._tracing import trace
from zoquasar.systems._simulation._logistic import with_fast_logistic


@pytest.mark.parametrize(
    ("function", "exact"),
    [(jax.nn.sigmoid, scipy.special.expit), (jax.nn.tanh, np.tanh)],
)
def test_the_fast_functions_keep_their_digits_and_slopes(function, exact):
    edges = [710, 1e4, 1e300, np.inf, np.nan]
    x = np.concatenate([np.logspace(-300, 0, 301), np.linspace(0, 700, 20001), edges])
    x = np.concatenate([x, -x])
    fast = jax.jit(with_fast_logistic(trace(function, x)))
    assert "shift_left" in str(jax.make_jaxpr(fast)(x))
    np.testing.assert_allclose(fast(x), exact(x), 2e-15, 2e-308)
    assert np.nanmax(np.abs(fast(x))) == 1
    slopes = (jax.grad(lambda x, f=f: f(x).sum())(x) for f in (fast, function))
    np.testing.assert_array_equal(*slopes)
