"""`rank=`: its directions, its estimate, and what it can be combined with."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zoquasar as zq
from zoquasar._arrays import on_numpy
from zoquasar.oracle import Oracle, OracleOptions, fit_mask, key_data

RANDOM = np.random.default_rng(0)
PARAMS = {
    "bias": RANDOM.normal(size=5),
    "matrix": RANDOM.normal(size=(4, 5)),
    "stack": RANDOM.normal(size=(2, 5, 5)),
}
X = RANDOM.normal(size=(3, 4))
MASK = {"bias": True, "matrix": np.tri(4, 5) > 0, "stack": False}


def loss(p):
    layer = lambda x, w: (jnp.tanh(x @ w / 3), None)
    return jax.lax.scan(layer, X @ p["matrix"] + p["bias"], p["stack"])[0].sum()


def probes(params, step=0, **keywords):
    options = OracleOptions(smoothing=1.0, **keywords)
    free = fit_mask(options.mask, params)
    return Oracle(options, params, key_data(0), free).probes(params, np.int32(step))


def directions(shape, count, **keywords):
    batch = probes(np.zeros(shape), num_directions=count, **keywords)
    return np.asarray(jax.jit(jax.vmap(batch.point))(1 + jnp.arange(count)))


@pytest.mark.parametrize(
    ("shape", "rank", "kind"),
    [
        ((4, 5), 1, "gaussian"),
        ((2, 4, 5), 2, "gaussian"),
        ((2, 2, 3, 3), 1, "rademacher"),
    ],
)
def test_directions_have_that_rank_and_unit_covariance(shape, rank, kind):
    u = directions(shape, 20_000, rank=rank, directions=kind)
    assert (np.linalg.matrix_rank(u[:50]) == rank).all()
    u = u.reshape(len(u), -1)
    np.testing.assert_allclose(u.mean(axis=0), 0, atol=0.04)
    np.testing.assert_allclose(u.T @ u / len(u), np.eye(u.shape[1]), atol=0.08)


@pytest.mark.parametrize("shape", [(6,), (6, 1), (6, 2)])
def test_vectors_and_thin_matrices_are_drawn_in_full(shape):
    np.testing.assert_allclose(directions(shape, 3, rank=2), directions(shape, 3))


def test_a_direction_depends_on_the_key_the_step_and_its_number_alone():
    """The numbers are part of a stored format: a restored run goes on with them."""
    few = directions((2, 3), 2, rank=1, directions="rademacher")
    many = directions((2, 3), 5, rank=1, directions="rademacher", difference="central")
    np.testing.assert_array_equal(few, many[:2])
    assert many[2].tolist() == [[-1, 1, -1], [1, -1, 1]]
    later = directions((2, 3), 5, rank=1, step=1, directions="rademacher")
    assert (later != many).any()


@pytest.mark.parametrize(
    "keywords",
    [
        {"rank": 1},
        {"rank": 2, "difference": "central", "chunk_size": 2},
        {"rank": 1, "mask": MASK, "precision": {**PARAMS, "stack": 2.0, "bias": 3.0}},
    ],
    ids=["forward", "central", "mask and precision"],
)
def test_the_estimate_is_that_of_formed_probes_in_a_plain_loop(keywords):
    precision = jax.tree.map(
        np.abs, keywords.get("precision", dict.fromkeys(PARAMS, 1))
    )
    keywords = {**keywords, "precision": precision, "num_directions": 3}
    with on_numpy():
        batch = probes(PARAMS, **keywords)
        points = [batch.point(np.int32(i)) for i in range(batch.count)]
    values = np.array([jax.jit(loss)(point) for point in points])
    central = "difference" in keywords
    slopes = (values[1:4] - values[4:]) / 2 if central else values[1:] - values[0]
    expected = {
        name: precision[name]
        * np.mean(
            [s * (p[name] - x) for s, p in zip(slopes, points[1:4], strict=True)], 0
        )
        for name, x in PARAMS.items()
    }
    estimate = jax.jit(zq.value_and_grad(loss, smoothing=1.0, **keywords))
    value, grads = estimate(0, PARAMS)
    np.testing.assert_allclose(value, loss(PARAMS))
    chex.assert_trees_all_close(grads, expected, atol=1e-10)
    with on_numpy():
        chex.assert_trees_all_close(batch.estimate(values).gradient, expected)
    if "mask" in keywords:
        assert not grads["stack"].any()
        np.testing.assert_array_equal(grads["matrix"] != 0, MASK["matrix"])


def test_the_mean_is_the_gradient(monkeypatch):
    monkeypatch.setattr("zoquasar.oracle._evaluate._CPU_BATCH_BYTES", 2**22)  # chunks
    estimate = zq.value_and_grad(loss, rank=1, num_directions=100_000)
    found = jax.flatten_util.ravel_pytree(jax.jit(estimate)(0, PARAMS)[1])[0]
    exact = jax.flatten_util.ravel_pytree(jax.grad(loss)(PARAMS))[0]
    # Noise alone leaves √(n/t) = 2.7%.
    assert np.linalg.norm(found - exact) < 0.04 * np.linalg.norm(exact)


@pytest.mark.parametrize("jit", [True, False])
@pytest.mark.parametrize(
    ("make", "method"), [(zq.rm, zq.methods.RM), (zq.rm_armijo, zq.methods.ArmijoRM)]
)
def test_every_face_takes_the_same_steps(make, method, jit):
    keywords = {"rank": 1, "num_directions": 3, "smoothing": 1e-2, "mask": MASK}
    if not jit:
        keywords["shaping"] = "ranks"
    opt = make(0.01, **keywords)

    def step(_, carry):
        updates, state = opt.update(None, carry[1], carry[0], value_fn=loss)
        return optax.apply_updates(carry[0], updates), state

    expected, _ = jax.lax.fori_loop(0, 3, step, (PARAMS, opt.init(PARAMS)))
    result = zq.minimize(
        jax.jit(loss), PARAMS, method=method(0.01, **keywords), max_steps=3, jit=jit
    )
    assert loss(expected) < loss(PARAMS)
    chex.assert_trees_all_close(result.last_x, expected, atol=1e-9)


def test_bfloat16_and_a_key():
    params = jax.tree.map(lambda x: jnp.asarray(x, jnp.bfloat16), PARAMS)

    def noisy(p, key):
        y = X.astype(jnp.bfloat16) @ p["matrix"] @ p["stack"][0]
        return y.astype(jnp.float32).sum() + 100 * jax.random.normal(key, (), "float32")

    estimate = zq.value_and_grad(noisy, rank=1, num_directions=4000, smoothing=0.02)
    grads = jax.jit(estimate)(0, params)[1]
    chex.assert_trees_all_equal_dtypes(grads, params)
    exact = np.outer(X.sum(axis=0), PARAMS["stack"][0].sum(axis=1))
    error = np.asarray(grads["matrix"], float) - exact
    assert np.linalg.norm(error) < 0.25 * np.linalg.norm(exact)


def branching(w):
    x = jnp.ones(512) @ w.T
    return jax.lax.cond(x[0] > 0, lambda: (x @ w).sum(), lambda: x.sum())


@pytest.mark.parametrize("mask", [None, np.tri(512) > 0], ids=["all", "masked"])
def test_memory_does_not_hold_a_copy_for_each_probe(mask):
    w = jnp.ones((512, 512))
    estimate = zq.value_and_grad(
        branching, rank=1, num_directions=63, chunk_size=64, mask=mask
    )
    memory = jax.jit(estimate).lower(0, w).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 6 * w.nbytes


def test_a_large_shared_weight_does_not_shrink_the_batch():
    w = jax.ShapeDtypeStruct((2**15, 2**12), jnp.float32)
    estimate = zq.value_and_grad(lambda w: (w[0] @ w.T).sum(), rank=1, num_directions=8)
    assert "scan" not in str(jax.make_jaxpr(estimate)(0, w))


def test_what_cannot_work_is_named():
    for rank, error in [(0, ValueError), (1.5, TypeError), (True, TypeError)]:
        with pytest.raises(error, match="`rank`"):
            zq.rm(0.1, rank=rank)
    with pytest.raises(ValueError, match=r"`rank`.*orthogonal"):
        zq.methods.RM(0.1, rank=1, directions="orthogonal")
    with pytest.raises(ValueError, match=r"`rank`.*dense `precision`"):
        zq.value_and_grad(jnp.sum, rank=1, precision=np.eye(6))(0, jnp.ones((2, 3)))
    opt = optax.inject_hyperparams(zq.rm)(0.1, rank=1)
    with pytest.raises(TypeError, match=r"`rank`.*static_args"):
        jax.jit(opt.init)(PARAMS)
