"""A search for points that break quasar-convexity."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar import _checks
from zoquasar.theory._constants import real
from zoquasar.theory._function import (
    Function,
    Layout,
    Rows,
    generator,
    mapping,
    over_rows,
    scalar,
)

_CLOSEST = 1e-6  # in units of the radius
_MARGIN = 1e3  # a gap counts once it is this many rounding errors
_SEARCH_ROUNDS, _SEARCH_WIDTH = 8, 64
_POWER_ROUNDS, _POWER_WIDTH = 14, 32
_NOISE_WIDTH = 32


class Samples(NamedTuple):
    points: np.ndarray
    distance: np.ndarray  # r
    gap: np.ndarray  # D
    slope: np.ndarray  # <Q, x − x*>
    rounding: np.ndarray  # a gap below this tells nothing

    def ratios(self) -> np.ndarray:
        """The largest gamma that each sample allows."""
        return self._where_resolved(self.slope, self.gap)

    def betas(self, gamma: float) -> np.ndarray:
        """The largest beta that each sample allows."""
        room = 2 * (self.slope / gamma - self.gap)
        # Far from x*, a gap of zero is a second minimiser, not a rounding error.
        flat = (self.gap <= self.rounding) & (self.distance > self.distance.max() / 4)
        return np.where(flat, 0.0, self._where_resolved(room, self.distance**2))

    def _where_resolved(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        unlimited = np.full_like(top, np.inf)
        return np.divide(top, bottom, out=unlimited, where=self.gap > self.rounding)


class Neighbourhood:
    """The feasible points within `radius` of the minimiser."""

    def __init__(
        self,
        function: Function,
        layout: Layout,
        radius: float,
        projection: Callable[[Any], Any] | None,
        random: np.random.Generator,
    ) -> None:
        self.radius = radius
        self._function, self._layout, self._random = function, layout, random
        self._centre = layout.vector
        self._noise = 0.0
        self._prox: tuple[float, Rows] | None = None
        self._penalty: Rows = lambda rows: np.zeros(len(rows))
        self._project: Rows = lambda rows: rows
        if projection is not None:
            self._project = mapping(projection, layout)
            moved = _norms(self._project(self._centre[None]) - self._centre)[0]
            if moved > 1e-5 * (radius + np.linalg.norm(self._centre)):
                raise ValueError(
                    f"`x_star` must be feasible; `projection` moves it by {moved:g}."
                )

    def use_prox(
        self, step: float, prox: Callable[[Any], Any], penalty: Callable | None = None
    ) -> None:
        """Replace the gradient by the proximal gradient at this step."""
        self._prox = step, mapping(prox, self._layout)
        if penalty is not None:
            self._penalty, _ = over_rows(penalty, self._layout)

    def draw(self, count: int) -> np.ndarray:
        """Points at even distances, followed by as many at geometric ones."""
        even = np.linspace(1, 0, count // 2, endpoint=False)
        geometric = np.geomspace(1, _CLOSEST, count - count // 2)
        distances = self.radius * np.concatenate([even, geometric])
        return self._project(self._centre + distances[:, None] * self._units(count))

    def measure_noise(self, points: np.ndarray) -> None:
        """Find the rounding of terms that cancel at x*, which the value does not show.

        Close to x*, the gradient half way predicts a gap to third order.
        """
        distances = self.radius * np.geomspace(1e-5, 1e-2, _NOISE_WIDTH)
        close = self._project(
            self._centre + distances[:, None] * self._units(_NOISE_WIDTH)
        )
        values = self._function.values(np.vstack([self._centre, close]))
        gradients = self._gradients((close + self._centre) / 2)
        predicted = np.sum(gradients * (close - self._centre), axis=1)
        missed = np.abs(values[1:] - values[0] - predicted).max()
        # At a kink the prediction fails, but rounding cannot exceed this.
        largest = np.abs(self._function.values(points[:_NOISE_WIDTH])).max()
        self._noise = float(np.fmin(missed, self._function.eps * largest))

    def measure(self, points: np.ndarray) -> Samples:
        offsets = points - self._centre
        distance = _norms(offsets)
        with_centre = np.vstack([self._centre, points])
        values = self._function.values(with_centre) + self._penalty(with_centre)
        self._require_finite("value", values, with_centre)
        gradients = self._gradients(points)
        self._require_finite("gradient", gradients, points)

        size = _norms(points)
        error = np.abs(values[1:]) + np.abs(values[0]) + size * _norms(gradients)
        if self._prox is not None:
            step, prox = self._prox
            gradients = (points - prox(points - step * gradients)) / step
            error += size * distance / step
        rounding = _MARGIN * (self._function.eps * error + self._noise)
        rounding[distance < _CLOSEST * self.radius / 2] = np.inf
        slope = np.sum(gradients * offsets, axis=1)
        return Samples(points, distance, values[1:] - values[0], slope, rounding)

    def sharpen(
        self, samples: Samples, score: Callable[[Samples], np.ndarray]
    ) -> Samples:
        """Add samples from a random search that lowers the least `score`."""
        for width in np.geomspace(0.5, 0.02, _SEARCH_ROUNDS):
            worst = score(samples).argmin()
            moves = width * samples.distance[worst] * self._units(_SEARCH_WIDTH)
            found = self.measure(self._confine(samples.points[worst] + moves))
            samples = Samples(*map(np.concatenate, zip(samples, found, strict=True)))
        return samples

    def ratio_vanishes(self, point: np.ndarray) -> bool:
        """Does the ratio fall in proportion to the distance, on the way in to `point`?

        Where F rises from x* with a slope, D shrinks as r but <Q, x − x*> as r². No
        sample then shows a ratio of zero, and yet no positive gamma holds.
        """
        offset = point - self._centre
        if self._prox is None or np.linalg.norm(offset) > self.radius / 100:
            return False
        ray = self._project(self._centre + np.outer([1, 2, 4], offset))
        ratios = self.measure(ray).ratios()
        return bool(np.isfinite(ratios).all() and all(ratios[1:] > 1.8 * ratios[:-1]))

    def smoothness(self, points: np.ndarray) -> float:
        """The largest |∇f(x) − ∇f(y)|/|x − y|, by power iteration at some points."""
        even = points[: len(points) // 2]
        x = even[:: max(len(even) // _POWER_WIDTH, 1)]
        at_x, turn = self._gradients(x), self._units(len(x))
        reach = self.radius * max(self._function.eps**0.25, 1e-3)
        steepest = 0.0
        for _ in range(_POWER_ROUNDS):
            y = self._project(x + reach * turn)
            change, apart = self._gradients(y) - at_x, _norms(y - x)
            self._require_finite("gradient", change, y)
            size = _norms(change)
            usable = apart > reach / 10
            steepest = np.max(size[usable] / apart[usable], initial=steepest)
            turn = np.divide(
                change, size[:, None], out=self._units(len(x)), where=size[:, None] > 0
            )
        return float(steepest)

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        # The spacing shrinks with the distance, for f may be no smoother than C¹ at x*.
        distance = np.maximum(_norms(points - self._centre), _CLOSEST * self.radius)
        share = max(self._function.eps ** (1 / 3), 1e-3)
        return self._function.gradients(points, share * distance)

    def _confine(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self._centre
        shrink = self.radius / np.maximum(_norms(offsets), self.radius)
        return self._project(self._centre + shrink[:, None] * offsets)

    def _units(self, count: int) -> np.ndarray:
        normal = self._random.standard_normal((count, self._centre.size))
        return normal / _norms(normal)[:, None]

    def _require_finite(self, what: str, found: np.ndarray, points: np.ndarray) -> None:
        bad = ~np.isfinite(found.reshape(len(points), -1)).all(axis=1)
        if bad.any():
            distance = _norms(points[bad] - self._centre).min()
            raise ValueError(
                f"The {what} of `fun` is not finite at a distance of {distance:.3g} "
                "from `x_star`. Lower `radius`, or give a `projection` onto its domain."
            )


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=1)


@dataclasses.dataclass(frozen=True)
class Check:
    """What sampling showed. It can refute quasar-convexity, but never prove it.

    Attributes:
        gamma: The largest gamma that every sample allows, up to the cap passed to
            `check`. Zero or less if the property fails.
        beta: The largest beta that every sample allows with this gamma.
        smoothness: The steepest change of the gradient seen. The true L is no smaller.
        ratio: `gamma` without the cap.
        worst_point: The sample that set `gamma`.
        message: The finding in words.
    """

    gamma: float
    beta: float
    smoothness: float
    ratio: float
    worst_point: Any
    message: str

    def __str__(self) -> str:
        return (
            f"gamma = {self.gamma:.4g}, beta = {self.beta:.4g}, "
            f"smoothness = {self.smoothness:.4g}\n{self.message}"
        )


def check(
    fun: Callable[..., Any],
    x_star: Any,
    args: tuple = (),
    *,
    radius: float = 3.0,
    gamma: float = 1.0,
    projection: Callable[[Any], Any] | None = None,
    prox: Callable[[Any, float], Any] | None = None,
    penalty: Callable[[Any], Any] | None = None,
    learning_rate: float | None = None,
    differences: bool = False,
    num_samples: int = 2048,
    key: int | jax.Array = 0,
) -> Check:
    """Estimate gamma, beta and L by sampling round a minimiser.

    With D = F(x) − F(x*) and r = |x − x*|, the inequality under test is

        <Q(x), x − x*> ≥ gamma (D + beta r²/2).

    In the plain form, F = f and Q = ∇f. With a `projection` or a `prox`, F = f + l
    and Q = (x − prox(x − a ∇f(x), a))/a. The samples lie at even and at geometrically
    shrinking distances, and a local search then sharpens the worst. Sampling can
    refute the property, but cannot prove it.

    Args:
        fun: The smooth part f, as `fun(x, *args)`. Where `jax.grad` cannot
            differentiate it, central differences do, at 2n + 1 calls a sample.
        x_star: The minimiser, as any pytree.
        args: Further arguments of `fun`.
        radius: How far from `x_star` to look. Cover the start of your solve.
        gamma: A cap on the gamma reported. The largest gamma often leaves no room
            for a beta: for the strong form, try half of it.
        projection: The projection onto a convex constraint set.
        prox: The proximal map of l, as `prox(x, step)`. Needs `penalty`.
        penalty: l itself, as `penalty(x)`.
        learning_rate: The step a in Q. By default RM's own, gamma/(4(n+4)L).
        differences: Use differences even though `jax.grad` works.
        num_samples: How many points to draw. The searches add about 1500.
        key: The seed.

    Returns:
        The estimates, and the worst point seen.

    Examples:
        >>> import jax.numpy as jnp
        >>> from zoquasar.theory import check
        >>> well = lambda x: (x**2 - 1) ** 2 + 0.2 * (x - 1) ** 2
        >>> check(well, 1.0).gamma < 0  # it has a second local minimum
        True
    """
    radius = real("radius", radius)
    count = _checks.count("num_samples", num_samples, 2)
    if (gamma := real("gamma", gamma)) > 1:
        raise ValueError(f"`gamma` must satisfy 0 < gamma <= 1, but got {gamma}.")
    if (prox is None) != (penalty is None):
        raise ValueError("Give `prox` and `penalty` together: the map and its value.")
    if prox is not None and projection is not None:
        raise ValueError("Give `projection` or `prox`, not both.")
    step = None if learning_rate is None else real("learning_rate", learning_rate)

    layout = Layout("x_star", x_star)
    function = Function(fun, layout, args, differences)
    near = Neighbourhood(function, layout, radius, projection, generator(key))
    points = near.draw(count)
    smoothness = near.smoothness(points)
    near.measure_noise(points)
    if step is None:
        step = gamma / (4 * (layout.vector.size + 4) * (smoothness or 1))
    if prox is not None and penalty is not None:
        near.use_prox(
            step, lambda x: prox(x, step), scalar("penalty", penalty, layout, ())
        )
    elif projection is not None:
        near.use_prox(step, projection)

    samples = near.sharpen(near.measure(points), Samples.ratios)
    ratio, worst, finding = _verdict(near, samples)
    gamma, beta = min(ratio, gamma), 0.0
    if gamma > 0:
        samples = near.sharpen(samples, lambda s: s.betas(gamma))
        beta = max(float(samples.betas(gamma).min()), 0.0)
    if function.differences:
        finding += " Gradients came from central differences."
    return Check(gamma, beta, smoothness, ratio, layout.tree(worst), finding)


def _verdict(near: Neighbourhood, samples: Samples) -> tuple[float, np.ndarray, str]:
    """The largest gamma, the point that sets it, and what that means."""
    if np.any(samples.gap < -samples.rounding):
        return (
            -np.inf,
            samples.points[samples.gap.argmin()],
            "Refuted: `x_star` is not the minimiser, since `worst_point` is lower.",
        )
    ratios = samples.ratios()
    ratio, worst = float(ratios.min()), samples.points[ratios.argmin()]
    if ratio == np.inf:
        raise ValueError(
            "Within `radius`, `fun` differs from its value at `x_star` by no more than "
            "rounding. Raise `radius`, or turn float64 on."
        )
    if ratio <= 0:
        return (
            ratio,
            worst,
            "Refuted: at `worst_point` the slope does not lead towards `x_star`.",
        )
    if near.ratio_vanishes(worst):
        return (
            0.0,
            worst,
            "Refuted: gamma falls to zero on the way to `x_star`, as it does at an "
            "active constraint or a kink of the penalty. For a constraint, "
            "`bound(..., active=True)` may still apply.",
        )
    return (
        ratio,
        worst,
        f"Not refuted within {near.radius:g} of `x_star`. Sampling can refute the "
        "property but not prove it: the true gamma and beta may be smaller, and the "
        "true smoothness larger.",
    )
