"""A linear model after the fit: data frames, other libraries, files and plots."""

import json
import os
import pickle
import zipfile
from pathlib import Path

import control
import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

from zoquasar.systems import identify, load
from zoquasar.systems._records import read_records

matplotlib.use("Agg")
SAMPLES = Path(__file__).parents[1] / "samples"


def frames(length=200):
    rng = np.random.default_rng(0)
    index = pd.date_range("2024-01-01", periods=length, freq="4s")
    u = pd.DataFrame(rng.normal(size=(length, 2)), index, ["heat", "fan.$^$"])
    forcing = u["heat"].shift(3, fill_value=0) - 2 * u["fan.$^$"]
    y = scipy.signal.lfilter([0, 1], [1, -0.8], forcing) + 0.05 * rng.normal(
        size=length
    )
    return u, pd.Series(y + 20, index, name="temperature")


U, Y = frames()


@pytest.fixture(scope="module")
def model():
    yield identify(U, Y, 1, delay=[3, 0])
    plt.close("all")


def test_frames_give_the_names_and_dt(model):
    assert (model.dt, model.input_names) == (4, ("heat", "fan.$^$"))
    assert model.output_names == ("temperature",)
    for words in "dt = 4", "heat (delay 3 samples, or 12)", "temperature: RMSE":
        assert words in str(model)


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (pd.RangeIndex(200), None),
        (pd.Index(np.arange(200), name="day"), 1),
        (np.arange(200) * 0.1, 0.1),
        (np.arange(200) + np.random.default_rng(0).normal(0, 0.04, 200), 1),
        (pd.to_timedelta(np.arange(200), "ms"), 1e-3),
        (pd.date_range("2024-03-28", periods=200, freq="h", tz="Europe/Berlin"), 3600),
        (pd.period_range("2024-01-01", periods=200, freq="D"), 86400),
        ([f"row {i}" for i in range(200)], None),
    ],
)
def test_any_even_index_gives_dt(index, dt):
    model = identify(U.set_axis(index), Y.to_numpy(), 1, delay=0)
    assert model.dt == (dt and pytest.approx(dt, rel=1e-3))


def test_a_given_dt_wins(model):
    minutes = identify(U, Y, 1, delay=0, dt=4 / 60)
    assert minutes.dt == 4 / 60
    minutes.validate(U, Y)
    assert identify(U, Y, 1, delay=0, dt=pd.Timedelta("2min")).dt == 120


@pytest.mark.parametrize("index", [U.index, pd.RangeIndex(200)])
def test_missing_rows_draw_a_warning(index):
    kept = np.arange(200) % 5 != 3
    with pytest.warns(UserWarning, match=f"from {index[2]} to {index[4]}.*resample"):
        identify(U.set_axis(index)[kept], Y.set_axis(index)[kept], 1, delay=0)


def test_columns_are_matched_by_name(model):
    expected, swapped = model.validate(U, Y).rmse, U.iloc[:, ::-1]
    assert model.validate(swapped, Y).rmse == expected
    whole = pd.concat([Y, swapped], axis=1)
    assert model.validate(whole, whole).rmse == expected
    assert_array_equal(model.simulate(swapped), model.simulate(U.to_numpy()))
    both = identify([U, swapped], [Y, Y], 1, delay=[3, 0])
    assert_allclose(both.score.rmse, model.score.rmse, rtol=1e-3)
    with pytest.warns(UserWarning, match="read by position"):
        assert model.validate(U.add_prefix("x"), Y).rmse == expected


def test_other_indexes_and_rates_draw_a_warning(model):
    with pytest.warns(UserWarning, match="indexes of `inputs` and `outputs` differ"):
        model.validate(U[:-1], Y[1:])
    with pytest.warns(UserWarning, match="every 8.*every 4"):
        model.simulate(U[::2])
    with pytest.warns(UserWarning, match="from 4 to 8"):
        identify([U, U[::2]], [Y, Y[::2]], 1, delay=0)


def test_scipy_and_control_simulate_it_alike(model):
    u, state0 = U.to_numpy() - model.input_offset, model.states[0]
    expected = model.simulate(U, state0) - model.output_offset
    time, found, _ = scipy.signal.dlsim(model.to_scipy(), u, x0=state0)
    assert_allclose(found, expected, atol=1e-12)
    system = model.to_control()
    response = control.forced_response(system, time, u.T, state0)
    assert_allclose(response.outputs.T, expected, atol=1e-12)
    assert (system.dt, time[1], system.output_labels) == (4, 4, ["temperature"])
    assert_allclose(system.dcgain(), [[5, -10]], rtol=0.02)


def test_a_delay_is_kept_under_a_trace_and_in_a_short_record(model):
    u, state0 = U.to_numpy(), model.states[0]
    expected = model.simulate(u, state0)
    assert_allclose(jax.jit(model.simulate)(u, state0), expected)
    assert_allclose(model.simulate(u[:2], state0), expected[:2])
    assert_allclose(model.simulate(u, [0.0]), model.simulate(u))
    with pytest.raises(ValueError, match=r"`state0` has shape \(2,\).*\(4,\)"):
        model.simulate(u, np.zeros(2))


def assert_same(found, model):
    assert str(found) == str(model)
    u, y = model.score._inputs or [np.ones(40)], model.score.measured
    assert_array_equal(found.simulate(u, found.states), model.simulate(u, model.states))
    assert_array_equal(found.estimate_states(u, y), model.estimate_states(u, y))


