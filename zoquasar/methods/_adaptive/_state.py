"""What `Adaptive` carries between requests."""

from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._adaptive._course import Course
from zoquasar.methods._adaptive._learn import UNKNOWN
from zoquasar.methods._adaptive._metric import Metric
from zoquasar.methods._adaptive._probes import Probes, Stencil
from zoquasar.methods._adaptive._search import Search
from zoquasar.methods._adaptive._setup import Setup
from zoquasar.methods._protocol import Progress
from zoquasar.methods._shared._noise import Noise, Samples
from zoquasar.methods._shared._survey import Survey

MEASURE, PROBE, SEARCH, SURVEY = range(4)  # the phases
MAX_DRAW = 2**24


class State(NamedTuple):
    progress: Progress
    # One for each phase.
    samples: Samples
    probes: Probes
    search: Search
    survey: Survey
    # What has been learned.
    sizes: Array
    largest_sizes: Array
    metric: Metric
    knowledge: Array  # of the metric's curvature
    pressure: Array  # the part of the gradient that constraints hold back
    noise: Noise
    first_value: Array
    # The lowest trial so far. A search may pass over it, to get beyond a kink.
    lowest_point: Array
    lowest_value: Array
    # What comes next.
    course: Course
    effort: Array  # evaluations so far, and more for steps that failed
    draw: Array  # seeds the next directions
    # A secant needs slopes under one key, so a keyed step probes again after its move.
    is_replay: Array

    @classmethod
    def at_start(cls, setup: Setup) -> "State":
        space = setup.space
        zero, origin = xp.zeros((), space.dtype), xp.zeros_like(space.start)
        return cls(
            progress=Progress.at_start(space, MEASURE),
            samples=Samples.none(space.dtype),
            probes=Probes.empty(setup),
            search=Search.begin(zero, origin, zero),
            survey=Survey.none(space),
            sizes=setup.assumed,
            largest_sizes=setup.assumed,
            metric=setup.blank_metric(0, setup.assumed, zero),
            knowledge=xp.int32(UNKNOWN),
            pressure=origin,
            noise=Noise.none(space.dtype),
            first_value=zero,
            lowest_point=space.start,
            lowest_value=zero + setup.highest,
            course=Course.narrow(setup),
            effort=zero,
            draw=xp.int32(1),
            is_replay=xp.array(False),
        )

    def with_progress(self, phase: Any = None, **changes: Any) -> "State":
        if phase is not None:
            changes["phase"] = xp.asarray(phase, xp.int32)
        return self._replace(progress=self.progress._replace(**changes))

    def with_blank_metric(self, setup: Setup, sizes: Array) -> "State":
        metric = setup.blank_metric(self.draw + MAX_DRAW, sizes, self.effort)
        return self._replace(sizes=sizes, metric=metric, knowledge=xp.int32(UNKNOWN))

    def stencil(self, setup: Setup) -> Stencil:
        counts = setup.counts(self.effort, self.is_replay)
        place = self.progress.x, self.course.width
        units = setup.units(self.sizes)
        return Stencil(setup, units, self.metric, *place, *counts, self.draw)

    def is_flat(self, setup: Setup) -> Array:
        """Did this step's probes return the iterate's value?"""
        tally, value = self.probes.tally, self.progress.value
        unchanged = 2 * tally.num_flat > setup.counts(self.effort, self.is_replay)[1]
        lost = tally.largest_change <= 8 * setup.eps * xp.abs(value)
        return xp.where(self.course.is_wide, unchanged, lost & ~tally.abandoned)
