"""What a solve returns, with its account of the evaluations that gave no value."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from zoquasar import _checks
from zoquasar._pytree import Tree
from zoquasar._status import RUNNING, Status
from zoquasar.drivers.report._history import History, trimmed
from zoquasar.drivers.report._plot import plot

FAILURE_KINDS = ("raised", "timed_out", "crashed")

Failure = tuple[str, str]  # its kind, and a description
# For each kind that has occurred: the kind, its count and its first description.
Failures = tuple[tuple[str, int, str], ...]

_MESSAGES = {
    None: "The solve has not finished.",
    Status.CONVERGED: "Converged: no further decrease is in sight near this point.",
    Status.TARGET: "The value reached `target`.",
    Status.MAX_EVALS: "The evaluations ran out. Raise `max_evals` to go further.",
    Status.MAX_STEPS: "The steps ran out. Raise `max_steps` to go further.",
    Status.MAX_SECONDS: "The time ran out. Raise `max_seconds` to go further.",
    Status.CALLBACK: "The callback asked to stop.",
    Status.FLAT: (
        "The probes found no way down, but this need not be a minimum: it is a plateau "
        "or a wall, or rounding erased them. Raise `scale` (or RM's `smoothing`), use "
        "float64, or start elsewhere."
    ),
    Status.DIVERGED: (
        "The iterates diverged; `x` is the best finite point. With RM, lower "
        "`learning_rate`. Otherwise check that the objective is bounded below."
    ),
    Status.NON_FINITE: (
        "The objective kept returning NaN or an infinity; `x` is the best finite "
        "point, or the start if there was none. Check the objective there, or set "
        "`bounds`."
    ),
    Status.INFEASIBLE: (
        "No point was found that meets `constraints`; `x` is the one that comes "
        "nearest."
    ),
}
_KEPT_FAILING = (
    "The objective kept failing; `x` is the best finite point, or the start if there "
    "was none."
)
_MAX_PRINTED = 50  # leaves of x: about a screen
_INDENT = " " * 15
_LEAVES = (
    *("x", "value", "aux", "last_x", "num_evals", "num_failed", "num_steps"),
    *("history", "_status", "violation", "evaluations", "multipliers"),
)


def with_more(failures: Failures, more: Iterable[Failure | None]) -> Failures:
    """Give them in the order of the points, so that the clock decides nothing."""
    for kind, description in filter(None, more):
        known = {entry[0]: entry[1:] for entry in failures}
        count, first = known.get(kind, (0, description))
        known[kind] = count + 1, first
        failures = tuple(
            (name, *known[name]) for name in FAILURE_KINDS if name in known
        )
    return failures


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. A pytree, so it can leave `jax.jit` and `jax.vmap`.

    Attributes:
        x: The best feasible point evaluated. Under noise, or with a proximal map, the
            method's last iterate, evaluated afresh.
        value: The objective at `x`; inf if no evaluation was finite.
        aux: The objective's auxiliary output at `x`, with `has_aux=True`.
        last_x: The last iterate, the paper's x_N.
        num_evals: Evaluations of the objective, of every kind.
        num_failed: Those that gave no finite value. `failures` says why.
        num_steps: Steps completed.
        history: Arrays `steps`, `num_evals`, `value` (the latest at an iterate) and
            `best_value`, for each of the first 64 steps and then 32 in each doubling.
        violation: The most by which `x` misses any of `constraints`, in their own
            units; 0 without them.
        evaluations: With `record=True`, every evaluation in order: `x` (stacked),
            `value`, `constraints`, `failures`, and the method `to_frame()`.
        multipliers: An array for each of `constraints`: how fast the least value
            changes as each limit is raised. It is positive at a lower limit, negative
            at an upper one, and zero where neither binds.
    """

    x: Tree
    value: Any
    aux: Any
    last_x: Tree
    num_evals: Any
    num_failed: Any
    num_steps: Any
    history: History
    _status: Any
    _advice: str = ""
    _failures: Failures = ()
    # These two are left out of the pytree, or results that differ could not be stacked.
    _active_bounds: str = ""
    _remarks: str = ""
    violation: Any = 0.0
    evaluations: Any = None
    multipliers: tuple[Any, ...] = ()

    @property
    def failures(self) -> dict[str, Any]:
        """How many evaluations were "non_finite", "raised", "timed_out", "crashed"."""
        counts = dict.fromkeys(FAILURE_KINDS, 0) | {
            kind: n for kind, n, _ in self._failures
        }
        return {"non_finite": self.num_failed - sum(counts.values()), **counts}

    @property
    def status(self) -> Any:
        """A `Status`; None if unfinished; its numbers in a batch or a trace."""
        if not self._is_single:
            return self._status
        return None if self._status == RUNNING else Status(int(self._status))

    @property
    def success(self) -> Any:
        """Whether the solve converged or reached its target."""
        status = self._status
        succeeded = (status == int(Status.CONVERGED)) | (status == int(Status.TARGET))
        return bool(succeeded) if self._is_single else succeeded

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        if _checks.is_traced(self._status):
            return "The status is not known inside a trace. Return the result from it."
        if not self._is_single:
            codes, counts = np.unique(np.asarray(self._status), return_counts=True)
            pairs = zip(codes, counts, strict=True)
            return ", ".join(f"{n} {Status(code).name}" for code, n in pairs) + "."
        kept_failing = self._failures and self.status is Status.NON_FINITE
        sentences = [_KEPT_FAILING if kept_failing else _MESSAGES[self.status]]
        for kind, count, first in self._failures:
            calls = "1 call" if count == 1 else f"{count:,} calls"
            which = "" if count == 1 else "the first: "
            sentences.append(f"{calls} {kind.replace('_', ' ')} ({which}{first}).")
        return " ".join(filter(None, [*sentences, self._remarks, self._advice]))

    @property
    def _is_single(self) -> bool:
        return not _checks.is_traced(self._status) and np.ndim(self._status) == 0

    def plot(self, ax: Any = None) -> Any:
        """Plot the best value against evaluations, and return the matplotlib axes."""
        return plot(self, ax=ax)

    def __repr__(self) -> str:
        if not isinstance(self.value, jax.Array | np.ndarray | float):
            return f"Result({vars(self)})"  # shapes or the like, from jax.tree.map
        if _checks.is_traced(self._status):
            return "Result(traced)"
        if not self._is_single:
            values = np.asarray(self.value)
            return (
                f"{values.size} solves: {self.message}\n"
                f"  value        best {values.min():.6g}, median "
                f"{np.median(values):.6g}"
            )
        name = "RUNNING" if self.status is None else self.status.name
        failed = f" ({int(self.num_failed):,} failed)" if self.num_failed else ""
        missed = (
            f"  violation    {float(self.violation):.3g}\n" if self.violation else ""
        )
        return (
            f"{name}. {self.message}\n"
            f"  value        {float(self.value):.6g}, from "
            f"{float(self.history.value[0]):.6g}\n"
            f"{missed}"
            f"  evaluations  {int(self.num_evals):,}{failed} in "
            f"{int(self.num_steps):,} steps\n"
            f"  x            {_brief(self.x)}"
            + (f"\n  at bounds    {self._active_bounds}" if self._active_bounds else "")
        )


