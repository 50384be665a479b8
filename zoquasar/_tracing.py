"""A user's function as it stands now: what it computes, apart from the data it reads.

Nothing about a Python function tells whether a helper, a global or an array behind it
has changed. So each solve traces it afresh, and compiled programs are found by what
was traced.
"""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from zoquasar import _programs
from zoquasar._arrays import on_jax, xp

# New functions at each trace. They serve derivatives, or repeat a jaxpr beside them.
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd"})
_IDLE_PARAMETERS = _RULES | {"out_trees", "policy", "computation"}
_HOLD_NOTHING = (type, jax.sharding.Mesh)  # though they can be called
_MANY_BYTES = 2**20
# The name of a jitted function that is a fallback, and so counts as no work.
SELDOM_RUN = "seldom_run"


class Graph(_programs.Code):
    """A jaxpr without its data. Two are equal if they compute the same."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: Any) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        reader = _Reader()
        settings = tuple(_programs.jax_settings().values())
        self._key = reader.jaxpr(jaxpr), jax.tree.structure(outputs), settings
        self.has_custom_derivatives = reader.has_custom_derivatives
        self._hash = hash(self._key)
        self.holds_data = reader.holds_functions or reader.num_bytes > _MANY_BYTES

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._key == other._key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A traced function. As a pytree, its leaves are the data that it reads."""

    graph: Graph = dataclasses.field(metadata={"static": True})
    data: list[Any]

    def __call__(self, *args: Any) -> Any:
        if xp.is_numpy:
            return jax.device_get(self._compiled(*args))
        return self.run_by(core.jaxpr_as_fun, *args)

    def run_by(self, interpreter: Callable[[core.ClosedJaxpr], Any], *args: Any) -> Any:
        jaxpr = self.graph.jaxpr
        given = [*self.data, *jax.tree.leaves(args)]
        constants, inputs = given[: len(jaxpr.constvars)], given[len(jaxpr.constvars) :]
        inputs = [
            x if jax.typeof(x).dtype == var.aval.dtype else x.astype(var.aval.dtype)  # type: ignore[attr-defined]
            for x, var in zip(inputs, jaxpr.invars, strict=True)
        ]
        outputs = interpreter(core.ClosedJaxpr(jaxpr, constants))(*inputs)
        return jax.tree.unflatten(jax.tree.structure(self.graph.outputs), outputs)

    @functools.cached_property
    def _compiled(self) -> Callable[..., Any]:
        return _programs.bind(Traced.__call__, dataclasses.replace(self))


def trace(function: Callable[..., Any], *examples: Any) -> Traced:
    """Trace `function(*examples)`. If it is a pytree, its floats count as data too."""
    data, skeleton = _programs.split(as_pytree(function))

    def call(data: list[Any], *args: Any) -> Any:  # new, so that JAX remembers nothing
        return skeleton.filled(data)(*args)

    with on_jax(), _programs.on_mesh_of((data, examples)):
        closed, outputs = jax.make_jaxpr(call, return_shape=True)(data, *examples)
    bare = core.ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
    return Traced(
        Graph(bare, outputs), [*map(_programs.on_device, closed.consts), *data]
    )


def seldom_run(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function`, and mark it in the trace as a fallback."""

    def marked(*args: Any) -> Any:
        return function(*args)

    marked.__name__ = SELDOM_RUN
    return jax.jit(marked)(*args)


def as_pytree(function: Any) -> Any:
    """Expose the arrays behind a pytree's method, such as `loss.residuals`."""
    if inspect.ismethod(function) and not jax.tree_util.all_leaves([function.__self__]):
        return jax.tree_util.Partial(function.__func__, function.__self__)
    return function


def inner_jaxprs(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """Those of a loop, a branch or a call. JAX's own function has moved about."""
    values = [v if isinstance(v, tuple) else (v,) for v in equation.params.values()]
    found: list[Any] = [v for group in values for v in group if _is_jaxpr(v)]
    return [getattr(v, "jaxpr", v) for v in found]


def apply_equation(equation: core.JaxprEqn, *inputs: Any, **changes: Any) -> Any:
    """Apply an equation to plain arrays, perhaps with some parameters changed."""
    primitive = equation.primitive
    params: Any = primitive.get_bind_params({**equation.params, **changes})
    functions, params = params if isinstance(params, tuple) else ((), params)  # JAX 0.8
    with equation.ctx.manager:
        return primitive.bind(*functions, *inputs, **params)


class _Reader:
    """Writes a jaxpr out as nested tuples, and notes what is built into it."""

    def __init__(self) -> None:
        self.num_bytes, self.holds_functions = 0, False
        self.has_custom_derivatives = False
        self._inner: dict[int, Hashable] = {}

    def jaxpr(self, jaxpr: core.Jaxpr) -> Hashable:
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> Hashable:
            for var in variables:
                numbers[var] = len(numbers)
            return tuple(var.aval for var in variables)

        def use(atoms: Any) -> Hashable:
            return tuple(
                (atom.aval, self._array(atom.val))
                if isinstance(atom, core.Literal)
                else numbers[atom]
                for atom in atoms
            )

        lines: list[Hashable] = [define(jaxpr.constvars), define(jaxpr.invars)]
        for equation in jaxpr.eqns:
            parameters = tuple(
                # A batching rule, such as a rollout's, is handed its data.
                (name, value if name == "rule" else self._parameter(value))
                for name, value in equation.params.items()
                if name not in _IDLE_PARAMETERS or _has_jaxpr(value)
            )
            self.has_custom_derivatives |= not _RULES.isdisjoint(equation.params)
            context = getattr(equation.ctx, "configs", None)
            if context is None:  # before JAX 0.12
                context = equation.ctx.threefry_partitionable, equation.ctx.compute_type
            inputs = use(equation.invars)
            lines += [
                equation.primitive,
                parameters,
                context,
                inputs,
                define(equation.outvars),
            ]
        return *lines, use(jaxpr.outvars)

    def _parameter(self, value: Any) -> Any:
        if _is_jaxpr(value):
            if id(value) not in self._inner:
                constants = tuple(map(self._array, getattr(value, "consts", ())))
                inner = self.jaxpr(getattr(value, "jaxpr", value))
                self._inner[id(value)] = inner, constants
            return self._inner[id(value)]
        if type(value) is list or _has_jaxpr(value):
            return tuple(map(self._parameter, value))
        if isinstance(value, float | np.ndarray | jax.Array):
            return self._array(value)
        self.holds_functions |= callable(value) and not isinstance(value, _HOLD_NOTHING)
        try:
            hash(value)
        except TypeError:
            self.holds_functions = True
            return object()  # equal to nothing, so that it compiles again
        return type(value), value

    def _array(self, value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer):
            return object()
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.prng_key
        ):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self.num_bytes += array.nbytes
        content = array.tobytes()
        digest = content if len(content) <= 32 else hashlib.sha256(content).digest()
        return array.dtype, array.shape, digest


def _has_jaxpr(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(_has_jaxpr, value))
    return _is_jaxpr(value)


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.ClosedJaxpr | core.Jaxpr)
