"""A solve under way: which points are wanted, what has come back, and the result.

`AskTell` and the loop of `minimize` are both thin layers over this.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar._arrays import on_numpy, xp
from zoquasar._packed import Packed, unpack, with_numpy_scalars
from zoquasar._programs import on_device
from zoquasar._pytree import Tree
from zoquasar._status import RUNNING, Status
from zoquasar.drivers.engine._engines import Engines
from zoquasar.drivers.engine._step import Carry, Counters, StepInputs
from zoquasar.drivers.engine._steppers import Points, from_vector, on_host, packed
from zoquasar.drivers.evaluators._batch import CLOSING, Batch, Evaluation
from zoquasar.drivers.report import _record
from zoquasar.drivers.report._entries import EntryNames, active_bounds, log_scale_advice
from zoquasar.drivers.report._result import Failures, Result, tidied, with_more
from zoquasar.drivers.report._stopping import (
    MAX_COUNT,
    Conclusion,
    Ledger,
    Reading,
    conclude,
    needs_closing,
    read_outputs,
    tally,
)
from zoquasar.drivers.task._prepare import PreparedCall, method_context


class Best(NamedTuple):
    x: Tree
    aux: Any
    step: int | None  # whose key it was evaluated under, if that is known


class Snapshot(NamedTuple):
    """Replaced in one assignment, so that Ctrl-C never finds it half updated."""

    engines: Engines
    carry: Carry | Packed
    counters: Counters
    best: Best
    journal: dict[int, Evaluation]  # of the request at hand, by index
    chunks: dict[int, Points]  # the latest chunk of its points, by first index
    failures: Failures = ()  # before that request
    table: np.ndarray | None = None  # the record, likewise
    # After a checkpoint whose state could not be kept: the number of points that it
    # had pending. They are one chunk, and are served before the method's first request.
    num_inherited: int = 0
    # Then also a point and its evaluation, which the method need not ask for again.
    known: tuple[Tree, Evaluation] | None = None


class Run:
    def __init__(self, prepared: PreparedCall, record: bool = False) -> None:
        self.prepared, self._halted, self._culprit = prepared, RUNNING, ""
        self._structure: Any = jax.tree.structure(prepared.task.start)
        self.skips_closing = False
        aux, table = None, None
        if prepared.traced is not None:
            shapes = jax.tree.leaves(prepared.traced.graph.outputs[1])
            aux = [np.zeros(shape.shape, shape.dtype) for shape in shapes]
        with self.context():
            engines = Engines(StepInputs.of(prepared), prepared.traced)
            if record:
                width, counts = engines.inputs.record_width, engines.shapes.counts
                budget = _record.within_limit(prepared.budget, width, sum(counts))
                self.prepared = prepared._replace(budget=budget)
                table = np.empty((0, width))
                if budget.max_evals != prepared.budget.max_evals:
                    engines = Engines(StepInputs.of(self.prepared), prepared.traced)
            carry = engines.first_carry()
            counters = engines.stepper(0).counters(carry)
        best = Best(prepared.task.start, aux, 0)
        self.at = Snapshot(engines, carry, counters, best, {}, {}, table=table)

    def context(self) -> contextlib.AbstractContextManager[Any]:
        """For all work of the method, and none of the objective."""
        return method_context(self.prepared.on_host)

    # What is wanted.

    @property
    def status(self) -> int:
        status, _, num_evals, *_ = self.at.counters
        if self.at.num_inherited and status in (RUNNING, Status.MAX_EVALS):
            fits = num_evals + self.at.num_inherited <= self.prepared.budget.max_evals
            status = RUNNING if fits else Status.MAX_EVALS
        return status or self._halted

    @property
    def num_evals(self) -> int:
        return self.at.counters.num_evals + len(self.at.journal)

    @property
    def count(self) -> int:
        """The size of the request at hand."""
        at = self.at
        return at.num_inherited or at.engines.shapes.counts[at.counters.phase]

    def halt(self, status: int) -> None:
        """Stop for a reason of the caller's, unless the solve has stopped already."""
        self._halted = self._halted or status

    def wanted(self) -> list[int]:
        """The indices to evaluate next, all from one chunk; none once it is over."""
        self.settle()  # in case an interrupt cut that short
        if self.status != RUNNING:
            return [] if self.is_over() else [CLOSING]
        journal, prepared, size = self.at.journal, self.prepared, self._chunk_size
        missing = [i for i in range(self.count) if i not in journal]
        if prepared.objective.form.omits_nan and prepared.gaps.missing is None:
            return missing[:1]  # which is to show what is missing, whatever the timing
        end = (missing[0] // size + 1) * size
        return missing if missing[-1] < end else [i for i in missing if i < end]

    def is_over(self) -> bool:
        if self.status == RUNNING:
            return False
        return (self.skips_closing or CLOSING in self.at.journal) or not needs_closing(
            self.status,
            self.num_evals,
            self.prepared.budget.max_evals,
            np.bool_(self.at.counters.trust_iterate),
            self.at.engines.shapes.steps_blindly,
        )

    def batch(self, indices: list[int], carry_on: Callable[[], bool]) -> Batch:
        step = self.at.counters.step + (indices[0] == CLOSING)
        return Batch(indices, self.point, self.points, step, self.receive, carry_on)

    def point(self, index: int) -> Tree:
        """One point, as a copy."""
        if index == CLOSING:
            with self.context():
                stepper = self.at.engines.stepper(self.at.counters.step)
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

    def copy(self, tree: Tree) -> Tree:
        if not self.prepared.on_host:
            return tree  # which may be sharded, and which no traced function changes
        return self._as_given([np.array(leaf) for leaf in jax.tree.leaves(tree)])

    @property
    def _chunk_size(self) -> int:
        return self.at.num_inherited or self.at.engines.shapes.chunk_size

    def _chunk(self, index: int) -> tuple[Points, int]:
        at, row = self.at, index % self._chunk_size
        if (first := index - row) not in at.chunks:
            at.chunks.clear()
            rows = min(self._chunk_size, self.count)
            with self.context():
                stepper = at.engines.stepper(at.counters.step)
                at.chunks[first] = stepper.points(
                    at.carry, at.counters.phase, first, rows
                )
        return at.chunks[first], row

    def _as_given(self, leaves: list[np.ndarray]) -> Tree:
        """Numbers come back as numbers: `+=` on an array would change its aliases."""
        for position in self.prepared.numbers:
            leaves[position] = leaves[position][()]
        return self._structure.unflatten(leaves)

    # What comes back.

    def receive(self, index: int, found: Evaluation) -> None:
        self.check_sizes(found)
        self.at.journal[index] = found

    def check_sizes(self, found: Evaluation) -> None:
        """On the host, each finite evaluation must be as long as the first."""
        engines = self.at.engines
        if not (engines.num_residuals or found.constraints):
            return
        if not (self.at.counters.has_best and self.prepared.on_host):
            return
        num_residuals, sizes = self._sizes_in(found)
        expected = engines.num_residuals, engines.constraint_sizes
        if (num_residuals, sizes) == expected or not np.isfinite(found.row).all():
            return
        change = f"The function returned {num_residuals} residuals after {expected[0]}"
        for index, (size, before) in enumerate(zip(sizes, expected[1], strict=True)):
            if size != before:
                change = f"`constraints[{index}]` returned {size} values after {before}"
        raise ValueError(
            f"{change} before. Return the same number each time, or NaN for a failure."
        )

    def _sizes_in(self, found: Evaluation) -> tuple[int, tuple[int, ...]]:
        output, _, constraints, _ = found
        sizes = tuple(map(len, constraints)) if constraints else ()
        return self.at.engines.num_residuals and getattr(output, "size", 1), sizes

    def engines_for(self, num_residuals: int, sizes: Sequence[int]) -> Engines:
        """For that many residuals, and values of each constraint."""
        engines, constraints = self.at.engines, self.prepared.constraints
        if (num_residuals, *sizes) == (
            engines.num_residuals,
            *engines.constraint_sizes,
        ):
            return engines
        layout = constraints.layout(sizes) if constraints else None
        inputs = StepInputs.of(self.prepared)
        inputs = inputs._replace(num_residuals=num_residuals, layout=layout)
        return Engines(inputs, self.prepared.traced)

    def _fitted(self) -> tuple[Engines, Carry | Packed]:
        """On the host, the first finite evaluation shows how long a row is."""
        at = self.at
        if at.counters.has_best or not self.prepared.on_host:
            return at.engines, at.carry
        found = next((e for e in at.journal.values() if np.isfinite(e.row).all()), None)
        engines = (
            at.engines if found is None else self.engines_for(*self._sizes_in(found))
        )
        if engines is at.engines:
            return engines, at.carry
        fresh, (state, ledger) = on_host(engines.first_carry()), on_host(at.carry)
        if type(state) is not type(fresh.state):  # the method has chosen another form
            state = fresh.state._replace(progress=state.progress)
        return engines, jax.tree.map(  # only blank arrays change their shape
            lambda new, old: old if new.shape == old.shape else new,
            fresh,
            Carry(state, ledger),
        )

    def settle(self) -> None:
        """If the request is complete, tell the method."""
        at, count = self.at, self.count
        if len(at.journal) - (CLOSING in at.journal) < count:
            return
        if at.counters.status != RUNNING and not at.num_inherited:
            return
        found = [at.journal[index] for index in range(count)]
        if is_chunked := self._chunk_size < count:
            # Points may be huge. Free all that can be before a second carry is made.
            self.at = at = at._replace(best=self.best_so_far()[0], chunks={})
        with self.context():
            engines, carry = self._fitted()
            outputs = _outputs(engines, found)
            stepper = engines.stepper(at.counters.step)
            if at.num_inherited:
                (state, ledger), points = on_host(carry), None
                ledger, winner = self._tallied(engines, ledger)
                carry = engines.placed(Carry(state, ledger))
                counters = stepper.counters(carry)
            else:
                told = stepper.tell(carry, at.counters.phase, outputs)
                carry, counters, winner, points = told
        if self.prepared.constraints and not np.isfinite(outputs).all():
            from zoquasar.drivers.report._blame import for_failing

            layout = engines.constraint_sizes, max(engines.num_residuals, 1)
            self._culprit = for_failing(*layout, found)
        best, table, known = at.best, at.table, at.known
        if at.num_inherited and not (known or counters.trust_iterate):
            known = (self.point(0), found[0]) if np.isfinite(outputs[0]).all() else None
        if winner >= 0 and not is_chunked:
            best = Best(self.point(winner), found[winner].aux, at.counters.step)
        if table is not None:
            table = _record.appended(table, self._rows(engines, range(count)))
        failures = with_more(at.failures, [one.failure for one in found])
        chunks = {} if points is None else {0: points}
        self.at = Snapshot(
            engines, carry, counters, best, {}, chunks, failures, table, 0, known
        )
        if known is not None:
            self.reuse_known()

    def reuse_known(self) -> None:
        """Answer the request's first point from `known`, if it is that one."""
        at = self.at
        if at.known is None or at.num_inherited or self.status != RUNNING:
            return
        if at.table is not None:  # which would hold the point twice
            return
        x, found = at.known
        is_same = jax.tree.all(jax.tree.map(np.array_equal, self.point(0), x))
        if not is_same or at.counters.trust_iterate or 0 in at.journal:
            return
        state, ledger = on_host(at.carry)  # which has counted that evaluation already
        self.replace_carry(
            Carry(state, ledger._replace(num_evals=ledger.num_evals - 1))
        )
        # In the first two evaluations, noise may not have shown. A repeat is for that.
        known = at.known if at.counters.num_evals >= 2 else None
        self.at = self.at._replace(journal={**at.journal, 0: found}, known=known)
        self.settle()

    def replace_carry(self, carry: Carry) -> None:
        engines = self.at.engines
        with self.context():
            placed = engines.placed(carry)
            counters = engines.stepper(int(carry.state.progress.step)).counters(placed)
        self.at = self.at._replace(carry=placed, counters=counters)

    # The fused loop.

    @property
    def is_fused(self) -> bool:
        """Whether the next request is one for `run_fused`."""
        at = self.at
        is_between = self.status == RUNNING and not (at.journal or at.num_inherited)
        return is_between and at.engines.is_fused(at.counters)

    def run_fused(self, num_evals: int, one_step: bool) -> None:
        """Make about that many evaluations in the compiled loop."""
        engines, carry, before, best, _, _, failures, table, *_ = self.at
        stretch = engines.stretch if table is None else engines.recorded_stretch
        if table is not None:
            num_evals = min(num_evals, engines.recorded_at_once)
        pause_evals = np.int32(min(before.num_evals + num_evals, MAX_COUNT))
        pause_step = np.int32(before.step + 1 if one_step else MAX_COUNT)
        carry, vector, x, aux, rows = stretch(packed(carry), pause_evals, pause_step)
        counters, best_step = from_vector(vector)
        if best_step >= 0:
            best = Best(x, aux, best_step)
        if table is not None:
            made = counters.num_evals - before.num_evals
            table = _record.appended(table, np.asarray(rows)[:made])
        self.at = Snapshot(engines, carry, counters, best, {}, {}, failures, table)

    # The result.

    @property
    def ledger(self) -> Ledger:
        """The accounts up to the request at hand."""
        return _with_scalars(self.at.carry).ledger

    def best_so_far(self) -> tuple[Best, Ledger, Engines, Carry]:
        """Counting a request that is only partly evaluated."""
        at = self.at
        with self.context():
            engines, carry = self._fitted()
        carry, best = _with_scalars(carry), at.best
        ledger, winner = self._tallied(engines, carry.ledger)
        if winner >= 0:
            best = Best(self.point(winner), at.journal[winner].aux, at.counters.step)
        return best, ledger, engines, carry

    def result(self) -> Result:
        """The result so far, with every evaluation that has come back."""
        at, task, traced = self.at, self.prepared.task, self.prepared.traced
        (x, aux, _), ledger, engines, (state, _) = self.best_so_far()
        status = np.int32(self.status if self.is_over() else RUNNING)
        closed, last_x = np.bool_(CLOSING in at.journal), self.point(CLOSING)
        with on_numpy():
            closing = self._reading(engines, [CLOSING])
            end = conclude(state.progress, ledger, status, closed, closing)
        if end.use_last_iterate:
            x, aux = last_x, at.journal[CLOSING].aux
        fields: dict[str, Any] = {"value": float(end.value)}
        if traced is not None:
            aux = jax.tree.unflatten(jax.tree.structure(traced.graph.outputs[1]), aux)
            fields = {"x": x, "value": end.value, "aux": aux, "last_x": last_x}
            fields = jax.tree.map(on_device, fields)
        made = sorted(at.journal, key=lambda index: (index == CLOSING, index))
        fields["_failures"] = with_more(
            at.failures, [at.journal[i].failure for i in made]
        )
        if (table := at.table) is not None:
            if made:  # in a copy, since the spare room is for the whole request
                table = _record.appended(table.copy(), self._rows(engines, made))
            with on_numpy():
                fields["evaluations"] = _record.as_evaluations(table, task.start)
        if end.status:
            fields["_active_bounds"] = active_bounds(task, x)
            fields["_remarks"] = self._remarks(engines, end)
        result = end.as_result(self.copy(x), aux, last_x, engines.layout)
        return tidied(result, _advice=self.prepared.advice, **fields)

    def _reading(self, engines: Engines, indices: Sequence[int]) -> Reading:
        outputs = _outputs(engines, [self.at.journal.get(index) for index in indices])
        return read_outputs(outputs.astype(self.prepared.dtype), engines.num_residuals)

    def _tallied(self, engines: Engines, ledger: Ledger) -> tuple[Ledger, int]:
        """With the journal counted, but not told to the method. Also its winner."""
        at, count = self.at, self.count
        ledger = jax.device_get(ledger) if isinstance(at.carry, Packed) else ledger
        if not (num_made := len(at.journal) - (CLOSING in at.journal)):
            return ledger, -1
        feasible = engines.shapes.num_feasible[at.counters.phase]
        if at.num_inherited:  # a trial is projected, but probes need not be
            is_known = count == 1 or self.prepared.task.projection is None
            feasible = count if is_known else 0
        with on_numpy():
            reading = self._reading(engines, range(count))
            if at.num_inherited:  # of which the earlier chunks' points may be lost
                is_lost = np.isnan(at.chunks[0][0][:count].reshape(count, -1)).any(
                    axis=1
                )
                reading = reading._replace(
                    values=xp.where(is_lost, np.inf, reading.values)
                )
            ledger, winner = tally(ledger, reading, feasible, num_made)
        return ledger, int(winner)

    def _rows(self, engines: Engines, indices: Sequence[int]) -> np.ndarray:
        """Those of the record."""
        points = [map(np.ravel, jax.tree.leaves(self.point(i))) for i in indices]
        flat = np.array([np.concatenate([*point], dtype=float) for point in points])
        failures = [self.at.journal[index].failure for index in indices]
        codes = [_record.ENDINGS.index(one[0]) if one else 0 for one in failures]
        with on_numpy():
            return _record.as_rows(flat, self._reading(engines, indices), codes)

    def _remarks(self, engines: Engines, end: Conclusion) -> str:
        """Sentences for the message of a solve that has ended."""
        task = self.prepared.task
        remarks = [self._culprit if end.status == Status.NON_FINITE else ""]
        if engines.constraint_sizes:
            from zoquasar.drivers.report._blame import for_binding, for_missing

            sizes = engines.constraint_sizes
            if end.status == Status.INFEASIBLE:
                remarks.append(for_missing(sizes, end.ledger, self.status))
            else:
                remarks.append(for_binding(sizes, end.ledger))
        if engines.shapes.has_remarks and engines is self.at.engines:
            with self.context(), on_numpy():
                of_method: Any = engines.on_numpy.step.machine.remarks
                remarks.append(
                    of_method(on_host(self.at.carry).state, EntryNames(task))
                )
        return " ".join(filter(None, [*remarks, log_scale_advice(task, end.status)]))


def _with_scalars(carry: Carry | Packed) -> Carry:
    """As a tree, with its large arrays left where they are."""
    return unpack(with_numpy_scalars(carry)) if isinstance(carry, Packed) else carry


def _outputs(engines: Engines, found: Sequence[Evaluation | None]) -> np.ndarray:
    """With NaN for an evaluation that is missing, or that failed in another shape."""
    if not (engines.num_residuals or engines.constraint_sizes):
        return np.array([np.nan if one is None else one.output for one in found])
    width = max(engines.num_residuals, 1) + sum(engines.constraint_sizes)
    rows = [one and one.row for one in found]
    return np.array(
        [
            row if getattr(row, "shape", ()) == (width,) else [np.nan] * width
            for row in rows
        ]
    )
