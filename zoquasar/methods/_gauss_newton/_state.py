"""What `GaussNewton` carries between requests."""

from typing import Any, NamedTuple

import jax
from jax import Array

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar.methods._gauss_newton._course import Course, Outcome
from zoquasar.methods._gauss_newton._effects import Effects, Retreat
from zoquasar.methods._gauss_newton._frame import Frame
from zoquasar.methods._gauss_newton._model import Curvature, Model, Trial
from zoquasar.methods._gauss_newton._setup import Setup
from zoquasar.methods._protocol import Progress
from zoquasar.methods._shared._survey import Survey
from zoquasar.methods._shared._vectors import dot, finite_or

MEASURE, PROBE, SEARCH, SURVEY = range(4)  # the phases


class Probes(NamedTuple):
    """The round's batches so far. Their slopes are in the model."""

    num_batches: Array
    mirroring: Array  # the next batch probes the same directions on the other side
    offsets: Array  # of that first side; zero where a probe failed
    has_centre: Array  # it also evaluated x
    best_point: Array
    best_decrease: Array


class Search(NamedTuple):
    """The trials of one step."""

    num_bends: Array
    best: Trial
    coefficients: Array  # of the next trial, if it is a bent one
    length: Array


class State(NamedTuple):
    progress: Progress
    # One for each phase after the first.
    probes: Probes
    search: Search
    survey: Survey | None  # only the full space has them
    # What has been learned.
    x: Array  # the model's centre. Under noise, `progress.x` is its running average
    residuals: Array
    unit: Array  # of all residuals here: a power of two that keeps squares in range
    frame: Frame
    model: Model
    curvature: Curvature
    effects: Effects
    recent: Array  # the last rounds' moves, newest first
    outcome: Outcome
    # What comes next.
    radius: Array  # of the trust region
    course: Course
    retreat: Retreat

    @classmethod
    def at_start(cls, setup: Setup) -> "State":
        space, n, count = setup.space, setup.num_parameters, setup.num_coefficients
        x, dtype = space.start, space.dtype
        zero, no = xp.zeros((), dtype), xp.asarray(False)
        residuals, s = xp.zeros(space.num_residuals, dtype), xp.zeros(count, dtype)
        gram = xp.zeros((count, count), dtype)
        num_full = n if setup.has_full_space else 0
        return cls(
            progress=Progress.at_start(space, MEASURE),
            probes=Probes(xp.int32(0), no, s[: setup.batch], no, x, zero),
            search=Search(xp.int32(0), Trial(x, s, zero, residuals, zero), s, zero),
            survey=Survey.none(space) if setup.has_full_space else None,
            x=x,
            residuals=residuals,
            unit=zero + 1,
            frame=Frame.at_start(space, setup.num_directions),
            model=Model(xp.zeros((count, len(residuals)), dtype), s, gram, gram),
            curvature=Curvature.zero(num_full, dtype),
            effects=Effects.none(num_full, dtype),
            recent=xp.zeros((max(setup.num_directions // 4, 1), n), dtype),
            outcome=Outcome.at(x, count),
            radius=zero + setup.first_radius,
            course=Course.at_start(count, dtype),
            retreat=Retreat.none(x[:num_full]),
        )

    def with_progress(self, phase: Any = None, **changes: Any) -> "State":
        if phase is not None:
            changes["phase"] = xp.asarray(phase, xp.int32)
        return self._replace(progress=self.progress._replace(**changes))

    def value_of(self, residuals: Array) -> Array:
        """The sum of squares, in the user's units."""
        value = dot(residuals, residuals) * self.unit * self.unit
        return xp.minimum(value, xp.finfo(value.dtype).max)

    def in_range(self) -> "State":
        """Between rounds, change the unit if the residuals have left its range."""
        largest, limits = xp.max(xp.abs(self.residuals)), xp.finfo(self.unit.dtype)
        strays = (largest > limits.max**0.25) | (largest < limits.tiny**0.25)

        def rescaled(state: State) -> State:
            wanted = xp.clip(largest * state.unit, 4 * limits.tiny, limits.max / 16)
            unit = xp.ldexp(xp.ones_like(wanted), xp.frexp(wanted)[1])
            factor, frame = state.unit / unit, state.frame
            model, curvature = jax.tree.map(xp.zeros_like, (self.model, self.curvature))
            return state._replace(
                residuals=state.residuals * factor,
                unit=unit,
                frame=frame._replace(
                    first_misfit=xp.minimum(frame.first_misfit * factor, limits.max),
                    steepest=finite_or(frame.steepest * factor),
                ),
                model=model,
                curvature=curvature,
                course=state.course._replace(noise=state.course.noise * factor),
            )

        return update_if(strays & (largest > 0), rescaled, self)
