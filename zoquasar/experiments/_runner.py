"""The one runner: from a declared experiment to its record."""

import dataclasses
import time
from collections.abc import Sequence
from concurrent.futures import Future, as_completed, wait
from importlib import metadata
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from zoquasar._status import Status
from zoquasar.experiments._declaration import Case, Entry, Experiment, labels
from zoquasar.experiments._machine import Machine, Start, Timed, shape
from zoquasar.experiments._record import FORMAT, VERSION, Record
from zoquasar.experiments._solvers import Budget
from zoquasar.problems import Problem

# A run that ends this many times above its start has diverged, whatever its status.
_DIVERGED_FACTOR = 100


def run_experiment(
    experiment: Experiment, machine: Machine, seed: int, notes: Sequence[str] = ()
) -> Record:
    """Run every entry of every case. An entry that fails is listed in `failures`."""
    failures: list[str] = []
    with machine.settings():
        cases = [
            _run_case(experiment, case, machine, seed, failures)
            for case in experiment.cases
        ]
    return {
        "format": FORMAT,
        "version": VERSION,
        "experiment": experiment.name,
        "seed": seed,
        "runs": experiment.runs,
        "dtype": "float32" if machine.float32 else "float64",
        "device": machine.device.device_kind,
        "workers": machine.workers,
        "jax": metadata.version("jax"),
        "notes": list(notes),
        "failures": failures,
        "cases": cases,
    }


@dataclasses.dataclass
class _Row:
    entry: Entry
    label: str
    starts: list[Start]
    program: Future
    tasks: list[Future] = dataclasses.field(default_factory=list)


def _run_case(
    experiment: Experiment, case: Case, machine: Machine, seed: int, failures: list[str]
) -> Record:
    keys = [jax.random.fold_in(jax.random.key(seed), i) for i in range(experiment.runs)]
    problems = [case.problem(key) for key in keys]
    budget = Budget(case.steps, case.steps * case.evals_per_step)

    began = time.perf_counter()
    rows: list[_Row] = []
    programs: dict[tuple, Future] = {}
    # Later entries tend to take longest, and starting with those evens the load.
    for entry, label in reversed([*zip(case.entries, labels(case), strict=True)]):
        repeats = experiment.repeats if entry.method == "rm" else 1
        starts = [
            (problem, jax.random.fold_in(key, repeat))
            for problem, key in zip(problems, keys, strict=True)
            for repeat in range(repeats)
        ]
        if shape(entry) not in programs:
            programs[shape(entry)] = machine.submit(
                machine.compile, entry, budget, starts
            )
        rows.append(_Row(entry, label, starts, programs[shape(entry)]))

    name = f"{experiment.name} {case.title}".strip()
    total = sum(len(row.starts) for row in rows)
    with tqdm(total=total, desc=name, unit="run", leave=False, disable=None) as bar:
        bar.set_postfix_str("compiling")
        wait(programs.values())  # so that no compilation disturbs a timed run
        bar.set_postfix_str("")
        compiled = time.perf_counter()
        _run_rows(rows, machine, bar)
    finished = time.perf_counter()

    results = []
    for row in reversed(rows):
        try:
            results.append(_describe_row(row))
        except Exception as error:
            failures.append(f"{name}, {row.label}: {type(error).__name__}: {error}")
    first = problems[0]
    return {
        "title": case.title,
        "steps": budget.steps,
        "max_evals": budget.evals,
        "compile_seconds": compiled - began,
        "solve_seconds": finished - compiled,
        "starts": [_describe_start(problem) for problem in problems],
        "true_outputs": None
        if first.test_outputs is None
        else np.ravel(first.test_outputs[0]),
        "methods": results,
    }


def _run_rows(rows: Sequence[_Row], machine: Machine, bar: tqdm) -> None:
    ready = [row for row in rows if row.program.exception() is None]
    sizes = {}
    # An entry whose runs cannot be split goes first, so that it does not end last.
    for row in sorted(ready, key=lambda r: len(machine.groups(r.entry, r.starts)) > 1):
        for group in machine.groups(row.entry, row.starts):
            row.tasks.append(machine.submit(row.program.result(), row.entry, group))
            sizes[row.tasks[-1]] = len(group)
    for task in as_completed(sizes):
        bar.update(sizes[task])


@jax.jit
def _score(problem: Problem, x: Any) -> dict[str, Any]:
    scores = {"loss": problem.loss(x), "test_mse": None, "outputs": None}
    if problem.test_outputs is not None:
        scores["test_mse"] = problem.test_mse(x)
        scores["outputs"] = problem.simulate(x, problem.test_inputs)[0].ravel()
    return scores


def _gap(problem: Problem, loss: Any) -> np.ndarray:
    """The loss, less the minimum where that is known. Rounding can pass below it."""
    loss = np.asarray(loss, float)
    if problem.minimum is None:
        return loss
    return np.maximum(loss - float(problem.minimum), 0)


def _describe_start(problem: Problem) -> Record:
    score = jax.device_get(_score(problem, problem.x0))
    return {
        "minimum": None if problem.minimum is None else float(problem.minimum),
        "loss": float(_gap(problem, score["loss"])),
        "test_mse": score["test_mse"],
    }


def _describe_row(row: _Row) -> Record:
    row.program.result()  # raises what compiling did
    timed = [run for task in row.tasks for run in task.result()]
    problems = [problem for problem, _ in row.starts]
    return {
        "method": row.entry.method,
        "label": row.label,
        "settings": dict(row.entry.settings),
        "from_paper": row.entry.from_paper,
        "outputs": jax.device_get(_score(problems[0], timed[0].outcome.x)["outputs"]),
        "runs": [_describe_run(*pair) for pair in zip(problems, timed, strict=True)],
    }


def _describe_run(problem: Problem, timed: Timed) -> Record:
    outcome = timed.outcome
    scores = [_score(problem, x) for x in (problem.x0, outcome.x, outcome.last_x)]
    start, best, last = _gap(problem, [score["loss"] for score in scores]).tolist()
    status = Status(int(outcome.status))
    blown_up = not last <= _DIVERGED_FACTOR * start
    evals = np.asarray(outcome.evals)
    kept = evals > np.maximum.accumulate(np.append(0, evals[:-1]))
    return {
        "status": status.name,
        "diverged": blown_up or status in (Status.DIVERGED, Status.NON_FINITE),
        "start_loss": start,
        "best_loss": best,
        "last_loss": last,
        "test_mse": jax.device_get(scores[1]["test_mse"]),
        "num_steps": int(outcome.num_steps),
        "num_evals": int(outcome.num_evals),
        "seconds": timed.seconds,
        "curve": {
            "steps": np.asarray(outcome.steps)[kept],
            "evals": evals[kept],
            "loss": _gap(problem, outcome.values)[kept],
        },
    }
