"""How much work a traced objective is, by a count of its operations."""

import math
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend import core

from zoquasar._tracing import SELDOM_RUN, Graph, Traced, inner_jaxprs, trace
from zoquasar.oracle import on_cpu

# Work is counted in entries of an elementwise operation, of which a core does some
# billions a second. Starting an operation, and one term of a matrix product, count as:
_OPERATION, _PRODUCT = 50, 0.25
_ROUNDS_OF_WHILE = 20
_PYTHON_CALL = 10**5
DEAR_BATCH = 50 * _PYTHON_CALL  # beside that, Python and threads cost little
_SMALLEST_PIECE = DEAR_BATCH / 4
_FEW_POINTS = 32
_SHARED_WORK = 0.25  # of a piece: what each repeats, however few points it has
_LAPACK = {p for p in vars(jax.lax.linalg).values() if isinstance(p, core.Primitive)}

# For each graph, and each number of points in a call.
_WORK: weakref.WeakKeyDictionary[Graph, dict[int, float]] = weakref.WeakKeyDictionary()


def work_of(graph: Graph) -> float:
    known = _WORK.setdefault(graph, {})
    if 1 not in known:
        known[1] = _work(graph.jaxpr)
    return known[1]


def has_loop(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in ("scan", "while")
        or any(map(has_loop, inner_jaxprs(equation)))
        for equation in jaxpr.eqns
    )


def points_in_a_piece(objective: Traced, point: Any, count: int) -> int:
    """How many of `count` points one call should take.

    It depends on the objective alone, so results do not depend on the number of cores.
    """
    if not on_cpu():
        return count
    one = work_of(objective.graph)
    if count == 1 or (one < _PYTHON_CALL and count <= _FEW_POINTS):
        return 1  # which spares compiling a batch
    if count * one < DEAR_BATCH:
        return count
    whole = _batch_work(objective, point, count)
    each = max((whole - one) / (count - 1), _OPERATION)
    rows = max((one - each) / _SHARED_WORK, _SMALLEST_PIECE) / each
    return math.ceil(count / max(count // math.ceil(rows), 1))


def _batch_work(objective: Traced, point: Any, count: int) -> float:
    known = _WORK.setdefault(objective.graph, {})
    if count not in known:
        points = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), point)
        batch = trace(jax.vmap(objective, (0, None)), points, np.int32(0))
        known[count] = _work(batch.graph.jaxpr)
    return known[count]


def _work(jaxpr: Any) -> float:
    return sum(map(_of_equation, jaxpr.eqns))


def _of_equation(equation: Any) -> float:
    name, parameters = equation.primitive.name, equation.params
    inner = [*map(_work, inner_jaxprs(equation))]
    if name == "cond":
        return min(inner)
    if parameters.get("name") == SELDOM_RUN:
        return 0
    if inner and not name.startswith("scatter"):
        rounds = _ROUNDS_OF_WHILE if name == "while" else parameters.get("length", 1)
        return rounds * sum(inner)
    inputs, outputs = (
        [math.prod(getattr(var.aval, "shape", ())) for var in variables]
        for variables in (equation.invars, equation.outvars)
    )
    if name in ("dot_general", "conv_general_dilated"):
        products = math.sqrt(math.prod(inputs + outputs))  # exact for two matrices
        return 5 * _OPERATION + sum(inputs + outputs) + _PRODUCT * products
    picks = "slice" in name or name == "gather"
    return _OPERATION + max([0, *outputs, *([] if picks else inputs)])


def has_lapack_call(jaxpr: Any) -> bool:
    """Such a program must not run in several threads at once.

    JAX shares out a batch of LAPACK's calls among XLA's threads, and waits for them. If
    all of those are running programs, it waits for ever.
    """
    return any(
        one.primitive in _LAPACK or any(map(has_lapack_call, inner_jaxprs(one)))
        for one in jaxpr.eqns
    )
