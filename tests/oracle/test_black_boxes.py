"""`on_host` and `differentiable`."""

import time
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zoquasar as zq

KEY = jax.random.key(0)
X = jnp.array([0.3, -1.0, 2.0])


def counted(function, calls):
    def call(x):
        calls.append(x.shape)
        return function(x)

    return call


def test_a_host_function_gets_its_own_arrays_under_jit_vmap_and_scan():
    def spoil(tree, shift, name, key):
        assert type(tree["x"]) is np.ndarray
        assert (name, key.dtype) == ("text", np.uint32)
        tree["x"] += shift
        shift[...] = 99
        return np.outer(tree["x"], [1, 2])

    host = zq.on_host(spoil, (3, 2))
    one = lambda x, shift: host({"x": x}, shift, "text", key=KEY)
    grid = jax.vmap(jax.vmap(one, (0, None)), (None, 0))
    rows, shifts = jnp.stack([X, -X]), jnp.arange(8.0).reshape(2, 4)
    found = jax.jit(lambda: jax.lax.map(lambda s: grid(rows, s), shifts))()
    expected = (rows + shifts[..., None, None])[..., None] * np.array([1, 2])
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("opt", "size"), [(zq.rm(0.1, num_directions=4), 5), (zq.rm_auto(), 35)]
)
def test_a_batch_of_probes_is_one_call_and_gives_the_step_of_jax(opt, size):
    calls, loss = [], lambda x: ((x - 1) ** 2).sum(axis=-1)
    host = zq.on_host(counted(loss, calls), vectorized=True)
    step = lambda f: jax.jit(lambda x: opt.update(None, opt.init(x), x, value_fn=f)[0])
    np.testing.assert_allclose(step(host)(X), step(loss)(X), rtol=1e-6)
    assert calls == [(size, 3)]


def test_a_host_loss_gets_the_keywords_and_the_key_that_it_names():
    def loss(x, target, key):
        return ((x - target) ** 2).sum() + 100 * np.random.default_rng(key).normal()

    estimate = zq.value_and_grad(zq.on_host(loss), num_directions=2000)
    np.testing.assert_allclose(estimate(0, X, target=X - 1)[1], 2, atol=0.3)


def test_several_outputs_and_a_function_that_calls_jax_on_large_arrays():
    inner = jax.jit(lambda x: (x**2).sum())
    shapes = jax.ShapeDtypeStruct((), float), {"n": jax.ShapeDtypeStruct((), int)}
    host = zq.on_host(lambda x: (inner(x), {"n": len(x)}), shapes)
    total, aux = jax.jit(lambda x: jax.vmap(host)(2 * x))(jnp.ones((3, 200_000)))
    assert (total.tolist(), aux["n"].tolist()) == ([8e5] * 3, [200_000] * 3)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: {}["the licence"], "KeyError: 'the licence'"),
        (lambda x: x, r"shape \(\), but it returned an array of shape \(3,\)"),
        (lambda x: None, "returned None"),
        (lambda x: 1j, "returned the complex"),
    ],
)
def test_a_fault_of_the_function_reaches_the_caller(function, message):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        jax.block_until_ready(jax.jit(zq.on_host(function))(X))


def test_bad_settings_are_named():
    with pytest.raises(TypeError, match="`shape`"):
        zq.on_host(np.sum, 2.5)
    with pytest.raises(TypeError, match="`smoothing`"):
        zq.differentiable(jnp.sum, smoothing=lambda step: 1.0)
    with pytest.raises(jax.errors.JAXTypeError, match="on_host"):
        zq.differentiable(np.sort)(KEY, X)
    with pytest.raises(TypeError, match="first argument"):
        jax.grad(lambda s: zq.differentiable(lambda x: (s * x).sum())(KEY, X))(1.0)


def stage(p, lib=jnp):
    return lib.outer(lib.sin(p["a"]), lib.stack([p["b"], p["b"] ** 2]))


