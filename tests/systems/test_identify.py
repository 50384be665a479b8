import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from zoquasar.systems import identify
from zoquasar.systems._identification import _search
from zoquasar.systems._identification._dynamics import output_normal
from zoquasar.systems._identification._refine import batches, complete, normal_equations


def plant(generator, order, num_inputs=1, num_outputs=1, radius=0.9):
    a = generator.normal(size=(order, order))
    a *= radius / np.abs(np.linalg.eigvals(a)).max()
    shapes = (order, num_inputs), (num_outputs, order), (num_outputs, num_inputs)
    return a, *(generator.normal(size=shape) for shape in shapes)


def run(system, inputs, state0=None):
    return scipy.signal.dlsim((*system, 1), inputs, x0=state0)[1]


def relative_error(simulated, true):
    return np.max((simulated - true).std(0) / true.std(0))


@pytest.fixture
def generator():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def record():
    generator = np.random.default_rng(1)
    u = generator.normal(size=200)
    y = scipy.signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u)
    return u, y + 0.1 * generator.normal(size=200)


@pytest.fixture(scope="module")
def model(record):
    return identify(*record, 2)


@settings(max_examples=6)
@given(st.integers(0, 999), st.integers(1, 5), st.integers(1, 3), st.integers(1, 3))
def test_recovers_any_plant_from_exact_data(seed, order, num_inputs, num_outputs):
    generator = np.random.default_rng(seed)
    system = plant(generator, order, num_inputs, num_outputs)
    u, fresh = generator.normal(size=(2, 120, num_inputs))
    model = identify(u, run(system, u, generator.normal(size=order)) + 7, order)
    np.testing.assert_allclose(model.simulate(fresh), run(system, fresh) + 7, atol=1e-6)
    np.testing.assert_allclose(np.poly(model.poles), np.poly(system[0]), atol=1e-6)
    assert not model.drift.any()


def test_unequal_records_that_do_not_start_at_rest(generator):
    system = plant(generator, 3, 2, 2)
    u = [generator.normal(size=(length, 2)) for length in (80, 150, 400)]
    true = [run(system, x, 5 * generator.normal(size=3)) + 50 for x in u]
    y = [x + 0.05 * generator.normal(size=x.shape) for x in true]
    model = identify(u, y, 3)
    assert model.states.shape == (3, 3)
    np.testing.assert_allclose(model.output_offset, 50, atol=0.02)
    for simulated, expected in zip(model.simulate(u, model.states), true, strict=True):
        np.testing.assert_allclose(simulated, expected, atol=0.15)


def test_rests_at_an_operating_point_far_from_zero(generator):
    system = plant(generator, 2)
    u, fresh = generator.normal(size=(2, 150, 1))
    u -= u.mean()
    model = identify(u + 300, run(system, u) - 20, 2)
    simulated = model.simulate(fresh + 300)
    np.testing.assert_allclose(simulated, run(system, fresh) - 20, atol=1e-8)


def test_units_do_not_matter(generator):
    u = generator.normal(size=(200, 2))
    y = run(plant(generator, 2, 2, 2), u) + 0.3 * generator.normal(size=(200, 2))
    to_u, to_y = np.array([1e-6, 1e5]), np.array([1e9, 1e-6])
    plain, odd = identify(u, y, 2), identify(u * to_u, y * to_y, 2)
    np.testing.assert_allclose(odd.score.rmse, plain.score.rmse * to_y, rtol=1e-6)
    simulated = odd.simulate(u * to_u) / to_y
    np.testing.assert_allclose(simulated, plain.simulate(u), atol=1e-5)


def test_keeps_float64_when_jax_does_not(float32, generator):
    system, u = plant(generator, 3), generator.normal(size=(150, 1))
    y = 1e6 + run(system, u)
    np.testing.assert_allclose(identify(u, y, 3).simulate(u), y, rtol=0, atol=1e-6)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("pattern", ["tenth", "half", "gap"])
def test_missing_outputs_are_masked_and_counted(generator, pattern):
    system, u = plant(generator, 3, 1, 2), generator.normal(size=(300, 1))
    true = run(system, u)
    y = true.copy()
    if pattern == "gap":
        y[:100, 0] = y[150:220] = np.nan
    else:
        y[generator.random(y.shape) < (0.1 if pattern == "tenth" else 0.5)] = np.nan
    model = identify(u, y, 3)
    assert model.score.num_missing == np.isnan(y).sum()
    assert f"{np.isnan(y).sum()} missing" in str(model)
    np.testing.assert_allclose(model.simulate(u), true, atol=1e-6)


