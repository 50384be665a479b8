"""The method and the objective in one compiled loop: a whole solve, or a stretch."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _pytree
from zoquasar._packed import Packed, pack, unpack
from zoquasar._pytree import Tree
from zoquasar._status import RUNNING
from zoquasar._tracing import Traced
from zoquasar.drivers.engine._step import Carry, Step, StepInputs
from zoquasar.drivers.engine._steppers import as_vector
from zoquasar.drivers.report._record import UNUSED, as_evaluations, as_rows
from zoquasar.drivers.report._result import Result
from zoquasar.drivers.report._stopping import conclude, needs_closing
from zoquasar.methods._protocol import Point, Request
from zoquasar.oracle import evaluate


class Fusion(NamedTuple):
    """What a fused loop is made from."""

    inputs: StepInputs
    objective: Traced
    record_length: int  # 0 for no record
    # A switch between the phases compiles quickest. But under `vmap` it would evaluate
    # every kind of request each time, so there each phase gets a loop of its own.
    switches: bool


class _Best(NamedTuple):
    point: Point
    aux: Any
    step: jax.Array  # at which it was found; -1 if that was before the loop


class _Loop(NamedTuple):
    carry: Carry
    status: jax.Array
    best: _Best
    table: jax.Array | None  # the record of this loop's evaluations


def stretch(
    fusion: Fusion, carry: Packed, pause_evals: Any, pause_step: Any
) -> tuple[Packed, jax.Array, Tree, list[jax.Array], Any]:
    """Run until the solve stops, reaches either count, or enters a rare phase.

    Returns:
        The carry; the counters, followed by the step of a new best point or -1; that
        point; the leaves of its aux; and the record.
    """
    step = Step(fusion.inputs)

    def goes_on(carry: Carry) -> jax.Array:
        progress = carry.state.progress
        due = (carry.ledger.num_evals < pause_evals) & (progress.step < pause_step)
        for phase in step.shapes.rare_phases:
            due &= progress.phase != phase
        return due

    end, _, best, table = _run(
        fusion, step, unpack(carry), goes_on, step.shapes.rare_phases
    )
    vector, x = as_vector(step.counters(end), best.step), step.space.to_user(best.point)
    return pack(end), vector, x, jax.tree.leaves(best.aux), table


def whole_solve(fixed: tuple[Fusion, int]) -> Result:
    fusion, history_length = fixed
    step, objective = Step(fusion.inputs), fusion.objective
    (state, ledger), status, best, table = _run(
        fusion, step, step.begin(history_length)
    )
    space, progress = step.space, state.progress
    last_x = space.to_user(progress.x)
    closed = needs_closing(
        status,
        ledger.num_evals,
        fusion.inputs.budget.max_evals,
        progress.trust_iterate,
        step.shapes.steps_blindly,
    )
    shape = objective.graph.outputs[0]
    output, last_aux = jax.lax.cond(
        closed,
        lambda: objective(last_x, progress.step + 1),
        lambda: (jnp.full(shape.shape, jnp.nan, shape.dtype), best.aux),
    )
    closing = step.read(output[None])
    end = conclude(progress, ledger, status, closed, closing)
    found = space.to_user(best.point), best.aux
    x, aux = _pytree.select(end.use_last_iterate, (last_x, last_aux), found)
    result = end.as_result(x, aux, last_x, fusion.inputs.layout)
    if table is None:
        return result
    (row,) = as_rows(_pytree.flatten(last_x, space.dtype)[None], closing)
    table = table.at[ledger.num_evals].set(row)[: fusion.record_length]
    blank = jnp.full_like(row, jnp.nan).at[_pytree.size(last_x)].set(UNUSED)
    table = jnp.where(jnp.arange(len(table))[:, None] < end.num_evals, table, blank)
    return dataclasses.replace(result, evaluations=as_evaluations(table, last_x))


def _run(
    fusion: Fusion,
    step: Step,
    carry: Carry,
    goes_on: Callable[[Carry], jax.Array] | None = None,
    left_out: Collection[int] = (),
) -> _Loop:
    counts, first_eval = step.shapes.counts, carry.ledger.num_evals
    phases = [phase for phase in range(len(counts)) if phase not in left_out]

    def is_due(loop: _Loop, phase: int | None = None) -> jax.Array:
        due = loop.status == RUNNING
        if phase is not None:
            due &= loop.carry.state.progress.phase == phase
        return due if goes_on is None else due & goes_on(loop.carry)

    def advance(loop: _Loop, among: list[int]) -> _Loop:
        (state, ledger), _, best, table = loop
        branches = [functools.partial(_serve, fusion, step, i) for i in among]
        # The history stays outside the branches, which would copy it.
        operands = Carry(state, ledger._replace(rows=None)), best  # type: ignore[arg-type]
        if len(among) == 1:
            told, best, rows = branches[0](*operands)
        else:
            skipped = sum(state.progress.phase > phase for phase in left_out)
            index = state.progress.phase - skipped if left_out else state.progress.phase
            told, best, rows = jax.lax.switch(index, branches, *operands)
        told = Carry(told.state, told.ledger._replace(rows=ledger.rows))
        told = step.logged(loop.carry, told)
        if table is not None:
            at = ledger.num_evals - first_eval
            table = jax.lax.dynamic_update_slice_in_dim(table, rows, at, 0)
        return _Loop(told, step.status(told), best, table)

    def body(loop: _Loop) -> _Loop:
        if fusion.switches or len(phases) == 1:
            return advance(loop, phases)
        for phase in phases:
            serve = functools.partial(advance, among=[phase])
            loop = jax.lax.while_loop(
                functools.partial(is_due, phase=phase), serve, loop
            )
        return loop

    outputs, table = fusion.objective.graph.outputs, None
    aux = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), outputs[1])
    best = _Best(carry.state.progress.x, aux, jnp.int32(-1))
    if fusion.record_length:
        shape = fusion.record_length + max(counts), fusion.inputs.record_width
        table = jnp.zeros(shape, step.space.dtype)
    loop = _Loop(carry, step.status(carry), best, table)
    if step.inputs.task.method_type.on_vectors:
        return jax.lax.while_loop(is_due, body, loop)
    # RM's steps are so cheap that the upkeep of separate scalars would outweigh them.
    return unpack(
        jax.lax.while_loop(
            lambda p: is_due(unpack(p)), lambda p: pack(body(unpack(p))), pack(loop)
        )
    )


def _serve(
    fusion: Fusion, step: Step, phase: int, carry: Carry, best: _Best
) -> tuple[Carry, _Best, Any]:
    """Evaluate one request. Also return its rows for the record, of any one length."""
    space, machine, number = step.space, step.machine, carry.state.progress.step
    request = step.ask(carry, phase)
    spread = machine.mesh is not None and step.inputs.task.method_type.on_vectors
    if spread and jax.sharding.get_abstract_mesh().explicit_axes:
        request = _built_in_advance(request)

    def at(point: Point) -> tuple[jax.Array, Any]:
        return fusion.objective(space.to_user(point), number)

    def at_index(i: jax.Array) -> tuple[jax.Array, Any, Any]:
        point = request.point(i) if fusion.record_length or not request.probe else None
        output, aux = request.probe(at, i) if request.probe else at(point)
        if not fusion.record_length:
            return output, aux, None
        return output, aux, _pytree.flatten(space.to_user(point), space.dtype)

    outputs, aux, points = evaluate(
        at_index, request.count, machine.chunk_size, machine.mesh
    )
    reading, rows = step.read(outputs), None
    told, winner = step.tell(carry, request, reading)
    if feasible := request.num_feasible(space):
        index: Any = jnp.maximum(winner, 0) if feasible > 1 else np.int32(0)
        aux = jax.tree.map(lambda leaf: leaf[index], aux)
        found = _Best(request.point(jnp.asarray(index)), aux, number)
        best = _pytree.select(winner >= 0, found, best)
    if fusion.record_length:
        spare = max(step.shapes.counts) - request.count
        rows = jnp.pad(as_rows(points, reading), ((0, spare), (0, 0)))
    return told, best, rows


def _built_in_advance(request: Request) -> Request:
    """Explicit sharding refuses to index by an index that differs between devices."""
    indices = jnp.arange(request.count, dtype=jnp.int32)
    points = jax.vmap(request.point)(indices)
    return request._replace(
        point=lambda i: jnp.where((indices == i)[:, None], points, 0).sum(0)
    )
