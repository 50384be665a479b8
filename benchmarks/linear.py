"""An RM step on the linear systems, against the authors' library and plain JAX."""

import functools
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from ZoSolvers.minimisation import ZO_gauss_min

import zoquasar as zq
from benchmarks import _systems
from benchmarks._systems import Work
from benchmarks._timing import Timing, race, table

# Small enough that no run diverges, so that all take every step.
_RATE, _SMOOTHING = 1e-7, 1e-7
_SLOW_STEPS, _FAST_STEPS = 30, 1500

_OURS = "zoquasar: `minimize`, `linear_loss`"
_AUTHORS = "zosolvers, vectorised NumPy loss"
_PLAIN = "plain JAX scan, plain loss"
_AUTHORS_LOOP = "zosolvers, our loss"
_PLAIN_LOOP = "plain JAX scan, our loss"


def _fast_loss(loss: Any, b: Any, params: Any) -> jax.Array:
    return loss(zq.systems.LinearSystem(B=b, **params))


def _numpy_loss(b: Any, inputs: Any, outputs: Any, burn_in: int) -> Any:
    """One matrix product a time step, for the state and output of all records."""
    order = len(b)
    inputs, outputs = (np.ascontiguousarray(x[..., 0].T) for x in (inputs, outputs))

    def loss(flat: np.ndarray) -> float:
        a, c, d = np.split(flat, [order**2, order**2 + order])
        system = np.block([[a.reshape(order, order), b], [c, d]])
        state, predicted = np.zeros((order + 1, inputs.shape[1])), np.empty_like(inputs)
        for time, u in enumerate(inputs):
            state[order] = u
            state = system @ state
            predicted[time] = state[order]
        return np.mean((predicted - outputs)[burn_in:] ** 2)

    return loss


def _zosolvers(loss: Any, x0: Any, steps: int) -> Work:
    flat = np.asarray(ravel_pytree(x0)[0])
    return ZO_gauss_min(loss, flat, h=_RATE, mu=_SMOOTHING, N=steps + 1).ZOGD


@functools.partial(jax.jit, static_argnames="steps")
def _plain_scan(loss: Any, x0: Any, steps: int) -> jax.Array:
    flat, unravel = ravel_pytree(x0)

    def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        u = jax.random.normal(key, x.shape)
        slope = (loss(unravel(x + _SMOOTHING * u)) - loss(unravel(x))) / _SMOOTHING
        return x - _RATE * slope * u, None

    return jax.lax.scan(step, flat, jax.random.split(jax.random.key(0), steps))[0]


def _minimize(loss: Any, x0: Any) -> Any:
    method = zq.methods.RM(_RATE, smoothing=_SMOOTHING)
    result = zq.minimize(loss, x0, method=method, max_steps=_FAST_STEPS, progress=False)
    assert result.num_steps == _FAST_STEPS, result.message
    return result.x


def _step_times(problem: Any, count: int, length: int) -> dict[str, Timing]:
    b, x0, burn_in = np.asarray(problem.loss.b), problem.x0, length // 4
    data = _systems.records(problem.simulate, problem.true_params, count, length)

    def step(p: Any, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return p["A"] @ x + b @ u, p["C"] @ x + p["D"] @ u

    fast = Partial(_fast_loss, zq.systems.linear_loss(*data, burn_in), b)
    plain = _systems.plain_loss(step, np.zeros(len(b)), *data, burn_in)
    numpy = _numpy_loss(b, *data, burn_in)
    flat, unravel = ravel_pytree(x0)
    fast_flat = jax.jit(lambda x: fast(unravel(x)))
    entrants = {
        _OURS: (lambda: _minimize(fast, x0), _FAST_STEPS),
        _AUTHORS: (_zosolvers(numpy, x0, _SLOW_STEPS), _SLOW_STEPS),
        _PLAIN: (lambda: _plain_scan(plain, x0, _SLOW_STEPS), _SLOW_STEPS),
        _AUTHORS_LOOP: (_zosolvers(lambda x: float(fast_flat(x)), x0, 500), 500),
        _PLAIN_LOOP: (lambda: _plain_scan(fast, x0, _FAST_STEPS), _FAST_STEPS),
    }
    timings = race({name: work for name, (work, _) in entrants.items()})
    values = [numpy(np.asarray(flat)), jax.jit(plain)(x0)]
    np.testing.assert_allclose(values, float(fast_flat(flat)), rtol=1e-7)
    return {
        name: timing._replace(seconds=timing.seconds / entrants[name][1])
        for name, timing in timings.items()
    }


def _growth(problem: Any) -> str:
    def loss(count: int, length: int) -> Any:
        data = _systems.records(problem.simulate, problem.true_params, count, length)
        return zq.systems.linear_loss(*data, length // 4)

    system = zq.systems.LinearSystem(B=problem.loss.b, **problem.x0)
    return _systems.growth(
        {
            "200 records of 300, then 3000": (loss(200, 300), loss(200, 3000), system),
            "12 of 3000, then 30000": (loss(12, 3000), loss(12, 30000), system),
        }
    )


def run() -> str:
    jax.config.update("jax_enable_x64", True)
    chain = zq.problems.chain()
    problems = [
        _step_times(chain, 200, 300),
        _step_times(zq.problems.random_lds(), 100, 500),
    ]

    def cells(times: dict[str, Timing], name: str) -> list[str]:
        seconds, compiling = times[name]
        ratio = seconds / times[_OURS].seconds
        return [f"{1e6 * seconds:.0f} ({ratio:.1f}×)", f"{compiling:.1f}"]

    header = ["", "chain, µs", "first call adds, s", "random-lds, µs", "adds, s"]
    rows = [
        [name, *(cell for times in problems for cell in cells(times, name))]
        for name in problems[0]
    ]
    return f"""## Linear systems

An RM step with one direction, on {_systems.device()}.
zosolvers is the library of the paper's authors.

{table(header, rows)}

`linear_loss` at ten times the record length. The first row is compressed, and grows as
the square of the length; the second goes through an FFT.

{_growth(chain)}"""


if __name__ == "__main__":
    print(run())
