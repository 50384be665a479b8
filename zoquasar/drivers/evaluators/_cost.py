"""How long a traced objective takes on one core, judged from its operations alone."""

import math
import weakref
from typing import Any

import jax
import numpy as np

from zoquasar._tracing import Graph, Traced, inner_jaxprs, trace

# Rough seconds: for an operation, for each entry that it touches, and for a product.
_OPERATION, _ENTRY, _PRODUCT = 1e-8, 2e-10, 5e-11
_ROUNDS_OF_WHILE = 20
_ALMOST_FREE = 2e-5  # seconds; a call from Python takes as long
_FEW_POINTS = 32
DEAR_BATCH = 1e-3  # seconds; beside that, Python and threads cost little
_SHORTEST_PIECE = 2.5e-4  # seconds
_SHARED_WORK = 0.25  # of a piece: what each repeats, however few points it has

# For each graph, and each number of points in a call.
_SECONDS: weakref.WeakKeyDictionary[Graph, dict[int, float]]
_SECONDS = weakref.WeakKeyDictionary()


def seconds_for(graph: Graph) -> float:
    known = _SECONDS.setdefault(graph, {})
    if 1 not in known:
        known[1] = _seconds(graph.jaxpr)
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
    one = seconds_for(objective.graph)
    if count == 1 or (one < _ALMOST_FREE and count <= _FEW_POINTS):
        return 1  # which spares compiling a batch
    if count * one < DEAR_BATCH:
        return count
    whole = _batch_seconds(objective, point, count)
    each = max((whole - one) / (count - 1), _OPERATION)
    rows = max((one - each) / _SHARED_WORK, _SHORTEST_PIECE) / each
    return math.ceil(count / max(count // math.ceil(rows), 1))


def _batch_seconds(objective: Traced, point: Any, count: int) -> float:
    known = _SECONDS.setdefault(objective.graph, {})
    if count not in known:
        points = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), point)
        batch = trace(jax.vmap(objective, (0, None)), points, np.int32(0))
        known[count] = _seconds(batch.graph.jaxpr)
    return known[count]


def _seconds(jaxpr: Any) -> float:
    return sum(map(_of_equation, jaxpr.eqns))


def _is_fallback(cond_jaxpr: Any, body_jaxpr: Any, **_: Any) -> bool:
    """A scan that runs only while a flag is down, as in `linear_loss`."""
    test, body = ([e.primitive.name for e in j.eqns] for j in (cond_jaxpr, body_jaxpr))
    return test == ["not"] and "scan" in body


def _of_equation(equation: Any) -> float:
    name, parameters = equation.primitive.name, equation.params
    inner = [*map(_seconds, inner_jaxprs(equation))]
    if name == "cond":
        return min(inner)
    if inner and not name.startswith("scatter"):
        rounds = parameters.get("length", 1)
        if name == "while":
            rounds = 1 if _is_fallback(**parameters) else _ROUNDS_OF_WHILE
        return rounds * sum(inner)
    inputs, outputs = (
        [math.prod(getattr(var.aval, "shape", ())) for var in variables]
        for variables in (equation.invars, equation.outvars)
    )
    if name in ("dot_general", "conv_general_dilated"):
        products = math.sqrt(math.prod(inputs + outputs))  # exact for two matrices
        return 5 * _OPERATION + _ENTRY * sum(inputs + outputs) + _PRODUCT * products
    picks = "slice" in name or name == "gather"
    return _OPERATION + _ENTRY * max([0, *outputs, *([] if picks else inputs)])
