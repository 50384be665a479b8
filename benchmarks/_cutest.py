"""Small CUTEst problems, from the S2MPJ collection that optiprofiler ships.

S2MPJ is by Gratton and Toint. Its own evaluation goes through `eval` and sparse
matrices, so `load` sums the same groups directly, and checks the sum against it.
"""

import csv
import importlib
import importlib.util
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Vector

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


def _folder() -> Path:
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise ImportError("The CUTEst problems need `pip install optiprofiler`.")
    return Path(spec.origin).parent / "problem_libs" / "s2mpj"


def problems(bounded: bool) -> list[Problem]:
    """Those that are small and quick to evaluate, in alphabetical order."""
    with open(_folder() / "probinfo_python.csv") as file:
        names = [
            row["problem_name"]
            for row in csv.DictReader(file)
            if row["ptype"] == ("b" if bounded else "u")
            and 2 <= int(row["dim"]) <= _MOST_PARAMETERS
            and not _NIST.match(row["problem_name"])
        ]
    loaded = map(load, sorted(names))
    return [problem for problem in loaded if problem and len(problem.start) > 1]


def _entry(source: Any, field: str, index: int, default: Any) -> Any:
    entries = getattr(source, field, ())
    return (
        default if index >= len(entries) or entries[index] is None else entries[index]
    )


def load(name: str) -> Problem | None:
    """The problem in its free parameters, or None if it has too many terms."""
    if (path := str(_folder() / "src")) not in sys.path:
        sys.path.append(path)
    source = getattr(importlib.import_module(f"python_problems.{name}"), name)()
    indices = [int(index) for index in getattr(source, "objgrps", ())]
    if len(indices) + len(getattr(source, "elftype", ())) > _MOST_TERMS:
        return None
    source.getglobs()
    lower, upper = source.xlower.ravel(), source.xupper.ravel()
    whole, free = np.clip(source.x0.ravel(), lower, upper), lower < upper
    linear = np.zeros((max(indices, default=0) + 1, len(whole)))
    if hasattr(source, "A"):
        linear[: source.A.shape[0], : source.A.shape[1]] = source.A.toarray()
    quadratic = source.H.toarray() if hasattr(source, "H") else None

    def group(index: int) -> tuple:
        elements = [int(e) for e in _entry(source, "grelt", index, ())]
        weights = _entry(source, "grelw", index, np.ones(len(elements)))
        terms = [
            (w, getattr(source, source.elftype[e]), np.array(source.elvar[e], int), e)
            for e, w in zip(elements, weights, strict=False)
        ]
        outer = getattr(source, _entry(source, "grftype", index, ""), None)
        constant = np.ravel(_entry(source, "gconst", index, 0.0))[0]
        scale = np.ravel(_entry(source, "gscale", index, 1.0))[0]
        return index, constant, terms, outer, scale if abs(scale) > 1e-15 else 1.0

    groups = [group(index) for index in indices]

    def function(point: Vector) -> float:
        x = whole.copy()
        x[free] = point
        sums, column = linear @ x, x[:, None]
        total = 0.0 if quadratic is None else x @ quadratic @ x / 2
        for index, constant, terms, outer, scale in groups:
            inner = sums[index] - constant
            for weight, element, variables, number in terms:
                inner = inner + weight * element(source, 1, column[variables], number)
            total = total + (outer(source, 1, inner, index) if outer else inner) / scale
        return float(np.ravel(total)[0])

    expected = np.ravel(source.fx(whole))[0]
    np.testing.assert_allclose(function(whole[free]), expected, 1e-8, 1e-12)
    is_bounded = np.isfinite([lower[free], upper[free]]).any()
    bounds = (lower[free], upper[free]) if is_bounded else None
    return Problem(name, function, whole[free], bounds)
