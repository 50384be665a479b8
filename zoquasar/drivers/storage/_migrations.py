"""The content of older checkpoints, in today's form."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from zoquasar._arrays import on_numpy
from zoquasar.drivers.storage import _version1
from zoquasar.drivers.storage._file import by_name

if TYPE_CHECKING:
    from zoquasar.drivers.engine._plan import Plan


def upgraded(version: int, content: dict[str, Any], plan: "Plan") -> dict[str, Any]:
    if version == 1:
        if "journal" not in content:
            content = _from_compiled_driver(content["carry"], plan)
        carry = _with_state_of_today(content["carry"], plan)
        content = {**content, "carry": carry, "points": {}}
    return content


def _with_state_of_today(carry: dict[str, Any], plan: "Plan") -> dict[str, Any]:
    if "state/metric/rows" in carry:
        migrate = _version1.adaptive
    elif "state/model/slopes" in carry:
        migrate = _version1.gauss_newton
    else:
        return carry
    old = {
        name.removeprefix("state/"): array
        for name, array in carry.items()
        if name.startswith("state/")
    }
    fresh = by_name(plan.on_numpy.start[0].state)
    with on_numpy():
        new = migrate(old, fresh, plan.on_numpy.solve.space)
    return carry | {
        f"state/{name}": np.asarray(new[name], like.dtype)
        for name, like in fresh.items()
    }


def _from_compiled_driver(carry: dict[str, Any], plan: "Plan") -> dict[str, Any]:
    """That kept its best point in the carry, in the method's own units."""

    def under(name: str) -> list[Any]:
        return [array for key, array in carry.items() if key.split("/")[0] == name]

    space = plan.on_numpy.solve.space
    point = jax.tree.unflatten(jax.tree.structure(space.start), under("best_point"))
    with on_numpy():
        best_x = by_name(space.to_user(point))
    best = {"best_x": best_x, "best_aux": under("best_aux")}
    return {"carry": carry, **best, "journal": {}, "asked": []}
