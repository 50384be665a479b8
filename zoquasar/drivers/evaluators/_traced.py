"""Evaluating a JAX objective, compiled on its own, on every core.

XLA runs a loop of small operations, such as a rollout, on one core. But compiled code
releases the GIL, so threads can each take a piece of a batch.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from zoquasar._programs import bind, jax_settings
from zoquasar._pytree import Tree
from zoquasar._tracing import Traced
from zoquasar.drivers.evaluators._batch import Batch, Evaluation
from zoquasar.drivers.evaluators._cost import (
    DEAR_BATCH,
    has_lapack_call,
    has_loop,
    points_in_a_piece,
    work_of,
)
from zoquasar.drivers.evaluators._remote import portable, under
from zoquasar.drivers.task._prepare import PreparedCall
from zoquasar.oracle import on_cpu

# In each turn of a loop, XLA would hand parts of an operation to threads that are busy
# with other pieces. Its region analysis would save a copy too, but miscompiles diffrax.
# It keeps to vectors of 256 bits, unless it is told that wider ones are welcome.
_FOR_LOOPS = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_prefer_vector_width", 512),
)
_LONG_ENOUGH = DEAR_BATCH / 10  # work for a point


def num_cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class OnCores:
    def __init__(self, prepared: PreparedCall) -> None:
        assert prepared.traced is not None
        self._prepared, self._objective = prepared, (objective := prepared.traced)
        self._work = work_of(objective.graph)
        is_rollout = self._work > _LONG_ENOUGH and has_loop(objective.graph.jaxpr)
        options = _FOR_LOOPS if is_rollout and on_cpu() else ()
        self._one, self._many = (bind(f, objective, options) for f in (_one, _many))
        self._may_share = not has_lapack_call(objective.graph.jaxpr)
        self._rows: dict[int, int] = {}  # in a piece, for each size of batch
        self._settings = portable(jax_settings())
        self._threads = ThreadPoolExecutor(num_cores(), "zoquasar")

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def __call__(self, batch: Batch) -> None:
        step, indices, count = np.int32(batch.step), batch.indices, len(batch.indices)
        if count not in self._rows:
            start = self._prepared.task.start
            self._rows[count] = points_in_a_piece(self._objective, start, count)
        rows = self._rows[count]
        pieces = [indices[first : first + rows] for first in range(0, count, rows)]
        shared = len(pieces) > 1 and count * self._work >= DEAR_BATCH
        shared &= self._may_share
        pending = []
        for piece in pieces:
            program = self._many if piece[1:] else self._one
            points = batch.points(piece) if piece[1:] else batch.point(piece[0])
            if shared:
                future = self._threads.submit(self._in_thread, program, points, step)
                pending.append((piece, future))
            else:
                self._deliver(batch, piece, *program(points, step))
        for piece, future in pending:
            self._deliver(batch, piece, *future.result())
        batch.carry_on()

    def _in_thread(self, program: Callable[..., Any], *args: Any) -> Any:
        with under(self._settings):
            return jax.block_until_ready(program(*args))

    def _deliver(self, batch: Batch, piece: list[int], outputs: Any, aux: Any) -> None:
        outputs, aux = np.asarray(outputs), aux and jax.device_get(aux)
        for row, index in enumerate(piece):
            at = row if piece[1:] else ...
            if outputs[at].ndim:
                self._prepared.gaps.note(outputs[at])
            batch.receive(index, Evaluation(outputs[at], [leaf[at] for leaf in aux]))


def _one(objective: Traced, x: Tree, step: jax.Array) -> tuple[jax.Array, list[Any]]:
    output, aux = objective(x, step)
    return output, jax.tree.leaves(aux)


def _many(objective: Traced, points: Tree, step: jax.Array) -> Any:
    return jax.vmap(lambda x: _one(objective, x, step))(points)
