"""What a checkpoint holds of a run, and the run that comes back from it.

The promise covers the user's work: the iterate, the best point, the counts, the history
and all finished and pending evaluations. The rest of a method's state is used only if
it is of today's `state_version`. Otherwise the method starts again at the iterate.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from zoquasar._arrays import on_numpy
from zoquasar._status import RUNNING
from zoquasar.drivers.engine._engines import Engines
from zoquasar.drivers.engine._run import Best, Run, Snapshot
from zoquasar.drivers.engine._step import Carry
from zoquasar.drivers.engine._steppers import Points, on_host
from zoquasar.drivers.evaluators._batch import CLOSING, Evaluation
from zoquasar.drivers.report._result import with_more
from zoquasar.drivers.storage._file import VERSION, MisfitError, by_name, filled
from zoquasar.drivers.storage._migrations import Content, upgraded
from zoquasar.methods._protocol import Point, State


def content_of(run: Run, asked: list[int]) -> Content:
    at = run.at
    return {
        "carry": by_name(on_host(at.carry)),
        "state_version": run.prepared.task.method_type.state_version,
        "num_residuals": at.engines.num_residuals,
        "constraint_sizes": at.engines.constraint_sizes,
        "best_x": by_name(at.best.x),
        "best_aux": at.best.aux,
        "best_step": at.best.step,
        "journal": {index: tuple(found) for index, found in at.journal.items()},
        "asked": asked,
        "points": dict(at.chunks),  # another program might round them otherwise
        "count": run.count,
        "is_inherited": bool(at.num_inherited),
        "known": at.known and (jax.tree.leaves(at.known[0]), tuple(at.known[1])),
        "missing": run.prepared.gaps.missing,
        "failures": at.failures,
        "record": at.table,
    }


def resume(run: Run, version: int, stored: Content) -> tuple[list[int], bool]:
    """Return the indices that were asked for, and whether the method starts again."""
    task, engines = run.prepared.task, run.at.engines
    with run.context():
        if version < VERSION:
            stored = {
                "num_residuals": engines.num_residuals,
                "constraint_sizes": (),
                **stored,
            }
        num_residuals = stored["num_residuals"]
        sizes = stored["constraint_sizes"] or engines.constraint_sizes
        engines = run.engines_for(num_residuals, sizes)
        if not run.prepared.on_host and engines is not run.at.engines:
            is_same = num_residuals == run.at.engines.num_residuals
            raise MisfitError(f"number of {'constraints' if is_same else 'residuals'}")
        if version < VERSION:
            stored = upgraded(version, stored, engines.on_numpy.step.space)
        fresh, fields = on_host(engines.first_carry()), stored["carry"]
        restarts = stored["state_version"] != task.method_type.state_version
        if restarts:
            old = filled(fresh.state.progress, fields, "state/progress/")
            state = _starting_at(engines, old.x, old.step)
            kept = {"status": old.status, "trust_iterate": old.trust_iterate}
            if old.status != RUNNING:
                kept["value"] = old.value
            state = state._replace(progress=state.progress._replace(**kept))
        else:
            state = filled(fresh.state, fields, "state/")
        if (standard := fresh.ledger.standard) is not None:  # new in version 3
            fields = {"ledger/standard/multipliers": standard.multipliers, **fields}
        ledger = filled(fresh.ledger, fields, "ledger/")

    journal = {index: Evaluation(*found) for index, found in stored["journal"].items()}
    chunks, asked, num_inherited = stored["points"], stored["asked"], 0
    is_pending, count = {*asked, *journal} - {CLOSING}, stored["count"]
    if stored["is_inherited"]:
        num_inherited = count
    elif restarts:
        chunks, num_inherited = _as_one_chunk(chunks, count) if is_pending else ({}, 0)
    else:
        rows = min(
            engines.shapes.chunk_size, engines.shapes.counts[state.progress.phase]
        )
        chunks = {
            first: leaves
            for first, leaves in chunks.items()
            if len(leaves[0]) >= rows and first % engines.shapes.chunk_size == 0
        }
    if (known := stored["known"]) is not None:
        x = jax.tree.unflatten(jax.tree.structure(task.start), known[0])
        known = x, Evaluation(*known[1])._replace(aux=stored["best_aux"])
    best_x = filled(task.start, stored["best_x"])
    run.at = Snapshot(
        *(engines, fresh, run.at.counters),
        best=Best(best_x, stored["best_aux"], stored["best_step"]),
        journal=journal,
        chunks=chunks,
        failures=stored["failures"],
        table=_table(run, stored),
        num_inherited=num_inherited,
        known=known,
    )
    run.replace_carry(Carry(state, ledger))
    if run.prepared.on_host:
        run.prepared.gaps.missing = stored["missing"]
    return asked, restarts


def _as_one_chunk(chunks: dict[int, Points], count: int) -> tuple[Any, int]:
    """Only the latest chunk was stored. NaN stands for the points of earlier ones."""
    ((first, leaves),) = chunks.items()
    before = [np.full((first, *leaf.shape[1:]), np.nan, leaf.dtype) for leaf in leaves]
    chunk = [np.concatenate(pair) for pair in zip(before, leaves, strict=True)]
    return {0: chunk}, min(count, len(chunk[0]))


def _table(run: Run, stored: Content) -> np.ndarray | None:
    """A record that has begun goes on, so that no resume can lose it."""
    table = stored["record"]
    return run.at.table if table is None else table.copy()


def _starting_at(engines: Engines, x: Point, step: Any) -> State:
    """The state of a method that begins at a feasible point."""
    stepper, method = engines.on_numpy, engines.inputs.task.method
    state = stepper.step.first_state
    if method.explores or not method.on_vectors:  # these hold their start elsewhere too
        with on_numpy():
            space = dataclasses.replace(stepper.step.space, start=x)
            state = stepper.typed(method._build(space).init())
    return state._replace(progress=state.progress._replace(x=x, step=step))


def reuse_closing(run: Run) -> None:
    """With a raised budget, the next request may start at the last iterate."""
    if run.status != RUNNING or CLOSING not in run.at.journal:
        return
    found, prepared = run.at.journal.pop(CLOSING), run.prepared
    if found.failure or prepared.task.keyed or not prepared.on_host:
        return  # another try, key or program may give another value
    if jax.tree.all(jax.tree.map(np.array_equal, run.point(0), run.point(CLOSING))):
        run.at.journal.setdefault(0, found)


def after_outage(run: Run) -> bool:
    """Forgive the failures that ended a run. Return whether the method starts again."""
    state, ledger = on_host(run.at.carry)
    # The default methods took the failures for a wall, and shortened their steps.
    if restarts := run.prepared.task.method_type.on_vectors:
        with run.context():
            state = _starting_at(run.at.engines, state.progress.x, state.progress.step)
    run.at = run.at._replace(chunks={}, journal={})
    ledger = ledger._replace(failed_in_a_row=0 * ledger.failed_in_a_row)
    run.replace_carry(Carry(state, ledger))
    return restarts


def resume_regardless(run: Run, version: int, stored: Content) -> None:
    """Begin at the stored best point, with the counts and history but no old value."""
    task, engines = run.prepared.task, run.at.engines
    with run.context():
        space = engines.on_numpy.step.space
        if version < VERSION:
            stored = upgraded(2, stored, space)  # pending points are of no use here
        fields, fresh = stored["carry"], on_host(engines.first_carry()).ledger
        best_x = filled(task.start, stored["best_x"], cast=True)
        with on_numpy():
            x = space.project(space.from_user(best_x))
            best_x = space.to_user(x)
        state = _starting_at(engines, x, fields["state/progress/step"])
    found = [Evaluation(*one) for one in stored["journal"].values()]
    num_failed = sum(not np.isfinite(one.row).all() for one in found)
    ledger = fresh._replace(
        num_evals=fields["ledger/num_evals"] + np.int32(len(found)),
        num_failed=fields["ledger/num_failed"] + np.int32(num_failed),
        start_value=fields["ledger/start_value"].astype(space.dtype),
        rows=filled(fresh.rows, fields, "ledger/rows/", cast=True),
    )
    run.at = run.at._replace(
        best=run.at.best._replace(x=best_x),
        failures=with_more(stored["failures"], [one.failure for one in found]),
        table=_table(run, stored),
    )
    run.replace_carry(Carry(state, ledger))
