"""Running a traced function on `Factored` arrays, without forming them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn, Literal

from zoquasar._tracing import apply_equation
from zoquasar.oracle.lowrank import _arithmetic, _layout, _products
from zoquasar.oracle.lowrank._factored import Factored, base_of, is_factored, long_axes

# The parameter that holds the body. Nothing here is differentiated, so a custom rule
# or a checkpoint is a plain call.
_CALLS = {
    **dict.fromkeys(("checkpoint", "jit", "remat2"), "jaxpr"),
    **dict.fromkeys(
        ("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
    ),
}
_RULES = {**_arithmetic.RULES, **_layout.RULES, **_products.RULES}

# Told of each sum that is formed, and where; None stands for the function's output.
Listener = Callable[[Factored, JaxprEqn | None], None]


def run_factored(
    function: Callable[[Any], Any], point: Any, listener: Listener = lambda *_: None
) -> Any:
    """`function(formed(point))`, up to rounding."""
    structure: Any
    leaves, structure = jax.tree.flatten(point, is_leaf=is_factored)
    if not any(map(is_factored, leaves)):
        return function(point)
    # A new function each time: JAX would reuse the trace, and the data, of an old one.
    traced, shapes = jax.make_jaxpr(
        lambda flat: function(structure.unflatten(flat)), return_shape=True
    )(list(map(base_of, leaves)))
    outputs = _Interpreter(listener).run_to_arrays(traced, leaves, None)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


class _Interpreter:
    def __init__(self, listener: Listener) -> None:
        self._listener = listener

    def run_to_arrays(
        self, traced: Any, inputs: Sequence[Any], within: JaxprEqn | None
    ) -> list[Any]:
        return self._form(self._run(traced, inputs), within)

    def _run(self, traced: Any, inputs: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(traced, "jaxpr", traced)
        values = dict(zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True))
        values.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for equation in jaxpr.eqns:
            outputs = self._apply(equation, [read(atom) for atom in equation.invars])
            if not equation.primitive.multiple_results:
                outputs = [outputs]
            values.update(zip(equation.outvars, map(_settled, outputs), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, inputs: list[Any]) -> Any:
        name = equation.primitive.name
        if not any(map(is_factored, inputs)):
            return apply_equation(equation, *inputs)
        if _CALLS.get(name) in equation.params:
            return self._run(equation.params[_CALLS[name]], inputs)
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(equation, inputs)
        if name in _products.RULES and all(map(is_factored, inputs)):
            larger = name == "dot_general" and inputs[0].base.size > inputs[1].base.size
            [inputs[larger]] = self._form([inputs[larger]], equation)
        outputs = _RULES[name](equation, *inputs) if name in _RULES else None
        if outputs is None:
            return apply_equation(equation, *self._form(inputs, equation))
        return outputs

    def _form(self, values: Sequence[Any], equation: JaxprEqn | None) -> list[Any]:
        for value in filter(is_factored, values):
            self._listener(value, equation)
        return [value.formed() if is_factored(value) else value for value in values]

    def _scan(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        params, body = equation.params, equation.params["jaxpr"]
        # JAX's versions store the counts differently, but a stack has one axis more.
        first_stack = _count_alike(equation.invars, body.in_avals)
        num_carried = _count_alike(equation.outvars, body.out_avals)
        constants = inputs[: first_stack - num_carried]
        start = self._form(inputs[len(constants) : first_stack], equation)
        stacks = inputs[first_stack:]

        def step(carry: list[Any], layers: Any) -> tuple[list[Any], list[Any]]:
            index, bases = layers
            parts = [
                _settled(_layout.layer(stack, base, index))
                if is_factored(stack)
                else base
                for stack, base in zip(stacks, bases, strict=True)
            ]
            outputs = self.run_to_arrays(body, [*constants, *carry, *parts], equation)
            return outputs[:num_carried], outputs[num_carried:]

        carry, stacked = lax.scan(
            step,
            start,
            (jnp.arange(params["length"]), list(map(base_of, stacks))),
            reverse=params["reverse"],
            unroll=params["unroll"],
        )
        return [*carry, *stacked]

    def _while(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        params = equation.params
        middle = params["cond_nconsts"]
        end = middle + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: self.run_to_arrays(
                params["cond_jaxpr"], inputs[:middle] + carry, equation
            )[0],
            lambda carry: self.run_to_arrays(
                params["body_jaxpr"], inputs[middle:end] + carry, equation
            ),
            self._form(inputs[end:], equation),
        )

    def _cond(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        if equation.params.get("branches_platforms"):  # not all can be lowered here
            return apply_equation(equation, *self._form(inputs, equation))
        branches = [
            functools.partial(self.run_to_arrays, branch, within=equation)
            for branch in equation.params["branches"]
        ]

        def run_one(index: jax.Array, operands: list[Any]) -> list[Any]:
            return lax.switch(index, branches, operands)

        def run_all(index: jax.Array, operands: list[Any]) -> list[Any]:
            results = zip(*(branch(operands) for branch in branches), strict=True)
            return [lax.select_n(index, *cases) for cases in results]

        if equation.effects:
            return run_one(inputs[0], inputs[1:])
        switch = custom_vmap(run_one)

        # Where probes take different branches, JAX runs all too, but first gives each
        # probe its own copy of every operand.
        @switch.def_vmap
        def _(size: int, batched: Any, index: jax.Array, operands: Any) -> Any:
            axes = jax.tree.map(lambda varies: 0 if varies else None, tuple(batched))
            run = run_all if batched[0] else run_one
            outputs = jax.vmap(run, axes, axis_size=size)(index, operands)
            return outputs, [True] * len(outputs)

        return switch(inputs[0], inputs[1:])


def _settled(value: Any) -> Any:
    """A vector, such as a row of a matrix, is no larger than its factors."""
    if is_factored(value) and (
        len(long_axes(value.base.shape)) < 2 or value.base.size == 0
    ):
        return value.formed()
    return value


def _count_alike(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    pairs = zip(outer, inner, strict=True)
    return sum(atom.aval.ndim == aval.ndim for atom, aval in pairs)
