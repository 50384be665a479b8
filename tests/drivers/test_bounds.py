import collections
import functools

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds

import zoquasar as zq

solve = functools.partial(
    zq.minimize, method=zq.methods.RM(0.05), max_steps=0, jit=False
)
Pair = collections.namedtuple("Pair", "b a")


def total(x):
    return sum(np.sum(leaf) for leaf in jax.tree.leaves(x))


@pytest.mark.parametrize(
    ("x0", "bounds", "clipped"),
    [
        ([-9, 9], Bounds([0, 1], [2, 3]), [0, 3]),
        ([-9, 9], Bounds(ub=1), [-9, 1]),
        ((-9, 9), Bounds([0, 1], [2, 3]), [0, 3]),
        (9.0, Bounds(0, 1), [1]),
        (np.zeros((2, 2)), Bounds([1, 2, 3, 4], 9), [1, 2, 3, 4]),
        ({"a": -9, "b": 9}, Bounds(0, 1), [0, 1]),
        ({"a": -9, "b": 9}, {"b": (None, 1)}, [-9, 1]),
        ({"a": -9, "b": 9}, {}, [-9, 9]),
        ({"a": [-9, 9], "b": 9}, {"a": ([0, 1], [2, 3]), "b": None}, [0, 3, 9]),
        ({"a": {"p": 9, "q": 9}, "b": 9}, {"a": {"q": [0, 1]}}, [9, 1, 9]),
        ({"a": {"p": 9, "q": 9}, "b": 9}, {"a": Bounds(0, 1)}, [1, 1, 9]),
        (Pair(np.array(9.0), np.array(9.0)), {"a": (0, 1)}, [9, 1]),
    ],
)
def test_each_form_limits_the_right_entries(x0, bounds, clipped):
    x = solve(total, x0, bounds=bounds).x
    assert np.concatenate([np.ravel(v) for v in jax.tree.leaves(x)]).tolist() == clipped


def test_limits_by_name_may_be_traced():
    def start(upper):
        x0, bounds = {"a": 9.0, "b": 9.0}, {"a": (0, upper)}
        return solve(lambda p: p["a"], x0, bounds=bounds, jit=True).x["a"]

    assert jax.vmap(start)(np.array([1.0, 2.0])).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("x0", "bounds", "words"),
    [
        ({"a": 0, "b": 0}, {"c": (0, 1)}, r"'c', which is not one of \['a', 'b'\]"),
        ({"a": 0, "b": 0}, {"b": (1, 0)}, r"`bounds\['b'\]` allows no value"),
        ({"a": 0, "b": 0}, {"b": 1}, r"`bounds\['b'\]` must be a pair"),
        ({"a": 0, "b": 0}, Bounds([0, 1], [2, 3]), "name"),
        ([0, 0], {"a": (0, 1)}, "no names"),
        ([0, 0], Bounds([0, 0, 0], 1), "shape"),
        ([0, 0], ((-5, 5), (-5, 5)), "freezes every entry.*SciPy"),
        ([0, 0], ((0, 10), (1, 5)), "no value.*SciPy"),
    ],
)
def test_bad_bounds_are_explained(x0, bounds, words):
    with pytest.raises(ValueError, match=words):
        solve(total, x0, bounds=bounds)


@pytest.mark.parametrize(
    ("form", "bounds"),
    [
        (tuple, ((0, 5), (1, 10))),
        (list, ((0, 5), (1, 10))),
        (list, [[0, 5], [1, 10]]),
        (list, np.array([[0, 5], [1, 10]])),
    ],
)
def test_scipys_pairs_get_a_word_when_the_start_lies_outside(form, bounds):
    with pytest.warns(UserWarning, match="SciPy") as caught:
        assert list(solve(total, form((1, 2)), bounds=bounds).x) == [1, 5]
    assert caught[0].filename == __file__
    assert list(solve(total, form((1, 6)), bounds=bounds).x) == [1, 6]


def test_the_print_names_the_active_bounds():
    def bowl(p):
        return (p["gain"] - 9) ** 2 + ((p["rates"] - np.array([0.5, -9])) ** 2).sum()

    x0 = {"fixed": 1.0, "gain": 0.0, "rates": [0.5, 0.5]}
    bounds = {"fixed": (1, 1), "gain": (0, 0.7), "rates": (0.1, 1)}
    result = zq.minimize(bowl, x0, bounds=bounds, scale=0.3, jit=False)
    assert str(result).endswith("at bounds    gain (upper), rates[1] (lower)")
    inside = solve(bowl, x0, bounds=(-5, 5))
    assert "at bounds" not in str(inside)
    on_them = solve(bowl, x0, bounds=(0, 1))
    assert jax.tree.structure(inside) == jax.tree.structure(on_them)


@pytest.mark.parametrize("bounds", [[(1, 1), (2, 2)], Bounds([1, 2], [1, 2])])
def test_scipy_with_every_entry_fixed(bounds):
    ours, theirs = (
        scipy.optimize.minimize(np.dot, [0, 0], ([3, 4],), method, bounds=bounds)
        for method in (zq.scipy_method, "L-BFGS-B")
    )
    for name in ("x", "fun", "success", "nfev"):
        np.testing.assert_array_equal(ours[name], theirs[name])


def test_scipy_leaves_a_parameter_named_key_alone():
    def distance(x, key="a"):
        return (x[0] - {"a": 2}[key]) ** 2

    found = scipy.optimize.minimize(distance, [0], method=zq.scipy_method)
    assert found.x == pytest.approx(2, abs=1e-3)


def test_the_print_shows_every_named_parameter():
    x0 = {f"rate_{letter}": 1.5 for letter in "abcdefgh"}
    result = zq.minimize(lambda x: x["rate_a"] ** 2, x0, max_evals=1, jit=False)
    assert all(f"{name} = 1.5" in str(result) for name in x0)
