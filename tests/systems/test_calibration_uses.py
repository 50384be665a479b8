"""`calibrate` on records and simulators as they come, and the fit in use."""

import os
import shutil
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
import scipy.optimize
import scipy.signal
from numpy.testing import assert_allclose

from zoquasar.systems import calibrate

TRUE = {"gain": 2.0, "pole": 0.8}
START = {"gain": 1.0, "pole": 0.5}
U, NOISE = np.random.default_rng(0).normal(size=(2, 400))


def lag_from(params, state0, inputs):
    if isinstance(inputs, jax.Array):
        step = lambda x, u: (params["pole"] * x + params["gain"] * u, x)
        return jax.lax.scan(step, state0, inputs)[1]
    terms = [0, params["gain"]], [1, -params["pole"]]
    return scipy.signal.lfilter(*terms, inputs, zi=[state0])[0]


def lag(params, inputs):
    return lag_from(params, 0.0, inputs)


Y = lag(TRUE, U) + 0.1 * NOISE
SPOILT = np.where(np.isin(np.arange(400), [50, 200, 310]), -999, Y)


def assert_params(fit, expected, rel=1e-5):
    assert fit.success
    assert jax.tree.map(float, fit.params) == pytest.approx(expected, rel=rel)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_needs_no_scale(loss, unit):
    fit = calibrate(lambda p, u: unit * lag(p, u), START, U, unit * SPOILT, loss=loss)
    assert_params(fit, TRUE, rel=0.01)
    assert fit.uncertainty.std["gain"] < 0.02


@pytest.mark.parametrize("jit", [False, True])
def test_f_scale_is_in_the_outputs_units_as_in_scipy(jit):
    options = {"loss": "soft_l1", "f_scale": 0.2}
    named = lambda x: dict(zip(START, x, strict=True))
    best = scipy.optimize.least_squares(
        lambda x: lag(named(x), U) - SPOILT, [2, 0.8], ftol=1e-14, **options
    )
    fit = calibrate(lag, START, U, SPOILT, jit=jit, **options)
    assert_params(fit, named(best.x), rel=1e-4)
    clean = calibrate(lag, START, U, Y, jit=False).uncertainty.std
    assert fit.uncertainty.std == pytest.approx(clean, rel=0.15)


@pytest.mark.parametrize("jit", [False, True])
def test_a_complex_and_masked_impedance(jit):
    impedance = lambda p, omega: p["gain"] / (1 + 1j * omega * p["pole"])
    omega, gaps = np.geomspace(0.1, 10, 30), np.arange(30) == 4
    z = np.ma.array(impedance(TRUE, omega) + 99 * gaps, mask=gaps)
    fit = calibrate(impedance, START, omega, z, jit=jit)
    assert_params(fit, TRUE)
    assert_allclose(fit.simulate(omega[:3]), z[:3], rtol=1e-5)
    assert fit.validate(omega, z).rmse.max() < 1e-5


def test_solve_ivp_at_irregular_times_and_past_a_blow_up():
    lengths = []

    def grow(k, times):
        rhs = lambda t, x: k * x**2
        found = scipy.integrate.solve_ivp(rhs, (0, 9), [1.0], t_eval=times, rtol=1e-9)
        lengths.append(len(found.t))
        return found.y[0]

    times = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 9, 28)), 9]
    frame = pd.DataFrame({"t": times, "x": 1 / (1 - 0.1 * times)}, index=times)
    fit = calibrate(grow, 0.05, frame["t"], frame["x"], jit=False)
    assert_params(fit, 0.1, rel=1e-4)
    assert fit.result.num_failed == sum(length < 30 for length in lengths) > 0
    lengths.clear()
    with pytest.raises(ValueError, match=r"\(30,\).*gave up early"):
        calibrate(grow, 0.5, frame["t"], frame["x"], jit=False)
    assert len(lengths) == 1


def test_diffrax_out_of_steps_names_the_cure():
    diffrax = pytest.importorskip("diffrax")

    def grow(k, times):
        term = diffrax.ODETerm(lambda t, x, _: k * x**2)
        saveat = diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(
            term, diffrax.Euler(), 0, 9, 0.1, jnp.ones(()), saveat=saveat, max_steps=9
        ).ys

    times = np.linspace(0, 9, 5)
    with pytest.raises(RuntimeError) as caught:
        calibrate(grow, 0.05, times, 1 / (1 - 0.1 * times), jit=True)
    assert "throw=False" in str(caught.value)


