"""What `calibrate` says of its parameters' errors, and what that costs."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose

import zoquasar as zq
from benchmarks import _coverage
from zoquasar.statistics._noise import colour
from zoquasar.systems import calibrate

TRUE = {"gain": 2.0, "pole": 0.8}
START = {"gain": 1.0, "pole": 0.5}


def lag(params, inputs):
    return scipy.signal.lfilter([0, params["gain"]], [1, -params["pole"]], inputs)


def record(length=200, pole=0.0):
    u, white = np.random.default_rng(0).normal(size=(2, length))
    return u, lag(TRUE, u) + scipy.signal.lfilter([0.1], [1, -pole], white)


@pytest.mark.parametrize("pole", [0.0, 0.9, -0.5])
def test_the_errors_are_those_of_the_true_noise(pole):
    u, y = record(2000, pole)
    fit = calibrate(lag, START, u, y)
    slopes = [lag({**TRUE, name: TRUE[name] + 1e-30j}, u).imag * 1e30 for name in TRUE]
    inverse = np.linalg.pinv(np.transpose(slopes))
    noise = scipy.linalg.toeplitz(0.01 * pole ** np.arange(2000) / (1 - pole**2))
    assert_allclose(fit.uncertainty.covariance, inverse @ noise @ inverse.T, rtol=0.25)
    assert f"± {fit.uncertainty.std['gain']:.2g}" in str(fit)
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_intervals_cover_under_coloured_noise():
    ours, textbook = _coverage.of_calibrate("AR(1), pole 0.9", 120)
    assert 0.91 <= ours <= 0.98
    assert textbook < 0.7


def test_a_disturbance_that_two_outputs_share_counts_once():
    errors = np.random.default_rng(0).normal(size=(1, 500, 1)).repeat(2, axis=2)
    basis = np.full((1000, 1), 1000**-0.5)
    root = colour(errors, np.ones(errors.shape, bool), basis)
    assert (root @ root.T).item() == pytest.approx(2 * errors.var(), rel=0.02)


def test_records_in_any_order_with_states_and_gaps():
    def simulate(params, state, u):
        y = lag(params, u) + state * params["pole"] ** np.arange(len(u))
        return np.c_[y, 1e-6 * y]

    rng = np.random.default_rng(0)
    u = [rng.normal(size=length) for length in (80, 150, 80)]
    y = [simulate(TRUE, 3, x) + rng.normal(size=(len(x), 2)) * [0.1, 1e-7] for x in u]
    y[1][::7, 0] = np.nan
    fits = [calibrate(simulate, START, u[::k], y[::k], 1.0) for k in (1, -1)]
    assert fits[0].uncertainty.names == ["gain", "pole"]
    assert_allclose(*(fit.uncertainty.covariance for fit in fits), rtol=1e-3)
    for name, std in fits[0].uncertainty.std.items():
        assert abs(fits[0].params[name] - TRUE[name]) < 3 * std < 0.02


def test_every_call_is_counted_and_within_max_evals():
    calls = []

    def counted(params, inputs):
        calls.append(params["pole"])
        return lag(params, inputs)

    options = {"jit": False, "bounds": {"pole": (0, 0.7)}}
    bare = calibrate(counted, START, *record(), uncertainty=False, **options)
    assert bare.uncertainty is None
    assert "±" not in str(bare)
    for cap in 3, 5, *(bare.result.num_evals + spare for spare in (1, 4, 5, 100)):
        calls.clear()
        fit = calibrate(counted, START, *record(), max_evals=cap, **options)
        assert len(calls) == fit.result.num_evals <= cap
        assert max(calls) <= 0.7
        assert (fit.uncertainty is None) == (cap <= 5)
        assert ("No standard errors" in str(fit)) == (cap <= 5)
    assert fit.params == bare.params
    assert fit.uncertainty.on_bound == ["pole"]
    assert fit.result.num_evals == bare.result.num_evals + fit.uncertainty.num_evals


def test_undetermined_and_fixed_parameters_are_named():
    def product(p, u):
        return lag({"gain": p["a"] * p["b"], "pole": p["pole"]}, u) + p["c"]

    start = {"a": 1.0, "b": 1.0, "c": 0.0, "pole": 0.5}
    fit = calibrate(product, start, *record(), mask={k: k != "c" for k in start})
    assert fit.uncertainty.undetermined == ["a", "b"]
    assert "c = 0 (fixed)" in str(fit)
    expected = calibrate(lag, START, *record()).uncertainty.std["pole"]
    assert fit.uncertainty.std["pole"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failure_after_the_solve_does_not_lose_the_fit(error):
    bare = calibrate(lag, START, *record(), uncertainty=False)
    left = iter(range(bare.result.num_evals))

    def tiring(params, inputs):
        if next(left, None) is None:
            raise error("licence server")
        return lag(params, inputs)

    if error is KeyboardInterrupt:
        with pytest.raises(KeyboardInterrupt) as caught:
            calibrate(tiring, START, *record(), jit=False)
        assert caught.value.partial_result.x == bare.params
    else:
        fit = calibrate(tiring, START, *record(), jit=False)
        assert (fit.params, fit.uncertainty) == (bare.params, None)
        assert fit.result.failures["raised"] == fit.result.num_failed > 0
        assert "licence server" in str(fit)


def decay(p, t):
    return p["height"] * np.exp(-p["rate"] * t)


T = np.linspace(0, 4, 60)
DECAY = {"height": 3.0, "rate": 0.7}
Y = decay(DECAY, T) + 0.02 * np.random.default_rng(1).normal(size=60)


def stds(fit):
    return np.array([*fit.uncertainty.std.values()])


@pytest.mark.parametrize("f_scale", [0.05, None])
def test_outliers_count_as_missing_samples(f_scale):
    spoilt, missing = (
        calibrate(
            decay, DECAY, T, np.r_[[mark] * 6, Y[6:]], loss="cauchy", f_scale=f_scale
        )
        for mark in (-999, np.nan)
    )
    assert_allclose(stds(spoilt), stds(missing), rtol=0.1)
    assert "outliers: 6 " in str(spoilt)
    assert "Warning" not in str(spoilt)


def test_outliers_that_f_scale_lets_in_are_remarked_on():
    y = Y + np.r_[0.4, -0.4, 0.4, -0.4, np.zeros(56)]
    assert "lower `f_scale`" in str(calibrate(decay, DECAY, T, y, loss="cauchy"))


def test_too_small_an_f_scale_is_named():
    assert "`f_scale`" in str(
        calibrate(decay, DECAY, T, Y, loss="cauchy", f_scale=1e-3)
    )


def test_known_deviations_weigh_the_samples_and_size_the_errors():
    sigma = 0.01 + 0.05 * T
    y = decay(DECAY, T) + sigma * np.random.default_rng(1).normal(size=60)
    model = lambda t, height, rate: height * np.exp(-rate * t)
    best, expected = scipy.optimize.curve_fit(model, T, y, [3, 1], sigma, True)
    chi2 = np.sum(((model(T, *best) - y) / sigma) ** 2)
    fit = calibrate(decay, DECAY, T, y, sigma=sigma)
    assert_allclose([*fit.params.values()], best, rtol=1e-5)
    assert_allclose(fit.uncertainty.covariance, expected, rtol=0.02)
    assert f"Reduced chi-square {chi2 / 58:.3g}, AIC {chi2 + 4:.1f}." in str(fit)
    assert "Warning" not in str(fit)

    understated = calibrate(decay, DECAY, T, y, sigma=sigma / 3)
    assert_allclose(stds(understated), stds(fit) / 3, rtol=1e-3)
    assert "exceed their standard deviations" in str(understated)
    exact = calibrate(decay, DECAY, T, model(T, *best), sigma=sigma)
    assert_allclose(exact.uncertainty.covariance, expected, rtol=1e-4)
    robust = calibrate(decay, DECAY, T, y, sigma=sigma, loss="huber")
    assert_allclose(stds(robust), stds(fit), rtol=0.1)


def test_sigma_in_each_layout():
    both = lambda p, t: decay(p, t)[:, None] * [1, 10]
    t, y = [T, T[:40]], [np.c_[Y, 10 * Y + np.sin(T**3)]] * 2
    y[1] = y[1][:40]
    full = [np.tile([0.02, 0.7], (len(part), 1)) for part in t]
    each, every = (calibrate(both, DECAY, t, y, sigma=s) for s in ([0.02, 0.7], full))
    assert str(each) == str(every)

    padded = calibrate(
        decay, DECAY, T, np.r_[Y[:30], 0 * Y[30:]], sigma=np.repeat([0.02, np.inf], 30)
    )
    assert_allclose(
        stds(padded), stds(calibrate(decay, DECAY, T[:30], Y[:30], sigma=0.02)), 1e-3
    )
    turned = calibrate(
        lambda p, t: (1 + 1j) * decay(p, t), DECAY, T, (1 + 1j) * Y, sigma=0 * T + 0.02
    )
    assert "chi-square" in str(turned)
    for sigma, words in (
        (0, "positive"),
        (np.r_[np.nan, T[1:]], "sample 0"),
        (T[1:], r"\(59,\)"),
        (np.inf, "no sample"),
    ):
        with pytest.raises(ValueError, match=f"`sigma`.*{words}"):
            calibrate(decay, DECAY, T, Y, sigma=sigma)


def test_aic_is_printed_with_or_without_errors():
    for uncertainty in True, False:
        fit = calibrate(decay, DECAY, T, Y, uncertainty=uncertainty)
        assert f"AIC {60 * np.log(fit.score.rmse[0] ** 2) + 4:.1f}." in str(fit)
        assert "chi-square" not in str(fit)


def test_errors_at_a_minimum_whatever_ended_the_solve():
    start, expected = {"height": 1.0, "rate": 2.0}, stds(calibrate(decay, DECAY, T, Y))
    fit = calibrate(
        decay, start, T, Y, method=zq.methods.Global(), bounds=(0.1, 5), max_evals=300
    )
    assert fit.result.num_evals <= 300
    assert_allclose(stds(fit), expected, rtol=0.02)
    cut = calibrate(decay, fit.params, T, Y, max_steps=1)
    assert not cut.success
    assert_allclose(stds(cut), expected, rtol=0.02)
    early = calibrate(
        decay, {"height": 0.2, "rate": 4.5}, T, Y, max_evals=12, bounds=(0.1, 5)
    )
    assert early.uncertainty is None
    assert "away from a minimum" in str(early)


def test_a_constraint_on_the_simulation_binds_the_errors():
    start = {"type": "eq", "fun": lambda p, aux: aux[0][0] - 3}
    fit = calibrate(decay, DECAY, T, Y, constraints=start)
    held = calibrate(decay, DECAY, T, Y, mask={"height": False})
    assert_allclose(stds(fit), stds(held), rtol=1e-3, atol=1e-9)


def test_log_scale_keeps_the_errors_in_the_users_units():
    simulate = lambda p, state, t: state * np.exp(-p["rate"] * t)
    plain = calibrate(simulate, {"rate": 1.0}, T, Y, 1.0)
    fit = calibrate(simulate, {"rate": 1e-3}, T, Y, 1.0, log_scale={"rate": True})
    assert_allclose(stds(fit), stds(plain), rtol=1e-3)
    with pytest.raises(ValueError, match="log_scale"):
        calibrate(simulate, {"rate": -1.0}, T, Y, 1.0, log_scale=True)


def test_the_band_includes_the_initial_state():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fit = calibrate(lambda p, x, t: x * np.exp(-p * t), 1.0, T, Y, 1.0)
    same = calibrate(decay, DECAY, T, Y).uncertainty
    curve, std = same.propagate(lambda p: decay(p, T))
    figure = fit.plot(band=True)
    corners = figure.axes[0].collections[0].get_paths()[0].vertices
    tops = [corners[corners[:, 0] == k, 1].max() for k in range(60)]
    pyplot.close(figure)
    assert_allclose(tops - curve, 1.96 * std, rtol=1e-2)
    assert_allclose(
        fit.uncertainty.propagate(lambda p: 2 * p)[1], 2 * same.std["rate"], 1e-3
    )
    with pytest.raises(ValueError, match="uncertainty=True"):
        calibrate(decay, DECAY, T, Y, uncertainty=False).plot(band=True)
