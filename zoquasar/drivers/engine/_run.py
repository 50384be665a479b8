"""A solve under way: which points are wanted, and what has come back.

`AskTell` and the loop of `minimize` are both thin layers over this.
"""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar._arrays import on_numpy
from zoquasar._packed import Packed, unpack, with_numpy_scalars
from zoquasar._programs import on_device
from zoquasar._pytree import Tree
from zoquasar._status import RUNNING
from zoquasar.drivers.engine._plan import Plan
from zoquasar.drivers.engine._step import Carry, Job, Outlook
from zoquasar.drivers.engine._steppers import Points, on_host, packed, read_outlook
from zoquasar.drivers.report._active_bounds import active_bounds
from zoquasar.drivers.report._failures import Failures
from zoquasar.drivers.report._result import Result, tidied
from zoquasar.drivers.report._stopping import (
    MAX_COUNT,
    Conclusion,
    conclude,
    needs_closing,
    read_outputs,
    tally,
)
from zoquasar.drivers.storage import _file
from zoquasar.drivers.storage._migrations import upgraded
from zoquasar.drivers.task._objective import sum_of_squares
from zoquasar.drivers.task._prepare import Prepared, method_context
from zoquasar.drivers.task._space import EntryNames
from zoquasar.oracle import objective_key

# A value or a vector of residuals, and the aux: a list of its leaves if it was traced.
Evaluation = tuple[Any, Any]
CLOSING = -1  # the index of the last iterate, when it is evaluated after the end


