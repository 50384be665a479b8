"""`Global` with integers and with constraints."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

import zoquasar as zq
from zoquasar import Status
from zoquasar.methods import Global


def search(function, x0, lower, upper, solve=zq.minimize, **options):
    """The result, and every point that was evaluated."""
    calls = []

    def recorded(x):
        calls.append(np.array(x))
        return function(x)

    options = {"method": Global(), "max_evals": 1000, "jit": False, **options}
    result = solve(recorded, x0, bounds=(np.array(lower), np.array(upper)), **options)
    return result, np.array(calls)


def assert_whole_and_distinct(calls, integers):
    whole = calls[:, np.broadcast_to(integers, calls.shape[1]) != 0]
    np.testing.assert_array_equal(whole, whole.round())
    assert len(np.unique(calls, axis=0)) == len(calls)


def mixed_residuals(x):
    return [x[0] - 6.7, x[1] + 2.2, 3 * (x[2] - 0.3 * x[0]), x[3] - np.sin(x[1])]


def mixed(x):
    return np.sum(np.square(mixed_residuals(x)))


MIXED = [2.4, 0, 0, 0], [0.5, -9, -5, -5], [20, 9.5, 5, 5]
WHOLE = [True, True, False, False]


@pytest.mark.parametrize(
    ("solve", "function"), [(zq.minimize, mixed), (zq.least_squares, mixed_residuals)]
)
def test_reals_are_polished_and_neighbours_tried(solve, function):
    result, calls = search(function, *MIXED, solve=solve, integers=WHOLE)
    np.testing.assert_allclose(result.x, [7, -2, 2.1, np.sin(-2)], atol=1e-6)
    assert_whole_and_distinct(calls, WHOLE)
    assert result.num_evals == len(calls)
    assert calls[0].tolist() == [2, 0, 0, 0]
    assert (calls[:, 0].min(), calls[:, 1].max()) == (1, 9)
    for step in ([1, 0, 0, 0], [-1, 0, 0, 0], [0, 1, 0, 0], [0, -1, 0, 0]):
        assert np.abs(calls - (result.x + step)).max(axis=1).min() < 1e-3


def test_no_point_is_repeated_in_a_corner_of_the_reals():
    result, calls = search(
        np.sum, [3, 1], [0, 0], [5, 2], integers=[1, 0], max_evals=500
    )
    assert result.x.tolist() == [0, 0]
    assert_whole_and_distinct(calls, [1, 0])


@settings(max_examples=12)
@given(st.lists(st.integers(2, 7), min_size=1, max_size=3), st.integers(0, 99))
def test_a_small_lattice_is_searched_once_and_in_full(sizes, seed):
    table = np.random.default_rng(seed).normal(size=sizes)
    table[table > 1.5] = np.nan
    lower = np.arange(len(sizes)) * 3 - 2
    result, calls = search(
        lambda x: table[tuple((x - lower).astype(int))],
        lower,
        lower,
        lower + sizes - 1,
        integers=True,
        max_evals=table.size,
        key=seed,
    )
    assert_whole_and_distinct(calls, True)
    assert (len(calls), result.value) == (table.size, np.nanmin(table))
    assert result.status is Status.CONVERGED


def test_whole_numbers_over_decades_and_without_bounds():
    function = lambda x: np.log(x[0] / 7) ** 2 + np.log(x[1] / 52_341) ** 2
    options = {"integers": True, "max_evals": 600}
    result, calls = search(function, [900, 9], 1, 1e6, log_scale=True, **options)
    assert result.x.tolist() == [7, 52_341]
    assert_whole_and_distinct(calls, True)
    function = lambda x: ((x - [-40, 13.2]) ** 2).sum()
    result, calls = search(function, [0, 0], -np.inf, np.inf, scale=1.0, **options)
    assert result.x.tolist() == [-40, 13]
    assert_whole_and_distinct(calls, True)


def test_whole_entries_of_a_tree_with_frozen_ones():
    result = zq.minimize(
        lambda p: (p["a"] - 0.25) ** 2 + ((p["n"] - 3.3) ** 2).sum() + p["one"],
        {"a": 0.0, "held": 0.5, "n": [0, 1], "one": 0},
        method=Global(),
        bounds={"a": (-1, 1), "n": (0, 9), "one": (1.5, 2.5)},
        mask={"held": False, "n": [True, False]},
        integers={"n": True, "one": True},
        max_evals=200,
        jit=False,
    )
    found = np.hstack(jax.tree.leaves(result.x))
    np.testing.assert_allclose(found, [0.25, 0.5, 3, 1, 2], atol=1e-6)


def test_noise_is_noticed_without_a_repeat():
    rng = np.random.default_rng(0)
    noisy = lambda x: mixed(x) + 0.03 * rng.normal()
    result, calls = search(noisy, *MIXED, integers=WHOLE, max_evals=2000)
    assert result.x[:2].tolist() == [7, -2]
    assert mixed(result.x) < 0.13 + 0.03
    np.testing.assert_array_equal(result.x, calls[-1])  # evaluated afresh


def test_a_key_marks_a_lattice_as_noisy():
    def noisy(x, key):
        seed = [*np.array(jax.random.key_data(key)), *x.astype(int)]
        return ((x - [3, 5]) ** 2).sum() + np.random.default_rng(seed).normal() / 2

    options = {"bounds": (0, 9), "integers": True, "max_evals": 600, "jit": False}
    result = zq.minimize(noisy, [9, 0], method=Global(), **options)
    assert (result.x.tolist(), result.status) == ([3, 5], Status.MAX_EVALS)


def test_a_resumed_search_repeats_nothing(tmp_path):
    limit = NonlinearConstraint(lambda x: x[[0, 1]] + x[2], -np.inf, 8)
    options = {"integers": WHOLE, "constraints": limit}
    _, calls = search(mixed, *MIXED, max_evals=600, **options)
    legs = [
        search(mixed, *MIXED, max_evals=budget, checkpoint=tmp_path / "run", **options)
        for budget in (50, 270, 600)
    ]
    counts = np.diff([0, *(result.num_evals for result, _ in legs)])
    # A resume first checks the stored values, outside the count.
    counted = [made[-count:] for (_, made), count in zip(legs, counts, strict=True)]
    np.testing.assert_array_equal(np.concatenate(counted), calls)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (0.2, 0.8)}, "no whole number"),
        ({"bounds": (0, 5), "projection": lambda x: x}, "combined with `projection`"),
        ({"bounds": (0, 5), "method": zq.methods.RM(0.1)}, r"RM cannot take.*Global"),
    ],
)
def test_bad_integers_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        zq.AskTell([0.5], integers=True, **{"method": Global(), **options})


def test_the_best_of_separate_feasible_islands():
    """The discs have radius 0.3 and lie on a grid; the highest is at (3, 3)."""
    islands = NonlinearConstraint(lambda x: np.sum((x - x.round()) ** 2), 0, 0.09)
    result, _ = search(lambda x: -x.sum(), [0.5, 0.4], -3.4, 3.4, constraints=islands)
    np.testing.assert_allclose(result.x, 3 + 0.3 / 2**0.5, atol=1e-5)
    assert result.violation <= 1e-6


@pytest.mark.parametrize("solve", [zq.minimize, zq.least_squares])
def test_ripples_on_a_circle(solve):
    residuals = lambda x: np.array([np.sin(3 * x[0]) + 1.1, 0.3 * (x[1] - 1)])
    function = (
        residuals if solve is zq.least_squares else lambda x: sum(residuals(x) ** 2)
    )
    circle = NonlinearConstraint(lambda x: x @ x, 9, 9)
    result, _ = search(function, [3, -1], -4, 4, solve=solve, constraints=circle)
    angles = np.linspace(0, 2 * np.pi, 200_000)
    values = (residuals(3 * np.array([np.cos(angles), np.sin(angles)])) ** 2).sum(
        axis=0
    )
    assert result.value == pytest.approx(values.min(), abs=1e-6)
    assert abs(result.x @ result.x - 9) <= 1e-6


@pytest.mark.parametrize("integers", [None, True])
def test_constraints_that_cannot_hold_are_reported(integers):
    far = NonlinearConstraint(np.sum, 100, np.inf)
    options = {
        "constraints": far,
        "integers": integers,
        "target": 1e9,
        "max_evals": 200,
    }
    result, _ = search(np.sum, [0, 0], 0, 30, **options)
    assert (result.status, result.x.tolist()) == (Status.INFEASIBLE, [30, 30])
    assert result.violation == 40


def test_constraints_under_noise():
    rng = np.random.default_rng(0)
    noisy = lambda x: ((x - 2) ** 2).sum() + 0.01 * rng.normal()
    result, _ = search(noisy, [0, 0], -3, 3, constraints=LinearConstraint([1, 1], ub=2))
    np.testing.assert_allclose(result.x, 1, atol=0.1)
    assert result.x.sum() <= 2 + 1e-6


def test_a_knapsack_filled_exactly_despite_rounding():
    weights = np.array([0.1, 0.2, 0.7, 0.3, 0.6, 0.4])
    prices = np.array([1.0, 2.9, 6.0, 2.0, 7.3, 3.1])
    full = NonlinearConstraint(lambda x: weights @ x - 2.3, 0, 0)
    options = {"integers": True, "constraints": full, "max_evals": 1500}
    result, calls = search(lambda x: -prices @ x, np.zeros(6), 0, 3, **options)
    grid = np.array([*itertools.product(range(4), repeat=6)])
    fits = grid @ np.round(10 * weights) == 23
    assert result.value == pytest.approx(-(grid @ prices)[fits].max())
    assert_whole_and_distinct(calls, True)


def test_the_pressure_vessel():
    """Sandgren's problem, whose plates come in sixteenths of an inch."""

    def cost(x):
        shell, head, radius, length = x / [16, 16, 1, 1]
        material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return material + shell**2 * (3.1661 * length + 19.84 * radius)

    def margins(x):
        volume = np.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
        return [x[0] / 16 - 0.0193 * x[2], x[1] / 16 - 0.00954 * x[2], volume - 1296e3]

    result, calls = search(
        cost,
        [50, 50, 100, 100],
        [1, 1, 10, 10],
        [99, 99, 200, 200],
        integers=WHOLE,
        constraints={"type": "ineq", "fun": margins},
        max_evals=3000,
        target=6059.72,
    )
    assert (result.status, result.x[:2].tolist()) == (Status.TARGET, [13, 7])
    assert min(margins(result.x)) >= -1e-6
    assert_whole_and_distinct(calls, WHOLE)


@pytest.mark.usefixtures("float32")
def test_integers_and_constraints_under_jit():
    def solve(upper):
        return zq.minimize(
            lambda x: -x[0] * x[1],
            jnp.ones(2),
            method=Global(),
            bounds=(0, upper),
            integers=[True, False],
            constraints=NonlinearConstraint(lambda x: 2 * x[0] + x[1], -np.inf, 12.6),
            max_evals=400,
        )

    np.testing.assert_allclose(jax.jit(solve)(9.0).x, [3, 6.6], atol=1e-4)
