"""A record as pictures. Uses no pyplot, so it needs no display and keeps no state."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from zoquasar._checks import optional_module
from zoquasar.experiments._declaration import short
from zoquasar.experiments._record import (
    Record,
    column,
    decay,
    loss_name,
    numbers,
    replacing,
)
from zoquasar.experiments._solvers import SOLVERS

_AXES = {"steps": "iterations", "evals": "evaluations", "seconds": "seconds"}
_DASHES = ("-", "--", "-.")
_DECADES = 24  # the most that a loss axis shows
_JAGGED = 8.0  # the sum of a curve's rises in ln(loss), from which it would hide others


def save_plots(record: Record, folder: Path, step_sweep: bool) -> list[Path]:
    """Draw every figure that the record has data for."""
    figures = {"": _curves(record, step_sweep)}
    first = record["cases"][0]
    if first["true_outputs"] is not None:
        figures["-outputs"] = _outputs(first)
    if step_sweep and _swept(first):
        figures["-steps"] = _step_sweep(first)
    paths = [folder / f"{record['experiment']}{suffix}.png" for suffix in figures]
    for path, figure in zip(paths, figures.values(), strict=True):
        with replacing(path) as temporary:
            figure.savefig(temporary, dpi=100)
    return paths


def _figure(height: float) -> Any:
    module = optional_module("matplotlib.figure", "plots")
    return module.Figure(figsize=(12, height), layout="constrained")


def _styled(methods: list[Record]) -> Iterator[tuple[Record, dict[str, Any]]]:
    """Each method has its colour; its settings differ in their dashes."""
    dashes = {name: itertools.cycle(_DASHES) for name in SOLVERS}
    for method in methods:
        name = method["method"]
        yield method, {"color": SOLVERS[name].colour, "linestyle": next(dashes[name])}


def _curves(record: Record, step_sweep: bool) -> Any:
    cases = record["cases"]
    figure = _figure(1 + 3.3 * len(cases))
    grid = figure.subplots(len(cases), len(_AXES), sharey="row", squeeze=False)
    for case, row in zip(cases, grid, strict=True):
        methods = case["methods"]
        if step_sweep:  # the other steps have a figure of their own
            firsts = {m["method"]: m for m in reversed(methods)}
            methods = [m for m in methods if firsts[m["method"]] is m]
        for axes, (against, label) in zip(row, _AXES.items(), strict=True):
            for method, style in _styled(methods):
                _draw_runs(axes, method, against, style)
            _finish_axes(axes, case, label)
        row[0].set_ylabel(f"{loss_name(case)}, {case['title']}".rstrip(", "))
        row[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    everything = [method for case in cases for method in case["methods"]]
    title = f"{record['experiment']}: mean and range of the runs"
    if any(run["diverged"] for method in everything for run in method["runs"]):
        title += "; dotted ones diverged"
    if not all(method["from_paper"] for method in everything):
        title += "    (* not from the paper)"
    figure.suptitle(title)
    return figure


def _curve(run: Record, against: str) -> tuple[np.ndarray, np.ndarray]:
    curve = run["curve"]
    if against == "seconds":  # a compiled run is timed whole
        x = numbers(curve["evals"]) * run["seconds"] / run["num_evals"]
    else:
        x = numbers(curve[against])
    # Matplotlib's log axes overflow near the largest float.
    return x, numbers(curve["loss"]).clip(1e-100, 1e100)


def _draw_runs(
    axes: Any, method: Record, against: str, style: dict[str, Any], band: bool = True
) -> None:
    runs, label, tally = method["runs"], method["label"], ""
    sound = [_curve(run, against) for run in runs if not run["diverged"]]
    if len(sound) < len(runs):
        tally = f"\n({len(runs) - len(sound)} of {len(runs)} diverged)"
    for run in runs:
        if run["diverged"]:
            axes.plot(*_curve(run, against), ":", color=style["color"], linewidth=1)
    if not sound:
        axes.plot([], [], ":", color=style["color"], label=label + tally)
        return
    x = np.unique(np.concatenate([x for x, _ in sound]))
    x = np.geomspace(x[x > 0].min(), x[-1], 400)
    # A run that has stopped keeps its last value.
    logs = np.array([np.interp(x, run_x, np.log(run_y)) for run_x, run_y in sound])
    if np.mean([np.diff(np.log(y)).clip(min=0).sum() for _, y in sound]) > _JAGGED:
        logs, label = _smoothed(logs), f"{label}, smoothed"
    y = np.exp(logs)
    if band:
        axes.fill_between(x, y.min(0), y.max(0), color=style["color"], alpha=0.15, lw=0)
    axes.plot(x, y.mean(0), label=label + tally, **style)


def _smoothed(rows: np.ndarray, width: int = 25) -> np.ndarray:
    padded = np.pad(rows, [(0, 0), (width // 2,) * 2], "reflect")
    return np.lib.stride_tricks.sliding_window_view(padded, width, 1).mean(-1)


def _finish_axes(axes: Any, case: Record, label: str) -> None:
    start = column(case["starts"], "loss").max()

    def least(methods: list[Record]) -> float:
        best = np.concatenate([[], *(column(m["runs"], "best_loss") for m in methods)])
        return best[best > 0].min(initial=start)

    # A method that reaches rounding error would squeeze the paper's into a corner.
    own = least([m for m in case["methods"] if m["from_paper"]] or case["methods"])
    lowest = max(least(case["methods"]), own / 100, start / 10.0**_DECADES)
    axes.set(xlabel=label, ylim=(lowest / 2, start * 4), yscale="log")
    axes.set_xlim(*_positive_range(axes))
    axes.set_xscale("log", nonpositive="mask")
    axes.grid(alpha=0.25)


def _positive_range(axes: Any) -> tuple[float, float]:
    x = np.concatenate([line.get_xdata() for line in axes.lines])
    x = x[x > 0] if np.any(x > 0) else np.ones(1)
    return x.min() / 1.2, x.max() * 1.2


def _outputs(case: Record) -> Any:
    methods, truth = case["methods"], numbers(case["true_outputs"])
    columns = min(len(methods), 2)
    rows = -(-len(methods) // columns)
    figure = _figure(0.9 + 1.6 * rows)
    reach = 1.4 * np.abs(truth).max()
    for i, (method, style) in enumerate(_styled(methods), 1):
        axes = figure.add_subplot(rows, columns, i, ylim=(-reach, reach))
        axes.plot(truth, color="black", linewidth=0.8)
        learned = numbers(method["outputs"]).clip(-2 * reach, 2 * reach)
        axes.plot(learned, color=style["color"], linewidth=1.2, alpha=0.9)
        error = column(method["runs"], "test_mse")[0]
        diverged = ", before it diverged" if method["runs"][0]["diverged"] else ""
        axes.set_title(f"{method['label']}{diverged}: test MSE {error:.1e}", size=10)
    figure.suptitle("True output (black), and that of the first run's best point")
    figure.supxlabel("sample", size=10)
    figure.supylabel("output", size=10)
    return figure


def _swept(case: Record) -> list[Record]:
    return [method for method in case["methods"] if method["method"] in ("rm", "gd")]


def _step_sweep(case: Record) -> Any:
    figure = _figure(4.3)
    curves, decays = figure.subplots(1, 2)
    ends = {}
    for name, dashes, marker in (("rm", "-", "o"), ("gd", "--", "x")):
        methods = [method for method in _swept(case) if method["method"] == name]
        style = {"color": SOLVERS[name].colour, "linestyle": dashes}
        steps = [method["settings"]["learning_rate"] for method in methods]
        for step, method in zip(steps, methods, strict=True):
            _draw_runs(curves, method, "steps", style, band=False)
            ends[step] = column(method["runs"], "last_loss").mean()
        if methods:
            values = [decay(method["runs"]) for method in methods]
            decays.plot(
                steps, values, marker=marker, label=SOLVERS[name].title, **style
            )
    _finish_axes(curves, {**case, "methods": _swept(case)}, "iterations")
    curves.set_ylabel("mean loss")
    low, high = curves.get_ylim()
    line_height, height = (high / low) ** 0.04, 0.0
    for step in sorted(ends, key=ends.__getitem__):
        height = max(min(ends[step], high), height * line_height, low)
        place = {"transform": curves.get_yaxis_transform(), "va": "center"}
        curves.text(1.01, height, f"h={short(step)}", size=8, **place)
    decays.set(xscale="log", xlabel="step size h", ylabel="decay of the loss, %")
    decays.grid(alpha=0.25)
    decays.legend(frameon=False)
    figure.suptitle("RM and GD at each step size")
    return figure
