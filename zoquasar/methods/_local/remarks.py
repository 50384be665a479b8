"""Sentences for a result's message, from the last state. These run on NumPy."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from zoquasar._status import Status
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.state import State
from zoquasar.methods._local.termination import AT_WALL, LOST

_MOST_NAMES = 8


def remarks(problem: Problem, state: State, names: Sequence[str]) -> str:
    return " ".join(
        filter(None, [_on_parameters(problem, state, names), _on_noise(state)])
    )


def _on_parameters(problem: Problem, state: State, names: Sequence[str]) -> str:
    status, doubts = state.progress.status, state.termination.doubts
    if problem.in_subspace:
        return ""
    has_failed = status in (Status.FLAT, Status.NON_FINITE)
    if has_failed and (doubts == LOST).any():
        return (
            f"The solve ran onto a plateau, where {_listed(doubts == LOST, names)} "
            "lost all effect. Start elsewhere, give `bounds` or `scale`, or drop what "
            "is not needed."
        )
    if has_failed and doubts.any() and not state.plan.is_flat:
        return (
            f"The way down along {_listed(doubts == AT_WALL, names)} ends at a wall, "
            "where the value jumps or fails, and a move along the wall may still gain. "
            "State it with `bounds` or `constraints`."
        )
    if status == Status.CONVERGED and state.gram is not None:
        is_free = _undetermined(problem, state)
        if is_free.any():
            return (
                f"The residuals leave {_listed(is_free, names)} undetermined: to first "
                "order, other values fit as well."
            )
    return ""


def _undetermined(problem: Problem, state: State) -> np.ndarray:
    """The parameters in combinations whose effect is within the Jacobian's error."""
    limits, gram = state.merit.constraints, np.asarray(state.gram, float)
    is_bound = limits is not None and limits.reported.any()
    is_sound = gram.any() and np.isfinite(gram).all()
    if is_bound or state.noise.is_random or not is_sound:
        return np.zeros(len(gram), bool)
    lengths = np.sqrt(np.diag(gram))
    cosines = np.nan_to_num(gram / lengths / lengths[:, None])
    if problem.has_bounds:  # a parameter that a bound holds gets a direction of its own
        is_held = (np.minimum(*problem.room(state.progress.x)) <= 0) & (lengths > 0)
        cosines = np.where(is_held | is_held[:, None], np.eye(len(gram)), cosines)
    squares, combinations = np.linalg.eigh(cosines)
    return np.linalg.norm(combinations[:, squares < 100 * problem.eps], axis=1) > 0.01


def _on_noise(state: State) -> str:
    unit = 1 if state.merit.unit is None else float(state.merit.unit)
    level = float(state.thresholds.noise) * unit * unit
    if state.noise.is_random and level > 0:
        return (
            f"The value has noise of about {level:.2g} (one standard deviation). `x` "
            "averages over it, but `value` is one evaluation, and has that error."
        )
    least = max(1e3 * state.thresholds.rounding, 1e-12 * state.thresholds.scale)
    if state.thresholds.noise > least:
        return (
            f"The value has a repeatable error of about {level:.1g}, as from rounding "
            "or an integrator's tolerance, so no smaller gain was sought."
        )
    return ""


def _listed(chosen: Any, names: Sequence[str]) -> str:
    indices = np.flatnonzero(chosen)
    text = ", ".join(names[index] for index in indices[:_MOST_NAMES].tolist())
    more = len(indices) - _MOST_NAMES
    return f"{text} and {more:,} more" if more > 0 else text
