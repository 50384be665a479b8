"""What the local solver carries from one request to the next."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.bfgs import BFGS
from zoquasar.methods._local.coordinate_scan import Scan
from zoquasar.methods._local.differences import room_along
from zoquasar.methods._local.gauss_newton import SecantGaussNewton
from zoquasar.methods._local.linalg import dot
from zoquasar.methods._local.line_search import Search
from zoquasar.methods._local.merit import Merit, Thresholds
from zoquasar.methods._local.noise import Noise
from zoquasar.methods._local.problem import Problem, Sample
from zoquasar.methods._local.scaling import Scaling
from zoquasar.methods._local.subspace import Subspace
from zoquasar.methods._local.termination import FORWARD, Termination
from zoquasar.methods._protocol import Progress

if TYPE_CHECKING:
    from zoquasar.methods._local.sqp import Constraints

# The kinds of request: one point, a batch of probes, or a trial with its probes.
POINT, BATCH, SPECULATIVE = map(np.int32, range(3))
# What a point is for: the value at a new iterate, the same again, a point on the ray
# that measures noise, or a trial of the line search.
VALUE, REPEAT, RAY, TRIAL = map(np.int32, range(4))


class Plan(NamedTuple):
    """The step that the model proposed, and the differences that it rests on."""

    root: Any  # of the subproblem, kept for second-order corrections
    gradient: Any
    reach: Array  # the step's length before bounds shortened it
    curvature: Array  # the predicted reduction is t slope - t² curvature
    interval: Array  # the longest of the differences
    is_damped: Array
    was_blank: Array
    is_flat: Array  # the probes returned the iterate's outputs
    is_complete: Array  # every direction had a probe that worked


class State(NamedTuple):
    progress: Progress
    outputs: Array  # at the iterate
    start_level: Array  # the value at the start, or the norm of its residuals
    best: Sample
    purpose: Array  # of the next point
    num_made: Array  # points for that purpose, or batches in this round
    draw: Array  # counts the rounds of differences, and seeds their random numbers
    probed: Array  # the outputs at this round's probes so far
    scaling: Scaling
    subspace: Subspace | None
    jacobian: Array  # of the outputs, a row for each of the model's coordinates
    rounding: Array  # of each output
    model: Any
    is_blank: Array  # the model knows nothing of the curvature
    merit: Merit
    thresholds: Thresholds
    plan: Plan
    search: Search
    radius: Array
    last_step: Array
    was_slow: Any  # that step removed little of the sum of squares
    has_cancelled: Any  # the residuals' terms did, at the last stall
    has_new_key: Any
    noise: Noise
    scan: Scan
    termination: Termination
    mark: Array  # the best point's outputs when the present check of a stop began
    gram: Any  # of the last forward Jacobian of residuals, for `remarks.py`

    @classmethod
    def at_start(cls, problem: Problem) -> "State":
        space, p, k = problem.space, problem.dimension, problem.num_outputs
        zero, no, step = problem.scalar(0), np.False_, problem.zeros(p)
        here = Sample(space.start, xp.full(k, np.nan, problem.dtype))
        jacobian, square = problem.zeros(p, k), problem.zeros(p, p)
        limits = None
        if problem.has_constraints:  # few solves need that code
            from zoquasar.methods._local.sqp import Constraints

            limits = Constraints.at_start(problem)
        plan = Plan(square, step, zero, zero, zero, no, no, no, no)
        if not problem.has_corrections:
            plan = plan._replace(root=None, gradient=None)
        model = (
            SecantGaussNewton(square) if problem.has_residuals else BFGS.of(step + 1)
        )
        state = cls(
            progress=Progress.at_start(space, int(POINT)),
            outputs=here.outputs,
            start_level=zero,
            best=here,
            purpose=VALUE,
            num_made=np.int32(0),
            draw=np.int32(0),
            probed=jacobian if problem.batch_size == p else problem.zeros(2 * p, k),
            scaling=Scaling.at_start(problem),
            subspace=Subspace.at_start(problem) if problem.in_subspace else None,
            jacobian=jacobian,
            rounding=problem.zeros(k),
            model=model,
            is_blank=np.True_,
            merit=Merit(zero + 1 if problem.has_residuals else None, limits),
            thresholds=Thresholds(*[zero] * len(Thresholds._fields)),
            plan=plan,
            search=Search.begin(here, step, zero, zero),
            radius=problem.first_radius,
            last_step=step,
            was_slow=no if problem.has_residuals else None,
            has_cancelled=no if problem.has_residuals else None,
            has_new_key=np.True_ if space.keyed else None,
            noise=Noise.none(problem),
            scan=Scan.begin(step),
            termination=Termination.at_start(problem),
            mark=here.outputs,
            gram=square if problem.has_residuals and not problem.in_subspace else None,
        )
        # Under a trace, NumPy's scalars would warn where JAX's are silent.
        return state if xp.is_numpy else jax.tree.map(xp.asarray, state)

    @property
    def here(self) -> Sample:
        return Sample(self.progress.x, self.outputs)

    @property
    def sizes(self) -> Array:
        return self.scaling.sizes

    @property
    def limits(self) -> "Constraints":
        assert self.merit.constraints is not None
        return self.merit.constraints

    @property
    def is_central(self) -> Array:
        """Does this round take both sides of its differences?"""
        return (self.termination.stage != FORWARD) | self.noise.is_random

    @property
    def cancels(self) -> Array:
        """Are the residuals small differences of large terms, as a polynomial's may be?

        Rounding can then hide a whole direction from forward differences.
        """
        is_exact = ~(self.termination.on_plateau | self.noise.is_random)
        return self.has_cancelled & is_exact

    def is_engaged(self, problem: Problem) -> Array:
        """Is any constraint violated, or did any bind the last step?"""
        if not problem.has_constraints:
            return np.False_
        return ~self.merit.is_feasible(problem, self.outputs) | self.limits.binds

    def with_progress(self, **changes: Any) -> "State":
        return self._replace(progress=self.progress._replace(**changes))

    def moved_to(self, problem: Problem, sample: Sample) -> "State":
        part = problem.objective(sample.outputs)
        value = (
            xp.minimum(dot(part, part), problem.huge)
            if problem.has_residuals
            else part[0]
        )
        return self._replace(outputs=sample.outputs).with_progress(
            x=sample.x, value=value
        )

    def to_move(self, coefficients: Array) -> Array:
        """From the model's coordinates to a change of the parameters."""
        if self.subspace is not None:
            coefficients = dot(coefficients, self.subspace.frame)
        return coefficients * self.sizes

    def to_coefficients(self, move: Array) -> Array:
        move = move / self.sizes
        return move if self.subspace is None else dot(self.subspace.frame, move)

    def images(self, problem: Problem) -> Array:
        """Rows whose inner products are the model's curvature, up to a factor."""
        if problem.has_residuals:
            return self.merit.scaled(problem, self.jacobian)
        return self.model.factor.T

    def extents(self) -> Array:
        """The iterate's magnitude along each coordinate, which sets its rounding."""
        extents = xp.abs(self.progress.x) / self.sizes + c.LEAST_EXTENT
        if self.subspace is None:
            return extents
        return xp.sqrt(dot(self.subspace.frame**2, extents**2))

    def room(self, problem: Problem) -> tuple[Array, Array]:
        """How far each coordinate can go alone within the bounds, down and up."""
        below, above = (side / self.sizes for side in problem.room(self.progress.x))
        if self.subspace is None:
            return below, above
        return room_along(self.subspace.frame, below, above)

    def after_move(self, problem: Problem, move: Array) -> "State":
        """Record the move that led to the iterate. In a subspace, draw the next."""
        if (old := self.subspace) is not None:
            near, normal = None, None
            if problem.space.has_projection:  # steps along its edge need the normal
                beyond = self.progress.x + move
                normal = (beyond - problem.space.project(beyond)) / self.sizes
            if problem.has_bounds:
                reach = xp.where(self.is_central, self.termination.interval / 10, 1e-4)
                near = xp.minimum(*problem.room(self.progress.x)) <= reach * self.sizes
            new = old.redrawn(problem, move / self.sizes, near, self.draw, normal)
            overlap = dot(new.frame, old.frame.T)
            model = self.model.transported(overlap, len(new.recent))
            self = self._replace(
                subspace=new, model=model, jacobian=dot(overlap, self.jacobian)
            )
        return self._replace(last_step=self.to_coefficients(move))
