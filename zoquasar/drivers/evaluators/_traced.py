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

from zoquasar._programs import bind
from zoquasar._pytree import Tree
from zoquasar._tracing import Traced
from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.evaluators._cost import (
    DEAR_BATCH,
    has_loop,
    points_in_a_piece,
    seconds_for,
)

# In each turn of a loop, XLA would hand parts of an operation to threads that are busy
# with other pieces. Its region analysis would save a copy too, but miscompiles diffrax.
_FOR_LOOPS = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
_LONG_ENOUGH = 1e-4  # seconds for a point


def num_cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class OnCores:
    def __init__(self, objective: Traced) -> None:
        self._objective = objective
        self._seconds = seconds_for(objective.graph)
        is_rollout = self._seconds > _LONG_ENOUGH and has_loop(objective.graph.jaxpr)
        options = _FOR_LOOPS if is_rollout else ()
        self._one, self._many = (bind(f, objective, options) for f in (_one, _many))
        self._rows: dict[int, int] = {}  # in a piece, for each size of batch
        # JAX's settings can belong to a thread.
        self._float64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._threads = ThreadPoolExecutor(num_cores(), "zoquasar")

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)

    def __call__(
        self, run: Run, indices: list[int], carry_on: Callable[[], bool]
    ) -> None:
        step, count = np.int32(run.step), len(indices)
        if count not in self._rows:
            start = run.prepared.task.start
            self._rows[count] = points_in_a_piece(self._objective, start, count)
        rows = self._rows[count]
        pieces = [indices[first : first + rows] for first in range(0, count, rows)]
        shared = len(pieces) > 1 and count * self._seconds >= DEAR_BATCH
        pending = []
        for piece in pieces:
            program = self._many if piece[1:] else self._one
            points = run.points(piece) if piece[1:] else run.point(piece[0])
            if shared:
                future = self._threads.submit(self._in_thread, program, points, step)
                pending.append((piece, future))
            else:
                _record(run, piece, program(points, step))
        for piece, future in pending:
            _record(run, piece, future.result())
        carry_on()

    def _in_thread(self, program: Callable[..., Any], *args: Any) -> Any:
        with jax.enable_x64(self._float64):
            return jax.block_until_ready(program(*args))


def _record(run: Run, piece: list[int], returned: Any) -> None:
    outputs, aux = np.asarray(returned[0]), returned[1] and jax.device_get(returned[1])
    for row, index in enumerate(piece):
        at = row if piece[1:] else ...
        if outputs[at].ndim:
            run.prepared.gaps.note(outputs[at])
        run.record(index, (outputs[at], [leaf[at] for leaf in aux]))


def _one(objective: Traced, x: Tree, step: jax.Array) -> tuple[jax.Array, list[Any]]:
    output, aux = objective(x, step)
    return output, jax.tree.leaves(aux)


def _many(objective: Traced, points: Tree, step: jax.Array) -> Any:
    return jax.vmap(lambda x: _one(objective, x, step))(points)
