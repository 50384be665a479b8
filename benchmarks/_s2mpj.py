"""CUTEst's models, from the S2MPJ collection that optiprofiler ships.

S2MPJ is by Gratton and Toint. Its own evaluation goes through `eval` and sparse
matrices, so the same groups are summed directly here, and checked against it.
"""

import csv
import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray as Vector


def _folder() -> Path:
    spec = importlib.util.find_spec("optiprofiler")
    if spec is None or spec.origin is None:
        raise ImportError("The CUTEst problems need `pip install optiprofiler`.")
    return Path(spec.origin).parent / "problem_libs" / "s2mpj"


def catalogue() -> list[dict[str, str]]:
    with open(_folder() / "probinfo_python.csv") as file:
        return list(csv.DictReader(file))


def model(name: str) -> Any:
    """None if there is no such model."""
    if (path := str(_folder() / "src")) not in sys.path:
        sys.path.append(path)
    if importlib.util.find_spec(module := f"python_problems.{name}") is None:
        return None
    found = getattr(importlib.import_module(module), name)()
    found.getglobs()
    return found


def objective(model: Any, start: Vector) -> Callable[[Vector], float]:
    terms = groups(model, indices := getattr(model, "objgrps", []))
    quadratic = model.H.toarray() if hasattr(model, "H") else None

    def value(x: Vector) -> float:
        bowl = 0 if quadratic is None else x @ quadratic @ x / 2
        return float(terms(x).sum() + bowl)

    if len(indices):
        np.testing.assert_allclose(value(start), model.fx(start[:, None]), 1e-9, 1e-12)
    return value


def groups(model: Any, indices: Any) -> Callable[[Vector], Vector]:
    """The values of some of a model's groups."""

    def entry(name: str, index: int, default: Any) -> Any:
        entries = getattr(model, name, [])
        given = index < len(entries) and entries[index] is not None
        return entries[index] if given else default

    indices = [int(index) for index in indices]
    elements = sorted({int(e) for g in indices for e in entry("grelt", g, [])})
    linear = np.zeros((len(indices), model.n))
    weights = np.zeros((len(indices), len(elements)))
    for row, group in enumerate(indices):
        if hasattr(model, "A") and group < model.A.shape[0]:
            linear[row, : model.A.shape[1]] = model.A[[group]].toarray()
        for place, element in enumerate(entry("grelt", group, [])):
            given = entry("grelw", group, None)
            weight = 1 if given is None else given[place]
            weights[row, elements.index(element)] += weight
    constants = np.array([np.ravel(entry("gconst", g, 0))[0] for g in indices], float)
    scales = np.array([np.ravel(entry("gscale", g, 1) or 1)[0] for g in indices], float)
    inner = [
        (getattr(model, model.elftype[e]), np.array(list(model.elvar[e]), int), e)
        for e in elements
    ]
    outer = [
        (row, getattr(model, name), group)
        for row, group in enumerate(indices)
        if (name := entry("grftype", group, "TRIVIAL")) != "TRIVIAL"
    ]

    def values(x: Vector) -> Vector:
        x = np.asarray(x, float)
        with np.errstate(all="ignore"):
            parts = [np.asarray(f(model, 1, x[v, None], e)).item() for f, v, e in inner]
            sums = linear @ x - constants + weights @ np.array(parts)
            for row, function, group in outer:
                sums[row] = function(model, 1, sums[row], group)
        return sums / scales

    return values
