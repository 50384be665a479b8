import contextlib
import dataclasses
import json
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import zoquasar as zq
from zoquasar.experiments._catalogue import EXPERIMENTS
from zoquasar.experiments._declaration import Case, Entry, Experiment, labels, select
from zoquasar.experiments._machine import Machine
from zoquasar.experiments._plots import save_plots
from zoquasar.experiments._record import plain, save
from zoquasar.experiments._runner import run_experiment
from zoquasar.experiments._table import summary

SAMPLE = Path(__file__).with_name("sample-v1.json")
small_lds = partial(zq.problems.random_lds, order=2, num_records=4, length=20)
ENTRIES = [
    Entry("rm", {"learning_rate": 1e-2, "smoothing": 1e-7}),
    Entry("rm", {"learning_rate": 1e3, "smoothing": 1e-7}),
    Entry("gd", {"learning_rate": 1e-2}),
    Entry("cma-es", {"sigma": 0.05, "population": 6}),
]
SMALL = Experiment("small", "", "", 2, [Case(small_lds, 30, ENTRIES)], repeats=2)


def run(experiment, batched=False):
    with contextlib.closing(Machine(jax.devices("cpu")[0], float32=False)) as machine:
        machine.batched = batched
        record = plain(run_experiment(experiment, machine, seed=5))
    assert not record["failures"]
    return record


def with_entries(*entries, **changes):
    case = dataclasses.replace(SMALL.cases[0], entries=entries, **changes)
    return dataclasses.replace(SMALL, cases=[case])


@pytest.fixture(scope="module")
def record():
    return run(SMALL)


def test_a_run_is_what_minimize_gives(record):
    key = jax.random.fold_in(jax.random.key(5), 1)
    problem = small_lds(key)
    result = zq.minimize(
        problem.loss,
        problem.x0,
        method=zq.methods.RM(1e-2, smoothing=1e-7),
        max_steps=30,
        key=jax.random.fold_in(key, 1),
    )
    found = record["cases"][0]["methods"][0]["runs"][3]
    assert found["best_loss"] == pytest.approx(float(result.value))
    assert found["last_loss"] == pytest.approx(float(problem.loss(result.last_x)))
    assert found["test_mse"] == pytest.approx(float(problem.test_mse(result.x)))
    assert found["num_evals"] == result.num_evals
    assert found["curve"]["loss"] == pytest.approx(np.asarray(result.history.value))


def test_diverged_runs_are_counted_and_kept(record):
    sound, diverged, descent, _ = (m["runs"] for m in record["cases"][0]["methods"])
    assert [run["diverged"] for run in sound + descent] == [False] * 6
    assert [run["diverged"] for run in diverged] == [True] * 4
    assert all(run["best_loss"] <= run["start_loss"] for run in diverged)
    (row,) = (row for row in summary(record, False).splitlines() if "h=1000" in row)
    assert row.endswith("4/4")


def test_the_batched_path_of_a_gpu_gives_the_same_runs(record):
    batched = run(with_entries(*ENTRIES[:3]), batched=True)["cases"][0]["methods"]
    for ours, theirs in zip(batched, record["cases"][0]["methods"], strict=False):
        for a, b in zip(ours["runs"], theirs["runs"], strict=True):
            assert a["best_loss"] == pytest.approx(b["best_loss"], rel=1e-5)
            assert a["curve"]["evals"] == b["curve"]["evals"]


def test_the_other_methods_keep_their_budget_and_descend():
    entries = [
        Entry("rm-armijo", {"learning_rate": 0.1, "smoothing": 1e-7}),
        Entry("gd-armijo", {"learning_rate": 0.1}),
        Entry("adaptive", from_paper=False),
        Entry("gauss-newton", from_paper=False),
    ]
    record = run(with_entries(*entries, evals_per_step=7))
    for method in record["cases"][0]["methods"]:
        for found in method["runs"]:
            assert found["best_loss"] < found["start_loss"] / 2
            assert method["from_paper"] or found["num_evals"] <= 210
    assert "Adaptive*" in summary(record, False)


def outline(value):
    if isinstance(value, dict):
        return {name: outline(entry) for name, entry in value.items()}
    return [outline(value[0])] if value and isinstance(value, list) else type(value)


def test_the_file_has_the_format_of_the_sample(record, tmp_path):
    save(record, tmp_path / "small.json")
    written = json.loads((tmp_path / "small.json").read_text())
    sample = json.loads(SAMPLE.read_text())
    assert written == record
    assert outline(written) == outline(sample)
    assert (written["format"], written["version"]) == (sample["format"], 1)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "small.json"
    path.write_text("old")
    with pytest.raises(ValueError, match="JSON"):
        save({"first": 1, "second": np.nan}, path)
    assert [(p, p.read_text()) for p in tmp_path.iterdir()] == [(path, "old")]


def test_plots_survive_diverged_runs(record, tmp_path):
    from matplotlib.image import imread

    paths = save_plots(record, tmp_path, step_sweep=True)
    assert sorted(paths) == sorted(tmp_path.iterdir())
    assert [path.stem for path in paths] == ["small", "small-outputs", "small-steps"]
    for path in paths:
        pixels = (imread(path)[..., :3] * 255).round()
        assert (abs(pixels - (0x00, 0x72, 0xB2)) < 40).all(axis=-1).any()  # RM's blue


@pytest.mark.parametrize("float32", [False, True])
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_every_row_has_a_label_of_its_own(name, float32):
    experiment, _ = select(
        EXPERIMENTS[name], runs=None, steps=None, methods=None, float32=float32
    )
    for case in experiment.cases:
        assert len(set(labels(case))) == len(case.entries) > 1


def test_the_svms_table_has_the_decay_at_each_step_size():
    svm, _ = select(EXPERIMENTS["svm"], runs=1, steps=50, methods=["gd"], float32=False)
    rows = summary(run(svm), with_decay=True).splitlines()
    decays = [float(row.split()[4]) for row in rows if row.startswith("GD")]

    problem = zq.problems.svm(jax.random.fold_in(jax.random.key(5), 0))
    value_and_gradient = jax.jit(jax.value_and_grad(problem.loss))
    steps = (1e-4, 5e-5, 1e-5, 5e-6, 1e-6, 5e-7, 1e-7)
    for step, decay in zip(steps, decays, strict=True):
        x = np.array(problem.x0)
        for _ in range(50):
            x = x - step * np.asarray(value_and_gradient(x)[1])
        left = value_and_gradient(x)[0] / value_and_gradient(problem.x0)[0]
        assert decay == pytest.approx(100 * (1 - float(left)), abs=0.051)


def test_a_method_on_request_runs_only_when_named():
    def chosen(methods):
        experiment, notes = select(
            EXPERIMENTS["chain-damped"], runs=1, steps=1, methods=methods, float32=False
        )
        return labels(experiment.cases[0]), notes

    assert chosen(["adaptive"]) == (["Adaptive*"], [])
    rows, notes = chosen(None)
    assert "Adaptive*" not in rows
    assert notes == ["To run the others: --methods adaptive gauss-newton"]
