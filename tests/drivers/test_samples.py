"""Checkpoints that released versions wrote, from `checkpoint_samples.py`."""

import functools
import runpy
import shutil
import types
from pathlib import Path

import numpy as np
import pytest

import zoquasar as zq

writer = runpy.run_path(str(Path(__file__).with_name("checkpoint_samples.py")))
samples = types.SimpleNamespace(**writer)
# Tests of an old file under noise need not repeat that a resume warns of it.
pytestmark = pytest.mark.filterwarnings("ignore:Resuming.*under noise")


def each(pattern):
    paths = sorted(samples.SAMPLES.glob(pattern))
    ids = [str(path.relative_to(samples.SAMPLES)) for path in paths]
    return pytest.mark.parametrize("sample", paths, ids=ids)


@pytest.fixture(autouse=True)
def compile_little(monkeypatch):
    for method in (zq.methods.RM, zq.methods.ArmijoRM):
        monkeypatch.setattr(method, "numpy_steps", 10**6)


def budget(name):
    return 120 if samples.PROBLEMS[name][0] in ("RM", "ArmijoRM", "AutoRM") else 1500


@functools.cache
def unbroken(name):
    target = 1.0113 if name.startswith("search") else None
    return samples.solve(name, max_evals=budget(name), target=target)


def assert_ends_as_a_fresh_solve(name, result):
    method, _, residuals, _, noise, _ = samples.PROBLEMS[name]
    value, fresh = lambda x: np.sum(residuals(x) ** 2), unbroken(name)
    assert value(result.x) == pytest.approx(value(fresh.x), abs=noise + 1e-4)
    if method in ("RM", "ArmijoRM"):  # these continue exactly
        assert result.num_evals == fresh.num_evals
        np.testing.assert_allclose(*map(samples.flat, (result.x, fresh.x)), atol=1e-6)


@each("v*-pending/*-asked.zip")
def test_the_points_that_were_handed_out_stay_pending(sample, tmp_path):
    name, then = sample.stem.split("-")[0], np.load(sample.with_suffix(".npz"))
    function, start, keywords = samples.problem(name)
    keywords["max_evals"] = budget(name)
    run = zq.AskTell(start, **keywords)
    run.restore(sample)
    run.save(tmp_path / "again")  # in today's version, which must hold them too
    run = zq.AskTell(start, **keywords)
    run.restore(tmp_path / "again")
    assert run.result.num_evals == then["num_evals"]
    np.testing.assert_array_equal(samples.flat(run.result.last_x), then["last_x"])
    np.testing.assert_array_equal(run.result.history.best_value, then["best_values"])
    points = run.ask()
    np.testing.assert_allclose([*map(samples.flat, points)], then["points"], atol=1e-9)

    run.restore(sample)
    run.tell([function(x) for x in points])
    calls = len(points)
    assert run.result.num_evals == then["num_evals"] + calls
    if samples.PROBLEMS[name][0] not in ("RM", "ArmijoRM", "AutoRM", "Global"):
        is_repeat = [np.array_equal(x, then["last_x"]) for x in run.ask()]
        may_be_noisy = "noisy" in name or run.result.num_evals < 2
        assert may_be_noisy or is_repeat != [True]
    if "batch" in sample.name or "probe" in sample.name:  # the rest would end alike
        while not run.done:
            calls += len(points := run.ask())
            run.tell([function(x) for x in points])
        assert run.result.num_evals == then["num_evals"] + calls
        assert_ends_as_a_fresh_solve(name, run.result)


@each("v*-pending/*-cut.zip")
def test_a_batch_that_was_cut_goes_on_where_it_stopped(sample, tmp_path):
    name, then = sample.stem.split("-")[0], np.load(sample.with_suffix(".npz"))
    function, calls = samples.problem(name)[0], []
    result = samples.solve(
        name,
        lambda x: calls.append(samples.flat(x)) or function(x),
        checkpoint=shutil.copy(sample, tmp_path),
        max_evals=budget(name),
    )
    # The first two calls check that the problem is the same.
    np.testing.assert_allclose(calls[2], then["points"][0], atol=1e-9)
    assert result.num_evals == then["num_evals"] + len(calls) - 2
    assert_ends_as_a_fresh_solve(name, result)


@each("v*-*-*.zip")
def test_a_solve_whose_budget_ran_out_opens_and_continues(sample, tmp_path):
    version, driver, name = sample.stem.split("-")
    path = shutil.copy(sample, tmp_path)
    stored = samples.whole_solve(name, driver, path, max_evals=1)
    assert 1 < stored.num_evals <= (12 if version == "v1" else samples.CUT)
    assert stored.value == pytest.approx((samples.misfit(stored.x) ** 2).sum())
    later = samples.whole_solve(name, driver, path, max_evals=600, target=1e-3)
    assert later.value <= min(stored.value, 1e-2)
