"""Write the sample checkpoints that the release on `sys.path` does not have yet.

Run `python tests/drivers/checkpoint_samples.py` once for each version of the format.
It never rewrites a sample. `test_samples.py` resumes all that exist.

An "asked" sample is saved between `ask` and `tell`, and a "cut" one when the objective
raises within a batch. Each has an `.npz` with what that release handed out and
reported. A "host" or "compiled" one is a whole solve whose budget ran out.
"""

import json
import sys
import tempfile
import zipfile
from pathlib import Path

import jax
import numpy as np

import zoquasar as zq

SAMPLES = Path(__file__).parent / "samples"
BUDGET = 1500
CUT = 45  # the `max_evals` of the whole solves


def valley(x):
    return np.r_[10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]]


def line(x):
    return np.r_[x - np.linspace(-1, 2, len(x)), x.sum() / 9, 1.0]


def misfit(x):
    return (x - np.array([1.0, 2.0, 3.0])) * (1 + x[0] ** 2)


BALL = {"projection": zq.constraints.l2_ball(0.7)}
PLANE = {"constraints": {"type": "eq", "fun": lambda x: x.sum() - 6}}
# The method, its settings, the residuals, the start, the noise and the keywords.
PROBLEMS = {
    "plain": ("Adaptive", {}, valley, np.array([1e-3, -1, 0.5]), 0, {}),
    "box": ("Adaptive", {}, valley, np.full(3, 1e-4), 0, {"bounds": (0, 0.8)}),
    "noisy": ("Adaptive", {}, line, np.full(3, 3.0), 0.01, {}),
    "many": ("Adaptive", {}, line, np.zeros(66), 0, {}),
    "chunked": ("Adaptive", {"chunk_size": 2}, line, np.ones(5), 0, {"scale": 3.0}),
    "plane": ("Adaptive", {}, line, np.zeros(3), 0, PLANE),
    "fit": (
        *("GaussNewton", {}, valley, np.array([-1.2, 1, 0.5]), 0),
        {"bounds": (-2, 0.8)},
    ),
    "noisyfit": ("GaussNewton", {}, line, np.full(3, 3.0), 0.01, {}),
    "manyfit": ("GaussNewton", {}, line, np.zeros(34), 0, {}),
    "ballfit": ("GaussNewton", {}, valley, np.zeros(3), 0, BALL),
    "planefit": ("GaussNewton", {}, line, np.zeros(3), 0, PLANE),
    "search": ("Global", {}, line, np.zeros(3), 0, {"bounds": (-4, 4)}),
    "searchfit": (
        *("Global", {"residuals": True}, line, np.zeros(3), 0),
        {"bounds": (-4, 4)},
    ),
    "rm": ("RM", {"learning_rate": 0.1, "num_directions": 3}, line, np.zeros(3), 0, {}),
    "rmtree": (
        *("RM", {"learning_rate": 0.05, "num_directions": 2}),
        *(lambda p: line(np.array(list(p.values()))), dict.fromkeys("abcdef", 0.0), 0),
        {"bounds": (-0.5, 3)},
    ),
    "armijo": ("ArmijoRM", {"num_directions": 3}, line, np.zeros(3), 0, {}),
    "auto": ("AutoRM", {"num_directions": 3}, line, np.ones(3), 0, {}),
}
WHOLE_SOLVES = {
    "RM": {"learning_rate": 0.02},
    "ArmijoRM": {},
    "AutoRM": {"num_directions": 3},
    "Adaptive": {},
    "GaussNewton": {},
    "Global": {},
    "constrained": {},
}


def problem(name):
    """The objective, the start and the keywords."""
    method, settings, residuals, start, noise, keywords = PROBLEMS[name]
    method, rng = getattr(zq.methods, method)(**settings), np.random.default_rng(0)

    def objective(x):
        exact = residuals(x) if method.on_residuals else sum(residuals(x) ** 2)
        return exact + noise * rng.normal(size=np.shape(exact))

    return objective, start, {"method": method, "max_evals": BUDGET, **keywords}


def solve(name, objective=None, **options):
    own, start, keywords = problem(name)
    solver = zq.least_squares if keywords["method"].on_residuals else zq.minimize
    return solver(objective or own, start, jit=False, **keywords | options)


def whole_solve(name, driver, path, **budget):
    keywords = {"Global": {"bounds": (-4, 4)}, "constrained": PLANE}.get(name, {})
    if name != "constrained":
        keywords = {
            "method": getattr(zq.methods, name)(**WHOLE_SOLVES[name])
        } | keywords
    options = {"jit": driver == "compiled", "checkpoint": path, **keywords, **budget}
    return zq.least_squares(misfit, np.zeros(3), **options)


def flat(x):
    return np.array(list(x.values()) if isinstance(x, dict) else x)


def write_expected(path, result, points):
    np.savez(
        path.with_suffix(".npz"),
        points=[flat(x) for x in points],
        num_evals=result.num_evals,
        last_x=flat(result.last_x),
        best_values=result.history.best_value,
    )


def write_asked(name, path, is_batch):
    """At the first such request after the second step, if there is one."""
    objective, start, keywords = problem(name)
    run = zq.AskTell(start, **keywords)
    while not run.done and run.result.num_steps < 12:
        points = run.ask()
        if run.result.num_steps >= 2 and (len(points) > 1) == is_batch:
            run.save(path)
            return write_expected(path, run.result, points)
        run.tell([objective(x) for x in points])


def write_cut(name, path):
    """After the first evaluation of the first batch after the second step."""
    objective, start, keywords = problem(name)
    run = zq.AskTell(start, **keywords)
    while len(points := run.ask()) == 1 or run.result.num_steps < 2:
        run.tell([objective(x) for x in points])
    objective, calls = problem(name)[0], iter(range(run.result.num_evals + 1))
    try:
        solve(name, lambda x: (next(calls), objective(x))[1], checkpoint=path)
    except StopIteration as error:
        write_expected(path, error.partial_result, points[1:])


def version():
    with tempfile.TemporaryDirectory() as folder:
        zq.AskTell([0.0]).save(f"{folder}/run")
        with zipfile.ZipFile(f"{folder}/run") as archive:
            return json.loads(archive.read("checkpoint.json"))["version"]


def main(names):
    jax.config.update("jax_enable_x64", True)  # as in the tests
    prefix = f"v{version()}"
    (folder := SAMPLES / f"{prefix}-pending").mkdir(exist_ok=True)
    for name in names & PROBLEMS.keys():
        if hasattr(zq.methods, PROBLEMS[name][0]) and not [*folder.glob(f"{name}-*")]:
            write_asked(name, folder / f"{name}-trial-asked.zip", is_batch=False)
            write_asked(name, folder / f"{name}-batch-asked.zip", is_batch=True)
            write_cut(name, folder / f"{name}-cut.zip")
    for name in names & WHOLE_SOLVES.keys() & {*dir(zq.methods), "constrained"}:
        for driver in ("host", "compiled"):
            if not (path := SAMPLES / f"{prefix}-{driver}-{name}.zip").exists():
                whole_solve(name, driver, path, max_evals=CUT)


if __name__ == "__main__":
    main(set(sys.argv[1:] or [*PROBLEMS, *WHOLE_SOLVES]))
