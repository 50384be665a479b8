"""The one step of every solve: ask, evaluate, tell. Runs on NumPy and under a trace."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax

from zoquasar import _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar.drivers.report._history import MAX_ROWS
from zoquasar.drivers.report._stopping import (
    Budget,
    Ledger,
    log_step,
    read_outputs,
    tally,
    verdict,
)
from zoquasar.drivers.task._prepare import Prepared
from zoquasar.drivers.task._space import make_space
from zoquasar.drivers.task._task import Task
from zoquasar.methods._protocol import Request, State
from zoquasar.oracle import chunk_for

if TYPE_CHECKING:
    from zoquasar.drivers.task._constraints import Layout

_SURELY_FITS = 2**24  # bytes of points; asking the device would start JAX's backend


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Outline:
    """What the engine must know of a method, beside its state."""

    counts: tuple[int, ...]  # of points, in each phase
    num_feasible: tuple[int, ...]
    chunk_size: int
    rare_phases: frozenset[int]
    steps_blindly: bool
    fuses: bool
    has_remarks: bool


class Job(NamedTuple):
    """The method's side of a solve. It holds nothing of the objective but its shape."""

    task: Task
    budget: Budget
    dtype: Any
    num_residuals: int
    layout: "Layout | None"  # of the constraints' values
    outline: Outline | None = None  # once it is known

    @classmethod
    def of(cls, prepared: Prepared) -> "Job":
        shape = prepared.dtype, prepared.num_residuals, prepared.layout
        return cls(prepared.task, prepared.budget, *shape)


class Carry(NamedTuple):
    state: State
    ledger: Ledger


class Outlook(NamedTuple):
    """What Python must know before the next request. All are whole numbers."""

    status: Any
    step: Any
    num_evals: Any
    phase: Any
    trust_iterate: Any
    has_best: Any
    winner: Any  # the new best point of the request just told, or -1


class Solve:
    """A job's method, set up, with the accounts that go with its steps."""

    def __init__(self, job: Job) -> None:
        self.job = job
        limits = None if job.layout is None else job.layout.limits
        self.space = make_space(job.task, job.dtype, job.num_residuals, limits)
        self.machine = job.task.method._build(self.space)

    @functools.cached_property
    def outline(self) -> Outline:
        if self.job.outline is not None:
            return self.job.outline
        machine, state = self.machine, self.machine.init()
        requests = [phase(state) for phase in machine.phases]
        counts = tuple(request.count for request in requests)
        each = _pytree.num_bytes(self.job.task.start)
        fits = machine.chunk_size is None and each * max(counts) <= _SURELY_FITS
        # The engine would evaluate a rare phase's points on one device.
        is_spread = machine.mesh or _pytree.explicit_mesh(self.job.task.start)
        return Outline(
            counts=counts,
            num_feasible=tuple(r.num_feasible(self.space) for r in requests),
            chunk_size=max(counts) if fits else chunk_for(machine.chunk_size, each),
            rare_phases=frozenset(() if is_spread else machine.rare_phases),
            steps_blindly=machine.steps_blindly,
            fuses=machine.fuses,
            has_remarks=machine.remarks is not None,
        )

    def begin(self, history_length: int = MAX_ROWS) -> Carry:
        ledger = Ledger.empty(history_length, self.space.dtype)
        return self._judged(self.machine.init(), ledger)

    def _judged(self, state: State, ledger: Ledger) -> Carry:
        if self.machine.standard is None:
            return Carry(state, ledger)
        return Carry(state, ledger.judged_by(self.machine.standard(state)))

    def ask(self, carry: Carry, phase: int) -> Request:
        return self.machine.phases[phase](carry.state)

    def points(self, request: Request, first: Any, rows: int) -> Tree:
        """Points from `first` on, stacked. Rows past the end repeat the last point."""
        indices = xp.minimum(first + xp.arange(rows, dtype=xp.int32), request.count - 1)
        if xp.is_numpy and request.count > 1:
            return self.space.to_user(request.point(indices))
        return xp.vmap(lambda i: self.space.to_user(request.point(i)))(indices)

    def tell(self, carry: Carry, request: Request, outputs: Any) -> tuple[Carry, Any]:
        """The next carry, and the index of a new best point or -1."""
        reading = read_outputs(outputs.astype(self.space.dtype), self.job.num_residuals)
        ledger, winner = tally(carry.ledger, reading, request.num_feasible(self.space))
        state = request.tell(reading.outputs)
        ledger = log_step(ledger, carry.state.progress, state.progress)
        return self._judged(state, ledger), winner

    def status(self, carry: Carry) -> Any:
        progress, counts = carry.state.progress, self.outline.counts
        machine, ledger = self.machine, carry.ledger
        reserve = 0 if machine.reserve is None else machine.reserve(carry.state)
        has_finite = ledger.num_failed < ledger.num_evals
        patience = 0 if machine.patience is None else machine.patience(has_finite)
        return verdict(progress, ledger, self.job.budget, counts, reserve, patience)

    def outlook(self, carry: Carry, winner: Any = -1) -> Any:
        """An `Outlook` as one vector, which leaves a program faster than scalars."""
        progress, ledger = carry.state.progress, carry.ledger
        outlook = Outlook(
            status=self.status(carry),
            step=progress.step,
            num_evals=ledger.num_evals,
            phase=progress.phase,
            trust_iterate=progress.trust_iterate,
            has_best=xp.isfinite(ledger.best_value),
            winner=winner,
        )
        return xp.array(outlook, xp.int32)
