"""The model at the iterate, and the step that it proposes."""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.constraints._feasibility import Limits, Standard
from zoquasar.methods._constrained._metric import inverse_root
from zoquasar.methods._constrained._problem import Problem, Sample
from zoquasar.methods._constrained._qp import solve_qp
from zoquasar.methods._shared._vectors import dot, finite_or, norm, wide_range_norm

# The feasibility tolerance, which docs/constraints.md states.
_ABSOLUTE, _RELATIVE, _ROUNDINGS, _DEVIATIONS = 1e-6, 1e-7, 8, 4


class Model(NamedTuple):
    """Steps are in units of `sizes`, and constraints in units of `weights`."""

    limits: Limits
    sizes: Array
    weights: Array  # about how much each constraint changes over a unit step
    rows: Array  # the constraints' slopes
    gradient: Array
    root: Array  # of the metric's inverse
    rounding: Array  # of the summary, in its own units
    tolerances: Array
    multipliers: Array
    penalty: Array  # for each unit of `distance`
    # If so, only the distance counts, and the gradient and the metric are its own.
    restoring: Array

    @classmethod
    def blank(cls, problem: Problem) -> "Model":
        n, m, dtype = problem.num_parameters, problem.num_constraints, problem.dtype
        zeros = xp.zeros(m, dtype)
        return cls(
            limits=problem.limits,
            sizes=xp.ones(n, dtype),
            weights=zeros + problem.tiny,
            rows=xp.zeros((m, n), dtype),
            gradient=xp.zeros(n, dtype),
            root=xp.zeros((n, n), dtype),
            rounding=xp.zeros(m + 1, dtype),
            tolerances=_ROUNDINGS
            * problem.eps
            * xp.min(finite_or(xp.abs(xp.stack(problem.limits)), problem.huge), axis=0),
            multipliers=zeros,
            penalty=problem.scalar(0),
            restoring=xp.array(False),
        )

    @property
    def standard(self) -> Standard:
        return Standard(
            self.limits, self.tolerances, finite_or(self.penalty / self.weights)
        )

    @property
    def lagrangian(self) -> Array:
        """Its coefficient for each entry of the summary."""
        one = xp.ones(1, self.weights.dtype)
        return xp.concatenate([one, -self.multipliers / self.weights])

    def accepts(self, problem: Problem, outputs: Array) -> Array:
        """Are these outputs feasible?"""
        return self.standard.violation(problem.constraints(outputs)) == 0

    def aims(self, problem: Problem) -> Limits:
        """The limits, moved inwards so that rounding does not cross them."""
        lower, upper = problem.limits
        margin = xp.minimum(2 * self.rounding[1:], (upper - lower) / 2)
        return Limits(lower + margin, upper - margin)

    def distance(self, problem: Problem, constraints: Array) -> Array:
        """About how long a step it takes to meet the constraints."""
        misses = xp.maximum(problem.limits.misses(constraints) - self.rounding[1:], 0)
        return wide_range_norm((misses / self.weights).T)

    def merit(self, problem: Problem, outputs: Array) -> Array:
        """What a step must lower; inf for a failure."""
        distance = self.distance(problem, problem.constraints(outputs))
        penalised = problem.value(outputs) + self.penalty * distance
        return finite_or(xp.where(self.restoring, distance, penalised), xp.inf)

    def linearised(
        self, problem: Problem, here: Sample, slopes: Array, sizes: Array, noise: Array
    ) -> "Model":
        """With new slopes of the summary, and all that follows from them alone."""
        scaled = slopes * sizes[:, None]
        # Weights that followed a vanishing slope would keep changing what is least bad.
        weights = xp.maximum(wide_range_norm(scaled[:, 1:]), self.weights / 2)
        least = xp.maximum(problem.eps * problem.misses(here.outputs), problem.tiny)
        weights = xp.maximum(weights, least)

        steepness, x = xp.abs(slopes), xp.abs(here.x)
        magnitudes = xp.abs(problem.summary(here.outputs)) + dot(x, steepness)
        scales = dot(xp.maximum(x, xp.minimum(sizes, 1)), steepness[:, 1:])
        tolerances = xp.maximum(
            xp.minimum(_ABSOLUTE, _RELATIVE * scales),
            _ROUNDINGS * problem.eps * xp.maximum(magnitudes[1:], scales),
        )
        return self._replace(
            sizes=sizes,
            weights=weights,
            rows=(scaled[:, 1:] / weights).T,
            gradient=scaled[:, 0],
            rounding=problem.eps * magnitudes,
            tolerances=finite_or(tolerances + _DEVIATIONS * noise[1:]),
            multipliers=finite_or(self.multipliers / self.weights * weights),
            restoring=xp.array(False),
        )

    def with_multipliers(self, multipliers: Array, caution: Any) -> "Model":
        """Keep the penalty above them, so that the step lowers the merit."""
        needed = caution * xp.maximum(
            1.5 * wide_range_norm(multipliers), 0.01 * wide_range_norm(self.gradient)
        )
        penalty = xp.maximum(needed, xp.sqrt(needed) * xp.sqrt(self.penalty))
        return self._replace(multipliers=multipliers, penalty=finite_or(penalty))

    def for_restoring(self, problem: Problem, here: Sample, reach: Array) -> "Model":
        """Levenberg-Marquardt on the misses, damped to stay within `reach`."""
        constraints = problem.constraints(here.outputs)
        excess = self.aims(problem).excess(constraints) / self.weights
        distance = wide_range_norm(excess)
        counts = (excess != 0) | (problem.limits.lower == problem.limits.upper)
        gradient = dot(excess / distance, self.rows)
        damping = xp.maximum(norm(gradient) / reach, problem.eps / distance)
        root = inverse_root(
            xp.where(counts[:, None], self.rows, 0) / xp.sqrt(distance),
            xp.full_like(gradient, xp.sqrt(damping)),
        )
        return self._replace(gradient=gradient, root=root, restoring=xp.array(True))


