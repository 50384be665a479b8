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
from zoquasar.statistics._covariance import fit_errors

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
    assert on_host(named, x, mask={"a": False, "b": False}).std["b"] == 0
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
        (np.ones(5_001), {}, ValueError, "5,001 free entries.*5,000"),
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


def fitted(misfit, x=X, **options):
    best = scipy.optimize.least_squares(misfit, x, xtol=1e-14, ftol=1e-14, **options).x
    return on_host(misfit, best, **options)


@pytest.mark.parametrize("loss", ["cauchy", "arctan"])
@pytest.mark.parametrize("mark", [-999, 1e20])
def test_rejected_samples_count_as_left_out(loss, mark):
    y, options = decay(X, T) + NOISE, {"loss": loss, "f_scale": 0.12}
    best = scipy.optimize.least_squares(lambda p: (decay(p, T) - y)[4:], X, **options).x
    expected = on_host(lambda p: (decay(p, T) - y)[4:], best, **options)
    found = on_host(lambda p: decay(p, T) - np.r_[[mark] * 4, y[4:]], best, **options)
    assert_allclose(found.std, expected.std, rtol=0.02)
    assert "outliers: 4 " in str(found)
    assert "Warning" not in str(found)


def test_outliers_that_still_pull_widen_the_errors_and_are_named():
    y = decay(X, T) + NOISE + 9 * (np.arange(40) % 5 == 2)
    misfit, options = lambda p: decay(p, T) - y, {"loss": "huber", "f_scale": 0.3}
    best = scipy.optimize.least_squares(misfit, X, **options).x
    found = on_host(misfit, best, **options)
    assert np.all(np.abs(best - X) < 2 * found.std)
    assert "the outliers move the fit" in str(found)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
@pytest.mark.parametrize("f_scale", [1e-3, 1e-9])
def test_too_few_inliers_name_f_scale(loss, f_scale):
    found = on_host(misfit_at(decay, X), X, loss=loss, f_scale=f_scale)
    assert re.search("too few inliers.*`f_scale`", str(found))


def test_mild_outliers_that_draw_the_fit_are_remarked_on():
    y = decay(X, T) + NOISE + 0.35 * np.isin(np.arange(40), [0, 2, 4, 6])
    found = fitted(lambda p: decay(p, T) - y, loss="cauchy", f_scale=0.1)
    assert re.search("Warning.*`f_scale`", str(found))


def test_noise_that_is_largest_where_it_matters_is_remarked_on():
    y = decay(X, T) + NOISE * np.where(T < 0.5, 30, 1)
    assert "largest where they matter" in str(fitted(lambda p: decay(p, T) - y))


@given(
    st.integers(0, 200),
    st.sampled_from([0, 1e-9]),
    st.sampled_from(["linear", "huber"]),
)
def test_padding_changes_nothing(count, weight, loss):
    misfit, options = misfit_at(decay, X), {"loss": loss, "f_scale": 0.07}
    padded = lambda p: np.r_[misfit(p), weight * decay(p, np.ones(count))]
    found, expected = (on_host(f, X, **options) for f in (padded, misfit))
    assert_allclose(found.covariance, expected.covariance, rtol=1e-6)
    assert "37 degrees of freedom" in str(found)


@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_the_rule_is_the_same_under_jit_and_vmap(loss, float32):
    jacobians = np.random.default_rng(0).normal(size=(4, 40, 3))
    residuals = np.tile(NOISE, (4, 1))
    residuals[0, :5], residuals[1, :5] = np.nan, 50
    residuals[2, 20:], jacobians[2, 20:] = 0, 0
    jacobians[3, :, 0] = 2 * jacobians[3, :, 1]

    def covariance(r, jacobian, xp=jnp):
        return fit_errors(r, jacobian, 1e-4, loss=loss, f_scale=0.1, xp=xp).covariance(
            xp
        )

    found = jax.jit(jax.vmap(covariance))(residuals, jacobians)
    expected = [
        covariance(*pair, np) for pair in zip(residuals, jacobians, strict=True)
    ]
    assert_allclose(found, expected, rtol=0.01, atol=1e-7)
    assert_allclose(expected[0], covariance(NOISE[5:], jacobians[0, 5:], np))
    assert_allclose(expected[2], covariance(NOISE[:20], jacobians[2, :20], np))
    assert np.isinf(np.diag(found[3])).tolist() == [True, True, False]


def test_off_the_minimum_of_an_ill_conditioned_fit():
    design = np.vander(T + 300, 3)
    y = design @ [1, -604, 91204] + NOISE
    best = np.linalg.lstsq(design, y)[0]
    misfit = lambda p: design @ p - y
    assert "minimum" not in str(on_host(misfit, best))
    assert "not at the minimum" in str(on_host(misfit, np.add(best, [0, 0, 0.25])))