@pytest.mark.parametrize(("length", "order"), [(200, 7), (40, 5)])
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_spare_states_and_short_records_stay_stable(generator, length, order, noise):
    system = plant(generator, 2, radius=0.8)
    u, fresh = generator.normal(size=(length, 1)), generator.normal(size=(300, 1))
    y = run(system, u)
    with pytest.warns(UserWarning, match="too high"):
        model = identify(u, y + noise * y.std() * generator.normal(size=y.shape), order)
    assert abs(model.poles[0]) < 1
    assert relative_error(model.simulate(fresh), run(system, fresh)) < 3 * noise + 1e-6


def test_too_low_an_order_keeps_the_main_mode(generator):
    u = generator.normal(size=600)
    main = scipy.signal.lfilter([0, 1], [1, -1.6, 0.9], u)
    minor = scipy.signal.lfilter([0, 0.3], [1, 0.8, 0.6], u)
    model = identify(u, main + minor, 2)
    assert model.score.rmse[0] <= minor.std()
    np.testing.assert_allclose(np.poly(model.poles), [1, -1.6, 0.9], atol=0.02)


@pytest.mark.parametrize(
    ("numerator", "poles"),
    [([0] * 6 + [1], [0] * 6), ([0, 1], [0.9] * 4), ([0, 1], [0.999, 0.5])],
    ids=["delay", "repeated poles", "slower than the record"],
)
def test_awkward_poles(generator, numerator, poles):
    u, fresh = generator.normal(size=(2, 300))
    y, expected = scipy.signal.lfilter(numerator, np.poly(poles), [u, fresh])
    model = identify(u, y, len(poles))
    assert relative_error(model.simulate(fresh), expected) < 1e-6


@pytest.mark.parametrize("poles", [[1, 0.6], [1, 1], [1.02, 0.5], [1.08]])
def test_integrators_and_unstable_plants(generator, poles):
    u, fresh = generator.normal(size=(2, 200))
    y, expected = scipy.signal.lfilter([0, 1], np.poly(poles), [u, fresh])
    # The input that holds the plant still is 40, which is not the record's mean.
    model = identify(u + 40, y + 3, len(poles))
    np.testing.assert_allclose(np.poly(model.poles), np.poly(poles), atol=1e-6)
    assert relative_error(model.simulate(fresh + 40, model.states), expected) < 1e-5


def test_a_noisy_integrator_starts_where_its_records_did(generator):
    u, fresh = generator.normal(size=(2, 400))
    y = 50 + np.cumsum(u - 0.2) + 0.2 * generator.normal(size=400)
    simulated = identify(u, y, 1).simulate(fresh)
    np.testing.assert_allclose(simulated, 50 + np.cumsum(fresh - 0.2), atol=1.0)


def test_a_step_response(generator):
    u = np.arange(120) >= 15
    y = scipy.signal.lfilter([0, 0.2], [1, -1.5, 0.7], u)
    model = identify(u, y + 0.005 * generator.normal(size=120), 2)
    np.testing.assert_allclose(np.poly(model.poles), [1, -1.5, 0.7], atol=0.01)
    np.testing.assert_allclose(model.simulate(u), y, atol=0.01)


def test_a_long_record_is_refined_in_pieces(monkeypatch, record, model):
    monkeypatch.setattr(_search, "_MAX_ENTRIES", 1)
    cut = identify(*record, 2)
    assert cut.states.shape == (1, 2)
    assert model.score.rmse[0] < cut.score.rmse[0] < 1.02 * model.score.rmse[0]


def test_many_records_are_sampled_and_then_all_used(monkeypatch, generator):
    system, u = plant(generator, 2, 2), generator.normal(size=(40, 50, 2))
    u[1:, :, 1] = 0  # only one record shows what the second input does
    y = np.array([run(system, x) for x in u]) + 0.1 * generator.normal(size=(40, 50, 1))
    whole = identify(u, y, 2)
    monkeypatch.setattr(_search, "_TRIAL_ENTRIES", 1)
    assert identify(u, y, 2).score.rmse == pytest.approx(whole.score.rmse, rel=1e-3)
    assert whole.score.rmse[0] < 0.1


def test_says_when_refinement_ran_out(monkeypatch, record, model):
    monkeypatch.setattr(_search, "_MAX_STEPS", 0)
    monkeypatch.setattr(_search, "_TRIAL_STEPS", 0)
    assert "ran out" in str(identify(*record, 2))
    assert model.converged
    assert "ran out" not in str(model)


def test_the_gradient_matches_finite_differences(generator):
    u = [generator.normal(size=(length, 2)) for length in (50, 40, 15)]
    y = [generator.normal(size=x.shape) for x in u]
    y[0][::7, 1] = np.nan
    data = batches(list(zip(u, y, strict=True)))
    dynamics = output_normal(*plant(generator, 3, 2, 2)[::2], radius=0.99)
    _, gradient = normal_equations(complete(dynamics, data), data)
    step = 1e-6 * generator.normal(size=(2, 3))
    up, down = (complete(dynamics.moved(s), data).error for s in (step, -step))
    count = sum(np.isfinite(x).sum() for x in y)
    assert count * (down - up) / 4 == pytest.approx(gradient @ step.ravel(), rel=1e-5)


