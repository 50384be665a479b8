"""The Hock-Schittkowski problems of CUTEst, from the S2MPJ files in optiprofiler."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Vector

from benchmarks import _s2mpj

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
    models = [_s2mpj.model(f"HS{number}") for number in numbers]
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
    problem = Problem(
        type(model).__name__,
        start,
        bounds,
        limits(model.clower, model.cupper),
        _s2mpj.objective(model, start),
        _s2mpj.groups(model, model.congrps),
    )
    own = model.cx(start[:, None]).ravel()
    np.testing.assert_allclose(problem.constraints(start), own, 1e-9, 1e-9)
    return problem
