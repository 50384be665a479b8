"""The default methods may miss a minimum. They may not call a wrong point a success."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zoquasar as zq
from benchmarks._disguised import Disguised

pytestmark = [
    pytest.mark.usefixtures("without_compiling"),
    pytest.mark.filterwarnings("ignore:.* encountered in :RuntimeWarning"),
]
TIMES = np.linspace(1, 2, 40)
GROWTH = {
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
}


def peak(p, xp=np):
    return p[0] * xp.exp(-(((TIMES - p[1]) / p[2]) ** 2) / 2)


def solved(solve, residuals, start, **options):
    function = lambda x: np.sum(residuals(x) ** 2)
    function = residuals if solve is zq.least_squares else function
    return solve(function, np.array(start, float), jit=False, **options)


BOTH = pytest.mark.parametrize("solve", [zq.minimize, zq.least_squares])


@pytest.mark.parametrize("name", GROWTH)
def test_no_fit_ends_on_a_pole_or_a_plateau(data_folder, name):
    text = (data_folder / "nist" / f"{name}.dat").read_text()
    start = [float(first) for first in re.findall(r"b\d =\s+(\S+)", text)]
    y, x = np.loadtxt(text.splitlines()[60:]).T
    result = solved(zq.least_squares, lambda b: GROWTH[name](b, x) - y, start)
    certified = float(re.search(r"Sum of Squares:\s+(\S+)", text)[1])
    assert result.success
    assert result.value == pytest.approx(certified)


@BOTH
@pytest.mark.parametrize("height", [1e6, 1e9, 1e15])
def test_a_height_that_is_wrong_by_decades(solve, height):
    y = peak([height, 1.4, 0.1])
    result = solved(solve, lambda p: peak(p) - y, [1, 1.5, 0.2])
    assert result.success
    assert result.value < 1e-6 * (y @ y)


@pytest.mark.parametrize("unit", [1e-20, 1e25])
def test_squares_beyond_the_range_of_float32(float32, unit):
    y = peak([3 * unit, 1.4, 0.1]).astype("float32")
    result = zq.least_squares(lambda p: peak(p, jnp) - y, [unit, 1.5, 0.2])
    assert result.success
    assert_allclose(result.x, [3 * unit, 1.4, 0.1], rtol=1e-4)


@BOTH
@pytest.mark.parametrize("beyond", [1e5, np.inf, np.nan])
@pytest.mark.parametrize("key", range(5))
def test_a_wall_across_the_way_down(solve, beyond, key):
    walled = lambda x: x - [3, 4] if x.sum() <= 5 else np.array([beyond, 0])
    result = solved(solve, walled, [0, 0], key=key)
    assert not result.success or result.value < 2.001
    assert result.success or "ends at a wall" in result.message


@BOTH
@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e9, 1e14])
def test_a_size_that_is_wrong_by_decades(solve, unit):
    result = solved(solve, lambda x: x / [unit, 1] - [3, 4], [1, 1])
    assert result.success
    assert result.value < 1e-10


@pytest.mark.parametrize("budget", [1200, 4000])
@pytest.mark.parametrize("key", range(4))
def test_noise_does_not_lead_away_from_a_corner(key, budget):
    rng, true = np.random.default_rng(key), lambda x: 2 - np.prod(x) / 120
    seen = []
    result = zq.minimize(
        lambda x: true(x) * (1 + 0.01 * rng.normal()),
        [1, 2, 2, 2, 2],
        bounds=(0, np.arange(1.0, 6)),
        max_evals=budget,
        key=key,
        callback=lambda so_far: seen.append(so_far.last_x),
        jit=False,
    )
    assert true(result.x) < 1.02
    assert_allclose(seen[-1], result.x, atol=0.1)


def test_parameters_that_act_only_as_products_are_named():
    def misfit(p):
        return (
            p["a"] * p["b"] * TIMES
            + p["a"] * p["c"]
            + p["d"] * TIMES**2
            - 3 * TIMES
            - 1
        )

    result = zq.least_squares(misfit, dict.fromkeys("abcd", 1.5), jit=False)
    assert result.success
    assert "leave a, b, c undetermined" in result.message


@settings(max_examples=40)
@given(st.integers(0, 10**6))
@example(3)  # these end within rounding of a wall
@example(10640)
@example(10986)
@example(30689)  # a probe across a wall shrinks a size
@example(40056)  # such a probe passes for printed digits
@example(40563)  # wide probes inflate the secant term
@example(20820)  # a search passes over a lower valley
def test_after_a_success_another_solver_gains_nothing(seed):
    problem = Disguised.of(seed)
    result = problem.solve(max_evals=2500)
    assert not (result.success and problem.can_improve(result.x))


CURVED_KINKS = {
    "parabola": lambda x, w: w * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2,
    "circle": lambda x, w: w * abs(x @ x - 1) + 1 - x[0],
    "sine": lambda x, w: w * abs(x[1] - np.sin(2 * x[0])) + (x[0] - 0.5) ** 2,
}


@pytest.mark.parametrize("name", CURVED_KINKS)
def test_a_curved_kink_is_followed_to_its_minimum(name):
    """Each has a least value of zero. Its kink must not pass for noise."""
    rng = np.random.default_rng(0)
    for _ in range(6):
        start, weight = rng.uniform(-1.5, 1.5, 2), rng.uniform(5, 30)
        options = {"args": (weight,), "target": 1e-4, "jit": False}
        assert zq.minimize(CURVED_KINKS[name], start, **options).value <= 1e-4


@pytest.mark.parametrize("weight", [1e8, 1e10, 1e12, 1e14])
def test_a_residual_that_is_weighted_to_hold_exactly(weight):
    residuals = lambda x: np.r_[weight * (x.sum() - 1), x - [3, 1]]
    result = solved(zq.least_squares, residuals, [0.5, 0.5])
    assert result.success
    assert_allclose(result.x, [1.5, -0.5], atol=1e-5)


@pytest.mark.parametrize("weight", [1e11, 1e12, 1e13])
def test_a_heavy_residual_that_curves_brings_no_false_success(weight):
    """The least sum is at the point of the sphere that is nearest to the target."""
    target = np.array([2.0, 1, -2])
    residuals = lambda x: np.r_[weight * (x @ x - 1), x - target]
    result = solved(zq.least_squares, residuals, [0.3, -0.5, 0.4], max_evals=600)
    assert result.success == np.allclose(result.x, target / 3, atol=1e-3)


@pytest.mark.parametrize("start", [[1, 1, 1, 3], [3, 2, 1, 0.3], [2, 1, 0.1, 5]])
def test_an_exact_fit_takes_no_spare_parameter_far_away(start):
    times, farthest = np.linspace(0, 4, 30), []

    def residuals(p):
        farthest.append(np.abs(p).max())
        return p[::2] @ np.exp(-np.outer(p[1::2], times)) - 2 * np.exp(-1.3 * times)

    result = solved(zq.least_squares, residuals, start)
    assert (result.success, result.value < 1e-20) == (True, True)
    assert max(farthest) < 100


@pytest.mark.parametrize("solve", [zq.minimize, zq.least_squares])
@pytest.mark.parametrize("height", [1e6, 1e10, 1e30, np.nan])
@pytest.mark.parametrize("start", [[1.0], [0.9999], [1.0, 0.9999, 0.5]])
def test_a_start_beside_a_wall_that_the_first_probes_cross(solve, height, start):
    guarded = lambda x: x - 0.3 if x.max() <= 1 else np.full(len(x), height)
    result = solved(solve, guarded, start)
    assert result.success
    assert_allclose(result.x, 0.3, atol=1e-6)


@pytest.mark.parametrize("key", range(4))
def test_a_restart_leaves_the_bounds_where_a_constraint_is_flat(key):
    volume = {"type": "ineq", "fun": lambda x: x.prod() - 1}
    options = {"constraints": volume, "bounds": (0, 9), "key": key}
    result = solved(zq.minimize, lambda x: x, np.zeros(4), **options)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


def test_results_with_other_remarks_can_be_stacked():
    fits = [lambda x: x - 2, lambda x: x.prod(keepdims=True) - [2, 2]]
    results = [solved(zq.least_squares, fit, [1, 1]) for fit in fits]
    assert results[0].message != results[1].message
    assert jax.tree.structure(results[0]) == jax.tree.structure(results[1])
