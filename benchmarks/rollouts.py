"""Whole solves of a user's own nonlinear step, against plain JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import zoquasar as zq
from benchmarks import _systems
from benchmarks._timing import race, table

_POINTS, _STEPS = 16, 30
_RATE, _SMOOTHING = 1e-6, 1e-3


class _Case(NamedTuple):
    step: Any
    params: Any
    inputs: np.ndarray
    outputs: np.ndarray
    burn_in: int

    def loss(self, build: Any) -> Any:
        state0 = np.zeros(len(self.params["A"]), self.inputs.dtype)
        return build(self.step, state0, self.inputs, self.outputs, self.burn_in)


def _friction_chain(length: int = 300) -> _Case:
    problem = zq.problems.friction_chain(num_records=1)
    b = np.kron(0.05 / np.array([1.0, 1.1, 1.2, 1.0, 0.9]), [0, 1])[:, None]
    friction = np.tile([0, 0.01], 5)

    def step(p: Any, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        u = jnp.clip(u, -2, 2)
        return p["A"] @ x + b @ u - friction * jnp.sign(x), p["C"] @ x + p["D"] @ u

    data = _systems.records(problem.simulate, problem.true_params, 200, length)
    return _Case(step, problem.x0, *data, length // 4)


def _rnn(dtype: Any, length: int = 100) -> _Case:
    def step(p: Any, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.nn.sigmoid(p["A"] @ x + p["B"] @ u), p["C"] @ x + p["D"] @ u

    params = jax.tree.map(lambda x: x.astype(dtype), zq.problems.rnn().x0)
    data = np.random.default_rng(0).standard_normal((2, 500, length, 1)).astype(dtype)
    return _Case(step, params, *data, length // 10)


def _tanh_network(cells: int = 16) -> _Case:
    def step(p: Any, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jnp.tanh(p["A"] @ x + p["B"] @ u), p["C"] @ x

    rng = np.random.default_rng(0)
    shapes = {"A": (cells, cells), "B": (cells, 1), "C": (1, cells)}
    params = {
        name: rng.normal(size=shape) / cells**0.5 for name, shape in shapes.items()
    }
    return _Case(step, params, *rng.standard_normal((2, 300, 120, 1)), 12)


@jax.jit
def _plain_solve(loss: Any, params: Any) -> jax.Array:
    """RM as one would write it: a scan over steps, with the probes under vmap."""
    start, unravel = ravel_pytree(params)

    def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        directions = jax.random.normal(key, (_POINTS, x.size), x.dtype).at[0].set(0)
        values = jax.vmap(lambda u: loss(unravel(x + _SMOOTHING * u)))(directions)
        slopes = (values - values[0]) / _SMOOTHING
        return x - _RATE * slopes @ directions / (_POINTS - 1), values[0]

    return jax.lax.scan(step, start, jax.random.split(jax.random.key(0), _STEPS))[1]


def _our_solve(loss: Any, params: Any) -> Any:
    method = zq.methods.RM(_RATE, num_directions=_POINTS - 1, smoothing=_SMOOTHING)
    result = zq.minimize(loss, params, method=method, max_steps=_STEPS, progress=False)
    assert result.num_steps == _STEPS
    return result.value


def _row(name: str, case: _Case) -> list[str]:
    plain, ours = case.loss(_systems.plain_loss), case.loss(zq.systems.rollout_loss)
    works = {
        "plain": lambda: _plain_solve(plain, case.params),
        "ours": lambda: _our_solve(ours, case.params),
    }
    slow, fast = race(works, repeats=5).values()
    np.testing.assert_allclose(ours(case.params), plain(case.params), rtol=1e-4)
    return [
        name,
        f"{slow.first:.2f} / {slow.seconds:.2f}",
        f"{fast.first:.2f} / {fast.seconds:.2f}",
        f"{slow.first / fast.first:.1f}× / {slow.seconds / fast.seconds:.1f}×",
    ]


def run() -> str:
    jax.config.update("jax_enable_x64", True)
    friction, rnn = _friction_chain(), _rnn(np.float64)
    rows = [
        _row("friction chain", friction),
        _row("RNN", rnn),
        _row("RNN, float32", _rnn(np.float32)),
        _row("tanh network", _tanh_network()),
    ]

    def lengths(short: _Case, long: _Case) -> tuple[Any, Any, Any]:
        build = zq.systems.rollout_loss
        return short.loss(build), long.loss(build), short.params

    growth = {
        "friction chain, 300 then 3000": lengths(friction, _friction_chain(3000)),
        "RNN, 100 then 1000": lengths(rnn, _rnn(np.float64, 1000)),
    }
    return "\n\n".join(
        [
            "## Nonlinear rollouts",
            f"Seconds for a solve of {_STEPS} RM steps of {_POINTS} points on "
            f"`rollout_loss`, with no mesh, on {_systems.device()}: the first call / "
            "the median of 5 later ones. The peer is a scan over the steps, with the "
            "same step function vmapped over records and probes.",
            table(["problem", "plain JAX", "`minimize`", "speed"], rows),
            "At ten times the record length, with memory for data and scratch:",
            _systems.growth(growth),
        ]
    )


if __name__ == "__main__":
    print(run())
