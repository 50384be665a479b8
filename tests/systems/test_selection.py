"""The choice of order and delay, and the doubts about given ones."""

import warnings

import numpy as np
import pytest
import scipy.signal
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import plants
from zoquasar.systems import identify
from zoquasar.systems._identification._threads import one_blas_thread


def lag(u, delay=0, poles=(0.8,)):
    return scipy.signal.lfilter([0] * (delay + 1) + [1], np.poly(poles), u)


def noisy(y, share, seed=1):
    return y + share * y.std(0) * np.random.default_rng(seed).normal(size=y.shape)


U, V, FRESH = np.random.default_rng(0).normal(size=(3, 400))
RESONANT = (0.7 + 0.5j, 0.7 - 0.5j)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("poles", [(0.8,), RESONANT, (*RESONANT, -0.6), (1.02, 0.5)])
def test_it_finds_the_order_and_shows_the_comparison(poles, noise):
    u, fresh, noise = U[:200], FRESH[:200], noise * (0.001 if 1.02 in poles else 1)
    model = identify(u, noisy(lag(u, 0, poles), noise))
    assert (model.order, list(model.delay)) == (len(poles), [0])
    assert model.validate(fresh, lag(fresh, 0, poles)).percent[0] > 95
    chosen = next(line for line in str(model).splitlines() if "chosen" in line)
    assert chosen.split()[0] == str(len(poles))
    assert "held out" in str(model)


@settings(max_examples=5)
@given(st.integers(2, 40), st.integers(0, 25), st.booleans())
def test_it_finds_each_inputs_delay_away_from_rest(first, second, feedthrough):
    u, delays = np.c_[U, V], [first, second]
    y = noisy(lag(U, first) - 0.5 * lag(V, second), 0.05)
    model = identify(u[60:], y[60:] + 9, feedthrough=feedthrough)
    assert (model.order, list(model.delay)) == (1, delays)
    assert model.score.percent[0] > 94
    clean = lag(FRESH, first) - 0.5 * lag(U, second) + 9
    assert model.validate(np.c_[FRESH, U], clean).percent[0] > 98
    state0 = model.estimate_states(np.c_[FRESH, U][90:150], clean[90:150])
    assert model.validate(np.c_[FRESH, U][90:], clean[90:], state0).percent[0] > 97


def test_a_given_order_gets_a_hint_or_its_delay():
    y = noisy(lag(U, 20), 0.05)
    with pytest.warns(UserWarning, match="`delay=20`") as caught:
        assert "delay" in str(identify(U, y, 1))
    assert caught[0].filename == __file__
    assert identify(U, y, 1, delay=0).score.percent[0] < 20
    for delay in "auto", 20, [20]:
        model = identify(U, y, 1, delay=delay)
        assert model.poles == pytest.approx([0.8], abs=0.01)
        assert "delay 20 samples" in str(model)
    assert identify(U, y, delay=19).order == 2


def test_a_delay_before_a_direct_term_and_in_a_step_response():
    direct = scipy.signal.lfilter([0] * 7 + [1, 0.5], [1, -0.8], U)
    model = identify(U, noisy(direct, 0.02))
    assert (model.order, list(model.delay)) == (1, [7])
    step = np.arange(200) >= 20
    model = identify(step, noisy(lag(step, 15, (0.9,)), 0.01))
    assert (model.order, list(model.delay)) == (1, [15])


def test_without_feedthrough_d_is_zero():
    model = identify(U, noisy(lag(U, 0, RESONANT), 0.1) + 5, 2, feedthrough=False)
    assert not model.system.D.any()
    assert model.validate(FRESH, lag(FRESH, 0, RESONANT) + 5).percent[0] > 98


def test_records_of_any_length_with_gaps():
    u = [U[:150], V[:30], FRESH[:5], V[100:]]
    y = [noisy(lag(x, 6, RESONANT), 0.05) for x in u]
    y[0][::5], y[3][100:140] = np.nan, np.nan
    model = identify(u, y)
    assert (model.order, list(model.delay)) == (2, [6])


def test_pure_noise_gets_the_least_model():
    model = identify(U, V)
    assert (model.order, list(model.delay)) == (1, [0])


def test_only_an_order_that_is_too_high_draws_a_warning():
    y = noisy(lag(U, 0, (*RESONANT, -0.6)), 0.1)
    identify(U, y, 3)
    with pytest.warns(UserWarning, match="`order` of 8 looks too high"):
        assert "too high" in str(identify(U, y, 8))


def test_on_the_cascaded_tanks(data_folder):
    estimation, test = plants.read_tanks(data_folder)
    fit = lambda model: model.validate(*test, burn_in=50).percent[0]
    assert fit(identify(*estimation)) > fit(identify(*estimation, 2)) - 3
    with pytest.warns(UserWarning, match="too high"):
        identify(*estimation, 8)


@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize("poles", [(1, 1), (0.9995, 0.999)])
def test_nearly_a_double_integrator_starts_where_its_record_did(poles, order):
    y = noisy(lag(V, 0, poles), 0.01) + 50
    with warnings.catch_warnings(action="ignore"):  # of the order
        model = identify(V, y, order)
    assert abs(model.simulate(V)[0] - 50) < 0.05 * y.std()
    assert model.validate(V, y).percent[0] > 90
    assert "limit of stability" in str(model)
    assert "drift by" in str(model)


def test_blas_gets_its_threads_back_when_fits_overlap():
    threads = lambda: {pool["num_threads"] for pool in blas.info()}
    first, second = one_blas_thread(), one_blas_thread()
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        before = threads()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() <= {1}
        assert threads() == before


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"delay": -1}, ValueError, "`delay` must be at least 0"),
        ({"delay": 1.5}, TypeError, "`delay` must be a whole number"),
        ({"delay": [1, 2]}, ValueError, "each of the 1 inputs"),
        ({"delay": "yes"}, ValueError, "`delay`.*'auto'"),
        ({"delay": 400}, ValueError, "shorter than the records"),
        ({"dt": 0}, ValueError, "`dt`"),
        ({"dt": "1s"}, TypeError, "`dt`"),
        ({"feedthrough": "no"}, TypeError, "`feedthrough`"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        identify(U, lag(U), **options)
