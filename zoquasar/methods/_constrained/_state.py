"""The state of a constrained solve, and what every part of a step reads from it."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._constrained._course import Course
from zoquasar.methods._constrained._metric import Metric
from zoquasar.methods._constrained._model import Model, Step
from zoquasar.methods._constrained._noise import FIRST_RADIUS, Noise
from zoquasar.methods._constrained._probes import Sizing
from zoquasar.methods._constrained._problem import Problem, Sample
from zoquasar.methods._constrained._search import Search
from zoquasar.methods._protocol import Progress
from zoquasar.methods._shared._vectors import wide_range_norm

TRY, PROBE = 0, 1
FIRST_REACH = 2.0


class State(NamedTuple):
    progress: Progress
    here: Sample  # the iterate, which may be infeasible
    best: Sample
    mark: Sample  # the best point when it last improved by enough to count
    sizing: Sizing
    metric: Metric
    model: Model
    search: Search
    noise: Noise
    course: Course
    first_magnitudes: Array  # of the summary
    noisy_radii: Array
    reach: Array  # the most that a step may move any entry, in sizes
    boldness: Array  # how much less than that a restoring step is damped
    first_side: Array  # the outputs of the first batch of probes, while it waits
    is_second_side: Array
    is_measuring: Array  # is the next trial the iterate itself?
    # A secant needs slopes under one key, so each key serves two steps.
    has_new_key: Array
    is_blind: Array  # did both probes of some parameter fail?
    has_probed: Array
    varied: Array  # has the value ever changed?
    num_lost: Array  # failed evaluations of a new start, in a row
    is_adrift: Array  # is a new start yet to be drawn?

    @classmethod
    def at_start(cls, problem: Problem) -> "State":
        start, zero, no = problem.space.start, problem.scalar(0), xp.array(False)
        here, model = problem.unmeasured(start), Model.blank(problem)
        metric, step = (
            Metric.blank(problem),
            Step(0 * start, model.multipliers, zero, no),
        )
        return cls(
            progress=Progress.at_start(problem.space, TRY),
            here=here,
            best=here,
            mark=here,
            sizing=Sizing.at_start(problem),
            metric=metric,
            model=model,
            search=Search.begin(problem, model, here, step),
            noise=Noise.none(problem),
            course=Course.at_start(problem),
            first_magnitudes=model.rounding,
            noisy_radii=xp.full_like(start, FIRST_RADIUS),
            reach=zero + FIRST_REACH,
            boldness=zero + 1,
            first_side=metric.slopes,
            is_second_side=no,
            is_measuring=~no,
            has_new_key=~no,
            is_blind=no,
            has_probed=no,
            varied=no,
            num_lost=xp.int32(0),
            is_adrift=no,
        )

    def is_noisy(self, problem: Problem) -> Array:
        """Noise that comes from a key cancels within a step."""
        return self.noise.is_present & (not problem.space.keyed)

    def errors(self, problem: Problem) -> Array:
        """Of the summary, within one step."""
        noise = xp.where(self.is_noisy(problem), self.noise.deviations, 0)
        return self.model.rounding + noise

    def blur(self, problem: Problem) -> Array:
        """A change of the merit that noise or rounding could explain."""
        model, errors = self.model, 3 * self.errors(problem)
        matters = (model.multipliers != 0) | (problem.misses(self.here.outputs) > 0)
        distance = wide_range_norm(xp.where(matters, errors[1:] / model.weights, 0))
        return xp.where(model.restoring, distance, errors[0] + model.penalty * distance)

    def least_gain(self, problem: Problem) -> Array:
        """The smallest fall in value that is worth a step."""
        rounding, tol = self.model.rounding[0], problem.space.tol
        if tol is None:
            return rounding
        # The second term takes over where the minimum is zero.
        value = xp.abs(problem.value(self.here.outputs))
        scale = xp.maximum(value, 1e-8 * self.first_magnitudes[0])
        return xp.maximum(rounding, tol * scale)

    def having_seen(
        self, problem: Problem, point: Callable[[Array], Array], outputs: Array
    ) -> "State":
        rows = xp.vstack([self.best.outputs, outputs])
        values = problem.value(rows)
        index = self.model.standard.best(values, problem.constraints(rows))
        winner = Sample(point(xp.maximum(index - 1, 0)), rows[index])
        return self._replace(
            best=select(index == 0, self.best, winner),
            varied=self.varied | xp.any(xp.abs(values - values[0]) > 0),
        )

    def published(self, problem: Problem) -> "State":
        """Show the iterate. One that the driver will return must be feasible."""
        progress, here, model = self.progress, self.here, self.model
        is_worse = model.accepts(problem, self.best.outputs) & ~model.accepts(
            problem, here.outputs
        )
        waits = (progress.trust_iterate & is_worse) | ~here.is_known
        shown = progress._replace(x=here.x, value=problem.value(here.outputs))
        return self._replace(progress=select(waits, progress, shown))

    def in_phase(self, phase: Array | int) -> "State":
        phase = xp.asarray(phase, xp.int32)
        return self._replace(progress=self.progress._replace(phase=phase))
