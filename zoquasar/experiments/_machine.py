"""Compiling solvers and timing their runs, on every core or on a GPU.

The runs of an experiment are independent, and a compiled run releases the GIL. So on
a CPU one thread a core takes whole runs from a queue: nothing crosses between cores,
and a line search gains as much as a batch of probes. A GPU takes all runs at once.
"""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from zoquasar.drivers.evaluators._traced import num_cores
from zoquasar.experiments._declaration import Entry
from zoquasar.experiments._solvers import SOLVERS, Budget, Outcome
from zoquasar.problems import Problem

Start = tuple[Problem, jax.Array]  # a problem, and the key for the solver


class Timed(NamedTuple):
    outcome: Outcome
    seconds: float


Program = Callable[[Entry, Sequence[Start]], list[Timed]]


class Machine:
    """Where runs go, and in which precision. Changes no global JAX setting."""

    def __init__(self, device: Any, float32: bool) -> None:
        self.device, self.float32 = device, float32
        self.batched = device.platform != "cpu"
        self.workers = 1 if self.batched else num_cores()
        self._pool = ThreadPoolExecutor(self.workers)

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        with jax.enable_x64(not self.float32), jax.default_device(self.device):
            yield

    def submit(self, work: Callable[..., Any], *args: Any) -> Future:
        def task() -> Any:
            with self.settings():  # they belong to a thread
                return work(*args)

        return self._pool.submit(task)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def groups(self, entry: Entry, starts: Sequence[Start]) -> list[Sequence[Start]]:
        """Split an entry's runs into tasks."""
        # Runs in Python stay in one thread, lest they slow each other through the GIL.
        if self.batched or SOLVERS[entry.method].traced is None:
            return [starts]
        return [[start] for start in starts]

    def compile(self, entry: Entry, budget: Budget, starts: Sequence[Start]) -> Program:
        """A program for any group of these runs, and for any entry of this `shape`."""
        prepare = SOLVERS[entry.method].prepare
        if prepare is not None:
            solve = prepare(starts[0][0], budget, **entry.settings)
            return lambda _, group: [_time(solve, *start) for start in group]

        static = (shape(entry), budget, self.batched)
        example = _stack(starts) if self.batched else starts[0]
        compiled = _solve.lower(*static, _step(entry), *example).compile()

        def one_by_one(entry: Entry, group: Sequence[Start]) -> list[Timed]:
            return [_time(compiled, _step(entry), *start) for start in group]

        def together(entry: Entry, group: Sequence[Start]) -> list[Timed]:
            outcomes, seconds = _time(compiled, _step(entry), *_stack(group))
            leaves, structure = jax.tree.flatten(jax.device_get(outcomes))
            return [
                Timed(jax.tree.unflatten(structure, run), seconds / len(group))
                for run in zip(*leaves, strict=True)
            ]

        return together if self.batched else one_by_one


def shape(entry: Entry) -> tuple:
    """All of an entry but its step size, which is traced so that a sweep is cheap."""
    fixed = {k: v for k, v in entry.settings.items() if k != "learning_rate"}
    return entry.method, tuple(fixed.items())


def _step(entry: Entry) -> dict[str, float]:
    return {k: v for k, v in entry.settings.items() if k == "learning_rate"}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    entry_shape: tuple,
    budget: Budget,
    batched: bool,
    step: dict[str, jax.Array],
    problem: Problem,
    key: jax.Array,
) -> Outcome:
    method, fixed = entry_shape
    traced = SOLVERS[method].traced
    assert traced is not None
    solve = functools.partial(traced, budget=budget, **dict(fixed), **step)
    return (jax.vmap(solve) if batched else solve)(problem, key)


def _stack(starts: Sequence[Start]) -> Start:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *starts)


def _time(solve: Callable[..., Outcome], *args: Any) -> Timed:
    jax.block_until_ready(args)
    began = time.perf_counter()
    outcome = jax.block_until_ready(solve(*args))
    return Timed(outcome, time.perf_counter() - began)
