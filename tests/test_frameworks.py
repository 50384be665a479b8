"""The recipes of docs/optax.md, on the real packages."""

import re
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import linen, nnx, serialization
from flax.training.train_state import TrainState

import zoquasar as zq

INPUTS = np.random.default_rng(0).normal(size=(64, 2))
WEIGHTS = np.array([1.5, -0.5])
TARGETS = INPUTS @ WEIGHTS[:, None]


def optimiser():
    estimator = zq.estimate_gradient(num_directions=4, key=jax.random.key(1))
    return optax.chain(estimator, optax.adam(0.05))


def loss(weights, inputs, targets):
    return jnp.mean((inputs @ weights[:, None] - targets) ** 2)


@jax.jit
def step(weights, state, rows):
    batch = {"inputs": jnp.array(INPUTS)[rows], "targets": jnp.array(TARGETS)[rows]}
    updates, state = optimiser().update(None, state, weights, value_fn=loss, **batch)
    return optax.apply_updates(weights, updates), state


def train(weights, state, steps):
    for k in steps:
        weights, state = step(weights, state, np.arange(16) + 16 * (k % 4))
    return weights, state


def test_a_plain_loop_with_mini_batches():
    weights, _ = train(jnp.zeros(2), optimiser().init(jnp.zeros(2)), range(300))
    np.testing.assert_allclose(weights, WEIGHTS, atol=1e-2)


def test_orbax_and_the_other_serialisers_continue_identically(tmp_path):
    fresh = jnp.zeros(2), optimiser().init(jnp.zeros(2))
    halfway = train(*fresh, range(10))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", halfway)
        checkpointer.wait_until_finished()
        by_orbax = checkpointer.restore(tmp_path / "orbax", fresh)
    by_flax = serialization.from_bytes(fresh, serialization.to_bytes(halfway))
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", halfway)
    by_equinox = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", fresh)
    for restored in (by_orbax, by_flax, by_equinox):
        chex.assert_trees_all_equal(
            train(*restored, range(10, 20)), train(*fresh, range(20))
        )


def test_flax_nnx_optimizer():
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, optimiser(), wrt=nnx.Param)

    @nnx.jit
    def nnx_step(model, optimizer):
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def value_fn(params):
            return jnp.mean((nnx.merge(graph, params, rest)(INPUTS) - TARGETS) ** 2)

        optimizer.update(model, params, value_fn=value_fn)

    for _ in range(300):
        nnx_step(model, optimizer)
    np.testing.assert_allclose(model.kernel[:, 0], WEIGHTS, atol=1e-2)


def test_flax_train_state():
    model = linen.Dense(1)
    variables = model.init(jax.random.key(0), INPUTS)
    state = TrainState.create(
        apply_fn=model.apply, params=variables, tx=optax.adam(0.05)
    )
    estimate = zq.value_and_grad(
        lambda params: jnp.mean((model.apply(params, INPUTS) - TARGETS) ** 2),
        num_directions=4,
    )
    advance = jax.jit(lambda s: s.apply_gradients(grads=estimate(s.step, s.params)[1]))
    for _ in range(300):
        state = advance(state)
    np.testing.assert_allclose(
        state.params["params"]["kernel"][:, 0], WEIGHTS, atol=1e-2
    )


def test_equinox():
    model = eqx.nn.MLP(2, 1, 1, 0, key=jax.random.key(0))  # its activation is a leaf
    params, static = eqx.partition(model, eqx.is_inexact_array)
    opt = optimiser()

    def value_fn(params):
        return jnp.mean((jax.vmap(eqx.combine(params, static))(INPUTS) - TARGETS) ** 2)

    @jax.jit
    def eqx_step(params, state):
        updates, state = opt.update(None, state, params, value_fn=value_fn)
        return eqx.apply_updates(params, updates), state

    state = opt.init(params)
    for _ in range(300):
        params, state = eqx_step(params, state)
    np.testing.assert_allclose(params.layers[0].weight[0], WEIGHTS, atol=1e-2)


