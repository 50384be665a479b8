"""What users pickled with 0.1.0 loads, and gives the numbers that it gave then."""

import dataclasses
import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zoquasar as zq
from zoquasar.systems._calibration._simulator import InParts

SAMPLES = Path(__file__).parent / "samples"


@pytest.fixture
def user(monkeypatch):
    monkeypatch.syspath_prepend(SAMPLES)
    return importlib.import_module("user_code")


def names(prefix):
    return sorted(path.stem for path in SAMPLES.glob(f"pickles-0.1.0/{prefix}*.pkl"))


def load(name):
    return pickle.loads((SAMPLES / "pickles-0.1.0" / f"{name}.pkl").read_bytes())


def assert_whole(thing):
    """Every field that the class has today can be read, and so can its print."""
    if dataclasses.is_dataclass(thing):
        for field in dataclasses.fields(thing):
            assert_whole(getattr(thing, field.name))
    elif isinstance(thing, list | tuple):
        for part in thing:
            assert_whole(part)
    assert repr(thing)


@pytest.mark.parametrize("name", names(""))
def test_a_sample_is_whole_and_can_be_pickled_again(name, user):
    thing, _ = load(name)
    assert_whole(thing)
    again = pickle.loads(pickle.dumps(thing))
    assert len(jax.tree.leaves(again)) == len(jax.tree.leaves(thing))


def test_a_sample_loads_before_zoquasar_is_imported():
    path = SAMPLES / "pickles-0.1.0" / "linear-model.pkl"
    code = "import pickle, sys; model = pickle.load(sys.stdin.buffer)[0]; "
    code += "print(model.poles.real.round(1))"
    printed = subprocess.check_output(
        [sys.executable, "-c", code], input=path.read_bytes(), cwd=SAMPLES.parents[1]
    )
    assert printed.strip() == b"[0.8]"


@pytest.mark.parametrize(
    ("module", "name", "today"),
    [
        ("constraints._prox", "l1_prox", zq.constraints.l1_prox),
        ("oracle._keys", "key_data", zq.oracle.key_data),
        ("oracle._model", "split_model", zq.oracle.split_model),
        ("systems._calibration._complex", "InParts", InParts),
        ("transforms._estimate_gradient", "estimate_gradient", zq.estimate_gradient),
        ("transforms._rm_armijo", "rm_armijo", zq.rm_armijo),
    ],
)
def test_a_name_loads_from_its_old_module(module, name, today):
    assert pickle.loads(f"czoquasar.{module}\n{name}\n.".encode()) is today


def test_a_module_that_never_existed_is_still_missing():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("zoquasar.systems._fi")


@pytest.mark.parametrize("name", names("result"))
def test_results(name):
    result, then = load(name)
    assert isinstance(result, zq.Result)
    for field in "x", "value", "aux", "num_evals":
        jax.tree.map(assert_array_equal, getattr(result, field), then[field])
    assert_array_equal(result.history.best_value, then["best"])
    assert np.all(result.status == zq.Status[then["status"]])
    assert not np.any(result.success)
    assert "steps" in jax.tree.map(np.asarray, result).message.lower()
    assert np.all(result.violation == 0)


def test_linear_models_and_scores(user):
    model, then = load("linear-model")
    u, y = user.INPUTS, then["y"]
    assert_allclose(model.simulate(u, model.states[0]), then["simulated"])
    assert_allclose(model.estimate_states(u, y), then["states"])
    assert_allclose(model.validate(u, y).percent, then["percent"])
    assert_allclose(model.poles, then["poles"])
    score, then = load("score")
    assert repr(score) == then["text"]
    system, then = load("linear-system")
    assert_allclose(system.simulate(u), then["simulated"])


@pytest.mark.parametrize("name", names("calibration"))
def test_calibrations(name, user):
    fit, then = load(name)
    assert fit.success
    assert fit.params == then["params"]
    assert_allclose(fit.validate(user.INPUTS, then["y"], fit.states).rmse, then["rmse"])


@pytest.mark.parametrize("name", names("loss"))
def test_losses(name, user):
    loss, then = load(name)
    assert_allclose(loss(then["params"]), then["value"])
    assert_allclose(np.sum(loss.residuals(then["params"]) ** 2), then["value"])


@pytest.mark.parametrize("name", names("problem"))
def test_problems(name):
    problem, then = load(name)
    assert_allclose(problem.loss(problem.x0), then["value"])
    if then["test_mse"] is not None:
        assert_allclose(problem.test_mse(problem.x0), then["test_mse"])


def test_projections_and_proximal_maps():
    (projections, proxes), then = load("constraints")
    assert_allclose([project(then["x"]) for project in projections], then["projected"])
    assert_allclose([prox(then["x"], 0.5) for prox in proxes], then["shrunk"])


@pytest.mark.parametrize("index", range(4))
def test_method_settings(index):
    method = load("methods")[0][index]
    result = zq.least_squares(
        lambda x: x - 1, np.zeros(2), method=method, max_evals=200
    )
    assert_allclose(result.x, 1, atol=0.05)


def test_an_optax_state_goes_on_as_it_would_have(user):
    state, then = load("optax-state")
    estimator = zq.estimate_gradient(num_directions=2, smoothing=1e-3)
    optimiser = optax.chain(estimator, optax.adam(0.1))
    updates, _ = optimiser.update(None, state, then["x"], value_fn=user.bowl)
    assert_allclose(updates, then["updates"], rtol=1e-5)


def test_theory():
    (constants, plan, check), then = load("theory")
    assert (
        plan.num_evals == then["num_evals"] == zq.theory.plan(constants, 0.1).num_evals
    )
    assert repr(plan.options["method"]) == repr(then["options"]["method"])
    assert check.gamma == then["gamma"]