def test_a_saved_model_is_whole(model, tmp_path):
    old, _ = pickle.loads((SAMPLES / "pickles-0.1.0/linear-model.pkl").read_bytes())
    for saved in model, identify(U, Y), old:
        saved.save(tmp_path / "model")
        assert_same(load(tmp_path / "model"), saved)
    assert os.listdir(tmp_path) == ["model"]
    assert (old.order, list(old.delay), old.dt) == (1, [0], None)
    assert len(old.plot_residuals().axes) == 1


def test_version_1_loads():
    model = load(SAMPLES / "linear-model-v1.zip")
    assert (model.order, list(model.delay), model.dt) == (1, [3, 0], 4)
    assert_allclose(model.validate(U[:60], Y[:60], model.states).rmse, model.score.rmse)
    assert "chosen" in str(model)


def test_damage_is_refused_or_does_no_harm(model, tmp_path):
    path = tmp_path / "model"
    model.save(path)
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 53):
        path.write_bytes(whole[:at])
        with pytest.raises(ValueError, match="damaged"):
            load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 16]) + whole[at + 1 :])
        try:
            found = load(path)
        except ValueError:
            refused += 1
        else:
            assert_same(found, model)
    assert refused > 0.8 * len(whole) / 53
    path.write_bytes(pickle.dumps(model))
    with pytest.raises(ValueError, match="not a model"):
        load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "version 3.*Upgrade"),
        ({"order": 2}, "damaged"),
        ({"delay": [4, -1]}, "damaged"),
        ({"dt": -1}, "damaged"),
        ({"format": "zoquasar checkpoint"}, "checkpoint"),
    ],
)
def test_a_wrong_header_is_refused(change, message, tmp_path):
    with (
        zipfile.ZipFile(SAMPLES / "linear-model-v1.zip") as old,
        zipfile.ZipFile(tmp_path / "model", "w") as new,
    ):
        for name in old.namelist():
            content = old.read(name)
            if name == "model.json":
                content = json.dumps(json.loads(content) | change)
            new.writestr(name, content)
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "model")


def test_a_failed_save_keeps_the_old_file(model, tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        model.save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_bode_plot_agrees_with_python_control(model):
    figure = model.plot_bode()
    figure.canvas.draw()
    (frequencies, gain), (_, phase) = (
        figure.axes[i].lines[0].get_data() for i in (0, 2)
    )
    expected = model.to_control()(np.exp(2j * np.pi * 4 * frequencies))[0, 0]
    assert_allclose(10 ** (gain / 20) * np.exp(1j * np.radians(phase)), expected)
    assert figure.axes[0].get_title() == "heat to temperature"


def test_the_residual_plot_shows_missed_dynamics_and_no_more(model):
    def beyond_band(panel):
        lags, values = panel.lines[0].get_data()
        return lags, np.abs(values) / (panel.patches[0].get_height() / 2)

    figure = model.plot_residuals()
    figure.canvas.draw()
    assert all(beyond_band(panel)[1].max() < 1.3 for panel in figure.axes)
    errors = (model.score.measured[0] - model.score.simulated[0])[:, 0]
    errors -= errors.mean()
    first = figure.axes[0].lines[0].get_ydata()[0]
    assert first == pytest.approx(errors[1:] @ errors[:-1] / (errors @ errors))

    echo = Y + 0.1 * U["heat"].shift(9, fill_value=0)
    lags, sizes = beyond_band(
        model.validate(U, echo, model.states).plot_residuals().axes[1]
    )
    assert (lags[sizes.argmax()], sizes.max() > 3) == (9 * 4, True)
    assert model.plot().axes[0].lines[0].get_xdata()[1] == 4


def test_labels_that_differ_only_by_a_dot_stay_apart():
    u = U.set_axis(["a.b", "a_b"], axis=1)
    system = identify(u, Y, 1, delay=[3, 0]).to_control()
    assert system.input_labels == ["a_b_", "a_b"]


DAYS = pd.date_range("2024-01-01", periods=60)


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (DAYS.date, 86400),
        (DAYS.tz_localize("Europe/Paris").to_pydatetime(), 86400),
        ((DAYS - DAYS[0]).to_pytimedelta(), 86400),
        (pd.date_range("2024-01-01", periods=60, freq="min").time, 60),
        (np.arange(60) / 2, 0.5),
    ],
)
def test_an_index_of_python_objects_gives_the_step_and_shows_gaps(times, step):
    def fit(entries, other=None):
        u, y = (
            pd.Series(values[: len(entries)], pd.Index(index, dtype=object))
            for values, index in (
                (U.to_numpy()[:, 1], entries),
                (Y.to_numpy(), other or entries),
            )
        )
        return read_records(u, y).labels.dt

    assert fit([*times]) == step
    with pytest.warns(UserWarning, match="gaps.*after row 9"):
        assert fit([*times[:10], *times[40:]]) == step
    for blank in pd.NA, None, pd.NaT:
        holed = [*times[:10], blank, *times[11:]]
        with pytest.warns(UserWarning, match="missing entries.*row 10"):
            assert fit(holed) == step
        with pytest.warns(UserWarning, match="differ: row 10"):
            fit([*times], holed)


@pytest.mark.parametrize("dtype", ["Int64", "Float64", "string", "category"])
def test_a_missing_entry_in_a_typed_index_draws_a_warning(dtype):
    index = pd.Index([0, 2, pd.NA, 6, 8, 10], dtype=dtype)
    with pytest.warns(UserWarning, match="missing entries.*row 2"):
        read_records(*[pd.Series(np.arange(6.0), index)] * 2)
