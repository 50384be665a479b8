"""The loops round a solve: Python's, or under a trace none at all."""

import time

import jax

from zoquasar import _checks
from zoquasar._programs import bind
from zoquasar._status import Status
from zoquasar.drivers.engine._fused import whole_solve
from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.engine._step import Job
from zoquasar.drivers.engine._supervisor import Supervisor
from zoquasar.drivers.evaluators._choice import Evaluation, evaluator
from zoquasar.drivers.report._history import num_rows
from zoquasar.drivers.report._result import Result, tidied
from zoquasar.drivers.report._stopping import MAX_COUNT
from zoquasar.drivers.task._prepare import Prepared

_STRETCH_SECONDS = 0.1
_MAX_GROWTH = 64


def solve(prepared: Prepared, evaluation: Evaluation, supervisor: Supervisor) -> Result:
    task, traced = prepared.task, prepared.traced
    if (
        _checks.is_traced((task, prepared.budget, traced, prepared.layout))
        or _checks.under_jit()
    ):
        return _in_one_piece(prepared, supervisor)
    if task.settings.get("mesh") is not None and jax.process_count() > 1:
        # Stretches timed by each process's own clock would not match.
        return tidied(_in_one_piece(prepared, supervisor), prepared.advice)

    run, length = Run(prepared, evaluation.catch), 1

    def carry_on() -> bool:
        """Called between evaluations. False once the time is up."""
        supervisor.attend(run)
        if supervisor.seconds_left() > 0:
            return True
        run.halt(Status.MAX_SECONDS)
        return False

    with (
        evaluator(prepared, evaluation) as evaluate,
        supervisor.watching(run, evaluate),
    ):
        while indices := run.wanted():
            step = run.outlook.step
            if run.is_fused:
                length = _timed_stretch(run, length, supervisor)
                carry_on()
            else:
                evaluate(run, indices, carry_on)
                run.settle()
            if run.outlook.step > step and supervisor.callback_stops(run):
                run.halt(Status.CALLBACK)
    return run.result()


def _timed_stretch(run: Run, length: int, supervisor: Supervisor) -> int:
    """Run the compiled loop for a moment. Return the evaluations that fit the next."""
    started, before = time.perf_counter(), run.num_evals
    run.run_fused(length, one_step=supervisor.callback is not None)
    wanted = min(_STRETCH_SECONDS, supervisor.seconds_left())
    growth = min(wanted / (time.perf_counter() - started), _MAX_GROWTH)
    return max(int((run.num_evals - before) * growth), 1)


def _in_one_piece(prepared: Prepared, supervisor: Supervisor) -> Result:
    if supervisor.host_keywords:
        raise ValueError(
            f"`{supervisor.host_keywords[0]}` needs Python between steps, so it cannot "
            "be used under jax.jit or jax.vmap, or across processes. Leave it out."
        )
    # vmap copies the history at each step, so keep it as short as the budget allows.
    limits = [n for n in prepared.budget[:2] if not _checks.is_traced(n)]
    history_length = num_rows(int(min(limits, default=MAX_COUNT)))
    job = Job.of(prepared)
    return bind(whole_solve, (job, prepared.traced, history_length))()
