import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

import zoquasar as zq
from zoquasar._arrays import on_numpy
from zoquasar.oracle._probes import standard_ranks

SLOPE = np.array([3.0, -4.0])
both_differences = pytest.mark.parametrize("difference", ["forward", "central"])


def gradient(loss, count, **keywords):
    estimate = zq.value_and_grad(
        loss, shaping="ranks", num_directions=count, **keywords
    )
    return np.asarray(jax.jit(estimate)(0, jnp.zeros(2))[1])


def with_outliers(p):
    """One evaluation in 50 scores 1e6."""
    unlucky = (1e7 * jnp.abs(p - 0.3).sum()) % 1 < 0.02
    return jnp.where(unlucky, 1e6, ((p - 1) ** 2).sum())


@given(
    st.lists(st.sampled_from([-2, 0, 1, 1e9, np.nan, -np.inf]), min_size=6, max_size=6)
)
def test_ranks_are_scipys_among_the_finite_values(values):
    values = np.array([*values, 0.5, 0.25])
    finite = np.isfinite(values)
    untied = np.arange(1, finite.sum() + 1)
    expected = (rankdata(values[finite]) - untied.mean()) / untied.std()
    np.testing.assert_allclose(jax.jit(standard_ranks)(values)[finite], expected)
    with on_numpy():
        np.testing.assert_allclose(standard_ranks(values)[finite], expected)


@both_differences
def test_the_mean_is_about_a_unit_vector_whatever_the_scale(difference):
    plain = gradient(lambda x: x @ SLOPE, 20_000, difference=difference)
    np.testing.assert_allclose(plain, np.sqrt(3 / np.pi) * SLOPE / 5, atol=0.02)
    warped = lambda x: 1e6 * jnp.exp(x @ SLOPE)
    np.testing.assert_allclose(
        gradient(warped, 20_000, difference=difference, smoothing=0.5), plain, atol=1e-4
    )


@both_differences
def test_one_direction_points_downhill_and_a_plateau_nowhere(difference):
    assert gradient(lambda x: x @ SLOPE, 1, difference=difference) @ SLOPE > 0
    assert not gradient(lambda x: 1.0, 5, difference=difference).any()


def test_failed_probes_are_left_out():
    found = gradient(lambda x: jnp.where(x[1] > 0, jnp.nan, x[0]), 5000)
    np.testing.assert_allclose(found, [np.sqrt(3 / np.pi), 0], atol=0.05)


@pytest.mark.parametrize(("shaping", "solved"), [("ranks", True), (None, False)])
def test_outliers_do_no_harm(shaping, solved):
    estimator = zq.estimate_gradient(num_directions=16, smoothing=0.05, shaping=shaping)
    opt = optax.chain(estimator, optax.adam(0.02))

    def step(_, carry):
        updates, state = opt.update(None, carry[1], carry[0], value_fn=with_outliers)
        return carry[0] + updates, state

    p, _ = jax.lax.fori_loop(0, 600, step, (jnp.zeros(10), opt.init(jnp.zeros(10))))
    assert (((p - 1) ** 2).sum() < 0.1) == solved


@pytest.mark.parametrize("method", [zq.methods.RM, zq.methods.ArmijoRM])
def test_a_method_takes_no_outlier_for_divergence(method):
    method = method(0.03, num_directions=32, smoothing=1e-3, shaping="ranks")
    result = zq.minimize(with_outliers, np.zeros(10), method=method, max_steps=400)
    assert result.status is not zq.Status.DIVERGED
    assert result.value < 0.01


def test_an_unknown_shaping_is_named():
    with pytest.raises(ValueError, match=r"`shaping`.*'ranks'"):
        zq.estimate_gradient(shaping="rank")
