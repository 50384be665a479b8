"""The content of checkpoints of versions 1 and 2, in the form of version 3.

This reads what those releases wrote, and nothing of any method as it is today.
"""

from typing import Any

import jax
import numpy as np

from zoquasar._arrays import on_numpy
from zoquasar.drivers.evaluators._batch import CLOSING
from zoquasar.drivers.report._result import FAILURE_KINDS
from zoquasar.drivers.storage._file import by_name
from zoquasar.methods._protocol import Space

Content = dict[str, Any]


def upgraded(version: int, old: Content, space: Space) -> Content:
    if "journal" not in old:
        old = _from_compiled_driver(old["carry"], space)
    state = {
        name.removeprefix("state/"): array
        for name, array in old["carry"].items()
        if name.startswith("state/")
    }
    failures = {"counts": {}, "first": {}, "closing": None, **old.get("failures", {})}
    journal = {index: (*found, None)[:3] for index, found in old["journal"].items()}
    if failures["closing"] is not None:
        journal[CLOSING] += (failures["closing"],)
    asked = old.get("asked", [])
    pending = [index for index in [*asked, *journal] if index != CLOSING]
    points = old.get("points", {})
    if version == 1 and pending and "watch/start_value" not in state:
        from zoquasar.drivers.storage._version1 import pending_points

        with on_numpy():
            points = {0: jax.tree.leaves(space.to_user(pending_points(state, space)))}
    count = max(pending, default=-1) + 1
    for first, leaves in points.items() if pending and not asked else ():
        count = max(count, first + _rows_in_use(leaves))
    return {
        **old,
        "state_version": 1,
        "best_step": None,
        "journal": journal,
        "asked": asked,
        "points": points,
        "count": count,
        "is_inherited": False,
        "known": _outputs_at_iterate(state, space),
        "missing": old.get("missing", np.zeros(0, bool)),
        "failures": tuple(
            (kind, failures["counts"][kind], failures["first"][kind][1])
            for kind in FAILURE_KINDS
            if kind in failures["counts"]
        ),
        "record": None,
    }


def _rows_in_use(leaves: list[np.ndarray]) -> int:
    """The size of a request was not stored, but rows past its end repeat the last."""
    rows = np.hstack([leaf.reshape(len(leaf), -1).astype(float) for leaf in leaves])
    return int(np.flatnonzero((rows != rows[-1]).any(axis=1)).max(initial=-1)) + 2


def _outputs_at_iterate(state: Content, space: Space) -> Any:
    """The iterate's leaves and its evaluation, if it is free of noise and was kept."""
    if "progress/x" not in state or "watch/start_value" in state:
        return None
    x, value = state["progress/x"], state["progress/value"]
    at, outputs = x, value
    if "here/outputs" in state:
        at, outputs = state["here/x"], state["here/outputs"]
    elif "residuals" in state:
        at, outputs = state["x"], state["residuals"] * state.get("unit", 1)
        if not np.isclose(outputs @ outputs, value, 1e-5, 0):  # it had just jumped
            return None
    elif space.num_residuals:
        return None
    if state["progress/trust_iterate"] or not np.isfinite(value) or np.any(at != x):
        return None
    with on_numpy():
        return jax.tree.leaves(space.to_user(x)), (outputs,)


def _from_compiled_driver(carry: Content, space: Space) -> Content:
    """In version 1 it kept its best point in the carry, in the method's units."""

    def under(name: str) -> list[Any]:
        return [array for key, array in carry.items() if key.split("/")[0] == name]

    leaves, structure = under("best_point"), jax.tree.structure(space.start)
    if len(leaves) > len(
        jax.tree.leaves(space.start)
    ):  # today they are joined into one vector
        leaves = [np.concatenate([leaf.ravel() for leaf in leaves])]
    with on_numpy():
        best_x = by_name(space.to_user(jax.tree.unflatten(structure, leaves)))
    return {
        "carry": carry,
        "best_x": best_x,
        "best_aux": under("best_aux"),
        "journal": {},
    }
