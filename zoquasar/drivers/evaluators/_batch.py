"""What an evaluator is given, and what it gives back. It knows nothing of a solve."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar._pytree import Tree
from zoquasar.drivers.evaluators._remote import Catch, Outcome
from zoquasar.drivers.report._result import Failure
from zoquasar.drivers.task._objective import read_on_host
from zoquasar.drivers.task._prepare import PreparedCall
from zoquasar.oracle import objective_key

CLOSING = -1  # the index of the last iterate, when it is evaluated after the end


class Evaluation(NamedTuple):
    """What is known of one point. Checkpoints store these fields."""

    output: Any  # a value or a vector; the values of traced constraints end it
    aux: Any = None  # a list of its leaves, if the objective is traced
    constraints: list[np.ndarray] | None = None  # on the host: the values of each
    failure: Failure | None = None  # if nothing came back at all

    @property
    def row(self) -> Any:
        """As a method is told it."""
        if self.constraints is None:
            return self.output
        return np.concatenate([np.ravel(self.output), *self.constraints])


class Batch(NamedTuple):
    indices: list[int]
    point: Callable[[int], Tree]  # a new copy each time
    points: Callable[[list[int]], Tree]  # stacked
    step: int  # whose key the objective gets
    receive: Callable[[int, Evaluation], None]  # to be called as each one finishes
    carry_on: Callable[[], bool]  # to be called often; False means stop early


Evaluator = Callable[[Batch], None]


def batch_of(
    points: Sequence[Tree],
    receive: Callable[[int, Evaluation], None],
    step: int = 0,
    carry_on: Callable[[], bool] = lambda: True,
) -> Batch:
    """For some points that are at hand."""

    def copy(index: int) -> Tree:
        return jax.tree.map(lambda x: x.copy() if np.ndim(x) else x, points[index])

    def stack(indices: list[int]) -> Tree:
        return jax.tree.map(lambda *rows: np.stack(rows), *map(copy, indices))

    return Batch([*range(len(points))], copy, stack, step, receive, carry_on)


def key_keywords(prepared: PreparedCall, step: int) -> dict[str, Any]:
    task = prepared.task
    return {"key": objective_key(task.key, step)} if task.keyed else {}


def deliver(
    prepared: PreparedCall, catch: Catch, batch: Batch, index: int, outcome: Outcome
) -> None:
    """Read the outcome of a call on the host, add the constraints, and hand it on."""
    kind, content = outcome
    if kind != "returned":
        return batch.receive(index, Evaluation(np.nan, failure=outcome))
    found = Evaluation(*read_on_host(prepared.objective.form, prepared.gaps, content))
    if prepared.constraints and np.isfinite(found.output).all():
        found = with_constraints(prepared, catch, found, lambda: batch.point(index))
    elif prepared.constraints:
        # Their values may show the way back, but they need not work where it does not.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            found = with_constraints(prepared, (), found, lambda: batch.point(index))
    return batch.receive(index, found)


def with_constraints(
    prepared: PreparedCall,
    catch: Catch,
    found: Evaluation,
    copy_of_x: Callable[[], Tree],
) -> Evaluation:
    from zoquasar.drivers.task._constraints import host_values  # few solves need it

    assert prepared.constraints is not None
    values = []
    for one in prepared.constraints.each:
        try:
            values.append(host_values(one, copy_of_x(), found.aux))
        except catch as error:
            failure = "raised", f"{error!r:.200} in `{one.name}`"
            return Evaluation(np.nan, failure=failure)
    return found._replace(constraints=values)
