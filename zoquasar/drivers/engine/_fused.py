"""The method and the objective in one compiled loop: a whole solve, or a stretch."""

import functools
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from zoquasar import _pytree
from zoquasar._packed import Packed, pack, unpack, while_loop
from zoquasar._pytree import Tree
from zoquasar._status import RUNNING
from zoquasar._tracing import Traced
from zoquasar.drivers.engine._step import Carry, Job, Solve
from zoquasar.drivers.report._result import Result
from zoquasar.drivers.report._stopping import (
    MAX_COUNT,
    conclude,
    needs_closing,
    read_outputs,
)
from zoquasar.methods._protocol import Point, Request
from zoquasar.oracle import evaluate


class _Best(NamedTuple):
    point: Point
    aux: Any
    is_new: jax.Array  # since the loop began


_Loop = tuple[Carry, _Best]


def stretch(
    fixed: tuple[Job, Traced], carry: Packed, pause_evals: Any, pause_step: Any
) -> tuple[Packed, jax.Array, Tree, list[jax.Array]]:
    """Run until the solve stops, reaches either count, or enters a rare phase.

    Returns:
        The carry; the outlook, whose winner is 0 if there is a new best point; that
        point; and the leaves of its aux.
    """
    job, objective = fixed
    solve = Solve(job)
    pauses = pause_evals, pause_step, solve.outline.rare_phases
    end, best = _advance(solve, objective, unpack(carry), *pauses)
    outlook = solve.outlook(end, jnp.where(best.is_new, 0, -1))
    return (
        pack(end),
        outlook,
        solve.space.to_user(best.point),
        jax.tree.leaves(best.aux),
    )


def whole_solve(fixed: tuple[Job, Traced, int]) -> Result:
    job, objective, history_length = fixed
    solve = Solve(job)
    carry, best = _advance(solve, objective, solve.begin(history_length))
    space, progress, status = solve.space, carry.state.progress, solve.status(carry)
    last_x = space.to_user(progress.x)
    closed = needs_closing(
        status,
        carry.ledger.num_evals,
        job.budget.max_evals,
        progress.trust_iterate,
        solve.outline.steps_blindly,
    )

    def evaluate_last() -> tuple[jax.Array, Any]:
        output, aux = objective(last_x, progress.step + 1)
        return output.astype(space.dtype), aux

    skipped = jnp.full(objective.graph.outputs[0].shape, jnp.nan, space.dtype), best.aux
    output, last_aux = jax.lax.cond(closed, evaluate_last, lambda: skipped)
    closing = read_outputs(output[None], job.num_residuals)
    end = conclude(progress, carry.ledger, status, closed, closing)
    found = space.to_user(best.point), best.aux
    x, aux = _pytree.select(end.use_last_iterate, (last_x, last_aux), found)
    return end.as_result(x, aux, last_x)


def _advance(
    solve: Solve,
    objective: Traced,
    carry: Carry,
    pause_evals: Any = MAX_COUNT,
    pause_step: Any = MAX_COUNT,
    left_out: Collection[int] = (),
) -> _Loop:
    phases = [i for i in range(len(solve.outline.counts)) if i not in left_out]

    def goes_on(loop: _Loop, among: Collection[int]) -> jax.Array:
        carry, progress = loop[0], loop[0].state.progress
        early = (carry.ledger.num_evals < pause_evals) & (progress.step < pause_step)
        due = functools.reduce(jnp.logical_or, [progress.phase == i for i in among])
        return early & due & (solve.status(carry) == RUNNING)

    def run_phase(loop: Packed, phase: int) -> Packed:
        serve = functools.partial(_serve, solve, objective, phase)
        return while_loop(lambda loop: goes_on(loop, [phase]), serve, loop)

    # A loop for each phase, not a switch: under vmap a switch would evaluate every
    # kind of request each time, and a batch costs far more than a trial.
    run_phases = functools.partial(functools.reduce, run_phase, phases)
    aux = jax.tree.map(
        lambda a: jnp.zeros(a.shape, a.dtype), objective.graph.outputs[1]
    )
    loop = pack((carry, _Best(carry.state.progress.x, aux, jnp.array(False))))
    if len(phases) == 1:
        return unpack(run_phases(loop))
    return unpack(
        jax.lax.while_loop(lambda loop: goes_on(unpack(loop), phases), run_phases, loop)
    )


def _serve(solve: Solve, objective: Traced, phase: int, loop: _Loop) -> _Loop:
    (carry, best), machine = loop, solve.machine
    request = solve.ask(carry, phase)
    spread = machine.mesh is not None and solve.job.task.method_type.on_vectors
    if spread and jax.sharding.get_abstract_mesh().explicit_axes:
        request = _built_in_advance(request)

    def at(point: Point) -> tuple[jax.Array, Any]:
        return objective(solve.space.to_user(point), carry.state.progress.step)

    def at_index(i: jax.Array) -> tuple[jax.Array, Any]:
        return request.probe(at, i) if request.probe else at(request.point(i))

    outputs, aux = evaluate(at_index, request.count, machine.chunk_size, machine.mesh)
    told, winner = solve.tell(carry, request, outputs)
    index = jnp.maximum(winner, 0)
    aux = jax.tree.map(lambda leaf: leaf[index], aux)
    found = _Best(request.point(index), aux, jnp.array(True))
    return told, _pytree.select(winner >= 0, found, best)


def _built_in_advance(request: Request) -> Request:
    """Explicit sharding refuses to index by an index that differs between devices."""
    indices = jnp.arange(request.count, dtype=jnp.int32)
    points = jax.vmap(request.point)(indices)
    return request._replace(
        point=lambda i: jnp.where((indices == i)[:, None], points, 0).sum(0)
    )


def on_mesh(carry: Packed, mesh: Mesh | None) -> Packed:
    """Put the state where the loop leaves it, or the second stretch compiles again."""
    if mesh is None or _pytree.explicit_mesh(carry):
        return carry
    everywhere = NamedSharding(Mesh(mesh.devices, mesh.axis_names), PartitionSpec())
    return jax.tree.map(
        lambda leaf: leaf if leaf.committed else jax.device_put(leaf, everywhere), carry
    )
