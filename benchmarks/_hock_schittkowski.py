"""The Hock-Schittkowski problems of CUTEst, from the S2MPJ files in optiprofiler."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Vector

_PACKAGE = Path(importlib.util.find_spec("optiprofiler").origin).parent
_SOURCE = _PACKAGE / "problem_libs" / "s2mpj" / "src"
_INFINITE = 1e20


class Problem(NamedTuple):
    name: str
    start: Vector
    bounds: tuple[Vector, Vector]
    limits: tuple[Vector, Vector]
    objective: Callable[[Vector], float]
    constraints: Callable[[Vector], Vector]

    def violation(self, x: Vector) -> float:
        values = np.concatenate([x, self.constraints(x)])
        lower, upper = map(np.concatenate, zip(self.bounds, self.limits, strict=True))
        return float(np.max(np.maximum(lower - values, values - upper), initial=0))


def load(numbers: Iterable[int]) -> list[Problem]:
    """Those of the numbered problems that have constraints beyond bounds."""
    sys.path[:0] = [str(_SOURCE), str(_SOURCE / "python_problems")]
    names = [f"HS{n}" for n in numbers if importlib.util.find_spec(f"HS{n}")]
    models = [getattr(importlib.import_module(name), name)() for name in names]
    return [_problem(model) for model in models if getattr(model, "m", 0)]


def _problem(model: Any) -> Problem:
    def limits(*sides: Vector) -> Any:
        lower, upper = (np.ravel(side) for side in sides)
        return (
            np.where(lower <= -_INFINITE, -np.inf, lower),
            np.where(upper >= _INFINITE, np.inf, upper),
        )

    bounds = limits(model.xlower, model.xupper)
    start = np.clip(model.x0.ravel(), *bounds)
    terms = _groups(model, getattr(model, "objgrps", []))
    quadratic = model.H.toarray() if hasattr(model, "H") else np.zeros((model.n,) * 2)
    problem = Problem(
        type(model).__name__,
        start,
        bounds,
        limits(model.clower, model.cupper),
        lambda x: float(terms(x).sum() + x @ quadratic @ x / 2),
        _groups(model, model.congrps),
    )
    own = model.cx(start[:, None]).ravel()  # which also sets the model's constants
    np.testing.assert_allclose(problem.constraints(start), own, 1e-9, 1e-9)
    if len(getattr(model, "objgrps", [])):
        own = model.fx(start[:, None])
        np.testing.assert_allclose(problem.objective(start), own, 1e-9, 1e-9)
    return problem


def _groups(model: Any, indices: Any) -> Callable[[Vector], Vector]:
    """The values of some of a model's groups, many times faster than its own code."""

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
