"""Each rule gives the value at the formed probe, and forms nothing that it need not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.ad_checkpoint import checkpoint_name

import zoquasar as zq
from zoquasar.oracle.lowrank import low_rank_direction, run_factored
from zoquasar.oracle.lowrank._factored import Factored

KEY = np.array([0, 7], np.uint32)


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def check(function, shapes, rank=1, forms=()):
    """Against the function at sums that NumPy forms, for three probes under vmap."""
    bases = [normal(*shape) + k for k, shape in enumerate(shapes)]
    terms = jax.tree.map(
        np.asarray,
        jax.jit(low_rank_direction, static_argnums=(0, 1))(
            "gaussian", rank, bases, KEY, 0, np.arange(3)
        ),
    )
    probes = [
        base + np.prod(np.broadcast_arrays(*term), axis=0).sum(axis=1)
        for base, term in zip(bases, terms, strict=True)
    ]
    seen = set()

    def factored(terms):
        point = [
            Factored(jnp.asarray(base), (term,))
            for base, term in zip(bases, terms, strict=True)
        ]
        note = lambda _, equation: seen.add(equation and equation.primitive.name)
        return run_factored(lambda p: function(*p), point, note)

    # As arguments: JAX 0.8 folds a batched gather of constants wrongly.
    both = jax.vmap(lambda terms, probes: (factored(terms), function(*probes)))
    found, expected = jax.jit(both)(terms, probes)
    assert found.dtype == expected.dtype
    tolerance = 1e-10 if found.dtype == np.float64 else 1e-4
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    assert seen == set(forms)


X, IDS = normal(2, 4), np.array([[3, 0], [1, 3]])
SQUARE, STACK = [(4, 4)], [(3, 4, 4)]


@jax.custom_vjp
def with_vjp(x, w):
    return x @ w


with_vjp.defvjp(lambda x, w: (x @ w, None), lambda _, g: (None, None))
with_jvp = jax.custom_jvp(lambda w: w.T)
with_jvp.defjvp(lambda primals, tangents: (primals[0].T, tangents[0].T))


def layers(stack, **keywords):
    step = lambda x, w: (jnp.tanh(x @ w), x.sum())
    x, sums = lax.scan(step, X, stack, **keywords)
    return x + sums @ np.arange(3.0)


def rollout(w):
    def step(carry, u):
        w, x = carry
        return (w, jnp.tanh(x @ w + u)), None

    return lax.scan(step, (w, X), np.arange(3.0))[0][1]


def until_large(w):
    goes_on = lambda c: (jnp.abs(c[1] @ w).sum() < 1e3) & (c[0] < 9)
    return lax.while_loop(goes_on, lambda c: (c[0] + 1, c[1] @ w), (0, X))[1]


FAST = {
    "tied embedding": (lambda w: jnp.tanh(w[IDS]) @ w.T, [(5, 4)]),
    "take, filled": (
        lambda w: jnp.take(w, IDS + 2, axis=0, fill_value=7.0),
        [(5, 4)],
    ),
    "take columns": (lambda w: jnp.take(w, IDS + 2, axis=1, mode="clip"), [(5, 4)]),
    "along an axis": (lambda w: jnp.take_along_axis(w, IDS.reshape(4, 1), 1), SQUARE),
    "experts": (lambda w: jnp.einsum("ti,tio->to", X, w[np.array([2, 0])]), STACK),
    "a row, a layer": (lambda w: X @ w[1] + w[2, 0], STACK),
    "a traced layer": (lambda w: X @ w[jnp.argmax(X @ w[0]) % 3], STACK),
    "strides, reversed": (lambda w: X @ w[::-1, 1::2], [(4, 7)]),
    "split": (
        lambda w: sum(k * X @ v for k, v in enumerate(jnp.split(w, 3, 1))),
        [(4, 9)],
    ),
    "unstack": (lambda w: sum(k * X @ v for k, v in enumerate(jnp.unstack(w))), STACK),
    "concatenate": (lambda v, w: X @ jnp.concatenate([v, w], 1), [(4, 3), (4, 5)]),
    "stack": (lambda v, w: X @ jnp.stack([v, w]), SQUARE * 2),
    "heads": (lambda w: jnp.einsum("ti,ihk->thk", X, w.reshape(4, 2, 3)), [(4, 6)]),
    "merged heads": (lambda w: X @ w.reshape(4, 12), [(4, 3, 4)]),
    "cast": (lambda w: X.astype("float32") @ w.astype("float32"), SQUARE),
    "scaled, offset": (lambda v, w: X @ (X.T @ X - 2 * v / 3 + (-w)), SQUARE * 2),
    "pruned": (lambda w: X @ jnp.where(np.tri(4) > 0, w, 0) @ (w * np.tri(4)), SQUARE),
    "marked": (lambda w: X @ checkpoint_name(lax.stop_gradient(w).copy(), "w"), SQUARE),
    "inner vmap": (lambda w: jax.vmap(lambda x: w @ x)(X), SQUARE),
    "jit, remat": (lambda w: jax.jit(jax.checkpoint(lambda w: X @ w))(w), SQUARE),
    "custom rules": (lambda w: with_vjp(X, with_jvp(w)), SQUARE),
    "inner gradient": (lambda w: jax.grad(lambda x: jnp.tanh(x @ w).sum())(X), SQUARE),
    "scanned layers": (layers, STACK),
    "scanned backwards": (lambda w: layers(w, reverse=True, unroll=2), STACK),
    "rollout": (rollout, SQUARE),
    "while": (until_large, SQUARE),
    "one branch": (lambda w: lax.cond(X[0, 0] > 0, jnp.dot, jnp.inner, X, w), SQUARE),
    "each its branch": (
        lambda w: lax.switch(jnp.argmax(X @ w) % 2, [jnp.dot, jnp.inner], X, w),
        SQUARE,
    ),
}
SLOW = {
    "tanh": (lambda w: X @ jnp.tanh(w), SQUARE),
    "reshape": (lambda w: w.ravel(), SQUARE),
    "dot_general": (lambda v, w: X @ (v @ w), [(4, 3), (3, 5)]),
    "convert_element_type": (lambda w: X @ (9 * w).astype(int), SQUARE),
    "mul": (lambda w: w * w, SQUARE),
    "div": (lambda w: 1 / w, SQUARE),
    "scan": (lambda w: lax.scan(lambda c, _: (c + 1, None), w, length=2)[0], SQUARE),
    "cond": (lambda w: lax.cond(X[0, 0] > 0, jnp.transpose, jnp.negative, w), SQUARE),
    None: (lambda w: w.T, SQUARE),
}


@pytest.mark.parametrize("name", FAST)
def test_kept_apart(name):
    check(*FAST[name], rank=1 + len(name) % 2)


@pytest.mark.parametrize("operation", SLOW)
def test_formed_where_there_is_no_rule(operation):
    check(*SLOW[operation], forms=[operation])


@given(st.data(), st.sampled_from([1, 2, 5]), st.booleans())
@settings(max_examples=15)
def test_any_einsum(data, rank, weight_first):
    lengths = dict(zip("abcdef", (6, 7, 2, 1, 3, 2), strict=True))
    some = lambda letters: st.lists(st.sampled_from(letters), unique=True)
    w = "".join(data.draw(st.permutations(["a", "b", *data.draw(some("cde"))])))
    summed = data.draw(st.sampled_from("ab"))
    x = "".join(
        data.draw(st.permutations(sorted({summed, *data.draw(some("abcdef"))})))
    )
    kept = (set(w) ^ set(x) | set(data.draw(some(w)))) - {summed}
    out = "".join(data.draw(st.permutations(sorted(kept))))
    inputs = normal(*(lengths[k] for k in x))

    def product(weight):
        if weight_first:
            return jnp.einsum(f"{w},{x}->{out}", weight, inputs)
        return jnp.einsum(f"{x},{w}->{out}", inputs, weight)

    check(product, [tuple(lengths[k] for k in w)], rank)


@given(
    layout=st.sampled_from([("NHWC", "HWIO", "NHWC"), ("NCHW", "OIHW", "CWNH")]),
    rank=st.integers(1, 2),
    groups=st.integers(1, 2),
    channels=st.sampled_from([1, 3]),
    strides=st.sampled_from([(1, 1), (2, 1)]),
    padding=st.sampled_from([((0, 0), (0, 0)), ((1, 2), (-1, 1))]),
    dilations=st.sampled_from([(None, None), ((2, 1), (1, 2))]),
)
@settings(max_examples=10)
def test_any_convolution(layout, rank, groups, channels, strides, padding, dilations):
    image = {"N": 2, "H": 5, "W": 6, "C": groups * channels}
    kernel = {"H": 3, "W": 2, "I": channels, "O": 4}
    x = normal(*(image[k] for k in layout[0]))
    check(
        lambda w: lax.conv_general_dilated(
            x, w, strides, padding, *dilations, layout, groups
        ),
        [tuple(kernel[k] for k in layout[1])],
        rank,
    )


@given(st.permutations([2, 3, 1, 4, 2]), st.integers(1, 4), st.integers(1, 4))
@settings(max_examples=8)
def test_any_reshape_of_the_outputs(lengths, old_cut, new_cut):
    shape = lambda cut: (4, int(np.prod(lengths[:cut])), *lengths[cut:])
    check(lambda w: jnp.tensordot(X, w.reshape(shape(new_cut)), 1), [shape(old_cut)])


def test_formed_leaves_names_the_leaf_the_operation_and_the_line():
    def loss(p, x, key):
        x = lax.scan(lambda x, w: (x @ jnp.sin(w), None), x, p["stack"])[0]
        return (x @ p["w"] + jnp.tanh(p["b"])).sum() + jax.random.normal(key), p

    params = {"stack": normal(3, 4, 4), "w": normal(4, 4), "b": normal(4), "f": abs}
    with_aux = lambda p, x, key: loss({**p, "f": None}, x, key)
    [(leaf, [place])] = zq.formed_leaves(with_aux, params, X).items()
    assert leaf == "['stack']"
    assert place.startswith(f"sin at {__file__}:{loss.__code__.co_firstlineno + 1}")
