"""Easy problems in disguise: scaled, shifted, walled and bounded, all from a seed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from numpy import ndarray as Vector

import zoquasar as zq

_TIMES = np.linspace(0, 1, 20)


def _plain_residuals(rng: np.random.Generator) -> tuple[Callable, Vector]:
    """Residuals and a start, with every parameter and residual of order one."""
    n, kind = rng.integers(2, 6), rng.integers(6)
    matrix = rng.normal(size=(n + 2, n)) * 10 ** rng.uniform(-1, 0.5, n)
    data, start = rng.normal(size=n + 2), rng.uniform(-2, 2, n)
    truth, noise = rng.uniform(1, 3, 3), 0.01 * rng.normal(size=len(_TIMES))

    def fit(model: Callable) -> tuple[Callable, Vector]:
        measured = model(truth) + noise
        return lambda z: model(z) - measured, truth * rng.uniform(0.5, 2, 3)

    if kind == 0:
        return lambda z: matrix @ z - data, start
    if kind == 1:
        return lambda z: np.arcsinh(3 * (matrix @ z - data)), start
    if kind == 2:
        return lambda z: np.r_[10 * (z[1:] - z[:-1] ** 2), 1 - z[:-1]], start
    if kind == 3:
        return lambda z: np.exp(matrix @ z / 3) - np.exp(data / 3), start
    if kind == 4:
        return fit(lambda z: z[0] * np.exp(-z[1] * _TIMES) + z[2])
    return fit(lambda z: z[0] * np.exp(-((z[1] * (4 * _TIMES - z[2])) ** 2) / 8))


@dataclasses.dataclass
class Disguised:
    """The solver sees x = origin + units · z, for the plain parameters z."""

    plain: Callable[[Vector], Vector]
    start: Vector
    origin: Vector
    units: Vector
    factor: float  # on the residuals
    box: tuple[Vector, Vector] | None
    wall: tuple[Vector, float, float] | None  # a normal, a level, the residuals beyond
    as_fit: bool

    @classmethod
    def of(cls, seed: int) -> "Disguised":
        rng = np.random.default_rng(seed)
        plain, start = _plain_residuals(rng)
        n, (scaled, shifted, walled, bounded) = len(start), rng.random(4) < 0.5
        units = 10 ** (scaled * rng.uniform(-9, 9, n))
        origin = shifted * units * rng.normal(size=n) * 10 ** rng.uniform(0, 3, n)
        # Entries that start at 0 or at 1 give no hint of their size.
        naive = shifted & (rng.random(n) < 0.4)
        origin = np.where(naive, rng.integers(2) * (units > 1) - units * start, origin)
        normal, beyond = rng.normal(size=n), rng.choice([1e5, 1e3, np.inf, np.nan])
        wall = normal, normal @ start + rng.uniform(0.1, 1), beyond
        room = rng.choice([0, 0.5, 2, np.inf], (2, n), p=[0.1, 0.3, 0.3, 0.3])
        box = start - room[0], start + np.maximum(room[1], 0.1)
        factor = 10 ** (scaled * rng.uniform(-9, 9))
        limits = box if bounded else None, wall if walled else None
        return cls(plain, start, origin, units, factor, *limits, seed % 2 == 1)

    def plain_residuals(self, z: Vector) -> Vector:
        with np.errstate(all="ignore"):
            residuals = self.plain(z)
        if self.wall is not None and self.wall[0] @ z > self.wall[1]:
            return np.full_like(residuals, self.wall[2])
        return residuals

    def plain_value(self, z: Vector) -> float:
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.sum(self.plain_residuals(z) ** 2), nan=np.inf)

    def solve(self, **options: Any) -> zq.Result:
        def residuals(x: Vector) -> Vector:
            with np.errstate(all="ignore"):
                return self.factor * self.plain_residuals(
                    (x - self.origin) / self.units
                )

        def value(x: Vector) -> float:
            with np.errstate(all="ignore"):
                return np.sum(residuals(x) ** 2)

        start, *bounds = (
            self.origin + self.units * z for z in (self.start, *(self.box or ()))
        )
        options |= {"bounds": tuple(bounds) or None, "jit": False, "progress": False}
        if self.as_fit:
            return zq.least_squares(residuals, start, **options)
        return zq.minimize(value, start, **options)

    def can_improve(self, x: Vector) -> bool:
        """Does Nelder-Mead, without the disguise, gain 0.1% near this point?"""
        z = (x - self.origin) / self.units
        lower, upper = self.box or (-np.inf, np.inf)
        near = np.maximum(lower, z - 0.1), np.minimum(upper, z + 0.1)
        inwards = np.where(near[1] - z > z - near[0], 0.01, -0.01)
        lowest = scipy.optimize.minimize(
            self.plain_value,
            np.clip(z, *near),
            method="Nelder-Mead",
            bounds=scipy.optimize.Bounds(*near),
            options={"initial_simplex": [z, *(z + np.diag(inwards))], "fatol": 1e-9},
        ).fun
        return lowest < 0.999 * self.plain_value(z) - 1e-8

    def is_at_wall(self, x: Vector) -> bool:
        if self.wall is None:
            return False
        normal, level, _ = self.wall
        gap = level - normal @ ((x - self.origin) / self.units)
        return bool(gap < 1e-3 * np.linalg.norm(normal))
