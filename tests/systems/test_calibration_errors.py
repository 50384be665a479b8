"""What `calibrate` says of its parameters' errors, and what that costs."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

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
    root = colour(errors, np.ones(errors.shape, bool), basis, basis)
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
    for spare in -3, 1, 3, 4, 5, 100:
        calls.clear()
        cap = bare.result.num_evals + spare
        fit = calibrate(counted, START, *record(), max_evals=cap, **options)
        assert len(calls) == fit.result.num_evals <= cap
        assert max(calls) <= 0.7
        assert (fit.uncertainty is None) == (spare < 4)
        assert ("No standard errors" in str(fit)) == (spare < 4)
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