def test_a_minimum_on_a_bound_or_of_exact_data_is_one():
    misfit = misfit_at(decay, X)
    bounds = [-np.inf, 1.6, -np.inf], np.inf
    best = scipy.optimize.least_squares(misfit, X + 1, bounds=bounds).x
    assert "minimum" not in str(on_host(misfit, best, bounds=bounds))
    assert "minimum" in str(on_host(misfit, np.add(best, [0.5, 0, 0]), bounds=bounds))
    assert "Warning" not in str(on_host(lambda p: decay(p, T) - decay(X, T), X + 1e-7))


@pytest.mark.parametrize("twin", [False, True])
def test_many_parameters(twin):
    rng = np.random.default_rng(0)
    design, noise = rng.normal(size=(200, 140)), rng.normal(size=200)
    expected = textbook(design, noise)
    design = np.c_[design, design[:, : int(twin)]]
    found = on_host(lambda p: design @ (p - 1) + noise, np.ones(140 + twin))
    assert found.undetermined == ["x[0]", "x[140]"] * twin
    assert_allclose(found.covariance[1:140, 1:140], expected[1:, 1:], atol=1e-9)


SPECTRA = np.exp(-((T[:, None] - [1, 2, 3]) ** 2))
SHARES = np.array([0.2, 0.3, 0.5])
WHOLE = {"type": "eq", "fun": lambda p: p.sum() - 1}


@pytest.mark.parametrize("kind", ["plain", "normalised", "the last is idle"])
@pytest.mark.parametrize("jit", [False, True])
def test_shares_that_sum_to_one(kind, jit):
    def model(p, t):
        if kind == "the last is idle":
            return SPECTRA[:, :2] @ p[:2]
        return SPECTRA @ (p / p.sum() if kind == "normalised" else p)

    rules = [WHOLE, scipy.optimize.LinearConstraint([2, 2, 2], 2, 2)]
    found = zq.uncertainty(misfit_at(model, SHARES), SHARES, constraints=rules, jit=jit)
    basis = np.array([[1, 0], [0, 1], [-1, -1]])
    jacobian = SPECTRA[:, :2] if kind == "the last is idle" else SPECTRA @ basis
    assert_allclose(found.covariance, basis @ textbook(jacobian, NOISE) @ basis.T, 1e-6)
    assert found.propagate(lambda p: p.sum())[1] < 1e-9


def test_only_constraints_that_bind_count():
    misfit = misfit_at(decay, X)
    limit = lambda most: scipy.optimize.NonlinearConstraint(
        lambda p: p[2] ** 2, 0, most
    )
    slack, tight, missed = (
        on_host(misfit, X, constraints=limit(m)) for m in (0.26, 0.25, 0.1)
    )
    assert_allclose(slack.std, on_host(misfit, X).std)
    assert_allclose(tight.std, on_host(misfit, X, mask=[1, 1, 0]).std, atol=1e-12)
    assert "along constraints[0]" in str(tight)
    assert "does not meet constraints[0]" in str(missed)
    pinned = {"type": "eq", "fun": lambda p: p - X}
    assert not on_host(misfit, X, constraints=pinned).std.any()


def test_propagate_matches_the_delta_method_on_trees():
    misfit = misfit_at(decay, X)
    x = dict(zip("cab", X, strict=True))
    found = on_host(lambda p: misfit([p["c"], p["a"], p["b"]]), x)

    def derived(p):
        return {"ratio": 1e-9 * p["c"] / p["a"], "curve": p["c"] * jnp.exp(-p["a"] * T)}

    value, std = found.propagate(derived)
    for name, slopes in jax.jacobian(derived)(x).items():
        rows = np.stack([slopes[key] for key in found.names], -1)
        assert_allclose(
            std[name] ** 2, np.sum(rows @ found.covariance * rows, -1), 1e-6
        )
        assert_allclose(value[name], derived(x)[name])
    again = pickle.loads(pickle.dumps(found))
    std = again.propagate(
        lambda p: [p["a"] + 2j * p["b"], 7, np.array([np.nan, p["a"]])]
    )[1]
    assert_allclose(
        np.hstack(std),
        [found.std["a"] + 2j * found.std["b"], 0, np.nan, found.std["a"]],
    )
    with pytest.raises(TypeError, match="`function` must return"):
        found.propagate(lambda p: None)


def test_a_product_of_undetermined_parameters_has_an_error():
    misfit = misfit_at(decay, X)
    found = on_host(
        lambda p: misfit([p[0] * p[1], p[2], p[3]]), np.array([40, 0.05, 1.3, 0.5])
    )
    std = found.propagate(lambda p: (p[0] * p[1], p[0] / p[1], p[2]))[1]
    assert_allclose(std, np.insert(exact_std(decay, X)[:2], 1, np.inf), rtol=1e-6)


def test_chi_square_and_aic():
    misfit, squares = misfit_at(decay, X), NOISE @ NOISE
    assert f"AIC {40 * np.log(squares / 40) + 6:.1f}." in str(on_host(misfit, X))
    known = on_host(lambda p: misfit(p) / 0.05, X, absolute=True)
    assert f"chi-square {400 * squares / 37:.3g}, AIC {400 * squares + 6:.1f}" in str(
        known
    )
