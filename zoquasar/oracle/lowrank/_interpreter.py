"""Running a traced function on `Factored` arrays, without forming them."""

import dataclasses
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
from zoquasar.oracle.lowrank._factored import (
    Factored,
    base_of,
    formed,
    is_factored,
    long_axes,
    unscaled,
)

# The parameter that holds the body of each kind of call.
_CALLS = {
    **dict.fromkeys(("checkpoint", "jit", "remat2"), "jaxpr"),
    **dict.fromkeys(
        ("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
    ),
}
_RULES = {**_arithmetic.RULES, **_layout.RULES, **_products.RULES}

# Told of each sum that is formed inside the function: at which equation, and then
# within which calls.
Listener = Callable[[Factored, list[JaxprEqn]], None]


@dataclasses.dataclass(frozen=True)
class _Square:
    """The square of a weight, of which only sums are wanted."""

    root: Factored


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

        squares = _summed_squares(jaxpr)
        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if id(equation) in squares and is_factored(operands[0]):
                values[equation.outvars[0]] = _Square(operands[0])
                continue
            with equation.ctx.manager:  # its mesh, for what the rules add
                outputs = self._apply(equation, operands)
                if not equation.primitive.multiple_results:
                    outputs = [outputs]
                values.update(
                    zip(equation.outvars, map(_settled, outputs), strict=True)
                )
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: JaxprEqn, inputs: list[Any]) -> Any:
        name, outputs = equation.primitive.name, None
        if name == "reduce_sum" and isinstance(inputs[0], _Square):
            return _products.sum_of_squares(inputs[0].root, equation.params["axes"])
        if not any(map(is_factored, inputs)):
            return apply_equation(equation, *inputs)
        if _CALLS.get(name) in equation.params:
            return self._call(equation, inputs)
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(equation, inputs)
        if name in _products.RULES and all(map(is_factored, inputs[:2])):
            if name == "dot_general":
                outputs = _attempt(_products.thin_product, equation, inputs)
            if outputs is not None:
                return outputs
            larger = name == "dot_general" and inputs[0].base.size > inputs[1].base.size
            [inputs[larger]] = self._form([inputs[larger]], equation)
        if name in _RULES:
            outputs = _attempt(_RULES[name], equation, inputs)
        if outputs is None:
            return apply_equation(equation, *self._form(inputs, equation))
        return outputs

    def _call(self, equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name = equation.primitive.name
        inner = _Interpreter(lambda w, within: self._listener(w, [*within, equation]))
        run = functools.partial(inner._run, equation.params[_CALLS[name]])
        if name.startswith("custom"):
            return _with_own_derivative(equation, run, inputs)
        return run(inputs)

    def _form(self, values: Sequence[Any], equation: JaxprEqn | None) -> list[Any]:
        for value in filter(is_factored, values):
            if equation is not None:
                self._listener(value, [equation])
        return formed(list(values))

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


def _attempt(rule: Callable[..., Any], equation: JaxprEqn, inputs: list[Any]) -> Any:
    """The rule's output, or None if JAX refuses it, as for some shardings and types.

    The equation then runs on the formed sum, which raises any error of the user's own.
    """
    try:
        return rule(equation, *inputs)
    except Exception:
        return None


def _with_own_derivative(
    equation: JaxprEqn, run: Callable[[list[Any]], list[Any]], inputs: list[Any]
) -> list[Any]:
    """`run(inputs)`, which is differentiated by the equation's rule, at the sums."""

    def fast(parts: list[Any]) -> list[Any]:
        return list(map(unscaled, run(parts)))

    def plain(parts: list[Any]) -> list[Any]:
        return list(apply_equation(equation, *formed(parts)))

    # The whole derivative of a `Factored` output is carried by its base.
    def push(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        outputs, changes = call(*primals), jax.jvp(plain, primals, tangents)[1]
        return outputs, [
            jax.tree.map(jnp.zeros_like, w).on(change) if is_factored(w) else change
            for w, change in zip(outputs, changes, strict=True)
        ]

    def pull(parts: list[Any], cotangents: list[Any]) -> Any:
        return jax.vjp(plain, parts)[1](list(map(base_of, cotangents)))

    call: Any
    if equation.primitive.name == "custom_jvp_call":
        call = jax.custom_jvp(fast)
        call.defjvp(push)
    else:
        call = jax.custom_vjp(fast)
        call.defvjp(lambda parts: (call(parts), parts), pull)
    return call(inputs)


def _summed_squares(jaxpr: Any) -> set[int]:
    """The ids of the equations that square an array, only for it to be summed."""
    others = [e.invars for e in jaxpr.eqns if e.primitive.name != "reduce_sum"]
    needed = {id(atom) for atoms in (*others, jaxpr.outvars) for atom in atoms}

    def squares(equation: JaxprEqn) -> bool:
        name, operands = equation.primitive.name, equation.invars
        return (
            name == "square"
            or (name == "integer_pow" and equation.params["y"] == 2)
            or (name == "mul" and operands[0] is operands[1])
        )

    return {id(e) for e in jaxpr.eqns if squares(e) and id(e.outvars[0]) not in needed}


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
