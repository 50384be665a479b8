import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal

from benchmarks import plants
from zoquasar import Status, methods
from zoquasar.drivers.task._bounds import read_limits
from zoquasar.systems import calibrate
from zoquasar.systems._calibration._unknowns import sizes

TRUE = {"pole": 0.8, "gain": 2.0, "offset": 50.0}
START = {"pole": 0.5, "gain": 1.0, "offset": 40.0}
# For tests of what is passed on: it compiles much faster than the default.
QUICK = methods.RM(0.01)


def lag_from(params, state0, inputs):
    """x⁺ = pole x + gain u, y = x + offset."""
    filtered = scipy.signal.lfilter(
        [0, params["gain"]], [1, -params["pole"]], inputs, zi=[state0]
    )
    return filtered[0] + params["offset"]


def lag(params, inputs):
    return lag_from(params, 0.0, inputs)


def jax_lag_from(params, state0, inputs):
    step = lambda x, u: (params["pole"] * x + params["gain"] * u, x)
    return jax.lax.scan(step, state0, inputs)[1] + params["offset"]


def assert_params(fit, expected, rel=1e-5):
    assert jax.tree.map(float, fit.params) == pytest.approx(expected, rel=rel)


@pytest.fixture(scope="module")
def record():
    generator = np.random.default_rng(0)
    u = generator.normal(size=200)
    return u, lag(TRUE, u) + 0.1 * generator.normal(size=200)


@pytest.fixture(scope="module")
def fit(record):
    return calibrate(lag, START, *record)


def test_agrees_with_scipy(record, fit):
    u, y = record
    named = lambda x: dict(zip(START, x, strict=True))
    best = scipy.optimize.least_squares(lambda x: lag(named(x), u) - y, [0.5, 1, 40])
    assert fit.success
    assert fit.states is None
    assert_params(fit, named(best.x))


def test_the_score_is_the_free_run_and_says_so(record, fit):
    u, y = record
    rmse = np.sqrt(np.mean((lag(fit.params, u) - y) ** 2))
    np.testing.assert_allclose(fit.score.rmse, [rmse])
    assert fit.result.value == pytest.approx(rmse**2 / y.var())
    for words in "CONVERGED", "Free-run", f"RMSE {rmse:.3g}", "pole = 0.":
        assert words in str(fit)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).score.rmse, [rmse])


def test_validates_on_other_records(record, fit):
    u, y = (x[100:] for x in record)
    rmse = np.sqrt(np.mean((lag(fit.params, u) - y)[30:] ** 2))
    np.testing.assert_allclose(fit.validate(u, y, burn_in=30).rmse, [rmse])
    with pytest.raises(ValueError, match="`state0`"):
        fit.validate(u, y, 0.0)


@pytest.fixture(scope="module")
def unequal():
    """Records with gaps, that do not start at rest; and their initial states."""
    generator = np.random.default_rng(1)
    u = [generator.normal(size=length) for length in (80, 150, 400, 80)]
    starts = [5.0, -8.0, 3.0, 1.0]
    y = [lag_from(TRUE, x0, x) for x0, x in zip(starts, u, strict=True)]
    for values in y:
        values[3::10] = np.nan
    return u, y, starts


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e6])
def test_fits_a_state_for_each_record_in_any_unit(float32, unequal, unit):
    u, y, starts = unequal
    y = [unit * values for values in y]
    scaled = lambda p: {**p, "gain": p["gain"] * unit, "offset": p["offset"] * unit}
    fit = calibrate(jax_lag_from, scaled(START), u, y, state0=0.0)
    assert isinstance(fit.params["pole"], jax.Array)
    assert fit.success
    assert_params(fit, scaled(TRUE), rel=1e-4)
    np.testing.assert_allclose(np.array(fit.states) / unit, starts, atol=1e-3)
    assert fit.score.num_missing == 71
    assert max(fit.score.rmse[0], fit.validate(u, y, fit.states).rmse[0]) < 1e-4 * unit


def test_the_host_gives_each_record_its_own_state_in_float64(float32, unequal):
    u, y, starts = unequal
    state0 = [np.array(x) for x in starts]
    fit = calibrate(lag_from, TRUE, u, y, state0, method=QUICK, max_evals=1)
    assert fit.states == starts
    assert [len(x) for x in fit.score.simulated] == [80, 150, 400, 80]
    assert fit.score.rmse[0] < 1e-12


def test_units_of_parameters_and_outputs_do_not_matter(record):
    u, y = (x[:100] for x in record)
    y = np.c_[y, lag({**TRUE, "pole": 0.7}, u)]  # no parameters fit both

    def fit_in(to_params, to_outputs):
        def simulate(params, inputs):
            plain = jax.tree.map(np.divide, params, to_params)
            return np.outer(lag(plain, inputs), to_outputs)

        start = jax.tree.map(np.multiply, START, to_params)
        fit = calibrate(simulate, start, u, y * to_outputs)
        return jax.tree.map(np.divide, fit.params, to_params)

    plain = fit_in(dict.fromkeys(START, 1.0), np.ones(2))
    assert 0.71 < plain["pole"] < 0.79
    odd = fit_in({"pole": 1e-6, "gain": 1e7, "offset": 1.0}, np.array([1e-6, 1e4]))
    assert odd == pytest.approx(plain, rel=1e-5)


