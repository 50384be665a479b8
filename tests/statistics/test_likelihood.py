import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zoquasar as zq

DATA = np.random.default_rng(0).normal(size=50)
DATA = (DATA - DATA.mean()) / DATA.std()
T = np.linspace(0, 4, 40)


def errors(function, x, **options):
    return zq.uncertainty(function, x, likelihood=True, **{"jit": False} | options)


def normal(p, data=DATA):
    return np.sum((data - p[0]) ** 2) / (2 * p[1] ** 2) + len(data) * np.log(p[1])


@given(st.integers(-15, 15), st.sampled_from([0, 1e-13, 1, 1e7]))
def test_a_normal_sample_in_any_units(power, mean):
    unit = 10.0**power
    data, x = unit * (DATA + mean), unit * np.array([mean, 1])
    found = errors(lambda p: normal(p, data), x)
    assert_allclose(found.std, unit / np.sqrt([50, 100]), rtol=1e-5)
    assert "Warning" not in str(found)


def poisson(level, start=0):
    counts = np.random.default_rng(0).poisson(level * (np.exp(-T) + 0.1))

    def nll(p, xp=jnp):
        mean = p[0] * xp.exp(-p[1] * (T + start)) + p[2]
        return xp.sum(mean - counts * xp.log(mean))

    guess = np.array([level * np.exp(start), 1, level / 10])
    options = {"xatol": 1e-8, "fatol": 1e-11}
    x = (
        guess
        * scipy.optimize.minimize(
            lambda z: nll(z * guess, np),
            np.ones(3),
            method="Nelder-Mead",
            options=options,
        ).x
    )
    with jax.enable_x64(True):
        return nll, x, np.linalg.inv(jax.jit(jax.hessian(nll))(x))


@pytest.mark.parametrize(("level", "start"), [(5, 0), (1e4, 0), (200, 8)])
def test_poisson_counts_against_the_exact_hessian(level, start):
    nll, x, expected = poisson(level, start)
    found = errors(lambda p: nll(p, np), x)
    assert_allclose(found.covariance, expected, rtol=2e-3)
    assert f"AIC {2 * nll(x, np) + 6:.1f}" in str(found)
    assert found.num_evals < 70


@pytest.mark.parametrize("level", [20, 300])
def test_compiled_in_float32(level, float32):
    nll, x, expected = poisson(level)
    assert_allclose(errors(nll, x, jit=True).std, np.sqrt(np.diag(expected)), rtol=0.02)


def test_against_iminuit():
    iminuit = pytest.importorskip("iminuit")
    nll, x, _ = poisson(1e4)
    minuit = iminuit.Minuit(lambda p: nll(p, np), x)
    minuit.errordef, minuit.strategy = 0.5, 2
    minuit.migrad().hesse()
    found = errors(lambda p: nll(p, np), np.array(minuit.values))
    assert_allclose(found.std, minuit.errors, rtol=0.03)  # its own are 2% off here


def test_multinomial_shares_and_a_curved_constraint():
    counts = np.array([20, 30, 150])
    shares = counts / 200
    expected = (np.diag(shares) - np.outer(shares, shares)) / 200
    whole = {"type": "eq", "fun": lambda p: p.sum() - 1}
    found = errors(lambda p: -counts @ np.log(p), shares, constraints=whole)
    assert_allclose(found.covariance, expected, rtol=1e-4)
    # On the unit circle, all the curvature of a von Mises likelihood is the circle's.
    circle, x = {"type": "eq", "fun": lambda p: p @ p - 1}, np.array([0.6, 0.8])
    found = errors(lambda p: -400 * p @ x, x, constraints=circle)
    assert_allclose(found.std, x[::-1] / 20, rtol=1e-4)
    assert "Warning" not in str(found)


def test_bounds_are_kept():
    def bounded(p):
        assert p[0] >= 0
        assert 0.99 <= p[1] <= 1.02
        return normal(p)

    found = errors(bounded, [0, 1], bounds=([0, 0.99], [None, 1.02]))
    assert_allclose(found.std, 1 / np.sqrt([50, 100]), rtol=1e-3)
    assert found.on_bound == ["x[0]"]
    assert "Warning" not in str(found)


@pytest.mark.parametrize("join", [np.add, np.multiply])
@pytest.mark.parametrize("miss", [0, 1e-5])
def test_undetermined_parameters_spare_the_others(join, miss):
    nll = lambda p: normal([join(p[0], p[1]) - join(2, 3) + miss, p[2]])
    found = errors(nll, [2, 3, 1, 5])
    assert found.undetermined == ["x[0]", "x[1]", "x[3]"]
    assert found.std[2] == pytest.approx(0.1, rel=1e-3)
    assert "Warning" not in str(found)


def test_mistakes_are_named():
    assert "likelihood=True" in str(zq.uncertainty(normal, [0, 1], jit=False))
    terms = lambda p: 1 + (DATA - p[0]) ** 2 / 2
    assert "likelihood=True" in str(zq.uncertainty(terms, [0], jit=False))
    assert "not at the minimum" in str(errors(normal, [0.3, 1]))
    assert "negated" in str(errors(lambda p: -normal(p), [0, 1]))
    with pytest.raises(ValueError, match=r"one number.*50"):
        errors(lambda p: DATA - p[0], [0, 1])
    with pytest.raises(ValueError, match="`loss`"):
        errors(normal, [0, 1], loss="huber")
    with pytest.raises(ValueError, match="limit is 200"):
        errors(normal, np.ones(201))
    with pytest.raises(ValueError, match="`bounds`"):
        errors(lambda p: normal(p) if p[0] >= 0 else np.nan, [0, 1])
