"""The order of a step: measure the value, probe, learn the metric, search, move."""

import math
from typing import Any, NamedTuple

import jax

from zoquasar._arrays import xp
from zoquasar._packed import update_if
from zoquasar._pytree import select
from zoquasar._status import RUNNING, Status
from zoquasar.methods._adaptive._aim import aim
from zoquasar.methods._adaptive._layout import Layout
from zoquasar.methods._adaptive._learn import MEASURED, UNKNOWN, directions, learn
from zoquasar.methods._adaptive._metric import Metric
from zoquasar.methods._adaptive._probes import Stencil, Sweep, Tally
from zoquasar.methods._adaptive._radius import WIDE, Outcome, Radius
from zoquasar.methods._adaptive._search import Search
from zoquasar.methods._adaptive._sizes import Sizing
from zoquasar.methods._adaptive._survey import Survey
from zoquasar.methods._protocol import Progress, Request, Space
from zoquasar.methods._shared._noise import Noise, Samples
from zoquasar.methods._shared._vectors import (
    dot,
    norm,
)

_PROBE, _TRY = 0, 1
_MAX_TURN = 2**24
_OVERSHOT = 1e-3  # of the first step: taking less calls for a survey
# A search gives up on steps shorter than this many radii.
_SHORTEST_NARROW, _SHORTEST_WIDE = 10.0, 0.05


class State(NamedTuple):
    progress: Progress
    metric: Metric
    radius: Radius
    sweep: Sweep
    search: Search
    samples: Samples
    noise: Noise
    survey: Survey
    sizes: jax.Array
    verdict: jax.Array  # a status that waits for a survey and the steps after it
    pressure: jax.Array  # the part of the gradient that constraints hold back
    first_value: jax.Array
    effort: jax.Array  # evaluations so far, and more for steps that failed
    turn: jax.Array  # counts the sweeps, which draw their directions from it
    scale: jax.Array  # how much is known of the metric's
    full: jax.Array  # does the metric have a row for every entry?
    measuring: jax.Array  # is the next trial the iterate itself?
    # A secant needs slopes under one key, so a keyed step probes again after its move.
    replaying: jax.Array


