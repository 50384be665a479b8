"""What a method and a driver promise each other.

A method is a pure state machine that never calls the objective. In each state it
makes one `Request`, and the request's values give the next state. The driver counts
evaluations, keeps the best point and the history, clips every point to the bounds,
and stops on budgets, on the target, and on an objective that keeps failing.

A method computes with `xp`, since the engine runs it both on NumPy and compiled.
"""

import abc
import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax

from zoquasar._arrays import xp
from zoquasar._status import RUNNING
from zoquasar.oracle import Probes

if TYPE_CHECKING:
    from zoquasar.constraints._feasibility import Limits, Standard

Point = Any
State = Any  # a NamedTuple of arrays, whose field `progress` is a Progress


class Progress(NamedTuple):
    """The part of a method's state that the drivers read."""

    x: Point  # the iterate: within the bounds, and the estimate of the minimiser
    value: jax.Array  # the latest value measured at an iterate; inf before any
    step: jax.Array  # int32; requests made at one step share the objective's key
    phase: jax.Array  # int32 index of the next request in `Machine.phases`
    status: jax.Array  # int32: RUNNING, CONVERGED, FLAT, DIVERGED or NON_FINITE
    # True where the lowest value seen need not mark the best point, as under noise.
    # The driver then returns `x`, evaluated afresh.
    trust_iterate: jax.Array

    @classmethod
    def at_start(cls, space: "Space", phase: int = 0) -> "Progress":
        return cls(
            x=space.start,
            value=xp.full((), xp.inf, space.dtype),
            step=xp.zeros((), xp.int32),
            phase=xp.full((), phase, xp.int32),
            status=xp.full((), RUNNING, xp.int32),
            trust_iterate=xp.full((), space.keyed, bool),
        )


class Request(NamedTuple):
    """A batch of probes, or one trial point."""

    count: int  # type: ignore[assignment]  # hides tuple.count
    # Builds point i, for an int32 i. On NumPy, an array of them gives a row each.
    point: Callable[[jax.Array], Point]
    # Takes values of shape (count,), or residuals of shape (count, m), in
    # `Space.dtype`. A failed evaluation is NaN throughout, never infinite. With
    # `Space.constraints`, each row is the value or the residuals, and then theirs.
    tell: Callable[[jax.Array], State]
    # How many leading points are known to satisfy a general projection. Only those
    # can become the result.
    num_projected: int
    # `(function, i) -> function(point(i))` for a JAX function, without forming the
    # point. Only a loop that is fused with the objective can use it.
    probe: Callable[[Callable[[Point], Any], jax.Array], Any] | None = None

    @classmethod
    def of(cls, probes: Probes, tell: Callable[[jax.Array], State]) -> "Request":
        return cls(
            probes.count, probes.point, tell, probes.num_centres, probes.evaluate
        )

    @classmethod
    def trial(cls, x: Point, tell: Callable[[jax.Array], State]) -> "Request":
        """Ask for one feasible point; `tell` takes its value alone."""
        return cls(1, lambda _: x, lambda values: tell(values[0]), 1)

    def num_feasible(self, space: "Space") -> int:
        return self.num_projected if space.has_projection else self.count


