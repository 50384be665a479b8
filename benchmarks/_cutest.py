"""Small CUTEst problems, with bounds at most."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Vector

from benchmarks import _s2mpj

_MOST_PARAMETERS, _MOST_TERMS = 12, 120
# NIST's regressions are kept apart, as a check that nothing was developed on.
_NIST = re.compile(
    "BENNETT|BOXBOD|CHWIRUT|DANI?WOOD|ECKERLE|ENSO|GAUSS[123]|HAHN|KIRBY|LANCZOS|MGH|"
    "MISRA|NELSON|RAT4|ROSZMAN|THURBER"
)


class Problem(NamedTuple):
    name: str
    function: Callable[[Vector], float]
    start: Vector
    bounds: tuple[Vector, Vector] | None


def problems(bounded: bool) -> list[Problem]:
    """Those that are small and quick to evaluate, in alphabetical order."""
    names = [
        row["problem_name"]
        for row in _s2mpj.catalogue()
        if row["ptype"] == ("b" if bounded else "u")
        and 2 <= int(row["dim"]) <= _MOST_PARAMETERS
        and not _NIST.match(row["problem_name"])
    ]
    loaded = map(load, sorted(names))
    return [problem for problem in loaded if problem and len(problem.start) > 1]


def load(name: str) -> Problem | None:
    """The problem in its free parameters, or None if it has too many terms."""
    model = _s2mpj.model(name)
    num_terms = sum(len(getattr(model, kind, ())) for kind in ("objgrps", "elftype"))
    if num_terms > _MOST_TERMS:
        return None
    lower, upper = model.xlower.ravel(), model.xupper.ravel()
    whole, free = np.clip(model.x0.ravel(), lower, upper), lower < upper
    objective = _s2mpj.objective(model, whole)

    def function(point: Vector) -> float:
        x = whole.copy()
        x[free] = point
        return objective(x)

    is_bounded = np.isfinite([lower[free], upper[free]]).any()
    bounds = (lower[free], upper[free]) if is_bounded else None
    return Problem(name, function, whole[free], bounds)
