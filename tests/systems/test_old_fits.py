"""Fits that 0.2.0 pickled load, and give the numbers that they gave then."""

import importlib
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture(autouse=True)
def user(monkeypatch):
    monkeypatch.syspath_prepend(SAMPLES)
    return importlib.import_module("user_code")


def load(name):
    thing, then = pickle.loads((SAMPLES / "fits-0.2.0" / f"{name}.pkl").read_bytes())
    assert str(thing) == then.get("text", str(thing))
    return thing, then


def test_errors():
    errors, then = load("uncertainty")
    assert errors.std == then["std"]
    with pytest.raises(ValueError, match="Measure them again"):
        errors.propagate(lambda p: p["gain"])


def test_calibrations(user):
    fit, then = load("calibration")
    assert_allclose(fit.estimate_states(user.INPUTS, then["y"]), then["states"], 1e-3)
    fit, then = load("calibration-complex")
    assert_allclose(fit.simulate(user.INPUTS), then["simulated"])


def test_a_linear_model_with_a_delay():
    model, then = load("linear-model")
    assert_allclose(model.simulate(then["u"], model.states), then["simulated"])
    assert_allclose(model.estimate_states(then["u"], then["y"]), then["states"])


def test_a_step_function():
    step, then = load("step")
    assert_allclose(step(2.0, 0.5, 0.3), then["stepped"])