@pytest.mark.parametrize("difference", ["forward", "central"])
@pytest.mark.parametrize("host", [False, True])
def test_a_whole_orthogonal_set_gives_the_derivatives_of_jax(host, difference):
    function = zq.on_host(lambda p: stage(p, np), (3, 2)) if host else stage
    probed = zq.differentiable(function, directions="orthogonal", difference=difference)

    def derivatives(box):
        model = lambda w: jnp.tanh(box({"a": w * X, "b": w.sum()}))
        return jax.jit(lambda w: (model(w), jax.jacrev(model)(w), jax.jacfwd(model)(w)))

    found = derivatives(lambda p: probed(KEY, p))(X)
    chex.assert_trees_all_close(found, derivatives(stage)(X), atol=1e-5)


def test_the_mean_is_the_gradient_that_optax_finds_for_flat_steps():
    ranks = lambda x: jnp.argsort(jnp.argsort(x)).astype(float)
    ours = zq.differentiable(ranks, smoothing=1.0, num_directions=50_000)
    normal = optax.perturbations.Normal()
    theirs = optax.perturbations.make_perturbed_fun(ranks, 50_000, 1.0, normal)
    found, expected = (jax.jit(jax.jacrev(f, 1))(KEY, X) for f in (ours, theirs))
    assert np.abs(expected).max() > 0.3
    np.testing.assert_allclose(found, expected, atol=0.02)
    np.testing.assert_array_equal(ours(KEY, X), ranks(X))


def test_no_probe_is_made_unless_a_derivative_is_asked_for():
    calls = []
    box = zq.differentiable(zq.on_host(counted(np.sum, calls)), num_directions=3)
    jax.block_until_ready(jax.jit(box)(KEY, X))
    assert len(calls) == 1
    jax.block_until_ready(jax.jit(jax.value_and_grad(box, 1))(KEY, X))
    assert len(calls) == 1 + 7


def test_each_row_has_its_own_probes_and_their_mean_is_the_gradient():
    box = zq.differentiable(lambda x, data: x @ data, num_directions=1)
    one, rows = lambda x: box(KEY, x, X), jnp.zeros((100, 100, 3))
    inside = jax.vmap(jax.vmap(jax.grad(one)))
    outside = jax.grad(lambda rows: jax.vmap(jax.vmap(one))(rows).sum())
    for gradients in (inside, outside):
        found = jax.jit(gradients)(rows).reshape(-1, 3)
        assert len(np.unique(found[:, 0])) == len(found)
        np.testing.assert_allclose(found.mean(axis=0), X, atol=0.1)


def test_noise_from_the_key_cancels_and_failed_probes_are_left_out():
    def noisy(x, key):
        value = jnp.where(x < 1, 3 * x, jnp.nan) + 100 * jax.random.normal(key)
        return value, jnp.int32(7)

    box = zq.differentiable(noisy, smoothing=0.4, num_directions=4000)
    looped = lambda x: jax.lax.scan(
        lambda c, k: (c + box(k, x)[0], None), 0.0, KEY[None]
    )
    np.testing.assert_allclose(jax.grad(lambda x: looped(x)[0])(0.0), 2.73, atol=0.2)


def test_no_two_calls_of_a_host_function_overlap():
    active, most = [], []

    def simulate(x):
        active.append(x)
        time.sleep(0.002)
        most.append(len(active))
        return active.pop().sum()

    loss = jax.jit(jax.vmap(zq.on_host(simulate)))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda x: np.asarray(loss(x)), np.ones((4, 5, 2))))
    assert max(most) == 1


def test_a_host_function_of_whole_numbers_is_not_truncated():
    halved = zq.on_host(lambda x: x / 2, 2, dtype="int32")
    assert halved(jnp.array([2.0, 4.0])).tolist() == [1, 2]
    with pytest.raises(Exception, match="cannot hold"):
        jax.block_until_ready(halved(jnp.array([2.0, 3.0])))


def test_a_second_derivative_is_refused():
    square = zq.differentiable(lambda x: x @ x)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(square, 1)(jax.random.key(0), jnp.ones(2))
