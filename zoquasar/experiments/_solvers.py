"""The methods that experiments compare, behind one signature.

Beside zoquasar's own there are two baselines: projected descent on the exact gradient,
and CMA-ES from the `cma` package, on the compiled loss.
"""

import functools
import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from zoquasar import methods
from zoquasar._checks import optional_module
from zoquasar._status import Status
from zoquasar.drivers import least_squares, minimize
from zoquasar.problems import Problem

_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 30
_CURVE_POINTS = 400


class Budget(NamedTuple):
    steps: int  # for RM and GD
    evals: int  # for the others


class Outcome(NamedTuple):
    x: Any  # the best point
    last_x: Any
    status: Any  # a `Status`
    num_steps: Any
    num_evals: Any
    # The curve. Entries that do not advance `evals` are padding.
    steps: Any
    evals: Any
    values: Any


class _Descent(NamedTuple):
    x: Any
    value: jax.Array
    gradient: Any
    best_x: Any
    best_value: jax.Array
    step: jax.Array
    evals: jax.Array


def gradient_descent(
    problem: Problem,
    key: jax.Array,
    budget: Budget,
    *,
    learning_rate: Any,
    armijo: bool = False,
) -> Outcome:
    """x ← Proj(x − h ∇f(x)). A value with its gradient counts as one evaluation.

    With `armijo`, each step halves h from `learning_rate` until the loss falls by
    1e-4 of the predicted decrease, and stays put if it never does.
    """
    del key
    value_and_gradient = jax.value_and_grad(problem.loss)

    def moved(state: _Descent, h: jax.Array) -> Any:
        x = optax.tree.add_scale(state.x, -h, state.gradient)
        return x if problem.projection is None else problem.projection(x)

    def search(state: _Descent) -> tuple[Any, jax.Array]:
        def attempt(carry: tuple) -> tuple:
            trials = carry[1]
            x = moved(state, learning_rate * 0.5**trials)
            change = optax.tree.vdot(state.gradient, optax.tree.sub(x, state.x))
            passed = problem.loss(x) <= state.value + _SUFFICIENT_DECREASE * change
            return optax.tree.where(passed, x, state.x), trials + 1, passed

        x, trials, _ = jax.lax.while_loop(
            lambda carry: ~carry[2] & (carry[1] < _MAX_TRIALS),
            attempt,
            (state.x, jnp.zeros_like(state.evals), jnp.array(False)),
        )
        return x, trials

    def advance(state: _Descent) -> _Descent:
        # An accepted trial and the gradient there are one evaluation.
        x, evals = search(state) if armijo else (moved(state, learning_rate), 1)
        value, gradient = value_and_gradient(x)
        better = value < state.best_value
        return _Descent(
            x,
            value,
            gradient,
            optax.tree.where(better, x, state.best_x),
            jnp.where(better, value, state.best_value),
            state.step + 1,
            state.evals + evals,
        )

    def run_to(state: _Descent, mark: jax.Array) -> tuple[_Descent, tuple]:
        state = jax.lax.while_loop(
            lambda s: (s.step < mark) & jnp.isfinite(s.value), advance, state
        )
        return state, (state.step, state.evals, state.value)

    value, gradient = value_and_gradient(problem.x0)
    zero = jnp.zeros((), jnp.int32)
    start = _Descent(problem.x0, value, gradient, problem.x0, value, zero, zero + 1)
    marks = np.unique(np.geomspace(1, budget.steps, _CURVE_POINTS).round())
    end, curve = jax.lax.scan(
        run_to, start, jnp.asarray(np.append(0, marks), jnp.int32)
    )
    status = jnp.where(jnp.isfinite(end.value), Status.MAX_STEPS, Status.DIVERGED)
    return Outcome(end.best_x, end.x, status, end.step, end.evals, *curve)


def import_cma() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*matplotlib")  # it plots nothing
        cma = optional_module("cma", "experiments")
    optional_module("threadpoolctl", "experiments")
    return cma