class Step(NamedTuple):
    move: Array
    multipliers: Array
    distance: Array  # that the linear model expects to remain
    is_vertex: Array  # do the constraints and the bounds alone determine it?


def propose(
    problem: Problem, model: Model, here: Sample, length: Any, reach: Any, bend: Any = 0
) -> Step:
    """Solve the model within the bounds.

    Args:
        problem: The problem.
        model: Its model.
        here: The iterate.
        length: The share of the full step. A shorter one mends less of the misses.
        reach: The most that any entry may move.
        bend: What the constraints' slopes missed on a step like this one.
    """
    constraints, aims = problem.constraints(here.outputs), model.aims(problem)
    kept = xp.maximum(1 - length, 0) * aims.excess(constraints)
    lower, upper = (limit + kept - constraints - bend for limit in aims)
    lower = xp.where(model.restoring, -xp.inf, lower / model.weights)
    upper = xp.where(model.restoring, xp.inf, upper / model.weights)
    least = xp.maximum((problem.lower - here.x) / model.sizes, -reach)
    most = xp.minimum((problem.upper - here.x) / model.sizes, reach)
    move, multipliers = solve_qp(
        model.root,
        length * model.gradient,
        xp.vstack([model.rows, xp.eye(len(least), dtype=problem.dtype)]),
        xp.concatenate([lower, least]),
        xp.concatenate([upper, most]),
        rounding=xp.concatenate([model.rounding[1:] / model.weights / 2, 0 * least]),
        accuracy=min(100 * problem.forward, 3e-3),
    )
    is_sound = xp.all(xp.isfinite(move)) & xp.all(xp.isfinite(multipliers))
    move = xp.where(is_sound, xp.clip(move, least, most), 0)
    multipliers = xp.where(is_sound, multipliers, 0)
    holding = xp.abs(multipliers) > problem.central * xp.max(xp.abs(multipliers))
    expected = constraints + bend + model.weights * dot(model.rows, move)
    return Step(
        move=move,
        multipliers=multipliers[: len(lower)],
        distance=model.distance(problem, expected),
        is_vertex=xp.sum(holding) >= len(move),
    )
