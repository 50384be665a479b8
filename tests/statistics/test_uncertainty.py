import pickle
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import zoquasar as zq

T = np.linspace(0, 4, 40)
NOISE = 0.05 * np.random.default_rng(0).normal(size=40)


def on_host(function, x, *args, **options):
    return zq.uncertainty(function, x, *args, jit=False, **options)


def textbook(jacobian, residuals):
    units = np.linalg.norm(jacobian, axis=0)
    inverse = np.linalg.pinv(jacobian / units) / units[:, None]
    return inverse @ inverse.T * (residuals @ residuals) / np.subtract(*jacobian.shape)


def exact_std(model, x, t=T):
    """For residuals that equal NOISE at x, with complex steps for the slopes."""
    rows = [model(x + 1e-100j * unit, t).imag * 1e100 for unit in np.eye(len(x))]
    return np.sqrt(np.diag(textbook(np.transpose(rows), NOISE)))


def misfit_at(model, x, t=T):
    y = model(x, t) - NOISE
    return lambda p: model(p, t) - y


def decay(p, t):
    return p[0] * np.exp(-p[1] * t) + p[2]


X = np.array([2.0, 1.3, 0.5])

NIST = {
    "Misra1a": lambda b, x: b[0] * (1 - np.exp(-b[1] * x)),
    "MGH10": lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
    "Rat43": lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": lambda b, x: np.polyval(b[3::-1], x) / np.polyval([*b[:3:-1], 1], x),
}


@pytest.mark.parametrize("name", NIST)
def test_nists_certified_deviations(data_folder, name):
    text = (data_folder / "nist" / f"{name}.dat").read_text()
    rows = re.findall(r"^ +b\d+ = .* (\S+) +(\S+) *$", text, re.MULTILINE)
    best, certified = np.array(rows, float).T
    y, x = np.loadtxt(text.splitlines()[60:], unpack=True)
    found = on_host(lambda b: NIST[name](b, x) - y, best)
    assert_allclose(found.std, certified, rtol=1e-7)
    assert found.num_evals == 4 * len(best) + 1
    assert "minimum" not in str(found)


HARD = {
    "three decays": (
        lambda b, t: sum(b[i] * np.exp(-b[i + 1] * t / 4) for i in (0, 2, 4)),
        [0.095, 1, 0.86, 3, 1.56, 5],
    ),
    "power law": (
        lambda b, t: b[0] * (b[1] + 7 + t) ** (-1 / b[2]),
        [-2523.5, 46.7, 0.93],
    ),
    "narrow peak": (
        lambda b, t: b[0] * np.exp(-(((t + 450 - b[2]) / b[1]) ** 2)),
        [1.5, 0.6, 451.5],
    ),
    "peak at a time stamp": (
        lambda b, t: b[0] * np.exp(-(((t + 1.7e9 - b[2]) / b[1]) ** 2)),
        [1.5, 0.6, 1.7e9 + 2],
    ),
    "fast wave": (lambda b, t: b[0] * np.sin(b[1] * t + b[2]), [1, 300, 0.0]),
    "a zero that rounding missed": (decay, [2, 1.3, 3e-17]),
    "a small offset": (decay, [2, 1.3, 3e-9]),
    "a zero in huge units": (lambda b, t: decay(b * [1, 1, 1e-15], t), [2, 1.3, 0]),
    "a zero in tiny units": (lambda b, t: np.exp(1e9 * b[0] * t) + b[1], [0, 0.5]),
    "a large level": (lambda b, t: decay(b, t) + 1e6, X),
}


@pytest.mark.parametrize("name", HARD)
def test_it_finds_its_own_steps(name):
    model, x = HARD[name][0], np.array(HARD[name][1], float)
    with np.errstate(over="ignore"):
        found = on_host(misfit_at(model, x), x)
    assert_allclose(found.std, exact_std(model, x), rtol=1e-5)
    assert found.num_evals <= 4 * len(x) + 11


@given(st.lists(st.integers(-30, 30), min_size=4, max_size=4))
def test_units_do_not_matter(powers):
    *units, size = 10.0 ** np.array(powers)
    misfit = misfit_at(decay, X)
    found = on_host(lambda p: size * misfit(p / units), X * units)
    assert_allclose(found.std / units, exact_std(decay, X), rtol=1e-8)
    assert found.num_evals == 13