def test_sizes_come_from_the_scale_the_start_or_the_bounds():
    start = {"a": np.array([-3.0, 0.0]), "b": np.zeros(2), "c": np.ones(())}
    bounds = {"a": None, "b": [0, -np.inf], "c": None}, {"a": 9, "b": 1e-3, "c": None}
    limits = read_limits("bounds", bounds, start)
    found = sizes(start, limits, {"a": None, "b": None, "c": 5}, fallback=7.0)
    np.testing.assert_allclose(np.hstack([*found.values()]), [3, 3, 1e-3, 7, 5])


def test_limits_and_budget_bind_every_simulation(record):
    calls = []

    def simulate(params, state0, inputs):
        calls.append([params["pole"], params["gain"], state0["x"], state0["known"]])
        return lag_from(params, state0["x"], inputs)

    fit = calibrate(
        simulate,
        START,
        *record,
        state0={"x": 0.0, "known": 2.0},
        bounds=(0.45, {"pole": 0.51, "gain": None, "offset": None}),
        state_bounds=({"x": 0.5, "known": 2.0}, 2.0),
        mask={"pole": True, "gain": False, "offset": True},
        method=QUICK,
        max_evals=12,
        jit=False,
    )
    pole, gain, x, known = np.transpose(calls)
    assert len(calls) == fit.result.num_evals <= 12
    assert 0.45 <= pole.min() <= pole.max() <= 0.51
    assert 0.5 <= x.min() <= x.max() <= 2
    assert (set(gain), set(known)) == ({1.0}, {2.0})
    assert not fit.success
    assert str(fit).startswith("MAX_EVALS")


def test_a_projection_sees_the_parameters_alone(record):
    options = {"projection": lambda p: {**p, "gain": jnp.minimum(p["gain"], 0.25)}}
    fit = calibrate(lag_from, START, *record, 3.0, method=QUICK, max_evals=1, **options)
    assert (fit.params["gain"], fit.states) == (0.25, [3.0])


def test_burn_in_is_not_scored(record):
    u, _ = record
    y = lag(TRUE, u)
    y[:20] = 1e3
    assert_params(calibrate(lag, START, u, y, burn_in=20), TRUE)


def test_a_simulator_that_always_fails_is_no_success(record):
    fit = calibrate(lambda p, u: np.nan * u, START, *record, jit=False, method=QUICK)
    assert fit.result.status is Status.NON_FINITE
    assert not fit.success
    assert np.isnan(fit.score.rmse).all()
    assert str(fit).startswith("NON_FINITE")


def test_a_crash_reaches_the_caller_and_a_checkpoint_resumes(record, fit, tmp_path):
    calls = []

    def crashes_once(params, inputs):
        calls.append(None)
        if len(calls) == 9:
            raise OSError("licence server")
        return lag(params, inputs)

    options = {"jit": False, "checkpoint": tmp_path / "fit.npz"}
    with pytest.raises(OSError, match="licence server"):
        calibrate(crashes_once, START, *record, **options)
    resumed = calibrate(crashes_once, START, *record, **options)
    assert resumed.params == fit.params
    assert len(calls) == fit.result.num_evals + 3  # the crash, and two checks
    finished = calibrate(crashes_once, START, *record, **options)
    np.testing.assert_array_equal(finished.score.rmse, fit.score.rmse)


class PicklingExecutor(ThreadPoolExecutor):
    """Asks of a call what a process pool does, without the wait for one to start."""

    def submit(self, function, *args):
        pickle.dumps((function, args))
        return super().submit(function, *args)


def test_an_executor_gives_the_serial_result(record, fit):
    with PicklingExecutor(2) as executor:
        assert calibrate(lag, START, *record, executor=executor).params == fit.params


def test_data_is_never_changed(record, fit):
    def vandal(params, inputs):
        outputs = lag(params, inputs)
        inputs[:] = 0
        params.clear()
        return outputs.tolist()

    u, y = record[0].copy(), pd.Series(record[1])
    u.flags.writeable = False
    assert calibrate(vandal, START, u, y).params == fit.params
    np.testing.assert_array_equal([u, y], record)


