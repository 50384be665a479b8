import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from zoquasar.oracle import direction, key_data
from zoquasar.oracle._directions import KINDS, _product_modulo, normal


def draw(kind, n, count, key=0, step=0, free=None):
    one = lambda i: direction(kind, jnp.zeros(n), key_data(key), step, i, free)
    return np.asarray(jax.vmap(one)(jnp.arange(count)))


def test_normal_numbers_match_scipy_out_to_the_extremes():
    extremes = [0, 2**31 - 1, 2**31, 2**32 - 1]
    bits = np.append(np.arange(0, 2**32, 40_009), extremes).astype(np.uint32)
    uniform = ((bits.view(np.int32) >> 7) | 1) / 2**24
    exact = np.sqrt(2) * scipy.special.erfinv(uniform)
    np.testing.assert_allclose(
        jax.jit(normal, static_argnums=1)(bits, np.float32), exact, rtol=1e-4
    )


@pytest.mark.parametrize("kind", KINDS)
def test_directions_are_white(kind):
    u = draw(kind, 5, 40_000)
    np.testing.assert_allclose(u.mean(0), 0, atol=0.02)
    np.testing.assert_allclose(u.T @ u / len(u), np.eye(5), atol=0.03)


def test_the_first_orthogonal_direction_alone_is_white():
    first = lambda step: direction("orthogonal", jnp.zeros(8), key_data(0), step, 0)
    u = jax.vmap(first)(jnp.arange(40_000))
    np.testing.assert_allclose(u.T @ u / len(u), np.eye(8), atol=0.03)


def test_gaussian_directions_are_jointly_normal():
    u = draw("gaussian", 50, 4000)
    assert scipy.stats.kstest(u.ravel(), "norm").pvalue > 1e-3
    assert scipy.stats.kstest((u**2).sum(1), "chi2", args=(50,)).pvalue > 1e-3


def test_neighbouring_keys_steps_and_indices_are_uncorrelated():
    places = [(k, s) for k in (0, 1, 2, 2**32) for s in (0, 1, 2)]
    u = np.concatenate([draw("gaussian", 20_000, 3, k, s) for k, s in places])
    both = np.concatenate([u[:, 1:], u[:, :-1]])
    assert np.abs(np.corrcoef(both) - np.eye(len(both))).max() < 0.035


@pytest.mark.parametrize("n", [1, 7, 12])
def test_orthogonal_directions_come_in_blocks_of_n(n):
    for block in draw("orthogonal", n, 2 * n).reshape(2, n, n):
        np.testing.assert_allclose(block @ block.T, n * np.eye(n), atol=1e-10)


def test_a_mask_keeps_directions_orthogonal_and_on_the_sphere():
    free = np.array([True, False, True, True, False])
    u = draw("orthogonal", 5, 3, free=free)
    np.testing.assert_allclose(u @ u.T, 3 * np.eye(3), atol=1e-12)
    v = draw("sphere", 5, 3, free=free)
    np.testing.assert_allclose((v**2).sum(1), 3)
    assert not u[:, ~free].any()
    assert not v[:, ~free].any()


@pytest.mark.parametrize("kind", KINDS)
def test_a_tree_gets_the_direction_of_its_flat_vector(kind):
    tree = {"a": jnp.zeros((2, 3)), "b": jnp.zeros(()), "c": jnp.zeros(2)}
    parts = jax.tree.leaves(direction(kind, tree, key_data(0), 0, 1))
    np.testing.assert_allclose(
        np.concatenate([p.ravel() for p in parts]), draw(kind, 9, 2)[1]
    )


@given(st.integers(1, 2**26), st.floats(0, 1), st.floats(0, 1))
def test_large_products_keep_their_remainder(n, a, b):
    a, b = int(a * (n - 1)), int(b * (n - 1))
    assert int(_product_modulo(*map(jnp.uint32, (a, b, n)))) % n == a * b % n


def test_too_many_parameters_are_refused():
    huge = jax.ShapeDtypeStruct((2**26 + 1,), jnp.float32)
    with pytest.raises(ValueError, match="directions"):
        direction("orthogonal", huge, key_data(0), 0, 0)


def test_all_forms_of_a_key_agree():
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int64(7), jnp.int32(7)):
        np.testing.assert_array_equal(key_data(key), key_data(7))
    for wrong in (1.5, None, jax.random.split(jax.random.key(0))):
        with pytest.raises(TypeError, match="`key`"):
            key_data(wrong)
