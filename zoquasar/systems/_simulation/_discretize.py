"""From a differential equation to a step function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks
from zoquasar.systems._simulation._rollout import LastSample, Step, _Split

Function = Callable[[Any, Any, Any], Any]


def discretize(
    rhs: Function, output: Function, dt: float, substeps: int = 1, hold: str = "zero"
) -> Step:
    """A step function for x' = rhs(params, x, u), y = output(params, x, u).

    From one sample to the next, the classical Runge-Kutta rule of order 4 takes
    `substeps` equal steps. Keep `dt / substeps` under the fastest time constant: the
    rule diverges beyond 2.8 times that, so it does not suit stiff equations.

    Args:
        rhs: The rate of change of the state x, which is any pytree.
        output: What is measured, at the time of the sample.
        dt: The time between samples.
        substeps: Integration steps in each sample.
        hold: What the input does between samples. "zero" keeps it constant, as a
            digital controller does. "linear" interpolates it, which suits a smooth
            signal that was only sampled.

    Returns:
        `step(params, x, u) -> (x, y)`, for `rollout` and `rollout_loss`. With
        functions written in NumPy, call it in a loop of your own. With a linear hold,
        start from the plain state too. The step then returns `(x, u, started)` in its
        place, with x and u as of the sample that it was just given.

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
    _checks.one_of("hold", hold, ("zero", "linear"))
    return _RungeKutta(
        _Split.of((rhs, output)), dt, _checks.count("substeps", substeps), hold
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _RungeKutta:
    functions: _Split
    dt: float
    substeps: int = dataclasses.field(metadata={"static": True})
    hold: str = dataclasses.field(default="zero", metadata={"static": True})

    def __call__(self, params: Any, x: Any, u: Any) -> tuple[Any, Any]:
        rhs, output = self.functions.join()
        rhs = functools.partial(rhs, params)
        if self.hold == "zero":
            following = self._integrate(rhs, x, lambda _: u)
        else:
            # An interval ends at this sample, so it is integrated only now.
            if isinstance(x, LastSample):
                x = self._up_to(rhs, x, u)
            following = LastSample(x, jax.tree.map(lambda a: 1 * a, u), np.True_)
        y = output(params, x, u)
        return following, _stacked(y) if type(y) is list else y

    def _up_to(self, rhs: Callable[[Any, Any], Any], last: LastSample, u: Any) -> Any:
        def if_started(a: Any, b: Any) -> Any:
            if _checks.is_traced(last.started):
                return jax.tree.map(functools.partial(jnp.where, last.started), a, b)
            return a if last.started else b

        before = if_started(last.u, u)

        def between(share: Any) -> Any:
            return jax.tree.map(lambda a, b: a + share * (b - a), before, u)

        return if_started(self._integrate(rhs, last.x, between), last.x)

    def _integrate(
        self, rhs: Callable[[Any, Any], Any], x: Any, input_at: Callable[[Any], Any]
    ) -> Any:
        """Over one interval. `input_at` takes the share of it that has passed."""
        h = self.dt / self.substeps

        def ahead(x: Any, time: float, rate: Any) -> Any:
            return jax.tree.map(lambda a, b: a + time * b, x, rate)

        def advance(index: Any, x: Any) -> Any:
            def slope(x: Any, part: float) -> Any:
                return _like(x, rhs(x, input_at((index + part) / self.substeps)))

            k1 = slope(x, 0.0)
            k2 = slope(ahead(x, h / 2, k1), 0.5)
            k3 = slope(ahead(x, h / 2, k2), 0.5)
            k4 = slope(ahead(x, h, k3), 1.0)
            total = jax.tree.map(lambda a, b, c, d: a + 2 * (b + c) + d, k1, k2, k3, k4)
            return ahead(x, h / 6, total)

        x = advance(0, x)  # outside the loop, since it may widen the types
        if self.substeps > 1 and _checks.is_traced(x):
            return jax.lax.fori_loop(1, self.substeps, advance, x)
        for index in range(1, self.substeps):
            x = advance(index, x)
        return x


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
