"""What optax asks of every optimiser, over all of ours."""

import io

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zoquasar as zq


def chained(learning_rate, key=0, num_directions=1):
    estimator = zq.estimate_gradient(key=key, num_directions=num_directions)
    return optax.chain(estimator, optax.sgd(learning_rate))


def through_value_and_grad(learning_rate, key=0, num_directions=1):
    """The pure function, dressed as an optimiser so that it meets the same contract."""
    inner = optax.sgd(learning_rate)

    def update(_, state, params, *, value_fn, **unused):
        next_key, now = jax.random.split(state[0])
        estimate = zq.value_and_grad(value_fn, num_directions=num_directions)
        updates, inner_state = inner.update(estimate(now, params)[1], state[1])
        return updates, (next_key, inner_state)

    init = lambda params: (jax.random.PRNGKey(key), inner.init(params))
    return optax.GradientTransformationExtraArgs(init, update)


def auto(learning_rate, key=0, num_directions=1):
    """`rm_auto` has no rate. It gets one here only to be switched off."""
    rate = learning_rate if callable(learning_rate) else lambda _: learning_rate
    switch = optax.scale_by_schedule(lambda count: jnp.sign(rate(count)))
    count = 4 * num_directions
    return optax.chain(zq.rm_auto(key=key, num_directions=count), switch)


TRANSFORMS = [zq.rm, zq.rm_armijo, chained, auto]
every_one = pytest.mark.parametrize("make", [*TRANSFORMS, through_value_and_grad])
every_transform = pytest.mark.parametrize("make", TRANSFORMS)
START = {"a": jnp.array([-1.0, 10.0]), "b": jnp.array(1.0)}


def parabola(p):
    return ((p["a"] - jnp.array([1.0, -1.0])) ** 2).sum() + (p["b"] - 3) ** 2


def train(opt, params, loss, steps, **keywords):
    def step(carry, _):
        params, state = carry
        updates, state = opt.update(None, state, params, value_fn=loss, **keywords)
        chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, opt.init(params)), length=steps)[0]


@every_one
def test_solves_a_parabola_with_strict_promotion(make):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        params, _ = train(make(0.05), START, parabola, 500, unknown=3, value=1.0)
    chex.assert_trees_all_close(params, {"a": np.array([1, -1]), "b": 3}, atol=1e-5)


@every_one
def test_solves_rosenbrock(make):
    rosenbrock = lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
    x, _ = train(make(5e-4, num_directions=4), jnp.zeros(2), rosenbrock, 30_000)
    np.testing.assert_allclose(x, 1, atol=2e-2)


@every_one
def test_no_second_trace_and_the_same_without_jit(make):
    opt = make(0.05)
    update = lambda p, s: opt.update(None, s, p, value_fn=parabola)
    chex.clear_trace_counter()
    compiled = jax.jit(chex.assert_max_traces(update, n=1))
    first, state = compiled(START, opt.init(START))
    second, _ = compiled(START, state)
    assert first["b"] != second["b"]
    chex.assert_trees_all_close(update(START, state)[0], second, rtol=1e-5)


@every_transform
def test_the_same_under_inject_hyperparams_and_a_schedule(make):
    expected, _ = train(make(0.05, key=3, num_directions=2), START, parabola, 5)
    injected = optax.inject_hyperparams(make)(0.05, key=3, num_directions=2)
    scheduled = make(optax.constant_schedule(0.05), key=3, num_directions=2)
    for opt in (injected, scheduled):
        chex.assert_trees_all_close(
            train(opt, START, parabola, 5)[0], expected, rtol=1e-5
        )


@every_one
def test_a_zero_learning_rate_keeps_every_bit_of_every_type(make):
    types = (jnp.bfloat16, jnp.float16, jnp.float32)
    params = [jnp.linspace(-3, 4, 5).astype(dtype) for dtype in types]
    loss = lambda p: sum((leaf.astype(jnp.float32) ** 2).sum() for leaf in p)
    after, _ = train(make(0.0), params, loss, 1000)
    assert [np.asarray(p).tobytes() for p in after] == [p.tobytes() for p in params]


@every_one
def test_bfloat16_parameters_descend(make):
    loss = lambda x: ((x.astype(jnp.float32) - 2) ** 2).sum()
    x, _ = train(make(0.05, num_directions=8), jnp.zeros(3, jnp.bfloat16), loss, 200)
    assert loss(x) < 0.2


@every_one
def test_init_on_shapes_and_on_no_leaves(make):
    opt = make(0.1)
    shapes = jax.eval_shape(lambda: START)
    chex.assert_trees_all_equal_shapes_and_dtypes(opt.init(shapes), opt.init(START))
    assert opt.update(None, opt.init({}), {}, value_fn=lambda _: 1.0)[0] == {}


@every_transform
def test_the_state_is_plain_arrays_and_logs_the_loss(make):
    opt = optax.chain(make(0.1, key=jax.random.key(4)), optax.scale(1.0))
    _, state = train(opt, START, parabola, 1)
    np.savez(io.BytesIO(), *jax.tree.leaves(state))
    assert optax.tree.get(state, "loss") == parabola(START)
    for name in ("value", "grad", "learning_rate"):
        assert optax.tree.get(state, name) is None


@pytest.mark.parametrize("make", [lambda **mask: zq.rm(0.1, **mask), zq.rm_auto])
def test_map_params_finds_the_copies_of_the_parameters_beside_a_mask(make):
    opt = optax.chain(
        make(mask={"a": np.array([True, False]), "b": True}), optax.trace(0)
    )
    state = optax.tree.map_params(opt, jnp.ones_like, opt.init(START))
    ones = jax.tree.map(jnp.ones_like, START)
    chex.assert_trees_all_equal(optax.tree.get(state, "trace"), ones)
    assert state[0].count == 0


@every_transform
def test_a_non_finite_loss_moves_nothing(make):
    params, _ = train(make(0.1), START, lambda p: jnp.nan * p["b"], 3)
    chex.assert_trees_all_equal(params, START)


@every_transform
def test_misuse_is_named(make):
    opt = make(0.1)
    with pytest.raises(TypeError, match="`value_fn`"):
        opt.update(None, opt.init(START), START)
    with pytest.raises(ValueError, match="`params`"):
        opt.update(None, opt.init(START), value_fn=parabola)
    with pytest.raises(ValueError, match="`num_directions`"):
        make(0.1, num_directions=0)
    masked = optax.masked(opt, {"a": True, "b": False})
    with pytest.raises(ValueError, match="`mask=`"):
        masked.update(START, masked.init(START), START, value_fn=parabola)
