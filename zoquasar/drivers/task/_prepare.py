"""From the keywords that all front doors share to a task, ready to run."""

import contextlib
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._programs import can_compile_on_cpu
from zoquasar._tracing import Traced, trace
from zoquasar.drivers.report._stopping import Budget, make_budget
from zoquasar.drivers.task._gaps import PILOT_SIZE, Gaps
from zoquasar.drivers.task._objective import Objective, traced_objective
from zoquasar.drivers.task._space import with_feasible_start
from zoquasar.drivers.task._task import Task, Untraced, make_task
from zoquasar.oracle import OracleOptions, as_count, rounding_advice

if TYPE_CHECKING:
    from zoquasar.drivers.task._constraints import Constraints, Layout

_SCHEDULES = ("learning_rate", "max_learning_rate", "smoothing")


class PreparedCall(NamedTuple):
    task: Task  # with the user's functions traced, as far as they can be
    given: Task  # with them as they came
    budget: Budget
    objective: Objective
    gaps: Gaps
    traced: Traced | None  # the objective as `(x, step) -> (output, aux)`, with `jit`
    dtype: Any  # of the method's arithmetic
    advice: str  # for the result's message
    numbers: list[int]  # the leaves of `x0` that are numbers, as against arrays
    constraints: "Constraints | None"
    layout: "Layout | None"  # of their values; on the host, a guess until they are seen

    @property
    def on_host(self) -> bool:
        return self.traced is None

    @property
    def num_residuals(self) -> int:
        """On the host, one stands in until a finite evaluation shows their number."""
        if not self.objective.form.wants_residuals:
            return 0
        if self.traced is None:
            return 1
        others = 0 if self.layout is None else sum(self.layout.sizes)
        return self.traced.graph.outputs[0].size - others


class _OnHost:
    """A class, since this is entered at every request and a generator is slow."""

    def __enter__(self) -> None:
        self._settings = [jax.enable_x64(True), jax.default_device("cpu")]
        for setting in self._settings:
            setting.__enter__()

    def __exit__(self, *raised: Any) -> None:
        for setting in self._settings:
            setting.__exit__(*raised)


def method_context(on_host: bool) -> contextlib.AbstractContextManager[Any]:
    """On the host a method works in float64, and leaves any GPU to the objective.

    The objective is called outside this.
    """
    return _OnHost() if on_host else contextlib.nullcontext()


def prepare(
    objective: Objective,
    x0: Any,
    method: Any,
    *,
    on_host: bool,
    max_evals: Any,
    max_steps: Any,
    target: Any,
    max_seconds: Any = None,
    constraints: Any = (),
    **task_keywords: Any,
) -> PreparedCall:
    open_ended = max_evals is None and max_steps is None and max_seconds is None
    x0 = jax.tree.map(_pytree.detached, dict(x0) if isinstance(x0, Iterator) else x0)
    with method_context(on_host):
        given = make_task(x0, method, on_host, open_ended=open_ended, **task_keywords)
        functions = _read_constraints(constraints, given, objective)
        size = _pytree.size(given.start)
        budget = make_budget(max_evals, max_steps, target, open_ended, size)
        advice = ""
        in_own_units = given.scale is None and given.log_scale is None
        if isinstance(method, OracleOptions) and in_own_units:
            advice = rounding_advice(method, given.start, given.free)
        if on_host:
            _check_for_host(given, budget)
        pilots = on_host and method.explores
        gaps = Gaps(min(PILOT_SIZE, int(budget.max_evals) // 8) if pilots else 0)
        projection = _traced(given.projection, on_host, given.start)
        task = with_feasible_start(given._replace(projection=projection))
        traced, layout, dtype = None, None, np.dtype(np.float64)
        if on_host and functions:
            layout = functions.layout()
        if not on_host:
            traced = traced_objective(objective, task, gaps)
            if functions:
                traced, layout = functions.traced_with(traced, task.start)
            dtype = _pytree.working_dtype((task.start, traced.graph.outputs[0]))
        step, rate = as_count(np.int32(0), dtype), np.zeros((), dtype)
        examples = {"prox": (task.start, rate), **dict.fromkeys(_SCHEDULES, (step,))}
        settings = dict(task.settings)
        for name in settings.keys() & examples.keys():
            settings[name] = _traced(settings[name], on_host, *examples[name])
    leaves = jax.tree.leaves(x0, is_leaf=_pytree.is_number_list)
    return PreparedCall(
        task=task._replace(settings=settings),
        given=given._replace(start=task.start),
        budget=budget,
        objective=objective,
        gaps=gaps,
        traced=traced,
        dtype=dtype,
        advice=advice,
        numbers=[i for i, x in enumerate(leaves) if isinstance(x, numbers.Real)],
        constraints=functions,
        layout=layout,
    )


def as_list(constraints: Any) -> list[Any]:
    """From None, one constraint, or any collection or generator of them."""
    is_several = isinstance(constraints, Iterable) and not isinstance(
        constraints, Mapping | str
    )
    return (
        [*constraints] if is_several else [] if constraints is None else [constraints]
    )


def _read_constraints(
    given: Any, task: Task, objective: Objective
) -> "Constraints | None":
    if not (given := as_list(given)):
        return None
    from zoquasar.drivers.task._constraints import Constraints

    return Constraints(given, task, objective.form.has_aux)


def _traced(setting: Any, on_host: bool, *examples: Any) -> Any:
    """Trace a projection, a proximal map or a schedule. Anything else passes."""
    if not callable(setting):
        return setting
    if on_host and not can_compile_on_cpu():
        return Untraced(setting)
    try:
        return trace(setting, *examples)
    except Exception:  # a real fault shows again, in the first call with numbers
        if not on_host:
            raise
        return Untraced(setting)


def _check_for_host(task: Task, budget: Budget) -> None:
    if _checks.is_traced((task, budget)) or _checks.under_jit():
        raise ValueError(
            "`jit=False` and AskTell run a Python loop, so they cannot be used under "
            "jax.jit or jax.vmap. Call them outside."
        )
    if task.settings.get("mesh") is not None:
        raise ValueError(
            "`mesh` spreads a compiled objective over devices. With `jit=False`, pass "
            "an `executor` instead."
        )
