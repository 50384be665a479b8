import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

from zoquasar.systems import identify, load

U, V, FRESH = np.random.default_rng(0).normal(size=(3, 600))


def lag(u, delay, pole=0.8):
    return scipy.signal.lfilter(np.r_[np.zeros(delay + 1), 1], [1, -pole], u)


def sensors(u, late=45, shared=0):
    return np.c_[lag(u, shared), 5 + lag(lag(u, late + shared), 0, 0.5)]


def noisy(y):
    return y + 0.03 * y.std(0) * np.random.default_rng(1).normal(size=y.shape)


@pytest.fixture(scope="module")
def model():
    y = noisy(sensors(U, shared=7))
    y[100::9, 1] = np.nan
    return identify([U[60:400], U[400:]], [y[60:400], y[400:]], dt=2)


def test_a_late_sensor_is_found(model):
    assert (model.order, model.delay[0], model.output_delay[0]) == (2, 7, 0)
    assert model.output_delay[1] in (45, 46)  # its own lag makes these equivalent
    assert np.all(model.validate(FRESH, sensors(FRESH, shared=7)).percent > 99)
    assert np.all(model.score.percent > 96)
    assert "output 1 (delay 4" in str(model)


def test_states_hold_the_outputs_in_transit(model):
    u, y = FRESH[200:], sensors(FRESH, shared=7)[200:]
    state0 = model.estimate_states(u[:80], y[:80])
    assert np.all(model.validate(u, y, state0).percent > 99)
    expected = model.simulate(u, state0[0])
    assert_allclose(jax.jit(model.simulate)(u, state0[0]), expected)
    assert_allclose(
        model.simulate(u[:9], model.estimate_states(u[:9], y[:9])), y[:9], atol=0.1
    )
    exported = scipy.signal.dlsim(model.to_scipy(), u, x0=state0[0])[1]
    assert_allclose(exported + model.output_offset, expected, atol=1e-10)


def test_the_bode_plot_has_the_delay(model):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = model.plot_bode()
    frequencies, phase = figure.axes[3].lines[0].get_data()
    pyplot.close(figure)
    expected = model.to_control()(np.exp(4j * np.pi * frequencies[::20]))[1, 0]
    assert_allclose(np.exp(1j * np.radians(phase[::20])), expected / np.abs(expected))


def test_saving_keeps_it(model, tmp_path):
    model.save(tmp_path / "model.zip")
    for found in load(tmp_path / "model.zip"), pickle.loads(pickle.dumps(model)):
        assert str(found) == str(model)
        assert_allclose(
            found.simulate(U, found.states[0]), model.simulate(U, model.states[0])
        )


def test_version_2_loads():
    model = load(Path(__file__).parents[1] / "samples" / "linear-model-v2.zip")
    assert list(model.output_delay) == [0, 9]
    assert_allclose(model.simulate(FRESH), sensors(FRESH, 9), atol=1e-5)


def test_with_a_given_order_it_is_found_given_or_hinted_at():
    y = noisy(sensors(U))
    for options in (
        {"delay": "auto"},
        {"output_delay": "auto"},
        {"output_delay": [0, 45]},
    ):
        assert np.all(identify(U, y, 2, **options).score.percent > 96)
    with pytest.warns(UserWarning, match=r"output_delay=\[0, 4[56]\]"):
        identify(U, y, 2)
    with pytest.warns(UserWarning, match="output 1.*alone"):
        identify(U, y, 2, delay=0)
    with pytest.raises(ValueError, match=r"`output_delay`.*2 outputs"):
        identify(U, y, output_delay=[1, 2, 3])
    with pytest.raises(ValueError, match="no sample"):
        identify(U, y, delay=300, output_delay=[0, 300])


def test_a_late_sensor_that_alone_sees_an_input():
    y = noisy(np.c_[lag(U, 0), lag(U, 20) + lag(V, 20, 0.4)])
    model = identify(np.c_[U, V], y)
    assert (list(model.delay), list(model.output_delay)) == ([0, 0], [0, 20])


def test_a_single_late_path_draws_a_warning():
    y = noisy(np.c_[lag(U, 0) + lag(V, 0), lag(U, 45) - lag(V, 0)])
    with pytest.warns(UserWarning, match="output 1.*45 samples after input 0"):
        assert "alone" in str(identify(np.c_[U, V], y))
