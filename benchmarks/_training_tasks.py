"""Twelve small training tasks. Each score is positive, and lower is better."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

from zoquasar import problems


class Task(NamedTuple):
    start: Any
    loss: Callable[[Any, jax.Array], jax.Array]  # of the parameters and a key
    score: Callable[[Any], jax.Array]  # on all the data, and without noise


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape, np.float32)


def _layers(*widths: int) -> list[dict[str, Any]]:
    return [
        {"w": _normal(m, n) / m**0.5, "b": np.zeros(n, np.float32)}
        for m, n in itertools.pairwise(widths)
    ]


def _network(layers: Any, x: Any, activation: Any = jnp.tanh) -> jax.Array:
    for layer in layers[:-1]:
        x = activation(x @ layer["w"] + layer["b"])
    return x @ layers[-1]["w"] + layers[-1]["b"]


def _exact(start: Any, loss: Any) -> Task:
    return Task(start, lambda params, key: loss(params), loss)


def _in_batches(start: Any, loss: Any, size: int, *data: Any) -> Task:
    arrays = [jnp.asarray(part) for part in data]

    def on_batch(params: Any, key: jax.Array) -> jax.Array:
        rows = jax.random.randint(key, (size,), 0, len(arrays[0]))
        return loss(params, *(part[rows] for part in arrays))

    return Task(start, on_batch, lambda params: loss(params, *arrays))


def _digits() -> tuple[np.ndarray, np.ndarray]:
    images, labels = datasets.load_digits(return_X_y=True)
    return (images - images.mean(axis=0)) / 8, np.eye(10)[labels]


def _entropy(scores: jax.Array, labels: jax.Array) -> jax.Array:
    return -(jax.nn.log_softmax(scores) * labels).sum(axis=1).mean()


def _policy(name: str, widths: Any, act: Any, length: int, offset: float) -> Task:
    """`offset` less the return of one episode."""
    env, physics = gymnax.make(name)

    def loss(params: Any, key: jax.Array) -> jax.Array:
        def step(carry: Any, _: None) -> Any:
            seen, state, alive = carry
            action = act(_network(params, seen))
            seen, state, reward, done, *_ = env.step_env(key, state, action, physics)
            return (seen, state, alive & ~done), alive * reward

        start = *env.reset_env(key, physics), True
        return offset - jax.lax.scan(step, start, length=length)[1].sum()

    episodes = jax.random.split(jax.random.key(99), 64)
    return Task(
        _layers(*widths), loss, lambda p: jax.vmap(loss, (None, 0))(p, episodes).mean()
    )


def cross_entropy() -> Task:
    def loss(params: Any, x: jax.Array, labels: jax.Array) -> jax.Array:
        return _entropy(_network(params, x, jax.nn.relu), labels)

    return _in_batches(_layers(64, 12, 10), loss, 32, *_digits())


def ternary_weights() -> Task:
    def loss(w: jax.Array, x: jax.Array, labels: jax.Array) -> jax.Array:
        return _entropy(x @ jnp.clip(jnp.round(w), -1, 1), labels)

    return _in_batches(0.5 * _normal(64, 10), loss, 32, *_digits())


def pendulum() -> Task:
    return _policy("Pendulum-v1", (3, 8, 1), lambda a: 2 * jnp.tanh(a), 100, 0)


def chain() -> Task:
    problem = problems.chain(num_records=4, length=60)
    return _exact(problem.x0, problem.loss)


def noisy_circuit() -> Task:
    """The excess energy of a 4-qubit Ising chain. No key cancels the noise."""
    signs = 1 - 2 * (np.arange(16)[:, None] >> np.arange(4) & 1)
    flips = np.eye(16)[np.arange(16) ^ (1 << np.arange(4))[:, None]]
    energy = -np.diag((signs[:, 1:] * signs[:, :-1]).sum(axis=1)) - flips.sum(axis=0)
    energy -= np.linalg.eigvalsh(energy)[0] * np.eye(16)
    entangle = np.where((signs[:, 1:] < 0) & (signs[:, :-1] < 0), -1, 1).prod(axis=1)

    def score(angles: jax.Array) -> jax.Array:
        def layer(state: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
            for k in range(4):
                turned = -signs[:, k] * (state @ flips[k])
                state = jnp.cos(row[k] / 2) * state + jnp.sin(row[k] / 2) * turned
            return state * entangle, None

        state = jax.lax.scan(layer, jnp.eye(16)[0], angles)[0]
        return state @ energy @ state

    def loss(angles: jax.Array, key: jax.Array) -> jax.Array:
        own = jax.random.fold_in(key, angles.view(jnp.uint32).sum())
        return score(angles) + 0.1 * jax.random.normal(own)

    return Task(_normal(4, 4), loss, score)


def bowl() -> Task:
    """A rotated quadratic with a condition number of 1000, from zero."""
    root = np.linalg.qr(_normal(100, 100))[0] * np.logspace(0, -1.5, 100)
    return _exact(
        np.zeros(100, np.float32),
        lambda x: (((x - _normal(100)) @ root) ** 2).sum() + 0.01,
    )


def error_rate() -> Task:
    def loss(params: Any, x: jax.Array, labels: jax.Array) -> jax.Array:
        return jnp.mean(_network(params, x).argmax(axis=1) != labels.argmax(axis=1))

    return _in_batches(_layers(64, 10), loss, 64, *_digits())


def rnn() -> Task:
    problem = problems.rnn(num_records=4, length=30)
    return _exact(problem.x0, problem.loss)


def cart_pole() -> Task:
    return _policy("CartPole-v1", (4, 8, 2), jnp.argmax, 100, 110)


def svm() -> Task:
    problem = problems.svm()
    return _exact(problem.x0, problem.loss)


def median_regression() -> Task:
    """The diabetes data, from zero, with weights in the hundreds."""

    def loss(params: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.abs(x @ params["w"] + params["b"] - y).mean()

    start = {"w": np.zeros(10, np.float32), "b": np.float32(0)}
    return _in_batches(start, loss, 16, *datasets.load_diabetes(return_X_y=True))


def curve_fit() -> Task:
    x = np.linspace(-2, 2, 32)[:, None]
    y = np.sin(3 * x) + 0.05 * _normal(32, 1)
    return _exact(_layers(1, 12, 12, 1), lambda p: ((_network(p, x) - y) ** 2).mean())


# The constants of `rm_auto` were chosen on the first six.
DEVELOPMENT = cross_entropy, ternary_weights, pendulum, chain, noisy_circuit, bowl
HELD_OUT = error_rate, rnn, cart_pole, svm, median_regression, curve_fit
