"""The `Result` of a run at any moment, even in the middle of a batch."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from zoquasar._arrays import on_numpy
from zoquasar._programs import on_device
from zoquasar._status import RUNNING, Status
from zoquasar.drivers.engine._plan import Plan
from zoquasar.drivers.engine._rows import CLOSING, as_array
from zoquasar.drivers.engine._steppers import on_host
from zoquasar.drivers.report._active_bounds import active_bounds
from zoquasar.drivers.report._result import Result, tidied
from zoquasar.drivers.report._stopping import Conclusion, conclude, read_outputs, tally
from zoquasar.drivers.task._space import EntryNames, log_scale_advice

if TYPE_CHECKING:
    from zoquasar.drivers.engine._run import Run


def result_so_far(run: "Run") -> Result:
    at, traced, (end, winner, plan) = run.at, run.prepared.traced, _concluded(run)
    x, aux = run.copy(at.best_x), at.best_aux
    if end.use_last_iterate or winner >= 0:
        index = CLOSING if end.use_last_iterate else int(winner)
        x, aux = run.point(index), at.journal[index][1]
    result = end.as_result(x, aux, run.point(CLOSING))
    changes: Any = {"value": float(end.value)}
    if traced is not None:
        aux = jax.tree.unflatten(jax.tree.structure(traced.graph.outputs[1]), aux)
        arrays = {"x": x, "value": end.value, "aux": aux, "last_x": result.last_x}
        changes = jax.tree.map(on_device, arrays)
    changes["_failures"] = run.failures.summary()
    if end.status:
        changes["_active_bounds"] = active_bounds(run.prepared.task, x)
        remarks = [_blame(run, plan, end), _remarks(run)]
        remarks.append(log_scale_advice(run.prepared.task, end.status))
        changes["_remarks"] = " ".join(filter(None, remarks))
    return tidied(dataclasses.replace(result, **changes), run.prepared.advice)


def _concluded(run: "Run") -> tuple[Conclusion, Any, Plan]:
    """Conclude, counting a batch that was cut short. Also that batch's winner."""
    at, journal = run.at, run.at.journal
    plan, (state, ledger) = at.plan, run.scalars()
    if journal and not at.outlook.has_best:
        with run.context():
            plan, carry = run.fitted()
        state, ledger = on_host(carry)
    indices = [*range(plan.outline.counts[at.outlook.phase]), CLOSING]
    outputs = as_array(plan, [journal.get(index) for index in indices])
    status = int(run.status) if run.is_over() else RUNNING
    closed = np.bool_(CLOSING in journal)
    with on_numpy():
        outputs = outputs.astype(run.prepared.dtype)
        batch = read_outputs(outputs[:-1], plan.num_residuals)
        closing = read_outputs(outputs[-1:], plan.num_residuals)
        feasible = plan.outline.num_feasible[at.outlook.phase]
        ledger, winner = tally(
            jax.device_get(ledger), batch, feasible, len(journal) - closed
        )
        end = conclude(state.progress, ledger, status, closed, closing)
    return end, winner, plan


def _blame(run: "Run", plan: Plan, end: Conclusion) -> str:
    if end.status != Status.INFEASIBLE:
        return run.culprit if end.status == Status.NON_FINITE else ""
    from zoquasar.drivers.report._blame import for_missing

    return for_missing(plan.constraint_sizes, end.ledger, run.status)


def _remarks(run: "Run") -> str:
    if not run.at.plan.outline.has_remarks:
        return ""
    with run.context(), on_numpy():
        remarks: Any = run.at.plan.on_numpy.solve.machine.remarks
        return remarks(on_host(run.at.carry).state, EntryNames(run.prepared.task))