class Solver:
    """`Adaptive` on one problem."""

    def __init__(self, space: Space, num_directions: int | None) -> None:
        self.space, self.layout = space, Layout.of(space, num_directions)
        self.eps = max(space.eps, float(xp.finfo(space.dtype).eps))
        self.highest = float(xp.finfo(space.dtype).max)
        self.sizing = Sizing(space, self.layout)

    def init(self) -> State:
        space = self.space
        zero, no = xp.zeros((), space.dtype), xp.array(False)
        origin = xp.zeros_like(space.start)
        sizes, doubtful = self.sizing.assumed, self.sizing.is_doubtful
        return State(
            progress=Progress.at_start(space, _TRY),
            metric=self._blank_metric(0, sizes),
            radius=self._first_radius,
            sweep=Sweep.empty(self.layout, space),
            search=Search.begin(zero, origin, zero),
            samples=Samples.none(space.dtype),
            noise=Noise.none(space.dtype),
            survey=Survey.begin(space.start, sizes, self.eps, doubtful),
            sizes=sizes,
            verdict=xp.int32(RUNNING),
            pressure=origin,
            first_value=zero,
            effort=zero,
            turn=xp.int32(1),
            scale=xp.int32(UNKNOWN),
            full=xp.array(not self.layout.has_fresh),
            measuring=~no,
            replaying=no,
        )

    @property
    def _first_radius(self) -> Radius:
        size = xp.asarray(self.eps ** (1 / 3), self.space.dtype)
        return Radius.begin(size, wide=False)

    def _blank_metric(self, turn: Any, sizes: jax.Array) -> Metric:
        space, layout = self.space, self.layout
        rows = directions("orthogonal", space.start, space.key, turn, layout.first_rows)
        rows = xp.pad(rows, ((0, layout.max_rows - layout.first_rows), (0, 0)))
        rows /= math.sqrt(layout.size)
        shape = self.sizing.shape(sizes)
        return Metric.of(rows * shape, rows / shape)

    def _counts(self, state: State) -> tuple[Any, Any]:
        """How many rows this step probes, and how many directions in all."""
        layout = self.layout
        if not layout.has_fresh:
            return layout.size, layout.size
        fresh = layout.num_fresh(xp.where(state.replaying, 0, state.effort))
        rows = xp.where(state.full, layout.max_rows, layout.first_rows).astype(xp.int32)
        return rows, rows + xp.where(state.full, 0, fresh)

    def _stencil(self, state: State) -> Stencil:
        fixed = self.space, self.layout, self.sizing.units(state.sizes)
        centre, radius = state.progress.x, state.radius.size
        return Stencil(
            *fixed, state.metric, centre, radius, *self._counts(state), state.turn
        ).inside_bounds()

    def _is_flat(self, state: State) -> jax.Array:
        tally, value = state.sweep.tally, state.progress.value
        unchanged = 2 * tally.num_flat > self._counts(state)[1]
        lost = tally.largest_change <= 8 * self.eps * xp.abs(value)
        return xp.where(state.radius.wide, unchanged, lost & ~tally.abandoned)

    def probe(self, state: State) -> Request:
        stencil, surveys = self._stencil(state), state.survey.is_running

        def tell(values: jax.Array) -> State:
            curvature = (state.scale > UNKNOWN).astype(values.dtype)
            value, wide = state.progress.value, state.radius.wide
            sweep = stencil.told(
                state.sweep, values, value, wide, curvature, state.pressure
            )
            told = self._surveyed(state, values)
            return update_if(
                stencil.is_finished(sweep) & ~surveys,
                lambda state: self._begin_search(state, stencil),
                select(surveys, told, state._replace(sweep=sweep)),
            )

        def point(i: jax.Array) -> jax.Array:
            alone = state.survey.point(self.space, state.progress.x, i)
            return xp.where(surveys, alone, stencil.point(state.sweep, i))

        return Request(len(state.sweep.ahead), point, tell, 0)

    def _surveyed(self, state: State, values: jax.Array) -> State:
        """Take a batch of a survey, during which the metric is blank."""
        survey = state.survey.told(values, state.progress.value, state.noise.size)
        floor = xp.where(state.turn == 1, self.sizing.by_start, 0)
        sizes = xp.clip(survey.sizes, floor, self.sizing.assumed)
        sizes = xp.where(survey.is_running, state.sizes, sizes)
        change = self.sizing.shape(sizes) / self.sizing.shape(state.sizes)
        rows, dual = state.metric.rows * change, state.metric.dual / change
        metric = state.metric._replace(rows=rows, dual=dual)
        return state._replace(survey=survey, sizes=sizes, metric=metric)

    def _begin_search(self, state: State, stencil: Stencil) -> State:
        progress, x = state.progress, state.progress.x
        lesson = learn(
            stencil,
            state.sweep,
            x,
            wide=state.radius.wide,
            flat=self._is_flat(state),
            scale=state.scale,
            noise=state.noise.size,
        )
        metric = lesson.metric
        step, slope, pressure = aim(
            self.space, stencil.units, x, metric, stencil.num_rows, state.pressure
        )
        step *= stencil.units
        # A NaN or an infinity anywhere reaches this sum. The step is then skipped.
        total = xp.sum(0 * (step + pressure + metric.dual.sum(axis=0)))
        sound = (
            xp.isfinite(total + slope + metric.spread) & ~state.sweep.tally.abandoned
        )
        slopes = xp.where(sound, metric.slopes, 0)
        metric = select(sound, metric, state.metric)
        step, slope, pressure = (xp.where(sound, a, 0) for a in (step, slope, pressure))

        variance = lesson.slope_variance
        if self.space.keyed:  # the last slopes were taken here, under another key
            compares = ~state.replaying & (state.scale == MEASURED)
            variance = xp.where(compares, lesson.disagreement, xp.nan)
        radius = xp.where(sound, lesson.radius, stencil.radius)
        return state._replace(
            progress=progress._replace(
                phase=xp.int32(_TRY), step=progress.step + state.replaying
            ),
            metric=metric._replace(
                slopes=slopes, last_slopes=slopes, last_step=0 * slopes
            ),
            radius=state.radius._replace(size=radius),
            search=Search.begin(xp.minimum(progress.value, self.highest), step, slope),
            noise=state.noise.with_slopes(variance),
            pressure=pressure,
            turn=state.turn % (_MAX_TURN - 1) + 1,
            scale=xp.where(sound, lesson.scale, state.scale),
            measuring=state.replaying,
            replaying=xp.array(False),
        )

    def trial(self, state: State) -> Request:
        x, search = state.progress.x, state.search
        point = xp.where(state.measuring, x, self._along(state, search.length))

        def tell(value: jax.Array) -> State:
            radii = xp.where(state.radius.wide, _SHORTEST_WIDE, _SHORTEST_NARROW)
            shortest = radii * state.radius.size / xp.sqrt(-search.slope)
            searched, over = search.told(
                value,
                state.progress.value,
                state.noise.size,
                shortest,
                ~state.radius.wide,
            )
            told = select(
                state.measuring,
                self._measure(state, value),
                state._replace(search=searched),
            )
            return update_if(over & ~state.measuring, self._move, told)

        return Request.trial(point, tell)

    def _along(self, state: State, length: jax.Array) -> jax.Array:
        point = state.progress.x + length * state.search.step
        return self.space.project(xp.clip(point, -self.highest, self.highest))

    def _measure(self, state: State, sample: jax.Array) -> State:
        """Take one more value at the iterate, to average it and to find any noise."""
        progress, first = state.progress, state.turn == 1
        samples = state.samples.plus(sample)
        fewest = xp.where(self.space.keyed & ~first, 1, 2)
        noise, done = state.noise.with_values(samples, fewest, self.eps)
        known = (samples.num_taken > 0) & xp.isfinite(samples.mean)
        widens = first & done & ((noise.size > 0) | ~known)
        wide = Radius.begin(xp.full_like(sample, self._widest_start), wide=True)
        return state._replace(
            progress=progress._replace(
                value=xp.where(done & known, samples.mean, progress.value),
                phase=xp.where(done, _PROBE, _TRY).astype(xp.int32),
                trust_iterate=self.space.keyed | (noise.size > 0),
            ),
            radius=select(widens, wide, state.radius),
            sweep=state.sweep._replace(tally=Tally.empty(sample.dtype)),
            samples=select(done, Samples.none(sample.dtype), samples),
            noise=noise,
            first_value=xp.where(first & known, samples.mean, state.first_value),
            measuring=~done,
        )

    @property
    def _widest_start(self) -> float:
        """The first radius of a wide pass, in a blank metric."""
        return WIDE * math.sqrt(self.layout.size)

    def _move(self, state: State) -> State:
        """End a step: go to the best point, and choose the next radius."""
        space, layout, progress = self.space, self.layout, state.progress
        x, count = progress.x, xp.asarray(self._counts(state)[1], space.dtype)
        best, value = self._best(state)
        # A step averages only the share of the space that it probed. But a few
        # directions can overfit a mini-batch, so such steps must shorten sooner.
        share = 1.0 if space.keyed else xp.minimum(count / layout.size, 1)
        noise = state.noise.after_step(-state.search.slope, count, share)
        new_x = x + noise.gain * (best - x)
        if space.has_projection:
            new_x = space.project(new_x)
        new_x = xp.where(noise.gain < 1, new_x, best)
        step = dot(state.metric.dual, (best - x) / self.sizing.units(state.sizes))
        resolution = 4 * self.eps * (xp.abs(x) + 1e-3 * self.sizing.by_start)
        moves = (xp.abs(best - x) > resolution).any()
        outcome = self._outcome(state, value, norm(step), moves, count)
        radius, status, futile = state.radius.after(outcome)
        far = (
            xp.abs(new_x) > self.sizing.assumed * xp.finfo(space.dtype).eps ** -2
        ).any()
        diverges = outcome.gained & (far | (value < -(self.highest**0.9)))

        # More random directions may succeed where a few have failed.
        effort = state.effort + count * (1 + state.radius.wide)
        hurries = futile | ~(outcome.gained | state.radius.wide | outcome.flat)
        effort = xp.where(hurries, layout.hurried(effort), effort)
        # What misled the narrow probes has misled the metric too.
        overshot = self._overshot(state, outcome)
        forgets = (radius.wide & ~state.radius.wide & ~outcome.drowned) | overshot
        metric = state.metric._replace(last_step=noise.gain * step)
        radius = radius._replace(
            size=xp.where(forgets, self._widest_start, radius.size)
        )
        state, radius, status = self._plan_survey(
            state, new_x, radius, status, overshot
        )
        replays = space.keyed & moves & ~forgets
        measures = space.keyed | (noise.size > 0) | forgets
        state = state._replace(
            progress=progress._replace(
                x=new_x,
                value=value,
                step=progress.step + ~replays,
                phase=xp.where(measures, _TRY, _PROBE).astype(xp.int32),
                status=xp.where(diverges, xp.int32(Status.DIVERGED), status),
            ),
            metric=metric,
            radius=radius,
            sweep=state.sweep._replace(tally=Tally.empty(space.dtype)),
            sizes=xp.where(forgets, self.sizing.widened(state.sizes), state.sizes),
            noise=noise,
            effort=xp.minimum(effort, layout.max_effort),
            scale=xp.where(forgets, UNKNOWN, state.scale),
            measuring=measures,
            replaying=replays,
        )
        return self._resize(state, forgets)

    def _overshot(self, state: State, outcome: Outcome) -> jax.Array:
        """Was the first step, which the sizes alone set, far too long?"""
        is_first = (state.turn == 2) & ~state.radius.wide & (not self.layout.has_fresh)
        return is_first & (outcome.share < _OVERSHOT) & ~outcome.flat

    def _plan_survey(
        self, state: State, x: jax.Array, radius: Radius, status: Any, overshot: Any
    ) -> tuple[State, Radius, jax.Array]:
        """Put off a stop until narrow steps in surveyed sizes gain nothing either."""
        stops = status != RUNNING
        surveys = (stops & (state.verdict == RUNNING)) | overshot
        waiting = xp.where(radius.wide, RUNNING, state.verdict)
        narrow = self._first_radius._replace(fruitful=~stops)
        told = state._replace(
            survey=Survey.begin(x, self.sizing.assumed, self.eps, surveys),
            verdict=xp.where(surveys, status, waiting),
            pressure=xp.where(surveys, 0, state.pressure),
        )
        status = xp.where(stops, state.verdict, RUNNING)
        return told, select(surveys, narrow, radius), status

    def _resize(self, state: State, forgets: jax.Array) -> State:
        """Start the metric afresh if asked, and make it full when that is due."""
        layout = self.layout
        metric = xp.cond(
            forgets,
            lambda: self._blank_metric(state.turn + _MAX_TURN, state.sizes),
            lambda: state.metric,
        )
        if layout.first_rows == layout.max_rows:
            return state._replace(metric=metric)
        full = state.effort >= layout.effort_to_fill
        fills = full & (forgets | ~state.full)
        # BFGS soon shortens rows that are too long, so the new ones err that way.
        spread = metric.spread * xp.where(forgets, 1, 3)
        metric = xp.cond(
            fills, lambda: metric.completed(layout.first_rows, spread), lambda: metric
        )
        return state._replace(metric=metric, full=full)

    def _best(self, state: State) -> tuple[jax.Array, jax.Array]:
        """The search's best point and its value, or a wide probe's if that is lower."""
        space, search, sweep = self.space, state.search, state.sweep
        margin = 6 * state.noise.size
        wins = state.radius.wide & (sweep.tally.best_value < search.best_value - margin)
        trial = state.progress.x + search.best_length * search.step
        wanted = xp.where(wins, sweep.best_point, trial)
        best = space.project(wanted)
        value = xp.where(wins, sweep.tally.best_value, search.best_value)
        stays = ~wins & (search.best_length == 0)
        if space.has_projection:  # which a probe may have left
            refused = wins & (best != wanted).any()
            best = xp.where(refused, self._along(state, search.best_length), best)
            value = xp.where(refused, search.best_value, value)
            stays = (refused | ~wins) & (search.best_length == 0)
        return select(stays, (state.progress.x, state.progress.value), (best, value))

    def _outcome(
        self, state: State, value: Any, length: Any, moves: Any, count: Any
    ) -> Outcome:
        metric, search, noise = state.metric, state.search, state.noise.size
        size = xp.where(xp.isfinite(value), xp.abs(value), 0)
        decrease = xp.maximum(state.progress.value - value, 0)
        decrease = xp.where(xp.isfinite(decrease), decrease, size)
        tolerance = 4 * self.eps * size
        if (tol := self.space.tol) is not None:
            # The second term takes over where the minimum is zero.
            scale = xp.maximum(size, 1e-8 * (state.first_value - value))
            tolerance = xp.fmax(tolerance, tol * scale)
        # How far rounding moves the point, in the metric.
        units = self.sizing.units(state.sizes)
        blur = norm(metric.dual * (self.eps * state.progress.x / units), None)
        blur /= xp.sqrt(count)
        reach = metric.spread / math.sqrt(self.layout.size)
        return Outcome(
            gained=moves & (decrease > tolerance),
            decrease=decrease,
            length=length,
            share=search.best_length,
            blocked=(search.num_failed >= 2) | state.sweep.tally.abandoned,
            flat=self._is_flat(state) & (noise == 0),
            largest_change=state.sweep.tally.largest_change,
            rounding=self.eps * size + norm(metric.slopes) * blur,
            noise=noise,
            drowned=(-search.slope < 1e3 * count * noise) & (noise > tolerance),
            covered=count >= self.layout.size,
            reach=reach,
            travelled=norm((state.progress.x - self.space.start) / state.sizes)
            / math.sqrt(self.layout.size),
            shortest=xp.maximum(10 * blur, 1e-6 * self.eps / reach),
        )