def test_a_free_decay_needs_no_input():
    y = lag_from(TRUE, 9.0, np.zeros(200))
    decay = lambda p, u: lag_from(p, p["gain"], u)
    fit = calibrate(decay, START, np.zeros(200), y)
    assert fit.params["pole"] == pytest.approx(0.8, rel=1e-5)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    ("simulate", "error", "message"),
    [
        (lambda p, u: p * u[:, None], ValueError, r"\(200, 1\).*\(200,\)"),
        (lambda p, u: p * u[1:], ValueError, r"\(199,\).*\(200,\)"),
        (lambda p, u: p, ValueError, r"\(\).*\(200,\)"),
        (lambda p, u: (p * u, p), TypeError, "outputs alone.*tuple"),
        (lambda p, u: None, TypeError, "None"),
    ],
)
def test_wrong_outputs_are_never_broadcast(record, simulate, error, message, jit):
    with pytest.raises(error, match=message):
        calibrate(simulate, 1.0, *record, jit=jit, method=QUICK)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"inputs": np.ones((1, 200))}, ValueError, r"\(1, 200\).*\(200,\)"),
        ({"inputs": np.r_[0, np.nan, 0:198]}, ValueError, "NaN at sample 1"),
        ({"inputs": [1] * 9, "outputs": [2] * 9}, ValueError, "nothing can be ident"),
        ({"params": {**START, "gain": np.nan}}, ValueError, r"`params\['gain'\]`"),
        ({"params": {**START, "gain": "2"}}, TypeError, r"`params\['gain'\]`"),
        ({"state0": [np.ones(2)] * 3}, ValueError, "`state0`.*each of 1 records"),
        ({"state_bounds": (0, 1)}, ValueError, "pass `state0`"),
        ({"bounds": (1, 0)}, ValueError, "`bounds`"),
        ({"bounds": START}, ValueError, r"`bounds\['gain'\]` must be a pair"),
        ({"loss": "l1"}, ValueError, "`loss`"),
        ({"loss": "huber", "f_scale": [1, 2]}, ValueError, "`f_scale`.*each of the 1"),
        ({"loss": "huber", "f_scale": -1}, ValueError, "`f_scale`"),
        ({"outputs": np.r_[0:199, np.nan], "nan_policy": "fail"}, ValueError, "e 199"),
        ({"scale": -1}, ValueError, "`scale`"),
        ({"has_aux": True}, TypeError, "no `has_aux`"),
        ({"max_eval": 5}, TypeError, "max_eval"),
        ({"jit": True}, TypeError, "jit=False"),
    ],
)
def test_bad_input_is_named(record, change, error, message):
    arguments = {"params": START, "inputs": record[0], "outputs": record[1]}
    with pytest.raises(error, match=message):
        calibrate(lag, **arguments | change)


def test_cascaded_tanks(data_folder):
    estimation, test = plants.read_tanks(data_folder)
    fit = plants.calibrate_tanks(*estimation)
    assert fit.result.num_evals <= 1000
    assert plants.score_tanks(fit, *test) < 0.36


def test_a_simulator_may_update_its_numbers_in_place():
    def tank(params, level, inflows):
        levels = []
        for inflow in inflows:
            levels.append(level)
            flow = params["gain"]
            flow *= inflow
            level += flow - params["leak"] * level
        return levels

    u = np.sin(np.arange(40.0))
    y = tank({"gain": 2.0, "leak": 0.1}, 3.0, u)
    fit = calibrate(tank, {"gain": 1, "leak": 0.3}, u, y, state0=1.0)
    assert fit.params == pytest.approx({"gain": 2.0, "leak": 0.1})
    assert fit.validate(u, y, fit.states).rmse[0] < 1e-8


def test_plain_arithmetic_keeps_its_float64_and_a_jax_simulator_warns(float32):
    seconds = np.arange(40.0)
    record = 1.7e9 + seconds, 0.5 * seconds + 3
    drift = lambda p, t: p["a"] * (t - t[0]) + p["b"]
    fit = calibrate(drift, {"a": 1, "b": 1}, *record)
    assert fit.params == pytest.approx({"a": 0.5, "b": 3})
    with pytest.raises(UserWarning, match="variation in `inputs`"):
        calibrate(lambda p, t: jnp.abs(drift(p, t)), {"a": 1, "b": 1}, *record)


def test_a_python_loop_over_the_samples_is_not_unrolled():
    def looped(gain, inputs):
        return jnp.array([gain * u + 1 for u in inputs])

    u = np.linspace(0, 1, 150)
    fit = calibrate(looped, 1.0, u, 2 * u + 1, method=QUICK, max_evals=4)
    assert isinstance(fit.params, float)  # as the host gives it


@pytest.mark.parametrize("unit", [1e-18, 1e-9, 1e4])
def test_a_gain_may_start_at_zero_in_any_unit(unit):
    def lag(p, u):
        return scipy.signal.lfilter([0, p["gain"]], [1, -p["pole"]], u)

    u = np.sin(np.arange(40.0))
    y = lag({"gain": unit, "pole": 0.8}, u)
    fit = calibrate(lag, {"gain": 0, "pole": 0.3}, u, y)
    assert fit.params == pytest.approx({"gain": unit, "pole": 0.8}, 1e-6, abs=0)