class _Position(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C never finds it half updated."""

    plan: Plan
    carry: Carry | Packed
    outlook: Outlook
    best_x: Tree
    best_aux: Any
    journal: dict[int, Evaluation]  # of the request at hand, by index
    chunks: dict[int, Points]  # the latest chunk of its points, by first index


class Run:
    def __init__(self, prepared: Prepared) -> None:
        self.prepared, self._halted = prepared, RUNNING
        self.failures = Failures()
        self._context = functools.partial(method_context, prepared.on_host)
        self._structure: Any = jax.tree.structure(prepared.task.start)
        aux = None
        if prepared.traced is not None:
            shapes = jax.tree.leaves(prepared.traced.graph.outputs[1])
            aux = [np.zeros(shape.shape, shape.dtype) for shape in shapes]
        with self._context():
            plan = self._plan(prepared.num_residuals)
            outlook = plan.stepper(0).outlook(plan.start)
        self._at = _Position(
            plan, plan.start, outlook, prepared.task.start, aux, {}, {}
        )

    def _plan(self, num_residuals: int) -> Plan:
        given = self.prepared
        job = Job(given.task, given.budget, given.dtype, num_residuals)
        return Plan(job, given.traced)

    @property
    def outlook(self) -> Outlook:
        return self._at.outlook

    @property
    def status(self) -> int:
        return self._at.outlook.status or self._halted

    @property
    def num_evals(self) -> int:
        return self._at.outlook.num_evals + len(self._at.journal)

    @property
    def best_value(self) -> float:
        return float(self._scalars().ledger.best_value)

    @property
    def step(self) -> int:
        """The step whose key the wanted points are evaluated under."""
        return self._at.outlook.step + (self.status != RUNNING)

    def key(self) -> jax.Array | None:
        """What an objective that takes a key is given for the wanted points."""
        task = self.prepared.task
        return objective_key(task.key, self.step) if task.keyed else None

    def halt(self, status: int) -> None:
        """Stop for a reason of the caller's, unless the solve has stopped already."""
        self._halted = self._halted or status

    def wanted(self) -> list[int]:
        """The indices to evaluate next, all from one chunk; none once it is over."""
        self.settle()  # in case an interrupt cut that short
        if self.status != RUNNING:
            return [] if self._is_over() else [CLOSING]
        at, outline = self._at, self._at.plan.outline
        count = outline.counts[at.outlook.phase]
        missing = [i for i in range(count) if i not in at.journal]
        if (
            self.prepared.objective.form.omits_nan
            and self.prepared.gaps.missing is None
        ):
            return missing[:1]  # which is to show what is missing, whatever the timing
        end = (missing[0] // outline.chunk_size + 1) * outline.chunk_size
        return missing if end >= count else [i for i in missing if i < end]

    def _is_over(self) -> bool:
        if self.status == RUNNING:
            return False
        return CLOSING in self._at.journal or not needs_closing(
            self.status,
            self.num_evals,
            self.prepared.budget.max_evals,
            np.bool_(self.outlook.trust_iterate),
            np.bool_(self._at.plan.outline.steps_blindly),
        )

    def point(self, index: int) -> Tree:
        """One point, as a copy."""
        if index == CLOSING:
            with self._context():
                stepper = self._at.plan.stepper(self.outlook.step)
                return self._copy(stepper.last_x(self._at.carry))
        chunk, row = self._chunk(index)
        return self._as_given([leaf[row, ...].copy() for leaf in chunk])

    def points(self, indices: list[int]) -> Tree:
        """Some of the wanted points, copied and stacked."""
        if indices == [CLOSING]:
            return jax.tree.map(lambda x: np.array(x)[None], self.point(CLOSING))
        chunk, row = self._chunk(indices[0])
        rows = np.add(indices, row - indices[0])
        return self._structure.unflatten([leaf[rows] for leaf in chunk])

    def _chunk(self, index: int) -> tuple[Points, int]:
        at = self._at
        row = index % at.plan.outline.chunk_size
        if (first := index - row) not in at.chunks:
            at.chunks.clear()
            phase, stepper = at.outlook.phase, at.plan.stepper(at.outlook.step)
            rows = min(at.plan.outline.chunk_size, at.plan.outline.counts[phase])
            with self._context():
                at.chunks[first] = stepper.points(at.carry, phase, first, rows)
        return at.chunks[first], row

    def _copy(self, tree: Tree) -> Tree:
        if not self.prepared.on_host:
            return tree  # which may be sharded, and which no traced function changes
        return self._as_given([np.array(leaf) for leaf in jax.tree.leaves(tree)])

    def _as_given(self, leaves: list[np.ndarray]) -> Tree:
        """Numbers come back as numbers: `+=` on an array would change its aliases."""
        for position in self.prepared.numbers:
            leaves[position] = leaves[position][()]
        return self._structure.unflatten(leaves)

    def check(self, evaluation: Evaluation) -> None:
        residuals, expected = evaluation[0], self._at.plan.num_residuals
        known = expected and self._at.outlook.has_best
        if known and len(residuals) != expected and np.isfinite(residuals).all():
            raise ValueError(
                f"The function returned {len(residuals)} residuals after {expected} "
                "before. Return the same number each time, or NaN for a failure."
            )

    def record(self, index: int, evaluation: Evaluation) -> None:
        self.check(evaluation)
        self._at.journal[index] = evaluation

    def record_failure(self, index: int, kind: str, description: str) -> None:
        """Record a call that returned nothing."""
        size = self._at.plan.num_residuals
        self._at.journal[index] = np.full(size, np.nan) if size else np.nan, None
        if index == CLOSING:
            self.failures.closing = kind, description
        else:
            self.failures.add(kind, self.outlook.num_evals + index, description)

    def settle(self) -> None:
        """If the request is complete, tell the method."""
        plan, carry, outlook, best_x, best_aux, journal, _ = self._at
        if not journal:
            return
        count, size = plan.outline.counts[outlook.phase], plan.num_residuals
        if outlook.status != RUNNING or len(journal) - (CLOSING in journal) < count:
            return
        outputs = [journal[i][0] for i in range(count)]
        with self._context():
            unknown = size and not outlook.has_best and len(outputs[0]) != size
            if unknown and np.isfinite(outputs[0]).all():
                plan = self._plan(size := len(outputs[0]))
                carry = Carry(on_host(plan.start).state, on_host(carry).ledger)
            if size:
                outputs = [
                    r if len(r) == size else np.full(size, np.nan) for r in outputs
                ]
            stepper = plan.stepper(outlook.step)
            carry, outlook, points = stepper.tell(
                carry, outlook.phase, np.array(outputs)
            )
        if outlook.winner >= 0:
            best_x, best_aux = self.point(outlook.winner), journal[outlook.winner][1]
        chunks = {} if points is None else {0: points}
        self._at = _Position(plan, carry, outlook, best_x, best_aux, {}, chunks)

    @property
    def is_fused(self) -> bool:
        """Whether the next request is one for `run_fused`."""
        at = self._at
        return (
            self.status == RUNNING and not at.journal and at.plan.is_fused(at.outlook)
        )

    def run_fused(self, num_evals: int, one_step: bool) -> None:
        """Make about that many evaluations in the compiled loop."""
        plan, carry, outlook, *best, _, _ = self._at
        pause_evals = np.int32(min(outlook.num_evals + num_evals, MAX_COUNT))
        pause_step = np.int32(outlook.step + 1 if one_step else MAX_COUNT)
        carry, vector, *found = plan.stretch(packed(carry), pause_evals, pause_step)
        outlook = read_outlook(vector)
        best_x, best_aux = found if outlook.winner >= 0 else best
        self._at = _Position(plan, carry, outlook, best_x, best_aux, {}, {})

    def _scalars(self) -> Carry:
        """The carry, with its large arrays left where they are."""
        carry = self._at.carry
        return unpack(with_numpy_scalars(carry)) if isinstance(carry, Packed) else carry

    def result(self) -> Result:
        """The result so far, with every evaluation that has come back."""
        at, traced, (end, winner) = self._at, self.prepared.traced, self._sum_up()
        x, aux = self._copy(at.best_x), at.best_aux
        if end.use_last_iterate or winner >= 0:
            index = CLOSING if end.use_last_iterate else int(winner)
            x, aux = self.point(index), at.journal[index][1]
        result = end.as_result(x, aux, self.point(CLOSING))
        changes: Any = {"value": float(end.value)}
        if traced is not None:
            aux = jax.tree.unflatten(jax.tree.structure(traced.graph.outputs[1]), aux)
            arrays = {"x": x, "value": end.value, "aux": aux, "last_x": result.last_x}
            changes = jax.tree.map(on_device, arrays)
        changes["_failures"] = self.failures.summary()
        if end.status:
            changes["_active_bounds"] = active_bounds(self.prepared.task, x)
        advice = f"{self._remarks() if end.status else ''} {self.prepared.advice}"
        return tidied(dataclasses.replace(result, **changes), advice.strip())

    def _sum_up(self) -> tuple[Conclusion, Any]:
        """Conclude, counting a batch that was cut short. Also that batch's winner."""
        plan, _, outlook, _, _, journal, _ = self._at
        values: Any = np.full(plan.outline.counts[outlook.phase] + 1, np.nan)
        for index, (output, _) in journal.items():  # CLOSING lands at the end
            values[index] = sum_of_squares(output) if plan.num_residuals else output
        (state, ledger), closed = self._scalars(), np.bool_(CLOSING in journal)
        status = int(self.status) if self._is_over() else RUNNING
        with on_numpy():
            values = read_outputs(values.astype(self.prepared.dtype))[0]
            feasible = plan.outline.num_feasible[outlook.phase]
            ledger, winner = tally(
                jax.device_get(ledger), values[:-1], feasible, len(journal) - closed
            )
            return conclude(state.progress, ledger, status, closed, values[-1]), winner

    def _remarks(self) -> str:
        if not self._at.plan.outline.has_remarks:
            return ""
        with self._context(), on_numpy():
            remarks: Any = self._at.plan.on_numpy.solve.machine.remarks
            return remarks(
                on_host(self._at.carry).state, EntryNames(self.prepared.task)
            )

    def content(self, asked: bool) -> dict[str, Any]:
        """What a checkpoint stores."""
        indices = self.wanted() if asked else []
        at = self._at
        return {
            "carry": _file.by_name(on_host(at.carry)),
            "num_residuals": at.plan.num_residuals,
            "best_x": _file.by_name(at.best_x),
            "best_aux": at.best_aux,
            "journal": dict(at.journal),
            "asked": indices,
            "missing": self.prepared.gaps.missing,
            "failures": dataclasses.asdict(self.failures),
            # Another program might round these points otherwise.
            "points": dict(at.chunks),
        }

    def resume(self, path: Path, version: int, stored: dict[str, Any]) -> None:
        plan, start = self._at.plan, self.prepared.task.start
        with self._context():
            if stored.get("num_residuals", plan.num_residuals) != plan.num_residuals:
                plan = self._plan(stored["num_residuals"])
            stored = upgraded(version, stored, plan)
            carry = _file.filled(path, on_host(plan.start), stored["carry"])
            stepper = plan.stepper(int(carry.state.progress.step))
            placed = plan.placed(carry)
            outlook = stepper.outlook(placed)
        best = _file.filled(path, start, stored["best_x"]), stored["best_aux"]
        chunks = {
            first: leaves
            for first, leaves in stored["points"].items()
            if len(leaves[0])
            >= min(plan.outline.chunk_size, plan.outline.counts[outlook.phase])
        }
        self._at = _Position(plan, placed, outlook, *best, stored["journal"], chunks)
        if self.prepared.on_host:
            self.prepared.gaps.missing = stored.get("missing", np.zeros(0, bool))
        self._halted, self.failures = RUNNING, Failures(**stored.get("failures", {}))
        if self.status == RUNNING and CLOSING in self._at.journal:
            self._reuse_closing(self._at.journal.pop(CLOSING))
        self.settle()

    def _reuse_closing(self, evaluation: Evaluation) -> None:
        """With a raised budget, the next request may start at that very point."""
        failed, self.failures.closing = self.failures.closing, None
        if failed or self.prepared.task.keyed or not self.prepared.on_host:
            return  # another try, key or program may give another value
        if jax.tree.all(
            jax.tree.map(np.array_equal, self.point(0), self.point(CLOSING))
        ):
            self._at.journal.setdefault(0, evaluation)
