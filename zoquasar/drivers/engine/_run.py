"""A solve under way: which points are wanted, and what has come back.

`AskTell` and the loop of `minimize` are both thin layers over this.
"""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar._packed import Packed, unpack, with_numpy_scalars
from zoquasar._pytree import Tree
from zoquasar._status import RUNNING
from zoquasar.drivers.engine import _rows
from zoquasar.drivers.engine._plan import Plan
from zoquasar.drivers.engine._rows import CLOSING, Evaluation
from zoquasar.drivers.engine._step import Carry, Job, Outlook
from zoquasar.drivers.engine._steppers import Points, on_host, packed, read_outlook
from zoquasar.drivers.engine._summary import result_so_far
from zoquasar.drivers.report._failures import CaughtError, Failures
from zoquasar.drivers.report._result import Result
from zoquasar.drivers.report._stopping import (
    MAX_COUNT,
    Ledger,
    needs_closing,
)
from zoquasar.drivers.storage import _file
from zoquasar.drivers.storage._migrations import upgraded
from zoquasar.drivers.task._prepare import Prepared, method_context
from zoquasar.oracle import objective_key


class Position(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C never finds it half updated."""

    plan: Plan
    carry: Carry | Packed
    outlook: Outlook
    best_x: Tree
    best_aux: Any
    journal: dict[int, Evaluation]  # of the request at hand, by index
    chunks: dict[int, Points]  # the latest chunk of its points, by first index


class Run:
    def __init__(self, prepared: Prepared, catch: Any = ()) -> None:
        self._catch = catch
        self.prepared, self._halted, self.culprit = prepared, RUNNING, ""
        self.failures = Failures()
        self.context = functools.partial(method_context, prepared.on_host)
        self._structure: Any = jax.tree.structure(prepared.task.start)
        aux = None
        if prepared.traced is not None:
            shapes = jax.tree.leaves(prepared.traced.graph.outputs[1])
            aux = [np.zeros(shape.shape, shape.dtype) for shape in shapes]
        with self.context():
            plan = Plan(Job.of(prepared), prepared.traced)
            outlook = plan.stepper(0).outlook(plan.start)
        self.at = Position(plan, plan.start, outlook, prepared.task.start, aux, {}, {})

    @property
    def outlook(self) -> Outlook:
        return self.at.outlook

    @property
    def status(self) -> int:
        return self.at.outlook.status or self._halted

    @property
    def num_evals(self) -> int:
        return self.at.outlook.num_evals + len(self.at.journal)

    @property
    def ledger(self) -> Ledger:
        """The accounts up to the request at hand."""
        return self.scalars().ledger

    @property
    def best(self) -> tuple[Tree, Any]:
        """The ledger's best point, and its aux."""
        aux, traced = self.at.best_aux, self.prepared.traced
        if traced is not None:
            aux = jax.tree.unflatten(jax.tree.structure(traced.graph.outputs[1]), aux)
        return self.at.best_x, aux

    @property
    def constraint_sizes(self) -> tuple[int, ...]:
        return self.at.plan.constraint_sizes

    @property
    def step(self) -> int:
        """The step whose key the wanted points are evaluated under."""
        return self.at.outlook.step + (self.status != RUNNING)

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
            return [] if self.is_over() else [CLOSING]
        at, outline = self.at, self.at.plan.outline
        count = outline.counts[at.outlook.phase]
        missing = [i for i in range(count) if i not in at.journal]
        if (
            self.prepared.objective.form.omits_nan
            and self.prepared.gaps.missing is None
        ):
            return missing[:1]  # which is to show what is missing, whatever the timing
        end = (missing[0] // outline.chunk_size + 1) * outline.chunk_size
        return missing if end >= count else [i for i in missing if i < end]

    def is_over(self) -> bool:
        if self.status == RUNNING:
            return False
        return CLOSING in self.at.journal or not needs_closing(
            self.status,
            self.num_evals,
            self.prepared.budget.max_evals,
            np.bool_(self.outlook.trust_iterate),
            np.bool_(self.at.plan.outline.steps_blindly),
        )

    def point(self, index: int) -> Tree:
        """One point, as a copy."""
        if index == CLOSING:
            with self.context():
                stepper = self.at.plan.stepper(self.outlook.step)
                return self.copy(stepper.last_x(self.at.carry))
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
        at = self.at
        row = index % at.plan.outline.chunk_size
        if (first := index - row) not in at.chunks:
            at.chunks.clear()
            phase = at.outlook.phase
            rows = min(at.plan.outline.chunk_size, at.plan.outline.counts[phase])
            with self.context():
                stepper = at.plan.stepper(at.outlook.step)
                at.chunks[first] = stepper.points(at.carry, phase, first, rows)
        return at.chunks[first], row

    def copy(self, tree: Tree) -> Tree:
        if not self.prepared.on_host:
            return tree  # which may be sharded, and which no traced function changes
        return self._as_given([np.array(leaf) for leaf in jax.tree.leaves(tree)])

    def _as_given(self, leaves: list[np.ndarray]) -> Tree:
        """Numbers come back as numbers: `+=` on an array would change its aliases."""
        for position in self.prepared.numbers:
            leaves[position] = leaves[position][()]
        return self._structure.unflatten(leaves)

    def checked(self, index: int, evaluation: Evaluation) -> Evaluation:
        """With its constraints' values. This may raise, but changes nothing."""
        if not self.prepared.on_host:
            return evaluation
        (output, aux, *known), constraints = evaluation, self.prepared.constraints
        if constraints and not known and np.isfinite(output).all():
            point = functools.partial(self.point, index)
            evaluation = output, aux, constraints.on_host(point, aux, self._catch)
        if self.at.outlook.has_best:
            _rows.check_sizes(self.at.plan, evaluation)
        return evaluation

    def record(self, index: int, evaluation: Evaluation) -> None:
        try:
            self.at.journal[index] = self.checked(index, evaluation)
        except CaughtError as error:
            self.record_failure(index, "raised", str(error))

    def record_failure(self, index: int, kind: str, description: str) -> None:
        """Record a call that returned nothing."""
        size = self.at.plan.num_residuals
        self.at.journal[index] = np.full(size, np.nan) if size else np.nan, None
        if index == CLOSING:
            self.failures.closing = kind, description
        else:
            self.failures.add(kind, self.outlook.num_evals + index, description)

    def settle(self) -> None:
        """If the request is complete, tell the method."""
        plan, carry, outlook, best_x, best_aux, journal, _ = self.at
        if not journal:
            return
        count = plan.outline.counts[outlook.phase]
        if outlook.status != RUNNING or len(journal) - (CLOSING in journal) < count:
            return
        with self.context():
            plan, carry = self.fitted()
            outputs = _rows.as_array(plan, [journal[i] for i in range(count)])
            stepper = plan.stepper(outlook.step)
            carry, outlook, points = stepper.tell(carry, outlook.phase, outputs)
        if self.prepared.constraints and not np.isfinite(outputs).all():
            from zoquasar.drivers.report._blame import for_failing

            layout = plan.constraint_sizes, max(plan.num_residuals, 1)
            self.culprit = for_failing(*layout, journal.values())
        if outlook.winner >= 0:
            best_x, best_aux = self.point(outlook.winner), journal[outlook.winner][1]
        chunks = {} if points is None else {0: points}
        self.at = Position(plan, carry, outlook, best_x, best_aux, {}, chunks)

    def fitted(self) -> tuple[Plan, Carry | Packed]:
        plan, carry, outlook, *_, journal, _ = self.at
        if outlook.has_best or not self.prepared.on_host:
            return plan, carry
        return _rows.fitted(self.prepared, plan, carry, journal.values())

    @property
    def is_fused(self) -> bool:
        """Whether the next request is one for `run_fused`."""
        at = self.at
        return (
            self.status == RUNNING and not at.journal and at.plan.is_fused(at.outlook)
        )

    def run_fused(self, num_evals: int, one_step: bool) -> None:
        """Make about that many evaluations in the compiled loop."""
        plan, carry, outlook, *best, _, _ = self.at
        pause_evals = np.int32(min(outlook.num_evals + num_evals, MAX_COUNT))
        pause_step = np.int32(outlook.step + 1 if one_step else MAX_COUNT)
        carry, vector, *found = plan.stretch(packed(carry), pause_evals, pause_step)
        outlook = read_outlook(vector)
        best_x, best_aux = found if outlook.winner >= 0 else best
        self.at = Position(plan, carry, outlook, best_x, best_aux, {}, {})

    def scalars(self) -> Carry:
        """The carry, with its large arrays left where they are."""
        carry = self.at.carry
        return unpack(with_numpy_scalars(carry)) if isinstance(carry, Packed) else carry

    def result(self) -> Result:
        """The result so far, with every evaluation that has come back."""
        return result_so_far(self)

    def content(self, asked: bool) -> dict[str, Any]:
        """What a checkpoint stores."""
        indices = self.wanted() if asked else []
        at = self.at
        return {
            "carry": _file.by_name(on_host(at.carry)),
            "num_residuals": at.plan.num_residuals,
            "constraint_sizes": at.plan.constraint_sizes,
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
        plan, start = self.at.plan, self.prepared.task.start
        with self.context():
            num_residuals = stored.get("num_residuals", plan.num_residuals)
            sizes = stored.get("constraint_sizes") or plan.constraint_sizes
            plan = _rows.resized(self.prepared, plan, num_residuals, sizes)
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
        self.at = Position(plan, placed, outlook, *best, stored["journal"], chunks)
        if self.prepared.on_host:
            self.prepared.gaps.missing = stored.get("missing", np.zeros(0, bool))
        self._halted, self.failures = RUNNING, Failures(**stored.get("failures", {}))
        if self.status == RUNNING and CLOSING in self.at.journal:
            self._reuse_closing(self.at.journal.pop(CLOSING))
        self.settle()

    def _reuse_closing(self, evaluation: Evaluation) -> None:
        """With a raised budget, the next request may start at that very point."""
        failed, self.failures.closing = self.failures.closing, None
        if failed or self.prepared.task.keyed or not self.prepared.on_host:
            return  # another try, key or program may give another value
        if jax.tree.all(
            jax.tree.map(np.array_equal, self.point(0), self.point(CLOSING))
        ):
            self.at.journal.setdefault(0, evaluation)