def prepare_cma_es(
    example: Problem, budget: Budget, *, sigma: float, population: int
) -> Callable[[Problem, jax.Array], Outcome]:
    """Compile the loss of a generation, and return a solver for problems like this.

    A step is a generation. There is no iterate, so the curve follows the best point.
    """
    cma = import_cma()
    libraries = optional_module("threadpoolctl", "experiments").ThreadpoolController()
    vector, unravel = ravel_pytree(example.x0)
    on_cpu = next(iter(vector.devices())).platform == "cpu"

    def losses(problem: Problem, rows: jax.Array) -> jax.Array:
        def loss(row: jax.Array) -> jax.Array:
            return problem.loss(unravel(row))

        return jax.lax.map(loss, rows) if on_cpu else jax.vmap(loss)(rows)

    shape = jax.ShapeDtypeStruct((population, vector.size), vector.dtype)
    generation = jax.jit(losses).lower(example, shape).compile()

    # Idle BLAS threads spin, and would take the cores from the other methods' runs.
    @libraries.wrap(limits=1, user_api="blas")
    def solve(problem: Problem, key: jax.Array) -> Outcome:
        random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        best = np.asarray(ravel_pytree(problem.x0)[0])
        options = {
            "popsize": population,
            "randn": lambda *shape: random.standard_normal(shape),
            "seed": np.nan,  # leaves NumPy's global generator alone
            "verbose": -9,
            "verb_log": 0,
            "signals_filename": "",
        }
        strategy = cma.CMAEvolutionStrategy(best.astype(float), sigma, options)
        values = [float(generation(problem, np.tile(best, (population, 1)))[0])]
        for _ in range((budget.evals - 1) // population):
            points = strategy.ask()
            rows = np.asarray(points, vector.dtype)
            found = np.asarray(generation(problem, rows), float)
            # CMA-ES uses only ranks, and an unstable model ranks last.
            found = np.nan_to_num(found, nan=1e100).clip(max=1e100)
            strategy.tell(points, found.tolist())
            if found.min() < values[-1]:
                best = rows[found.argmin()]
            values.append(min(found.min(), values[-1]))
        steps = np.arange(len(values))
        evals = 1 + population * steps
        x, status = unravel(jax.device_put(best)), Status.MAX_EVALS
        return Outcome(x, x, status, steps[-1], evals[-1], steps, evals, values)

    unravel(vector)  # compiles, so that no run is charged for it
    return solve


class Solver(NamedTuple):
    title: str
    colour: str
    # One of these two. `traced(problem, key, budget, **settings)` runs under jit;
    # `prepare(problem, budget, **settings)` returns a Python `solve(problem, key)`.
    traced: Callable[..., Outcome] | None = None
    prepare: Callable[..., Callable[[Problem, jax.Array], Outcome]] | None = None


def _outcome(result: Any) -> Outcome:
    history = result.history
    return Outcome(
        result.x,
        result.last_x,
        result.status,
        result.num_steps,
        result.num_evals,
        history.steps,
        history.num_evals,
        history.value,
    )


def _random_search(
    method: Callable[..., Any],
    problem: Problem,
    key: jax.Array,
    budget: Budget,
    *,
    learning_rate: Any,
    **oracle: Any,
) -> Outcome:
    result = minimize(
        problem.loss,
        problem.x0,
        method=method(learning_rate, **oracle),
        projection=problem.projection,
        max_steps=budget.steps,
        key=key,
    )
    return _outcome(result)


def _adaptive(problem: Problem, key: jax.Array, budget: Budget) -> Outcome:
    result = minimize(
        problem.loss,
        problem.x0,
        method=methods.Adaptive(),
        projection=problem.projection,
        max_evals=budget.evals,
        key=key,
    )
    return _outcome(result)


def _gauss_newton(problem: Problem, key: jax.Array, budget: Budget) -> Outcome:
    result = least_squares(
        lambda x, loss: loss.residuals(x),
        problem.x0,
        (problem.loss,),
        projection=problem.projection,
        max_evals=budget.evals,
        key=key,
    )
    return _outcome(result)


# The colours are Okabe and Ito's, which colour-blind readers can tell apart.
SOLVERS = {
    "rm": Solver("RM", "#0072B2", functools.partial(_random_search, methods.RM)),
    "rm-armijo": Solver(
        "RM Armijo", "#56B4E9", functools.partial(_random_search, methods.ArmijoRM)
    ),
    "gd": Solver("GD", "#D55E00", gradient_descent),
    "gd-armijo": Solver(
        "GD Armijo", "#E69F00", functools.partial(gradient_descent, armijo=True)
    ),
    "cma-es": Solver("CMA-ES", "#777777", prepare=prepare_cma_es),
    "adaptive": Solver("Adaptive", "#009E73", _adaptive),
    "gauss-newton": Solver("GaussNewton", "#CC79A7", _gauss_newton),
}
