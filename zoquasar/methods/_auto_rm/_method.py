"""`rm_auto`'s rule as a method, with a test of when to stop."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax

from zoquasar import _checks
from zoquasar._arrays import xp
from zoquasar._status import RUNNING, Status
from zoquasar.methods._auto_rm._step import AutoStep, Memory
from zoquasar.methods._protocol import Machine, Method, Progress, Request, Space
from zoquasar.oracle import Oracle, OracleOptions

_QUIET_STEPS = 30  # enough for mu to grow a billionfold on a flat objective


class State(NamedTuple):
    progress: Progress
    memory: Memory
    level: jax.Array  # the value when the quiet steps began
    quiet_steps: jax.Array  # in which it stayed there, and no probe was lower


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class AutoRM(Method):
    """RM that measures its own step size and smoothing: `zoquasar.rm_auto` as a method.

    It suits many parameters with noise or flat steps. A step is one batch of 2t + 3
    evaluations. The solve has converged when 30 steps in a row find nothing lower, so
    give a noisy objective a budget. The paper's theorems do not cover it.

    The keywords are those of `zoquasar.rm_auto`. Here `rank` only sets the directions:
    each probe is formed in full.

    Examples:
        >>> method = zq.methods.AutoRM()
        >>> result = zq.minimize(lambda x: ((x - 2) ** 2).sum(), [0, 0], method=method)
        >>> result.x.round(2).tolist()
        [2.0, 2.0]
    """

    num_directions: int = 16
    rank: int | None = None
    mask: Any = None
    chunk_size: int | None = None
    mesh: jax.sharding.Mesh | None = None

    numpy_steps: ClassVar[int] = 1000
    state_version: ClassVar[int] = 1

    def __post_init__(self) -> None:
        # One pair is short, and the others must give a spread.
        count = _checks.count("num_directions", self.num_directions, minimum=3)
        object.__setattr__(self, "num_directions", count)
        object.__setattr__(self, "rank", self._options().rank)

    def _options(self) -> OracleOptions:
        names = (field.name for field in dataclasses.fields(self))
        return OracleOptions(
            difference="central", **{n: getattr(self, n) for n in names}
        )

    def _build(self, space: Space) -> Machine:
        oracle = Oracle(self._options(), space.start, space.key, space.free)
        project = space.project
        bounds = None if space.lower is None else (space.lower, space.upper)
        constrained = space.has_projection or bounds is not None

        def init() -> State:
            progress = Progress.at_start(space)
            memory = Memory.at_start(space.start, self.rank)
            return State(progress, memory, progress.value, xp.int32(0))

        def probe(state: State) -> Request:
            old = state.progress
            step = AutoStep(oracle, old.x, state.memory, old.step, bounds)

            def tell(values: jax.Array) -> State:
                x, memory = step.tell(values, project if constrained else None)
                value = xp.where(xp.isnan(values[0]), old.value, values[0])
                quiet = _is_quiet(state.level, values, memory, space)
                quiet_steps = (state.quiet_steps + 1) * quiet
                ending = xp.where(
                    xp.isinf(memory.scale), int(Status.FLAT), int(Status.CONVERGED)
                )
                status = xp.where(quiet_steps >= _QUIET_STEPS, ending, RUNNING)
                progress = old._replace(
                    x=x,
                    value=value,
                    step=old.step + 1,
                    status=status.astype(xp.int32),
                    trust_iterate=space.keyed | (memory.landscape.noise > 0.3),
                )
                level = xp.where(quiet, state.level, value)
                return State(progress, memory, level, quiet_steps)

            return Request(step.probes.count, step.point, tell, num_projected=1)

        return Machine(init, [probe], self.chunk_size, self.mesh, steps_blindly=True)


def _is_quiet(
    level: jax.Array, values: jax.Array, memory: Memory, space: Space
) -> jax.Array:
    """Is no value below the level, nor that of the iterate above it?"""
    tol = space.eps**0.75 if space.tol is None else space.tol
    fallen = xp.abs(memory.landscape.first_loss - level)
    # The last term ends a solve whose minimum is zero.
    slack = tol * (xp.minimum(xp.abs(level), fallen) + tol * xp.minimum(fallen, 1))
    slack = xp.maximum(slack, 4 * xp.finfo(space.dtype).eps * xp.abs(level))
    feasible = values[:3] if space.has_projection else values
    lower = xp.any(feasible < level - slack) | (values[0] > level + slack)
    return xp.isfinite(level) & xp.any(xp.isfinite(values[3:])) & ~lower