@pytest.mark.parametrize("rank", [None, 1])
def test_an_equinox_model_as_it_is(rank):
    layers = [
        eqx.nn.MLP(2, 2, 3, 1, jnp.tanh, key=jax.random.key(0)),
        eqx.nn.Dropout(0.1),
    ]
    model = eqx.nn.Sequential(layers)  # with a function, a rate and a flag for leaves
    loss = lambda model: model(INPUTS[0], key=jax.random.key(1)).sum()
    estimate = zq.value_and_grad(loss, num_directions=20_000, rank=rank)
    _, grads = eqx.filter_jit(estimate)(0, model)
    exact = eqx.filter_grad(loss)(model)
    assert optax.tree.norm(exact) > 1
    chex.assert_trees_all_close(grads, exact, atol=0.1)

    opt = zq.rm(0.01, rank=rank)
    update = eqx.filter_jit(opt.update)
    updates, _ = update(None, opt.init(model), model, value_fn=loss)
    assert loss(eqx.apply_updates(model, updates)) < loss(model)


def test_flax_batch_norm_and_dropout(float32):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.BatchNorm(2, momentum=0.5, rngs=rngs),
        nnx.Dropout(0.5, rngs=rngs),
        nnx.Linear(2, 2, rngs=rngs),
    )
    estimator = zq.estimate_gradient(num_directions=8, rank=1, smoothing=1e-3)
    optimizer = nnx.Optimizer(
        model, optax.chain(estimator, optax.sgd(0)), wrt=nnx.Param
    )
    targets = TARGETS.astype("float32")  # JAX remembers an array's type across modes
    loss = lambda model: jnp.mean((model(INPUTS + 1) - targets) ** 2)

    @nnx.jit
    def nnx_step(model, optimizer):
        graph, params, rest = nnx.split(model, nnx.Param, ...)
        value_fn = lambda params: loss(nnx.merge(graph, params, rest, copy=True))
        optimizer.update(model, params, value_fn=value_fn)
        return loss(model)

    values = []
    for k in (1, 2):
        values.append(nnx_step(model, optimizer))
        state = optimizer.opt_state[0]
        np.testing.assert_allclose(state.loss[...], values[-1], rtol=1e-5)
        assert np.abs(state.slopes[...]).max() < 20  # another mask would give hundreds
        mean = (1 - 0.5**k) * (INPUTS + 1).mean(axis=0)
        np.testing.assert_allclose(model.layers[0].mean[...], mean, rtol=1e-5)
    assert abs(values[0] - values[1]) > 0.01


class Mixed(linen.Module):
    @linen.compact
    def __call__(self, tokens):
        embedding = linen.Embed(7, 8)
        x = linen.Conv(8, (3,))(embedding(tokens))
        x += linen.MultiHeadDotProductAttention(2, use_bias=False)(linen.LayerNorm()(x))
        return embedding.attend(linen.RNN(linen.OptimizedLSTMCell(8))(x)).sum()


def test_flax_layers_form_no_weight():
    tokens = jnp.array([[1, 5, 2]])
    params = jax.eval_shape(Mixed().init, jax.random.key(0), tokens)
    assert zq.formed_leaves(Mixed().apply, params, tokens) == {}


def test_the_manuals_recipe_for_pytorch(float32):
    """The other examples run with the docs, which do not install PyTorch."""
    pytest.importorskip("torch").manual_seed(0)
    page = (Path(__file__).parents[1] / "docs" / "optax.md").read_text()
    names = {"jax": jax, "np": np, "optax": optax, "zq": zq}
    exec(re.search(r"^def minimise.*?\n\n\n", page, re.S | re.M)[0], names)
    exec(re.search(r"^```py\n(.*?)^```", page, re.S | re.M)[1], names)
    np.testing.assert_allclose(names["model"].weight.detach(), [[2, -1]], atol=0.01)
