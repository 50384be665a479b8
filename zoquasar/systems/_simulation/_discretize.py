"""From a differential equation to a step function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks
from zoquasar.systems._simulation._rollout import Step, _Split

Function = Callable[[Any, Any, Any], Any]


def discretize(rhs: Function, output: Function, dt: float, substeps: int = 1) -> Step:
    """A step function for x' = rhs(params, x, u), y = output(params, x, u).

    The input is held for `dt`, while the classical Runge-Kutta rule of order 4 takes
    `substeps` equal steps. Keep `dt / substeps` under the fastest time constant: the
    rule diverges beyond 2.8 times that, so it does not suit stiff equations.

    Args:
        rhs: The rate of change of the state x, which is any pytree.
        output: What is measured, at the start of the step.
        dt: The time between samples.
        substeps: Integration steps in each sample.

    Returns:
        `step(params, x, u) -> (x, y)`, for `rollout` and `rollout_loss`. With
        functions written in NumPy, call it in a loop of your own.

    Examples:
        >>> from zoquasar.systems import discretize, rollout
        >>> step = discretize(lambda rate, x, u: u - rate * x, lambda _, x, u: x, 0.1)
        >>> round(float(rollout(step, 1.0, 1.0, np.zeros(11))[-1]), 4)  # exp(-1)
        0.3679
    """
    _checks.function("rhs", rhs, "(params, x, u) -> dx/dt")
    _checks.function("output", output, "(params, x, u) -> y")
    _checks.positive("dt", dt)
    dt = dt if _checks.is_traced(dt) else float(dt)
    return _RungeKutta(
        _Split.of((rhs, output)), dt, _checks.count("substeps", substeps)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _RungeKutta:
    functions: _Split
    dt: float
    substeps: int = dataclasses.field(metadata={"static": True})

    def __call__(self, params: Any, x: Any, u: Any) -> tuple[Any, Any]:
        (rhs, output), h = self.functions.join(), self.dt / self.substeps

        def slope(x: Any) -> Any:
            return _like(x, rhs(params, x, u))

        def ahead(x: Any, time: float, rate: Any) -> Any:
            return jax.tree.map(lambda a, b: a + time * b, x, rate)

        def advance(_: Any, x: Any) -> Any:
            k1 = slope(x)
            k2 = slope(ahead(x, h / 2, k1))
            k3 = slope(ahead(x, h / 2, k2))
            k4 = slope(ahead(x, h, k3))
            total = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)
            return ahead(x, h / 6, total)

        following = advance(0, x)  # outside the loop, since it may widen the types
        if self.substeps > 1 and _checks.is_traced(following):
            following = jax.lax.fori_loop(1, self.substeps, advance, following)
        else:
            for index in range(1, self.substeps):
                following = advance(index, following)
        y = output(params, x, u)
        return following, _stacked(y) if type(y) is list else y


def _stacked(entries: Any) -> Any:
    return jnp.asarray(entries) if _checks.is_traced(entries) else np.asarray(entries)


def _like(x: Any, rate: Any) -> Any:
    """A rate in the state's form. A list or a tuple of numbers will do for a vector."""
    if hasattr(x, "shape") and isinstance(rate, list | tuple):
        rate = _stacked(rate)
    elif isinstance(x, list | tuple) and type(rate) in (list, tuple):
        rate = type(x)(rate) if type(x) in (list, tuple) else rate
    shapes = [jax.tree.map(np.shape, tree) for tree in (x, rate)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"`rhs` returned shape {shapes[1]} for a state of shape {shapes[0]}. It "
            "must give one rate for each entry of the state."
        )
    return rate
