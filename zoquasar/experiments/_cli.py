"""The `zoquasar` command."""

import argparse
import contextlib
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

from zoquasar import theory
from zoquasar._checks import optional_module
from zoquasar.experiments._catalogue import EXPERIMENTS
from zoquasar.experiments._declaration import Experiment, method_names, select
from zoquasar.experiments._machine import Machine
from zoquasar.experiments._plots import save_plots
from zoquasar.experiments._record import plain, save
from zoquasar.experiments._runner import run_experiment
from zoquasar.experiments._solvers import SOLVERS
from zoquasar.experiments._table import align, summary


class _BadInput(Exception):
    """Something that the user can mend, found before any work is done."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `zoquasar` command.

    Args:
        argv: Its arguments; by default those of this process.

    Returns:
        The exit status: 0, or 1 if something failed, 2 for bad input, 130 for Ctrl-C.

    Examples:
        >>> from zoquasar.experiments import main
        >>> main(["list"])  # doctest: +ELLIPSIS
        name ...
        0
    """
    try:
        arguments = _build_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        return {"list": _list, "run": _run, "plan": _plan}[arguments.command](arguments)
    except _BadInput as error:
        _complain(f"error: {error}")
        return 2
    except KeyboardInterrupt:
        _complain("interrupted. Finished experiments are saved.")
        return 130


def _complain(message: str) -> None:
    print(f"zoquasar: {message}", file=sys.stderr, flush=True)


def _list(_: argparse.Namespace) -> int:
    rows = [(e.name, e.in_paper, e.summary) for e in EXPERIMENTS.values()]
    print(align([("name", "in the paper", "what it does"), *rows], left=3))
    return 0


def _plan(arguments: argparse.Namespace) -> int:
    given = dict(vars(arguments))
    del given["command"]
    epsilon, goal, step = map(given.pop, ("epsilon", "goal", "learning_rate"))
    if given["diameter"] and given["oracle_std"] is given["gradient_bound"] is None:
        raise _BadInput("--diameter needs --oracle-std or --gradient-bound too.")
    try:
        constants = theory.Constants(**given)
        plan = theory.plan(constants, epsilon, goal, learning_rate=step)
    except ValueError as error:
        raise _BadInput(error) from None
    rows = [
        ("learning_rate", f"{plan.learning_rate:.9g}"),
        ("smoothing", f"{plan.smoothing:.9g}"),
        ("num_directions", str(plan.num_directions)),
        ("num_steps", str(plan.num_steps)),
        ("num_evals", str(plan.num_evals)),
        ("bound", f"{plan.bound:.6g}"),
    ]
    what = "squared distance to the minimiser" if goal == "distance" else "f - f*"
    where = "last" if constants.beta else "best"
    print(align(rows, left=2))
    print(f"\nThe bound is on the expected {what} at the {where} iterate.")
    print("It is a worst case: most functions need far fewer evaluations.")
    return 0


def _run(arguments: argparse.Namespace) -> int:
    chosen = _choose(arguments)
    device = _find_device(arguments.device)
    _prepare_folder(arguments.out)
    failed = []
    with contextlib.closing(Machine(device, arguments.float32)) as machine:
        threads = "" if machine.batched else f", {machine.workers} at a time"
        for i, (experiment, notes) in enumerate(chosen, 1):
            count = f"[{i}/{len(chosen)}] " if len(chosen) > 1 else ""
            print(f"{count}{experiment.name}: {experiment.summary}")
            print(
                f"runs: {experiment.runs}, in float{32 if machine.float32 else 64} "
                f"on {device.device_kind}{threads}",
                flush=True,
            )
            try:
                failures = _run_and_report(experiment, notes, machine, arguments)
            except Exception as error:  # the other experiments still run
                failures = [f"{experiment.name}: {type(error).__name__}: {error}"]
            for failure in failures:
                _complain(f"failed: {failure}")
            if failures:
                failed.append(experiment.name)
    if failed and len(chosen) > 1:
        _complain(f"failed: {', '.join(failed)}. The other results are saved.")
    return 1 if failed else 0


def _choose(arguments: argparse.Namespace) -> list[tuple[Experiment, list[str]]]:
    """What to run. `all` passes over what cannot run; a name given must run."""
    everything = "all" in arguments.names
    methods = arguments.methods and [m for group in arguments.methods for m in group]
    chosen = []
    for name in EXPERIMENTS if everything else dict.fromkeys(arguments.names):
        declared = EXPERIMENTS[name]
        experiment, notes = select(
            declared,
            runs=arguments.runs,
            steps=arguments.steps,
            methods=methods,
            float32=arguments.float32,
        )
        available = method_names(declared)
        if lacking := [m for m in methods or () if m not in available]:
            notes.append(
                f"Skipped {', '.join(lacking)}: {name} has only {', '.join(available)}."
            )
        obstacle = None if method_names(experiment) else " ".join(notes)
        try:
            for module in experiment.needs:
                optional_module(module, "experiments")
        except ImportError as error:
            obstacle = str(error)
        if obstacle is None:
            chosen.append((experiment, notes))
        elif everything:
            print(f"Not running {name}. {obstacle}\n")
        else:
            raise _BadInput(f"cannot run {name}. {obstacle}")
    if not chosen:
        raise _BadInput("no experiment can run with these --methods.")
    return chosen


