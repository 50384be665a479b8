"""Measuring a user's function round its fit, with the constraints beside it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _pytree
from zoquasar._pytree import Tree
from zoquasar.constraints._functions import Constraint, limits_of
from zoquasar.drivers._sampler import Sampler
from zoquasar.drivers.task._constraints import host_values
from zoquasar.drivers.task._losses import Loss
from zoquasar.statistics._covariance import Sensitivity, loss_weights
from zoquasar.statistics._slopes import Slopes
from zoquasar.statistics._unknowns import Unknowns

OFF_MINIMUM = "Warning: `x` is not at the minimum, where alone these errors hold."
_BATCH = 256  # points that are held as trees at once


class Binding(NamedTuple):
    """The constraints' values that are at a limit, with independent gradients."""

    indices: list[int]
    normals: np.ndarray
    note: str


class Probes:
    """A function of the free entries: the objective's values, then the constraints'."""

    def __init__(
        self,
        calls: Sampler,
        unknowns: Unknowns,
        constraints: Sequence[Constraint],
        catch: Any,
        carry_on: Callable[[], bool] = lambda: True,
    ) -> None:
        self.calls, self.unknowns, self.constraints = calls, unknowns, constraints
        self._catch, self._carry_on = catch, carry_on
        self._sizes: list[int] = []
        calls.read = self._with_constraints

    def _with_constraints(self, x: Tree, output: np.ndarray, aux: Any) -> np.ndarray:
        if not self.constraints or not np.isfinite(output).all():
            return output
        copy: Any = _pytree.copied if self.calls.prepared.on_host else jnp.asarray
        try:
            values = [
                host_values(c, jax.tree.map(copy, x), aux) for c in self.constraints
            ]
        except self._catch:
            return np.full(1, np.nan)
        self._sizes = self._sizes or [len(part) for part in values]
        return np.concatenate([output, *values])

    def start(self, known: tuple[np.ndarray, Any] | None = None) -> np.ndarray:
        """The objective's values at the fit. A `known` (output, aux) saves the call."""
        x = self.unknowns.tree(self.unknowns.x)
        row = self._with_constraints(x, *known) if known else self.calls.at([x])[0]
        self.row, self.count = row, len(row) - sum(self._sizes)
        return row[: self.count]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """A row for each point; NaN where the call failed."""
        rows = np.full((len(points), len(self.row)), np.nan)
        for first in range(0, len(points), _BATCH):
            trees = [self.unknowns.tree(x) for x in points[first : first + _BATCH]]
            for index, row in enumerate(self.calls.at(trees, self._carry_on), first):
                if len(row) == len(self.row):
                    rows[index] = row
        return rows

    def slopes(
        self,
        loss: Loss,
        f_scale: float,
        eps: float,
        enough: Callable[[Slopes, int], bool] | None = None,
    ) -> tuple[Slopes, np.ndarray]:
        """The residuals' slopes, and the constraints' gradients."""
        # Damped, an outlier's rounding error does not drown the other samples' changes.
        damping, count = np.ones(len(self.row)), self.count
        damping[:count] = loss_weights(self.row[:count], loss, f_scale).clip(1e-100, 1)
        jacobian, errors = self.unknowns.slopes(
            lambda points: self(points) * damping,
            self.row * damping,
            eps,
            count,
            enough,
        )
        jacobian /= damping[:, None]
        return Slopes(jacobian[:count], errors), jacobian[count:]

    def binding(self, gradients: np.ndarray, widths: np.ndarray) -> Binding:
        """`widths` has each parameter's error with the others held, or 0 if unknown."""
        if not self.constraints:
            return Binding([], gradients, "")
        lower, upper = map(np.asarray, limits_of(self.constraints, self._sizes))
        values, eps = self.row[self.count :], _pytree.rounding(self.unknowns.like)
        size = np.abs(gradients) @ np.abs(self.unknowns.x)
        error = np.abs(gradients) @ widths
        # A solve ends far nearer to a limit that binds than the error, or the size.
        near = (
            np.clip(1e-4 * size, 1e-4 * error, 0.1 * error) + max(1e-9, 30 * eps) * size
        )
        gaps = np.minimum(values - lower, upper - values)
        names = np.repeat([one.name for one in self.constraints], self._sizes)

        active = np.flatnonzero((gaps <= near) & gradients.any(axis=1))
        rows = gradients / np.abs(gradients[active]).max(axis=0, initial=1e-300).clip(
            1e-100
        )
        chosen: list[int] = []
        for index in active:
            rows[index] /= np.abs(rows[index]).max()
            rank = np.linalg.matrix_rank(rows[[*chosen, index]], eps**0.4)
            chosen += [int(index)] * int(rank > len(chosen))
        note = "No constraint binds."
        if len(active):
            note = f"The errors lie along {', '.join(dict.fromkeys(names[active]))}."
        if (missed := gaps < -np.maximum(near, error) - 1e-3 * size).any():
            note += f" Warning: `x` does not meet {names[missed.argmax()]}."
        return Binding(chosen, gradients[chosen], note)


def column_widths(jacobian: np.ndarray, scatter: float) -> np.ndarray:
    """Each parameter's error with the others held; 0 if it has no effect."""
    norms = np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
    return scatter / np.where(norms > 0, norms, np.inf)


def judge_minimum(
    unknowns: Unknowns,
    jacobian: np.ndarray,
    scores: np.ndarray,
    found: Sensitivity,
    scatter: float,
    eps: float,
) -> tuple[bool, bool]:
    """Is the fit within its errors of the least sum, and are its data exact?

    On exact data the errors are narrower than any solver's tolerance. They show in a
    Gauss-Newton step that leaves only rounding, and its own second-order term.
    """
    step = unknowns.newton_step(found, scores @ jacobian, scatter)
    gain = np.linalg.norm(step)
    left = np.linalg.norm(scores + jacobian @ (found.directions @ step))
    level = np.max(
        np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian)) * np.abs(unknowns.x)
    )
    rounding = 100 * max(eps, _pytree.rounding(unknowns.like)) * level
    exact = gain <= 1e-3 * level and (left - rounding) * level <= 10 * gain**2
    return bool(exact or gain <= max(scatter, rounding)), bool(exact)