def test_the_score_is_the_free_run_and_says_so(record, model):
    u, y = record
    simulated = run(model.system, u - model.input_offset, model.states[0])[:, 0]
    rmse = np.sqrt(np.mean((simulated + model.output_offset - y) ** 2))
    np.testing.assert_allclose(model.score.rmse, [rmse])
    np.testing.assert_allclose(model.score.percent, [100 * (1 - rmse / y.std())])
    assert "Free-run" in str(model)
    assert f"RMSE {rmse:.3g}" in str(model)


def test_validates_on_a_record_that_starts_elsewhere(record, model):
    u, y = (x[77:] for x in record)
    state0 = model.estimate_states(u[:15], y[:15])
    assert model.validate(u, y, state0, burn_in=3).rmse[0] < 0.12
    assert model.validate(u, y, burn_in=3).rmse[0] > 0.15


def test_a_few_samples_do_not_give_a_wild_state(generator):
    u = generator.normal(size=800)
    y = scipy.signal.lfilter([0, 1], np.poly([0.99, 0.95, 0.9]), u)
    noise = 0.05 * y.std()
    y += noise * generator.normal(size=800)
    model = identify(u, y, 3)
    u, y = u[400:], y[400:]
    state0 = model.estimate_states(u[:4], y[:4])
    assert model.validate(u, y, state0).rmse[0] < 0.3 * y.std() + noise


def test_simulate_keeps_the_layout_and_can_be_traced(record, model):
    u, _ = record
    expected = model.simulate(u)
    assert expected.shape == (200,)
    assert model.simulate(u[None, :, None]).shape == (1, 200, 1)
    np.testing.assert_allclose(model.simulate([u[:9], u])[0], expected[:9])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).simulate(u), expected)
    np.testing.assert_allclose(jax.jit(model.simulate)(u), expected)
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(model.simulate)(u), expected, atol=1e-4)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("form", [read_only, np.ndarray.tolist, pd.DataFrame, np.copy])
def test_takes_any_array_and_leaves_it_alone(record, model, form):
    u, y = map(form, record)
    np.testing.assert_allclose(identify(u, y, 2).score.rmse, model.score.rmse)
    np.testing.assert_array_equal([np.ravel(u), np.ravel(y)], record)


def test_a_constant_output_beside_a_live_one(record, model):
    u, y = record
    both = identify(u, np.c_[y, np.full(200, 0.1)], 2)
    np.testing.assert_allclose(both.score.rmse, [model.score.rmse[0], 0], atol=1e-4)
    assert np.isnan(both.score.percent[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u, y: (0 * u + 0.1, y, 2), "constant, so nothing can be identified"),
        (lambda u, y: (np.eye(200)[0], y, 2), "a few samples before"),
        (lambda u, y: (np.c_[u, 0 * u], y, 2), "Channel 1 of `inputs` is constant"),
        (lambda u, y: (np.c_[u, 3 * u + 1], y, 2), "combination of the others"),
        (lambda u, y: (u, 0 * y, 2), "`outputs` is constant"),
        (lambda u, y: (u, np.c_[y, np.nan * y], 2), "Channel 1 of `outputs`"),
        (lambda u, y: (np.r_[u[:17], np.nan, u[18:]], y, 2), "NaN at sample 17"),
        (lambda u, y: (u[None], y, 2), r"\(1, 200\).*\(200,\)"),
        (lambda u, y: (u, y[1:], 2), r"\(200,\).*\(199,\)"),
        (lambda u, y: (u, y, 70), "212 unknowns.*only 200 values"),
        (lambda u, y: (u, y, 0), "`order`"),
    ],
)
def test_bad_input_is_named(record, change, message):
    with pytest.raises(ValueError, match=message):
        identify(*change(*record))


def test_a_model_refuses_other_channels(record, model):
    u, y = record
    with pytest.raises(ValueError, match=r"\(200, 2\).*\(time, 1\)"):
        model.simulate(np.c_[u, u])
    with pytest.raises(ValueError, match=r"\(200, 2\).*\(time, 1\)"):
        model.validate(u, np.c_[y, y])


def test_steering_mirror(data_folder):
    def load(name):
        array = np.load(data_folder / "fine_steering_mirror" / f"{name}.npy")
        return array.transpose(2, 3, 0, 1).reshape(-1, 2 * 8192, 3)

    # A little of each of three records is enough; the benchmark takes them all.
    u, y = load("u_100mV_train")[:3, :1024], load("y_100mV_train")[:3, :1024]
    model = identify(u, y, 28)
    error = model.simulate(load("u_100mV_test")) - load("y_100mV_test")
    assert np.sqrt(np.mean(error[:, 8192:] ** 2, axis=(0, 1))).mean() < 0.119e-6
    assert abs(model.poles[0]) < 1
