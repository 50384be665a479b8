"""The one step of every solve: ask, evaluate, tell. Runs on NumPy and under a trace."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar.drivers.report._history import MAX_ROWS
from zoquasar.drivers.report._stopping import (
    Budget,
    Ledger,
    Reading,
    log_step,
    read_outputs,
    tally,
    verdict,
)
from zoquasar.drivers.task._prepare import PreparedCall
from zoquasar.drivers.task._space import make_space
from zoquasar.drivers.task._task import Task
from zoquasar.methods._protocol import Request, Space, State

if TYPE_CHECKING:
    from zoquasar.drivers.task._constraints import Layout

_HOST_CHUNK_BYTES = 2**28  # of points that exist at once, unless `chunk_size` is given
_FEW_LEAVES = 4
SMALL_SIZE = 2**14  # parameters: beyond this, arithmetic outweighs any overhead


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RequestShapes:
    """What the engine must know of a method's requests before they are made."""

    counts: tuple[int, ...]  # of points, in each phase
    num_feasible: tuple[int, ...]
    chunk_size: int  # of points that are built on the host at once
    rare_phases: frozenset[int]
    steps_blindly: bool
    fuses: bool
    has_remarks: bool


class StepInputs(NamedTuple):
    """What a `Step` is made from, as a pytree. Of the objective it has only sizes."""

    task: Task
    budget: Budget
    dtype: Any
    num_residuals: int
    layout: "Layout | None"  # of the constraints' values
    shapes: RequestShapes | None = None  # once they are known

    @classmethod
    def of(cls, prepared: PreparedCall) -> "StepInputs":
        sizes = prepared.dtype, prepared.num_residuals, prepared.layout
        return cls(prepared.task, prepared.budget, *sizes)

    @property
    def record_width(self) -> int:
        constraints = 0 if self.layout is None else sum(self.layout.sizes)
        return _pytree.size(self.task.start) + 2 + constraints


class Carry(NamedTuple):
    state: State
    ledger: Ledger


class Counters(NamedTuple):
    """What Python must know of a carry before the next request, as whole numbers."""

    status: Any
    step: Any
    num_evals: Any
    phase: Any
    trust_iterate: Any
    has_best: Any


