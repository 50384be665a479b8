"""An experiment as it is declared, and as the flags and what is installed leave it."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from zoquasar.experiments._solvers import SOLVERS, import_cma
from zoquasar.problems import Problem

# At unit scale, float32's rounding is 0.1% of a difference over this distance.
_LEAST_FLOAT32_SMOOTHING = 1e-4
_SYMBOLS = {"learning_rate": "h", "smoothing": "mu", "num_directions": "t"}


@dataclasses.dataclass(frozen=True)
class Entry:
    """One method at one setting: a row of the table, and a curve."""

    method: str  # a key of `SOLVERS`
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    from_paper: bool = True
    on_request: bool = False  # runs only if `--methods` names it


@dataclasses.dataclass(frozen=True)
class Case:
    """One problem, and the methods that race on it."""

    problem: Callable[[Any], Problem]  # from a run's key
    steps: int
    entries: Sequence[Entry]
    title: str = ""
    # Methods whose steps are not comparable get this many evaluations for each of
    # `steps`. Two is what RM takes.
    evals_per_step: int = 2


@dataclasses.dataclass(frozen=True)
class Experiment:
    name: str
    summary: str
    in_paper: str
    runs: int  # each has its own data and start
    cases: Sequence[Case]
    repeats: int = 1  # how often RM is run on each of them
    step_sweep: bool = False  # report the decay of the loss against the step size
    needs: Sequence[str] = ()  # modules from the `experiments` extra


def method_names(experiment: Experiment) -> list[str]:
    used = {entry.method for case in experiment.cases for entry in case.entries}
    return [name for name in SOLVERS if name in used]


def select(
    experiment: Experiment,
    *,
    runs: int | None,
    steps: int | None,
    methods: Collection[str] | None,
    float32: bool,
) -> tuple[Experiment, list[str]]:
    """The experiment as it will run, and notes on what had to change."""
    notes = []
    if methods is None:
        methods = {
            e.method for c in experiment.cases for e in c.entries if not e.on_request
        }
        if others := [m for m in method_names(experiment) if m not in methods]:
            notes.append(f"To run the others: --methods {' '.join(others)}")
    chosen = set(methods).intersection(method_names(experiment))
    if "cma-es" in chosen:
        try:
            import_cma()
        except ImportError as error:
            chosen.remove("cma-es")
            notes.append(f"Skipped CMA-ES. {error}")

    cases = []
    for case in experiment.cases:
        entries: list[Entry] = []
        for entry in (entry for entry in case.entries if entry.method in chosen):
            smoothing = entry.settings.get("smoothing", float("inf"))
            if float32 and smoothing < _LEAST_FLOAT32_SMOOTHING:
                settings = {**entry.settings, "smoothing": None}
                entry = dataclasses.replace(entry, settings=settings)
                notes.append(
                    f"The smoothing {short(smoothing)} cannot work in float32, and was "
                    "replaced by the default for float32."
                )
            if entry not in entries:
                entries.append(entry)
        cases.append(
            dataclasses.replace(case, steps=steps or case.steps, entries=entries)
        )
    selected = dataclasses.replace(
        experiment, runs=runs or experiment.runs, cases=cases
    )
    return selected, list(dict.fromkeys(notes))


def labels(case: Case) -> list[str]:
    """Name each entry by its method, and by the settings that tell it from its kin."""

    def label(entry: Entry) -> str:
        kin = [other for other in case.entries if other.method == entry.method]
        differing = [
            f"{_SYMBOLS.get(name, name)}={short(value)}"
            for name, value in entry.settings.items()
            if any(other.settings[name] != value for other in kin)
        ]
        mark = "" if entry.from_paper else "*"
        return " ".join([SOLVERS[entry.method].title + mark, *differing])

    return [label(entry) for entry in case.entries]


def short(number: float) -> str:
    """1e-3 rather than 0.001 or 1e-03."""
    return f"{number:g}" if number >= 0.1 else f"{number:.0e}".replace("e-0", "e-")
