import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from zoquasar.drivers.task._losses import influence, soften

each_loss = pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])


def scipy_at(residuals, loss, f_scale):
    return scipy.optimize.least_squares(
        lambda x: residuals + x,
        np.zeros(len(residuals)),
        jac=lambda x: np.eye(len(x)),
        loss=loss,
        f_scale=f_scale,
        max_nfev=1,
    )


@each_loss
@given(seed=st.integers(0, 999), f_scale=st.sampled_from([1e-3, 1.0, 40.0]))
def test_the_sum_is_twice_scipys_cost_and_the_pull_its_gradient(loss, seed, f_scale):
    residuals = f_scale * np.random.default_rng(seed).standard_cauchy(8)
    expected = scipy_at(residuals, loss, f_scale)
    soft = soften(residuals, loss, f_scale)
    assert soft @ soft == pytest.approx(2 * expected.cost, rel=1e-10)
    assert (np.sign(soft) == np.sign(residuals)).all()
    pulls, _ = influence(residuals, loss, f_scale)
    np.testing.assert_allclose(pulls, expected.grad, atol=1e-4 * f_scale)


@each_loss
@pytest.mark.parametrize("xp", [np, jnp])
def test_extremes_in_float32(loss, xp):
    residuals = np.array([0, 1e-30, -1e-5, 1e30, np.inf, np.nan], np.float32)
    soft = soften(xp.asarray(residuals), loss, 1.0, xp)
    assert soft.dtype == np.float32
    np.testing.assert_allclose(soft[:3], residuals[:3], rtol=1e-6)
    assert 1 < soft[3] < 2e15
    np.testing.assert_array_equal(soft[4:], residuals[4:])


def test_a_function_in_scipys_form():
    def cauchy(z):
        return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])

    residuals = np.array([-3.0, 0.0, 0.2])
    expected = soften(residuals, "cauchy", 0.5)
    np.testing.assert_allclose(soften(residuals, cauchy, 0.5), expected)
