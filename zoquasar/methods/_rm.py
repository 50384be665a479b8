"""The paper's Algorithm 1."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax

from zoquasar import _checks, _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar._status import Status
from zoquasar.constraints._limits import apply_checked
from zoquasar.methods._protocol import Machine, Method, Point, Progress, Request, Space
from zoquasar.methods._watch import Watch, acting_share, observe
from zoquasar.oracle import Oracle, OracleOptions, ScalarOrSchedule, at_step

_MAX_FAILED_STEPS = 20


class State(NamedTuple):
    progress: Progress
    watch: Watch
    last_good: Point  # the latest iterate with a finite value
    failed_steps: jax.Array  # since the last new iterate with a finite value
    retreated: jax.Array  # is the iterate `last_good` again?


@dataclasses.dataclass(frozen=True, eq=False)
class RM(OracleOptions, Method):
    """The paper's method: x ← Proj(x - h g), with g from random directions.

    A step costs t + 1 evaluations, or 2t + 1 with central differences. If a step
    lands where the objective is not finite, the method returns to the iterate before.

    Args:
        learning_rate: The step size h, or a schedule.
        prox: A proximal map `(params, step) -> params` for a penalty that is not part
            of the objective. The result is then the last iterate, and its value leaves
            the penalty out.

    The other keywords are those of `zoquasar.estimate_gradient`.

    Examples:
        >>> method = zq.methods.RM(0.1, num_directions=4)
        >>> result = zq.minimize(lambda x: ((x - 2) ** 2).sum(), [0, 0], method=method)
        >>> result.x.round(2).tolist()
        [2.0, 2.0]
    """

    learning_rate: ScalarOrSchedule
    prox: Callable[[Tree, Any], Tree] | None = None

    # Its runs are long, and compiled steps take microseconds.
    numpy_steps: ClassVar[int] = 16
    state_version: ClassVar[int] = 1

    @property
    def _ignores_leaves(self) -> bool:
        return self.rank is None and self.precision is None and self.prox is None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.learning_rate):
            _checks.positive("learning_rate", self.learning_rate, allow_zero=True)
        if self.prox is not None:
            _checks.function("prox", self.prox, "(params, step) -> params")

    def _build(self, space: Space) -> Machine:
        if self.prox is not None and space.scaled:
            raise ValueError(
                "`prox` cannot be combined with `scale`, since a proximal map takes "
                "one step size for all entries. Rescale inside the objective and the "
                "map."
            )
        oracle = Oracle(self, space.start, space.key, space.free)
        penalised = self.prox is not None
        constrained = space.has_projection or space.lower is not None or penalised

        def init() -> State:
            progress = Progress.at_start(space)
            if penalised:
                progress = progress._replace(trust_iterate=xp.array(True))
            watch = Watch.at_start(space)
            return State(progress, watch, space.start, xp.int32(0), xp.array(False))

        def probe(state: State) -> Request:
            x, step = state.progress.x, state.progress.step
            probes = oracle.probes(x, step)

            def tell(values: jax.Array) -> State:
                estimate = probes.estimate(values)
                rate = at_step(self.learning_rate, step, space.dtype)
                free_move = _pytree.add_scaled(x, -rate, estimate.gradient)
                moved = space.project(
                    apply_prox(self.prox, free_move, rate, space.free)
                )
                share = acting_share(x, free_move, moved, space) if constrained else 1.0
                watch, status = observe(state.watch, estimate, share, space, penalised)

                failed = xp.isnan(estimate.value)
                # A failure at `last_good` itself is the objective's, not the step's.
                failed_steps = xp.where(
                    state.retreated,
                    state.failed_steps,
                    (state.failed_steps + 1) * failed,
                )
                stuck = (failed_steps >= _MAX_FAILED_STEPS) & (watch.first_level > 0)
                progress = state.progress._replace(
                    x=_pytree.select(failed, state.last_good, moved),
                    value=xp.where(failed, state.progress.value, estimate.value),
                    step=step + 1,
                    status=xp.where(stuck, int(Status.DIVERGED), status),
                )
                last_good = _pytree.select(failed, state.last_good, x)
                return State(progress, watch, last_good, failed_steps, failed)

            return Request.of(probes, tell)

        fuses = self.rank is not None
        return Machine(
            init, [probe], self.chunk_size, self.mesh, steps_blindly=True, fuses=fuses
        )


def apply_prox(prox: Any, x: Tree, rate: jax.Array, free: Tree | None) -> Tree:
    if prox is None:
        return x
    moved = apply_checked("prox", prox, x, rate)
    return moved if free is None else jax.tree.map(xp.where, free, moved, x)
