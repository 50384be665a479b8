"""The loops round a solve: Python's, or under a trace none at all."""

import time

import jax

from zoquasar import _checks
from zoquasar._programs import bind
from zoquasar._status import Status
from zoquasar.drivers.engine._fused import Fusion, whole_solve
from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.engine._step import StepInputs
from zoquasar.drivers.engine._supervisor import Supervisor
from zoquasar.drivers.evaluators._batch import CLOSING
from zoquasar.drivers.evaluators._choice import EvaluationOptions, evaluator
from zoquasar.drivers.report._history import num_rows
from zoquasar.drivers.report._record import within_limit
from zoquasar.drivers.report._result import Result, tidied
from zoquasar.drivers.report._stopping import MAX_COUNT
from zoquasar.drivers.task._prepare import PreparedCall
from zoquasar.oracle import on_cpu

_STRETCH_SECONDS = 0.1
_MAX_GROWTH = 64


def solve(
    prepared: PreparedCall, how: EvaluationOptions, supervisor: Supervisor, record: bool
) -> Result:
    task, traced = prepared.task, prepared.traced
    if traced is not None and (
        _checks.is_traced((task, prepared.budget, traced, prepared.layout))
        or _checks.under_jit()
    ):
        return _in_one_piece(prepared, supervisor, record)
    if task.settings.get("mesh") is not None and jax.process_count() > 1:
        # Stretches timed by each process's own clock would not match.
        result = _in_one_piece(prepared, supervisor, record)
        made = jax.tree.map(lambda rows: rows[: result.num_evals], result.evaluations)
        return tidied(result, _advice=prepared.advice, evaluations=made)

    run, length = Run(prepared, record), 1

    def carry_on() -> bool:
        """Called between evaluations. False once the time is up."""
        supervisor.attend(run)
        if supervisor.seconds_left() > 0:
            return True
        run.halt(Status.MAX_SECONDS)
        return False

    with evaluator(prepared, how) as evaluate, supervisor.watching(run, evaluate):
        while indices := run.wanted():
            step = run.at.counters.step
            if run.is_fused:
                length = _timed_stretch(run, length, supervisor)
                carry_on()
            else:
                evaluate(run.batch(indices, carry_on))
                run.settle()
            # If that one was given up for the time, it is not tried again.
            run.skips_closing = indices == [CLOSING]
            if run.at.counters.step > step and supervisor.callback_stops(run):
                run.halt(Status.CALLBACK)
    return run.result()


def _timed_stretch(run: Run, length: int, supervisor: Supervisor) -> int:
    """Run the compiled loop for a moment. Return the evaluations that fit the next."""
    started, before = time.perf_counter(), run.num_evals
    run.run_fused(length, one_step=supervisor.callback is not None)
    wanted = min(_STRETCH_SECONDS, supervisor.seconds_left())
    growth = min(wanted / (time.perf_counter() - started), _MAX_GROWTH)
    return max(int((run.num_evals - before) * growth), 1)


def _in_one_piece(
    prepared: PreparedCall, supervisor: Supervisor, record: bool
) -> Result:
    if supervisor.host_keywords:
        raise ValueError(
            f"`{supervisor.host_keywords[0]}` needs Python between steps, so it cannot "
            "be used under jax.jit or jax.vmap, or across processes. Leave it out."
        )
    inputs = StepInputs.of(prepared)
    objective = prepared.traced
    budget = prepared.budget
    assert objective is not None
    if record and (
        _checks.is_traced(budget.max_evals) or budget.max_evals == MAX_COUNT
    ):
        raise ValueError(
            "Under jax.jit or jax.vmap, `record=True` needs `max_evals` as a Python "
            "int, since that is the record's length."
        )
    if record:
        within_limit(budget, inputs.record_width, 1)
    # On one CPU, solves of a method with several phases are quickest in turn, and then
    # compile as one does. Side by side, each would wait through the others' phases.
    in_turn = (
        prepared.task.method_type.on_vectors
        and not objective.graph.jaxpr.effects
        and on_cpu()
        and jax.device_count() == 1
    )
    fusion = Fusion(inputs, objective, int(budget.max_evals) if record else 0, in_turn)
    # vmap copies the history at each step, so keep it as short as the budget allows.
    limits = [limit for limit in budget[:2] if not _checks.is_traced(limit)]
    program = bind(whole_solve, (fusion, num_rows(int(min(limits, default=MAX_COUNT)))))
    if in_turn:
        return jax.custom_batching.sequential_vmap(program.func)(*program.args)
    return program()
