"""RM with a backtracking line search."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax

from zoquasar import _checks, _pytree
from zoquasar._arrays import xp
from zoquasar._status import RUNNING
from zoquasar.methods._protocol import Machine, Method, Point, Progress, Request, Space
from zoquasar.methods._watch import Watch, acting_share, observe
from zoquasar.oracle import Estimate, Oracle, OracleOptions, ScalarOrSchedule, at_step

_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 30
_PROBE, _TRY = 0, 1

Project = Callable[[Point], Point] | None


class Search(NamedTuple):
    """A backtracking search from x along -B⁻¹g."""

    direction: Point  # B⁻¹g
    mean_square_slope: jax.Array  # `Estimate.descent`; checkpoints hold this name
    rate: jax.Array
    trial: Point
    num_rejected: jax.Array

    @classmethod
    def begin(
        cls, x: Point, estimate: Estimate, rate: Any, project: Project
    ) -> "Search":
        search = cls(estimate.natural_gradient, estimate.descent, rate, x, xp.int32(0))
        return search._aimed_from(x, project)

    def halved(self, x: Point, project: Project) -> "Search":
        search = self._replace(rate=self.rate / 2, num_rejected=self.num_rejected + 1)
        return search._aimed_from(x, project)

    def _aimed_from(self, x: Point, project: Project) -> "Search":
        trial = _pytree.add_scaled(x, -self.rate, self.direction)
        return self._replace(trial=trial if project is None else project(trial))

    def is_open(self, x: Point) -> jax.Array:
        """Is the trial point worth an evaluation?"""
        moves = _pytree.max_abs(_pytree.difference(self.trial, x), self.rate.dtype) != 0
        return moves & (self.mean_square_slope > 0) & (self.num_rejected < _MAX_TRIALS)

    def accepts(
        self, x: Point, value: jax.Array, trial_value: jax.Array, project: Project
    ) -> jax.Array:
        # h·|g|² would overstate the decrease about n times; the slopes measure it.
        length, dtype = self.rate, self.rate.dtype
        if project is not None:
            made = _pytree.dot(self.direction, _pytree.difference(x, self.trial), dtype)
            full = _pytree.dot(self.direction, self.direction, dtype)
            length = xp.clip(made / full, 0, length)
        wanted = _SUFFICIENT_DECREASE * length * self.mean_square_slope
        decrease = value - trial_value
        return xp.isfinite(trial_value) & (decrease > 0) & (decrease >= wanted)


class State(NamedTuple):
    progress: Progress
    watch: Watch
    search: Search


@dataclasses.dataclass(frozen=True, eq=False)
class ArmijoRM(OracleOptions, Method):
    """RM with a line search, so that no step goes uphill.

    The step size starts at `max_learning_rate` and is halved until the value falls by
    1e-4 of what the measured slopes predict. If 30 trials fail, the iterate stays.

    Args:
        max_learning_rate: The first step size tried, or a schedule.

    The other keywords are those of `zoquasar.estimate_gradient`.

    Examples:
        >>> method = zq.methods.ArmijoRM(1.0)
        >>> result = zq.minimize(lambda x: ((x - 2) ** 2).sum(), [0, 0], method=method)
        >>> result.x.round(2).tolist()
        [2.0, 2.0]
    """

    max_learning_rate: ScalarOrSchedule = 0.1

    # Its runs are long, and compiled steps take microseconds.
    numpy_steps: ClassVar[int] = 16
    state_version: ClassVar[int] = 1

    @property
    def _ignores_leaves(self) -> bool:
        return self.rank is None and self.precision is None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.max_learning_rate):
            _checks.positive(
                "max_learning_rate", self.max_learning_rate, allow_zero=True
            )

    def _build(self, space: Space) -> Machine:
        oracle = Oracle(self, space.start, space.key, space.free)
        constrained = space.has_projection or space.lower is not None
        project = space.project if constrained else None

        def init() -> State:
            # The start is evaluated as a trial that any finite value passes. With a
            # key, each step measures its own value anyway.
            zero = xp.zeros((), space.dtype)
            no_direction = _pytree.difference(space.start, space.start)
            return State(
                Progress.at_start(space, _PROBE if space.keyed else _TRY),
                Watch.at_start(space),
                Search(no_direction, zero, zero, space.start, xp.int32(0)),
            )

        def probe(state: State) -> Request:
            x, value, step = state.progress.x, state.progress.value, state.progress.step
            probes = oracle.probes(x, step, None if space.keyed else value)

            def tell(values: jax.Array) -> State:
                estimate = probes.estimate(values)
                rate = at_step(self.max_learning_rate, step, space.dtype)
                search = Search.begin(x, estimate, rate, project)
                free_move = _pytree.add_scaled(x, -rate, search.direction)
                share = (
                    acting_share(x, free_move, search.trial, space) if project else 1.0
                )
                watch, status = observe(state.watch, estimate, share, space)
                measured = xp.isfinite(estimate.value)
                searching = search.is_open(x) & measured & (status == RUNNING)
                progress = state.progress._replace(
                    value=xp.where(measured, estimate.value, value),
                    step=step + ~searching,
                    phase=xp.where(searching, _TRY, _PROBE).astype(xp.int32),
                    status=status,
                )
                return State(progress, watch, search)

            return Request.of(probes, tell)

        def try_step(state: State) -> Request:
            x, value, search = state.progress.x, state.progress.value, state.search

            def tell(trial_value: jax.Array) -> State:
                starting = xp.isinf(value)
                accepted = search.accepts(x, value, trial_value, project)
                accepted |= starting & xp.isfinite(trial_value)
                shorter = _pytree.select(starting, search, search.halved(x, project))
                finished = accepted | ~(starting | shorter.is_open(x))
                progress = state.progress._replace(
                    x=_pytree.select(accepted, search.trial, x),
                    value=xp.where(accepted, trial_value, value),
                    step=state.progress.step + (finished & ~starting),
                    phase=xp.where(finished, _PROBE, _TRY).astype(xp.int32),
                )
                return State(progress, state.watch, shorter)

            return Request.trial(search.trial, tell)

        fuses = self.rank is not None
        return Machine(init, [probe, try_step], self.chunk_size, self.mesh, fuses=fuses)