@pytest.mark.parametrize("absolute", [False, True])
def test_agrees_with_curve_fit(absolute):
    y, sigma = decay(X, T) + NOISE, 0.03 + 0.01 * T
    best, expected = scipy.optimize.curve_fit(
        lambda t, *p: decay(p, t), T, y, X, sigma, absolute_sigma=absolute
    )
    found = on_host(lambda p, y: (decay(p, T) - y) / sigma, best, y, absolute=absolute)
    assert_allclose(found.covariance, expected, rtol=1e-4)
    std = np.sqrt(np.diag(expected))
    assert_allclose(found.correlation, expected / np.outer(std, std), atol=1e-4)
    assert found.names == ["x[0]", "x[1]", "x[2]"]


@pytest.mark.parametrize(("loss", "outliers"), [("linear", 0), ("soft_l1", 3)])
def test_95_percent_intervals_cover(loss, outliers):
    rng, t, hits = np.random.default_rng(0), np.linspace(0, 4, 100), []
    for _ in range(300):
        y = decay(X, t) + 0.05 * rng.normal(size=100)
        y[rng.choice(100, outliers)] += rng.choice([-9, 9], outliers)
        misfit = lambda p, y: decay(p, t) - y
        options = {"args": (y,), "loss": loss, "f_scale": 0.07}
        best = scipy.optimize.least_squares(misfit, X, **options).x
        hits.append(np.abs(best - X) < 1.96 * on_host(misfit, best, **options).std)
    assert 0.93 <= np.mean(hits) <= 0.97


def test_trees_aux_keys_and_float32(float32):
    def misfit(p, y, key):
        gain, rate = p["decay"]
        jitter = jax.random.normal(key)
        return {"e": gain * jnp.exp(-rate * T) + p["level"] + jitter - jitter - y}, 0

    x = {"decay": [2.0, 1.3], "level": 0.5}
    found = zq.uncertainty(misfit, x, (decay(X, T) - NOISE,), has_aux=True)
    assert found.names == ["decay[0]", "decay[1]", "level"]
    std = np.r_[found.std["decay"], found.std["level"]]
    assert_allclose(std, exact_std(decay, X), rtol=1e-3)
    assert found.num_evals == 13


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_undetermined_parameters_are_named_and_spare_the_others(dtype):
    def misfit(p):
        values = [p["a"] * p["b"], p["rate"], p["level"] + 0 * p["idle"]]
        return (decay(values, T.astype(dtype)) - y).astype(dtype)

    y = decay(X, T) - NOISE
    x = jax.tree.map(dtype, {"a": 40, "b": 0.05, "rate": 1.3, "level": 0.5, "idle": 3})
    found = on_host(misfit, x)
    assert found.undetermined == ["a", "b", "idle"]
    assert found.std["a"] == found.std["idle"] == found.covariance[1, 1] == np.inf
    rest = [found.std["rate"], found.std["level"]]
    assert_allclose(rest, exact_std(decay, X)[1:], rtol=1e-3)
    assert "a, b, idle undetermined" in str(found)
    assert found.num_evals <= 21


def test_a_limit_that_is_never_reached_is_undetermined():
    model = lambda p, t: np.minimum(p[0] * t, p[1])
    x = np.array([1.0, 4.2])
    assert on_host(misfit_at(model, x), x).undetermined == ["x[1]"]


@pytest.mark.parametrize("kind", ["six digits", "three digits", "solve_ivp", "float32"])
def test_a_simulator_with_errors_of_its_own(kind):
    def model(p, t):
        if kind == "solve_ivp":
            rhs = lambda _, x: -p[1] * x
            return scipy.integrate.solve_ivp(rhs, (0, 4), p[:1], t_eval=t).y[0] + p[2]
        if kind == "float32":
            return decay(p.astype(np.float32), t.astype(np.float32)).astype(float)
        return decay(p, t).round(6 if kind == "six digits" else 3)

    found = on_host(misfit_at(model, X), X)
    assert_allclose(found.std, exact_std(decay, X), rtol=0.02)