def test_a_fit_simulates_and_finds_the_states_of_new_records():
    fit = calibrate(
        lag_from, START, U, lag_from(TRUE, 3.0, U), 1.0, state_bounds=(-5, 9)
    )
    assert_allclose(fit.simulate(U), fit.score.simulated[0][:, 0])
    inputs, starts = [U[:30], U[30:90], U[90:120]], [-4.0, 0.0, 20.0]
    outputs = [lag_from(TRUE, x, u) for x, u in zip(starts, inputs, strict=True)]
    states = fit.estimate_states(inputs, outputs)
    assert_allclose(states, [-4, 0, 9], atol=1e-5)
    assert_allclose(fit.simulate(inputs, states)[1], outputs[1], atol=1e-4)
    with pytest.raises(ValueError, match=r"`state0`.*estimate_states"):
        fit.simulate(U[1:])
    with pytest.raises(ValueError, match="takes no state"):
        calibrate(lag, START, U, Y).estimate_states(U, Y)


def test_columns_are_matched_by_name_and_a_lookup_by_name_is_explained():
    frame = pd.DataFrame({"heat": U, "fan": NOISE})
    fit = calibrate(lambda p, u: lag(p, u[:, 0]), START, frame, Y)
    swapped = frame[["fan", "heat"]]
    assert_allclose(fit.validate(swapped, Y).rmse, fit.score.rmse)
    assert_allclose(fit.simulate(swapped), lag(fit.params, U))
    for simulate in lambda p, u: lag(p, u["heat"]), lambda p, u: lag(p, u.heat):
        with pytest.raises((IndexError, AttributeError), match=r"\['heat', 'fan'\]"):
            calibrate(simulate, START, frame, Y)
    with pytest.raises(IndexError, match="to_dict"):
        calibrate(lag, pd.Series(START), U, Y)


def test_bounds_in_every_form():
    by_name = calibrate(lag, START, U, Y, bounds={"pole": (0, 0.7)})
    assert by_name.params["pole"] == 0.7
    box = scipy.optimize.Bounds([-np.inf, 0], [np.inf, 0.7])
    listed = lambda p, u: lag({"gain": p[0], "pole": p[1]}, u)
    fit = calibrate(listed, [1.0, 0.5], U, Y, bounds=box)
    assert_params(by_name, dict(zip(START, fit.params, strict=True)))


def test_workers_survive_a_simulator_that_raises_and_hangs(tmp_path):
    def moody(params, inputs):
        for mood in "raises", "hangs":
            if params["gain"] != 1 and not (tmp_path / mood).exists():
                (tmp_path / mood).touch()
                time.sleep(60 * (mood == "hangs"))
                raise ArithmeticError
        (tmp_path / f"process {os.getpid()}").touch()
        return params["gain"] * inputs

    options = {"workers": 1, "timeout": 1.0, "catch": ArithmeticError}
    fit = calibrate(moody, {"gain": 1.0}, U, 2 * U + 0.1 * NOISE, **options)
    assert_params(fit, {"gain": 2.0}, rel=0.01)
    assert fit.uncertainty.std["gain"] == pytest.approx(0.005, rel=0.2)
    assert (fit.result.failures["raised"], fit.result.failures["timed_out"]) == (1, 1)
    assert not (tmp_path / f"process {os.getpid()}").exists()


def test_a_checkpoint_notices_another_loss(tmp_path):
    options = {"checkpoint": tmp_path / "fit.zip", "loss": "huber", "max_evals": 5}
    calibrate(lag, START, U, Y, **options)
    for change in {"loss": "cauchy"}, {"f_scale": 0.3}:
        with pytest.raises(ValueError, match="another problem"):
            calibrate(lag, START, U, Y, **options | change)


def test_a_checkpoint_of_version_1_resumes_twice(tmp_path):
    sample = Path(__file__).parents[1] / "samples" / "calibrate-checkpoint-v1.zip"
    options = {"bounds": (0, 4), "checkpoint": shutil.copy(sample, tmp_path)}
    u = np.arange(24.0) % 5
    problem = {"gain": 1.0, "pole": 0.25}, u, np.convolve(u, [0, 2, 1, 0.5, 0.25])[:24]
    stored = calibrate(lag_from, *problem, 1.0, max_evals=1, **options)
    assert stored.result.num_evals > 1
    fit = calibrate(lag_from, *problem, 1.0, **options)
    assert_params(fit, calibrate(lag_from, *problem, 1.0, bounds=(0, 4)).params, 1e-4)