def _find_device(platform: str | None) -> Any:
    try:
        return jax.devices(platform)[0]
    except RuntimeError as error:
        if platform != "gpu":
            raise _BadInput(f"JAX finds no such device: {error}") from None
        raise _BadInput(
            "--device gpu, but JAX finds no GPU. Use --device cpu, or, on a machine "
            "with an NVIDIA GPU, install the extra `cuda`."
        ) from None


def _prepare_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _BadInput(
            f"--out must be a folder that can be written, but {str(folder)!r} is not: "
            f"{error.strerror}."
        ) from None


def _run_and_report(
    experiment: Experiment,
    notes: list[str],
    machine: Machine,
    arguments: argparse.Namespace,
) -> list[str]:
    """Print the table, then save the JSON, then the plots. Returns the failures."""
    began = time.perf_counter()
    record = plain(run_experiment(experiment, machine, arguments.seed, notes))
    print(summary(record, experiment.step_sweep), flush=True)
    paths = [arguments.out / f"{experiment.name}.json"]
    save(record, paths[0])
    if all(case["methods"] for case in record["cases"]):
        try:
            paths += save_plots(record, arguments.out, experiment.step_sweep)
        except ImportError as error:
            print(f"Skipped the plots. {error}")
    seconds = time.perf_counter() - began
    print(f"Saved {', '.join(map(str, paths))} ({seconds:.0f} s in all)\n", flush=True)
    return record["failures"]


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="zoquasar",
        description="Run the experiments of the paper 'Minimisation of Quasar-Convex "
        "Functions Using Random Zeroth-Order Oracles', or plan from its theory.",
    )
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the experiments")
    _add_run(commands.add_parser("run", help="run experiments; save plots and JSON"))
    _add_plan(commands.add_parser("plan", help="settings that guarantee an accuracy"))
    return parser


def _add_run(run: argparse.ArgumentParser) -> None:
    run.add_argument(
        "names",
        nargs="+",
        choices=[*EXPERIMENTS, "all"],
        metavar="NAME",
        help=f"all, or any of: {', '.join(EXPERIMENTS)}",
    )
    run.add_argument(
        "--runs",
        type=_between(1, 1000),
        help="how many starts, each with its own data (default: the paper's)",
    )
    run.add_argument(
        "--steps", type=_between(1, 10**7), help="steps a run (default: the paper's)"
    )
    run.add_argument(
        "--seed", type=_between(0, 2**31 - 1), default=0, help="(default: 0)"
    )
    run.add_argument(
        "--methods",
        nargs="+",
        type=_methods,
        metavar="METHOD",
        help=f"any of: {', '.join(SOLVERS)} (default: the experiment's own)",
    )
    run.add_argument(
        "--device", choices=["cpu", "gpu"], help="(default: a GPU if JAX has one)"
    )
    run.add_argument("--float32", action="store_true", help="instead of float64")
    run.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="FOLDER",
        help="where plots and JSON go (default: results)",
    )


def _add_plan(plan: argparse.ArgumentParser) -> None:
    plan.add_argument("--dimension", type=int, required=True, help="n, the parameters")
    for name, meaning in [
        ("smoothness", "L, a Lipschitz constant of the gradient"),
        ("gamma", "the constant of quasar-convexity, in (0, 1]"),
        ("distance", "R, a bound on the start's distance from the minimiser"),
        ("epsilon", "the accuracy to guarantee"),
    ]:
        plan.add_argument(f"--{name}", type=float, required=True, help=meaning)
    plan.add_argument("--beta", type=float, default=0.0, help="the strong constant")
    for name, meaning in [
        ("diameter", "d, of the constraint set, if there is one"),
        ("oracle-std", "sigma, a bound on the deviation of one oracle sample"),
        ("gradient-bound", "G, a bound on the gradient; stands in for sigma"),
        ("learning-rate", "a step of your own, if beta > 0"),
    ]:
        plan.add_argument(f"--{name}", type=float, help=meaning)
    plan.add_argument(
        "--goal",
        choices=["value", "distance"],
        default="value",
        help="bound f - f*, or the squared distance (default: value)",
    )


def _between(lowest: int, highest: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not lowest <= int(text) <= highest:
            raise argparse.ArgumentTypeError(
                f"must be between {lowest} and {highest}, but got {text}"
            )
        return int(text)

    return integer


def _methods(text: str) -> list[str]:
    names = [name.strip().lower().replace("_", "-") for name in text.split(",")]
    for name in names:
        if name not in SOLVERS:
            raise argparse.ArgumentTypeError(
                f"unknown method {name!r} (choose from {', '.join(SOLVERS)})"
            )
    return names