def test_bounds_are_kept_and_named_and_frozen_entries_are_exact():
    calls, misfit = [], misfit_at(decay, X)

    def counted(p):
        calls.append(p.copy())
        residuals = misfit(p)
        p[:] = 0
        return residuals

    lower, upper = [2.0, 0, 0.5 - 1e-3], [9, 1.3, 0.5 + 1e-5]
    found = on_host(counted, X, bounds=(lower, upper))
    assert np.all((np.array(calls) >= lower) & (np.array(calls) <= upper))
    assert found.num_evals == len(calls)
    assert found.on_bound == ["x[0]", "x[1]"]
    assert "On a bound: x[0], x[1]" in str(found)
    assert_allclose(found.std, exact_std(decay, X), rtol=1e-6)

    expected = exact_std(lambda p, t: decay([*p, 0.5], t), X[:2])
    pinned = [None, None, 0.5]
    for options in {"mask": [True, True, False]}, {"bounds": (pinned, pinned)}:
        calls.clear()
        found = on_host(counted, X, **options)
        assert {call[2] for call in calls} == {0.5}
        assert_allclose(found.std, [*expected, 0])
        assert not found.on_bound
        assert "fixed" in str(found)


def test_a_function_that_fails_on_one_side():
    misfit = misfit_at(decay, X)
    failing = lambda p: misfit(p) * np.nan if p[1] > 1.3 else misfit(p)
    assert_allclose(on_host(failing, X).std, exact_std(decay, X), rtol=1e-6)


def test_missing_and_complex_residuals():
    misfit, gaps = misfit_at(decay, X), np.arange(40) % 7 == 3
    expected = on_host(lambda p: misfit(p)[~gaps], X).std
    with_nan = lambda p: np.where(gaps, np.nan, misfit(p))
    assert_allclose(on_host(with_nan, X, nan_policy="omit").std, expected)
    assert_allclose(
        on_host(lambda p: np.ma.array(misfit(p), mask=gaps), X).std, expected
    )
    with pytest.raises(ValueError, match=r"residuals\[3\] is nan.*nan_policy"):
        on_host(with_nan, X)
    paired = lambda p: misfit(p)[:20] + 1j * misfit(p)[20:]
    assert_allclose(on_host(paired, X).std, exact_std(decay, X))


def test_with_no_spare_residual_nothing_is_claimed():
    misfit = lambda p: p - 1
    assert np.isinf(on_host(misfit, np.ones(2)).std).all()
    assert_allclose(on_host(misfit, np.ones(2), absolute=True).std, 1)


def test_a_point_off_the_minimum_is_remarked_on():
    assert "not at the minimum" in str(on_host(misfit_at(decay, X), 1.2 * X))


def test_an_executor_and_a_pickle_change_nothing():
    misfit, threads = misfit_at(decay, X), set()

    def noted(p):
        threads.add(threading.current_thread())
        return misfit(p)

    with ThreadPoolExecutor(2) as executor:
        found = on_host(noted, X, executor=executor)
    assert threading.main_thread() not in threads
    assert str(pickle.loads(pickle.dumps(found))) == str(on_host(misfit, X))


def test_bounds_by_name_and_a_caught_exception():
    misfit = misfit_at(decay, X)

    def named(p):
        assert p["a"] <= X[0]
        if p["b"] > X[1]:
            raise OverflowError
        return misfit([p["a"], p["b"], p["c"]])

    x = dict(zip("abc", X, strict=True))
    found = on_host(named, x, bounds={"a": (0, X[0])}, catch=OverflowError)
    assert found.on_bound == ["a"]
    assert_allclose([*found.std.values()], exact_std(decay, X), rtol=1e-6)


def test_compressed_residuals_count_as_the_samples_behind_them():
    u, noise = np.random.default_rng(0).normal(size=(2, 30, 20, 1))
    system = zq.systems.LinearSystem(A=0.5, B=1.0, C=2.0, D=0.0)
    y, mask = system.simulate(u) + noise, system._make([True, False, True, False])
    expected = zq.uncertainty(lambda s: s.simulate(u) - y, system, mask=mask)
    found = zq.uncertainty(zq.systems.linear_loss(u, y), system, mask=mask)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "options", "error", "message"),
    [
        ([1, np.nan, 1], {}, ValueError, "`x` must hold finite"),
        ({}, {}, ValueError, "0 entries"),
        (np.ones(20_000), {}, ValueError, "20,000 entries"),
        (X, {"bounds": (0, 1)}, ValueError, r"x\[0\] lies outside"),
        (X, {"mask": False}, ValueError, "freeze every entry"),
        (X, {"loss": "l1"}, ValueError, "`loss`.*'soft_l1'"),
        (X, {"f_scale": 0}, ValueError, "`f_scale`"),
        (X, {"nan_policy": "drop"}, ValueError, "`nan_policy`"),
    ],
)
def test_bad_input_is_named(x, options, error, message):
    with pytest.raises(error, match=message):
        on_host(misfit_at(decay, X), x, **options)
