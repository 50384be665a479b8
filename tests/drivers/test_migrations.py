"""Checkpoints of version 1, written by release 0.1.0 between `ask` and `tell`.

Each sample's `.npz` has what that release had handed out and reported. The `cut` ones
were written when the objective raised within a batch. Never rewrite a sample.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import zoquasar as zq

SAMPLES = Path(__file__).parent / "samples" / "v1-pending"


def valley(x):
    return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]


def line(x):
    return np.r_[x - np.linspace(-1, 2, len(x)), x.sum() / 9, 1.0]


# The method, the residuals, the start, the noise and the keywords.
PROBLEMS = {
    "plain": ("Adaptive", valley, np.array([1e-3, -1, 0.5]), 0, {}),
    "box": ("Adaptive", valley, np.full(3, 1e-4), 0, {"bounds": (0, 0.8)}),
    "noisy": ("Adaptive", line, np.full(3, 3.0), 0.01, {}),
    "many": ("Adaptive", line, np.zeros(66), 0, {}),
    "fit": ("GaussNewton", valley, np.array([-1.2, 1, 0.5]), 0, {"bounds": (-2, 0.8)}),
    "noisyfit": ("GaussNewton", line, np.full(3, 3.0), 0.01, {}),
    "manyfit": ("GaussNewton", line, np.zeros(34), 0, {}),
    "ballfit": (
        "GaussNewton",
        valley,
        np.zeros(3),
        0,
        {"projection": zq.constraints.l2_ball(0.7)},
    ),
}


def problem(name):
    """The function without noise and with it, the start and the keywords."""
    method, residuals, start, noise, keywords = PROBLEMS[name]
    rng = np.random.default_rng(0)
    exact = residuals if method == "GaussNewton" else lambda x: sum(residuals(x) ** 2)
    noisy = lambda x: exact(x) + noise * rng.normal(size=np.shape(exact(x)))
    return noisy, start, {"method": getattr(zq.methods, method)(), **keywords}


def solver(keywords):
    fits = isinstance(keywords["method"], zq.methods.GaussNewton)
    return zq.least_squares if fits else zq.minimize


def assert_ends_as_a_fresh_solve(name, result):
    function, start, keywords = problem(name)
    fresh = solver(keywords)(function, start, jit=False, max_evals=1500, **keywords)
    value = lambda x: np.sum(PROBLEMS[name][1](x) ** 2)
    noise = PROBLEMS[name][3]
    assert value(result.x) == pytest.approx(value(fresh.x), abs=noise + 1e-4)


@pytest.mark.parametrize(
    "sample", sorted(SAMPLES.glob("*-asked.zip")), ids=lambda p: p.stem
)
def test_the_points_that_were_handed_out_stay_pending(sample):
    name, then = sample.stem.split("-")[0], np.load(sample.with_suffix(".npz"))
    function, start, keywords = problem(name)
    run = zq.AskTell(start, max_evals=1500, **keywords)
    run.restore(sample)
    assert run.result.num_evals == then["num_evals"]
    np.testing.assert_array_equal(run.result.last_x, then["last_x"])
    np.testing.assert_array_equal(run.result.history.best_value, then["best_values"])
    np.testing.assert_allclose(run.ask(), then["points"], atol=1e-9)

    run.restore(sample)
    run.tell([function(x) for x in then["points"]])
    while not run.done:
        run.tell([function(x) for x in run.ask()])
    assert_ends_as_a_fresh_solve(name, run.result)


@pytest.mark.parametrize(
    "sample", sorted(SAMPLES.glob("*-cut.zip")), ids=lambda p: p.stem
)
def test_a_batch_that_was_cut_goes_on_where_it_stopped(sample, tmp_path):
    name, then = sample.stem.split("-")[0], np.load(sample.with_suffix(".npz"))
    (function, start, keywords), calls = problem(name), []
    result = solver(keywords)(
        lambda x: calls.append(x) or function(x),
        start,
        jit=False,
        max_evals=1500,
        checkpoint=shutil.copy(sample, tmp_path),
        **keywords,
    )
    np.testing.assert_allclose(calls[0], then["points"][0], atol=1e-9)
    assert result.num_evals == then["num_evals"] + len(calls)
    assert_ends_as_a_fresh_solve(name, result)