class Machine(NamedTuple):
    """A method, set up for one problem."""

    init: Callable[[], State]
    # One entry for each kind of request. The compiled loop traces the objective once
    # for each, and visits them in this order, so keep them few.
    phases: Sequence[Callable[[State], Request]]
    chunk_size: int | None = None
    mesh: jax.sharding.Mesh | None = None
    # True if `Progress.x` moves to points that have not been evaluated. The driver
    # then spends one evaluation on the last iterate.
    steps_blindly: bool = False
    # Phases that the compiled loop leaves to the engine, so as not to compile them.
    rare_phases: Collection[int] = ()
    # Compile with a JAX objective from the first step, however dear it is.
    fuses: bool = False
    # Sentences for the result's message, from the last state and the names of the
    # vector's entries. Runs on NumPy, outside any trace.
    remarks: Callable[[State, Sequence[str]], str] | None = None
    # With `Space.constraints`: how the driver is to choose the best point.
    standard: Callable[[State], "Standard"] | None = None
    # Evaluations that must be left after the next request, or the solve stops before
    # it. The driver holds back a fifth of the budget at most.
    reserve: Callable[[State], jax.Array] | None = None
    # Applied to each new state, with the number of evaluations left. Where it changes
    # anything, a resume with a larger budget no longer repeats an unbroken solve.
    wind_down: Callable[[State, jax.Array], State] | None = None
    # Failures in a row to bear, given whether any value was finite, if that is more
    # than the driver's own rule.
    patience: Callable[[jax.Array], jax.Array] | None = None
    # Has it met random noise? `Progress.trust_iterate` may have other causes.
    is_noisy: Callable[[State], jax.Array] = lambda state: state.progress.trust_iterate


class Integers(NamedTuple):
    """The entries of a method's vector that `Space.to_user` rounds."""

    positions: jax.Array
    lower: jax.Array  # whole numbers in the user's units; may be infinite
    upper: jax.Array
    to_numbers: Callable[[jax.Array], jax.Array]  # from the entries at `positions`
    from_numbers: Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True)
class Space:
    """What a method knows of a problem. Points are in units of the user's `scale`.

    For a method with `on_vectors`, a point is one vector of the free entries, of
    type `dtype`. For the others it is a tree like the user's.
    """

    start: Point  # feasible
    lower: Point | None  # both None without bounds; entries may be infinite
    upper: Point | None
    free: Point | None  # False at frozen entries; always None on vectors
    project: Callable[[Point], Point]  # onto the bounds and the user's projection
    has_projection: bool  # is there a constraint beyond the bounds?
    scaled: bool  # did the user give `scale`?
    to_user: Callable[[Point], Any]
    from_user: Callable[[Any], Point]
    key: jax.Array  # raw key data, for the oracle's directions
    keyed: bool  # the objective takes a key: values of different steps don't compare
    dtype: Any  # of values and arithmetic: float32 or float64
    eps: float  # rounding of the user's coarsest parameter type
    tol: jax.Array | None  # relative accuracy of the value; None: the method's choice
    open_ended: bool  # the user set no budget
    num_residuals: int  # 0 unless the method has `on_residuals`
    constraints: "Limits | None" = None  # only if the method `takes_constraints`
    integers: Integers | None = None  # only if the method `explores`


class Method(abc.ABC):
    """A method's settings: a frozen dataclass, checked when it is made."""

    on_vectors: ClassVar[bool] = False
    # Such a method first asks for the start alone, until its residuals are finite:
    # on the host, that is how their number becomes known.
    on_residuals: ClassVar[bool] = False
    # Given constraints, such a method also begins with the start alone.
    takes_constraints: ClassVar[bool] = False
    # It samples a region, which finite bounds or `scale` must give. It can leave a
    # start that fails, so the number of residuals may become known in a later batch.
    explores: ClassVar[bool] = False
    # Steps that a small solve takes on NumPy before the method is compiled. Compiling
    # takes about as long as this many do, since both grow with the method's code.
    numpy_steps: ClassVar[int] = 2000
    # Raise this when the state's fields change. A checkpoint with another number keeps
    # the iterate, and the method begins there: see `drivers/storage/_content.py`.
    state_version: ClassVar[int] = 2

    @property
    def _ignores_leaves(self) -> bool:
        """Whether it takes the same steps if a tree's leaves are joined into one."""
        return False

    def _for_residuals(self) -> "Method":
        """The method that `least_squares` runs when it is given this one."""
        return self

    @abc.abstractmethod
    def _build(self, space: Space) -> Machine:
        """Set the method up, on NumPy or under a trace."""
