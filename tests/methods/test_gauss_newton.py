"""Compiling costs far more than solving, so most tests share one shape on the host."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import zoquasar as zq

TIMES = np.linspace(0, 1, 20)
UNBOUNDED = np.full(2, -np.inf), np.full(2, np.inf)


def solve(residuals, start, bounds=UNBOUNDED, tol=1e-12, **options):
    """Two parameters, the same keywords, and residuals padded to one length."""

    def padded(x):
        with np.errstate(all="ignore"):
            values = np.atleast_1d(residuals(x))
        return np.pad(values, (0, len(TIMES) - len(values)))

    return zq.least_squares(
        padded, np.array(start, float), bounds=bounds, tol=tol, jit=False, **options
    )


def rosenbrock(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) - 3 * np.exp(-2 * TIMES)


def peak(centre):
    return 1 / (1 + (10 * (TIMES - 0.5) + (5e9 - centre) / 1e4) ** 2)


CASES = {
    "curved valley": (rosenbrock, [-1.2, 1], [1, 1], 75),
    "tiny residuals": (lambda x: 1e-6 * (x - 2), [0, 0], [2, 2], 30),
    "huge residuals": (lambda x: 1e6 * (x - 2), [0, 0], [2, 2], 30),
    "large constant": (lambda x: np.r_[1e-6 * (x - 2), 1e6], [0, 0], [2, 2], 50),
    "badly scaled": (
        lambda x: np.array([x[0] - 1e6, x[1] - 2e-6, x.prod() - 2]),
        [1, 1],
        [1e6, 2e-6],
        75,
    ),
    "scales hidden by a start at zero": (
        lambda x: decay(x * [1e-4, 1e6]),
        [0, 0],
        [3e4, 2e-6],
        400,
    ),
    "narrow peak far from zero": (
        lambda x: x[1] * peak(x[0]) - peak(5e9),
        [5e9 + 5e3, 0.5],
        [5e9, 1],
        100,
    ),
    "start far too small": (lambda x: x - [1e9, 1], [1e-9, 1e-12], [1e9, 1], 200),
    "start far too large": (lambda x: np.log(1e6 * x), [1e3, 1], [1e-6, 1e-6], 400),
    "undefined below zero": (lambda x: x - np.log(x), [5, 5], [1, 1], 150),
    "unused parameter": (lambda x: x[0] - np.array([1, 2]), [3, 7], [1.5, 7], 60),
    "kink": (lambda x: abs(x - [1, 2]) + 1, [3, 1], [1, 2], 400),
}


@pytest.mark.parametrize("name", CASES)
def test_converges_with_nothing_tuned(name):
    residuals, start, optimum, budget = CASES[name]
    result = solve(residuals, start)
    assert result.status == zq.Status.CONVERGED
    np.testing.assert_allclose(result.x, optimum, rtol=1e-5)
    assert result.num_evals <= budget


def test_large_residuals_match_scipy():
    i = np.arange(1, 11)
    residuals = lambda x: 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])
    expected = scipy.optimize.least_squares(residuals, [0.3, 0.4], ftol=1e-15)
    result = solve(residuals, [0.3, 0.4])
    assert result.success
    assert result.value == pytest.approx(2 * expected.cost, rel=1e-10)
    loose = solve(residuals, [0.3, 0.4], tol=1e-2)
    assert loose.num_evals < result.num_evals
    assert loose.value == pytest.approx(result.value, rel=1e-2)


def test_fewer_residuals_than_parameters():
    result = solve(lambda x: x @ x - 1, [3, 1])
    assert result.success
    assert np.linalg.norm(result.x) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    ("residuals", "start", "lowest"),
    [
        (np.floor, [5.5, 5.5], 0),
        (lambda x: np.floor(x) - [7.3, -20.2], [0.5, 0.5], 0.13),
        (lambda x: np.array([np.floor(x[0]) - 4, x[1] - 1]), [0.5, 0.5], 0),
    ],
)
def test_descends_stairs(residuals, start, lowest):
    assert solve(residuals, start).value == pytest.approx(lowest)


def test_a_plateau_is_not_success():
    assert solve(lambda x: np.ones(3), [5, 5]).status == zq.Status.FLAT


def test_a_wall_of_failures_is_not_success():
    result = solve(lambda x: np.where(x[0] < 1, np.nan, x), [5, 5])
    assert not result.success
    assert result.x[0] == pytest.approx(1)


@pytest.mark.parametrize("period", [3, 4, 10])
def test_survives_failed_evaluations(period):
    calls = itertools.count(1)
    result = solve(lambda x: decay(x) * (1 if next(calls) % period else np.nan), [1, 1])
    np.testing.assert_allclose(result.x, [3, 2], rtol=1e-8)
    assert result.num_failed == result.num_evals // period


def test_averages_noise():
    rng = np.random.default_rng(0)
    noisy = lambda x: decay(x) + 0.1 * rng.standard_normal(len(TIMES))
    result = solve(noisy, [1, 1])
    # A fit to one evaluation's noise would be off by about 0.07.
    np.testing.assert_allclose(result.x, [3, 2], atol=0.02)


def test_a_box_gives_the_scale():
    optimum = np.array([0.003, 8000])
    bounds = np.array([0, 500]), np.array([0.01, 20000])
    result = solve(lambda x: np.log1p(x / optimum) - np.log(2), [0, 500], bounds=bounds)
    np.testing.assert_allclose(result.x, optimum, rtol=1e-9)
    assert result.num_evals <= 40


@given(st.integers(0, 2**32 - 1))
def test_bounded_linear_fits_from_a_corner_match_scipy(seed):
    rng = np.random.default_rng(seed)
    matrix, wanted = rng.standard_normal((3, 2)), 2 * rng.standard_normal(3)

    def residuals(x):
        assert np.all((x >= 0) & (x <= 1))
        return matrix @ x - wanted

    result = solve(residuals, rng.integers(0, 2, 2), bounds=(np.zeros(2), np.ones(2)))
    expected = scipy.optimize.lsq_linear(matrix, wanted, (0, 1), method="bvls")
    assert result.success
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)


def test_reaches_the_minimum_on_a_ball_not_the_projected_one():
    weights, centre = np.array([1.0, 30.0]), np.array([2.0, 0.5])
    shrunk = lambda multiplier: weights**2 * centre / (weights**2 + multiplier)
    root = scipy.optimize.brentq(lambda m: np.linalg.norm(shrunk(m)) - 1, 0, 10)
    ball = zq.constraints.l2_ball(1.0)
    result = zq.least_squares(lambda x: weights * (x - centre), [0, 0], projection=ball)
    assert result.success
    np.testing.assert_allclose(result.x, shrunk(root), atol=1e-6)


def test_changes_to_the_full_space_when_a_subspace_is_slow():
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((60, 40)) * np.logspace(0, -3, 40)
    wanted = matrix @ rng.standard_normal(40) + 1e-3 * rng.standard_normal(60)
    result = zq.least_squares(
        lambda x: matrix @ x - wanted, np.zeros(40), bounds=(-1, 1), jit=False
    )
    expected = scipy.optimize.lsq_linear(matrix, wanted, (-1, 1), method="bvls")
    assert result.success
    assert result.value == pytest.approx(2 * expected.cost, rel=1e-8)
    assert result.num_evals < 1000


def test_many_parameters_need_fewer_evaluations_than_there_are_of_them():
    result = zq.least_squares(lambda x: x[:5] ** 3 - 1, jnp.full(50_000, 0.5))
    assert result.value < 1e-20
    assert result.num_evals < 300


@pytest.mark.usefixtures("float32")
def test_float32_under_vmap_with_keyed_noise():
    def residuals(x, size, key):
        return jnp.tanh((x - 10001) / 4 + size * jax.random.normal(key, (1,)))

    def fitted(size):
        return zq.least_squares(residuals, jnp.array([1e4]), (size,), max_evals=3000).x

    exact, noisy = jax.vmap(fitted)(jnp.array([0, 0.1]))[:, 0]
    assert exact == 10001
    assert abs(noisy - 10001) < 0.1  # one key's optimum is off by about 0.4


def test_refuses_a_model_that_cannot_fit():
    method = zq.methods.GaussNewton(num_directions=10**6)
    with pytest.raises(ValueError, match=r"GB.*num_directions"):
        zq.least_squares(lambda x: x, jnp.ones(10**6), method=method)


@pytest.mark.parametrize("name", ["num_directions", "chunk_size"])
def test_names_a_bad_setting(name):
    with pytest.raises(ValueError, match=name):
        zq.methods.GaussNewton(**{name: 0})