class Step:
    """A method, set up for one problem, with the accounts that go with its requests."""

    def __init__(self, inputs: StepInputs) -> None:
        self.inputs, task, method = inputs, inputs.task, inputs.task.method
        limits = None if inputs.layout is None else inputs.layout.limits
        self.space = make_space(task, inputs.dtype, inputs.num_residuals, limits)
        if method._ignores_leaves and _has_many_small_leaves(self.space.start):
            self.space = _on_one_vector(self.space)
        self.machine = method._build(self.space)

    @functools.cached_property
    def first_state(self) -> State:
        return self.machine.init()

    @functools.cached_property
    def shapes(self) -> RequestShapes:
        if self.inputs.shapes is not None:
            return self.inputs.shapes
        machine, start, state = self.machine, self.inputs.task.start, self.first_state
        requests: list[Request] = []

        def ask() -> None:
            requests.extend(phase(state) for phase in machine.phases)

        if xp.is_numpy:
            ask()
        else:  # only the counts are wanted, so keep the points out of the program
            jax.eval_shape(ask)
        fitting = max(_HOST_CHUNK_BYTES // _pytree.num_bytes(start), 1)
        # The engine would evaluate a rare phase's points on one device.
        is_spread = machine.mesh or _pytree.explicit_mesh(start)
        return RequestShapes(
            counts=tuple(request.count for request in requests),
            num_feasible=tuple(r.num_feasible(self.space) for r in requests),
            chunk_size=machine.chunk_size or fitting,
            rare_phases=frozenset(() if is_spread else machine.rare_phases),
            steps_blindly=machine.steps_blindly,
            fuses=machine.fuses,
            has_remarks=machine.remarks is not None,
        )

    def begin(self, history_length: int = MAX_ROWS) -> Carry:
        ledger = Ledger.empty(history_length, self.space.dtype)
        return self._judged(self.first_state, ledger)

    def _judged(self, state: State, ledger: Ledger) -> Carry:
        if self.machine.standard is None:
            return Carry(state, ledger)
        return Carry(state, ledger.judged_by(self.machine.standard(state)))

    def ask(self, carry: Carry, phase: int) -> Request:
        return self.machine.phases[phase](carry.state)

    def points(self, request: Request, first: Any, rows: int) -> Tree:
        """Points from `first` on, stacked. Rows past the end repeat the last point."""
        if xp.is_numpy and request.count == 1:
            x = self.space.to_user(request.point(xp.int32(0)))
            return jax.tree.map(lambda leaf: leaf[None], x)
        indices = xp.minimum(first + xp.arange(rows, dtype=xp.int32), request.count - 1)
        if xp.is_numpy:
            return self.space.to_user(request.point(indices))
        return xp.vmap(lambda i: self.space.to_user(request.point(i)))(indices)

    def read(self, outputs: Any) -> Reading:
        return read_outputs(
            xp.asarray(outputs, self.space.dtype), self.inputs.num_residuals
        )

    def tell(
        self, carry: Carry, request: Request, reading: Reading
    ) -> tuple[Carry, Any]:
        """The next carry but for its history, and a new best point's index or -1."""
        ledger, winner = tally(carry.ledger, reading, request.num_feasible(self.space))
        state = request.tell(reading.outputs)
        if self.machine.wind_down is not None:
            left = self.inputs.budget.max_evals - ledger.num_evals
            state = self.machine.wind_down(state, left)
        return self._judged(state, ledger), winner

    def logged(self, before: Carry, after: Carry) -> Carry:
        """With the history brought up to date."""
        step, progress = before.state.progress.step, after.state.progress
        return Carry(after.state, log_step(after.ledger, step, progress))

    def status(self, carry: Carry) -> Any:
        (state, ledger), machine = carry, self.machine
        reserve = machine.reserve and machine.reserve(state)
        has_finite = ledger.num_failed < ledger.num_evals
        patience = machine.patience and machine.patience(has_finite)
        budget, counts = self.inputs.budget, self.shapes.counts
        return verdict(state.progress, ledger, budget, counts, reserve, patience)

    def counters(self, carry: Carry) -> Counters:
        progress, ledger = carry.state.progress, carry.ledger
        return Counters(
            status=self.status(carry),
            step=progress.step,
            num_evals=ledger.num_evals,
            phase=progress.phase,
            trust_iterate=progress.trust_iterate,
            has_best=ledger.best_value < np.inf,
        )


def _has_many_small_leaves(start: Tree) -> bool:
    leaves = jax.tree.leaves(start)
    return (
        len(leaves) > _FEW_LEAVES
        and len({leaf.dtype for leaf in leaves}) == 1
        and _pytree.size(start) <= SMALL_SIZE
        and _pytree.explicit_mesh(start) is None
    )


def _on_one_vector(space: Space) -> Space:
    """A method pays for each leaf, above all in compiling."""
    like, dtype = space.start, jax.tree.leaves(space.start)[0].dtype
    split = functools.partial(_pytree.unflatten, like=like)

    def join(tree: Tree, dtype: Any = dtype) -> Any:
        if tree is None:
            return None
        whole = jax.tree.map(lambda a, x: xp.broadcast_to(a, x.shape), tree, like)
        return _pytree.flatten(whole, dtype)

    lower, upper = join(space.lower), join(space.upper)

    def project(vector: Any) -> Any:
        if space.has_projection:
            return join(space.project(split(vector)))
        return vector if lower is None else xp.clip(vector, lower, upper)

    return dataclasses.replace(
        space,
        start=join(like),
        lower=lower,
        upper=upper,
        free=join(space.free, bool),
        project=project,
        to_user=lambda vector: space.to_user(split(vector)),
        from_user=lambda x: join(space.from_user(x)),
    )