def _brief(x: Tree) -> str:
    def show(leaf: Any) -> str:
        if np.size(leaf) > 8:
            return f"<array {np.shape(leaf)}>"
        return " ".join(np.array2string(np.asarray(leaf), precision=6).split())

    entries = [
        f"{jax.tree_util.keystr(path, simple=True, separator='.')} = {show(leaf)}"
        if path
        else show(leaf)
        for path, leaf in jax.tree.leaves_with_path(x)
    ]
    if len(entries) > _MAX_PRINTED:
        entries[_MAX_PRINTED:] = [f"and {len(entries) - _MAX_PRINTED:,} more"]
    line = ", ".join(entries)
    return line if len(line) <= 88 - len(_INDENT) else f"\n{_INDENT}".join(entries)


def _flatten(result: Result) -> tuple[list[Any], Any]:
    leaves = [(jax.tree_util.GetAttrKey(n), getattr(result, n)) for n in _LEAVES]
    return leaves, (result._advice, result._failures)


def _unflatten(words: Any, leaves: Any) -> Result:
    fields = dict(zip(_LEAVES, leaves, strict=True))
    return Result(**fields, _advice=words[0], _failures=words[1])


# `register_dataclass` cannot leave fields out in JAX 0.8.
jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten)


def tidied(result: Result, **changes: Any) -> Result:
    """Outside a trace: counts as ints, and a history without padding."""
    num_steps = int(result.num_steps)
    return dataclasses.replace(
        result,
        num_evals=int(result.num_evals),
        num_failed=int(result.num_failed),
        num_steps=num_steps,
        violation=float(result.violation),
        history=trimmed(result.history, num_steps),
        _status=int(result._status),
        **changes,
    )
