"""Stops that only look like minima: in subspaces, and under random noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zoquasar as zq
from zoquasar import Status

FOUR_DIRECTIONS = zq.methods.GaussNewton(num_directions=4)


@pytest.mark.parametrize("free", [3, 27, 59])
def test_every_parameter_at_a_bound_has_its_turn_in_a_subspace(free):
    offset = 1 - 2 * np.eye(60)[free]
    options = {"bounds": (0, 5), "method": FOUR_DIRECTIONS, "jit": False}
    result = zq.least_squares(lambda x: x + offset, np.zeros(60), **options)
    assert result.success
    assert result.value == pytest.approx(59)


def test_a_subspace_on_the_edge_of_a_set_is_no_success():
    options = {"projection": lambda x: np.maximum(x, 0), "method": FOUR_DIRECTIONS}
    centre = np.arange(12.0) - 6
    result = zq.least_squares(lambda x: x - centre, np.ones(12), jit=False, **options)
    assert result.status == Status.FLAT


@pytest.mark.parametrize(
    ("function", "status"),
    [
        (lambda x: 1.0, Status.FLAT),
        (lambda x: 1e-5 * x[0], Status.FLAT),
        (lambda x: x @ x, Status.CONVERGED),
        (lambda x: -np.exp(-(x @ x) / 4), Status.CONVERGED),
    ],
)
def test_averaging_is_a_success_only_if_the_value_has_responded(function, status):
    rng = np.random.default_rng(0)
    noisy = lambda x: function(x) + 0.01 * rng.normal()
    assert zq.minimize(noisy, np.ones(2), jit=False).status == status


def solve_noisy_bowl(fails):
    rng = np.random.default_rng(0)
    bowl = lambda x: ((x - [3, 1]) ** 2).sum() + 1e-6 * rng.normal()
    walled = lambda x: np.nan if fails(x) else bowl(x)
    return zq.minimize(walled, np.array([-0.5, 0.5]), jit=False)


def test_a_wall_of_failures_ends_a_noisy_solve_too():
    result = solve_noisy_bowl(lambda x: x @ x > 1)
    assert result.status == Status.NON_FINITE
    assert result.num_evals < 1000


def test_a_noisy_solve_follows_a_straight_wall():
    result = solve_noisy_bowl(lambda x: x.sum() > 1)
    np.testing.assert_allclose(result.x, [1.5, -0.5], atol=0.01)


@pytest.mark.parametrize("solve", [zq.minimize, zq.least_squares])
@pytest.mark.parametrize(
    ("size", "options"),
    [
        (2, {}),
        (2, {"constraints": {"type": "eq", "fun": jnp.sum}}),
        (70, {"bounds": (0, 2)}),
    ],
)
def test_float32_parameters_stay_so_beside_float64(solve, size, options):
    start = jnp.ones(size, jnp.float32)
    found = jax.eval_shape(lambda x: solve(lambda x: x @ x, x, **options).x, start)
    assert found.dtype == jnp.float32
