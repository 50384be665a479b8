"""Each rule gives the value at the formed probe, and forms nothing that it need not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen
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
        note = lambda _, equations: seen.add(equations[0].primitive.name)
        return run_factored(lambda p: function(*p), point, note)

    # As arguments: JAX 0.8 folds a batched gather of constants wrongly.
    def both(terms, probes):
        plain = lax.map(lambda probe: function(*probe), probes)
        return jax.vmap(factored)(terms), plain

    found, expected = jax.jit(both)(terms, probes)
    assert found.dtype == expected.dtype
    tolerance = 1e-10 if found.dtype == np.float64 else 1e-4
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
    assert forms is None or seen == set(forms)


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
    "a number": (lambda w: X @ jnp.dot(2.0, w), SQUARE),
    "zero divisor": (lambda w: X @ jnp.where(np.tri(4) > 0, w / np.tri(4), 0), SQUARE),
    "scaled both ways": (lambda w: X @ (w * X[0] / X[1][:, None]), SQUARE),
    "LoRA": (lambda w, a, b: X @ (w + 2 * a @ b / 3), [(4, 9), (4, 2), (2, 9)]),
    "stacked LoRA": (
        lambda a, b: X @ jnp.einsum("lri,lor->lio", a, b),
        [(3, 2, 4), (3, 9, 2)],
    ),
    "weight norm": (lambda w: X @ (w * lax.rsqrt((w * w).sum(0))), SQUARE),
    "weight decay": (lambda w: (w**2).sum() + jnp.square(w + w.T).mean(1), SQUARE),
    "normed kernel": (
        lambda w: lax.conv(
            X[None], w / jnp.sqrt((w**2).sum((1, 2), keepdims=True)), (1,), "SAME"
        ),
        [(4, 2, 3)],
    ),
    "ragged": (lambda w: lax.ragged_dot(X.T @ X, w, np.int32([2, 0, 1])), STACK),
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
    "mul": (lambda w: jnp.log(w * w), SQUARE),
    "sign": (lambda w: jnp.sign(w / np.tri(4)), SQUARE),
    "div": (lambda w: 1 / w, SQUARE),
    "scan": (lambda w: lax.scan(lambda c, _: (c + 1, None), w, length=2)[0], SQUARE),
    "cond": (lambda w: lax.cond(X[0, 0] > 0, jnp.transpose, jnp.negative, w), SQUARE),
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


BAD = np.array([[0, np.inf, 2, np.nan], [1, 0, -np.inf, 3]] * 2)
ARITHMETIC = {
    "times": lambda w, d: w * d,
    "over": lambda w, d: w / d,
    "plus": lambda w, d: w + d,
    "turned": lambda w, d: -w.T,
    "joined": lambda w, d: jnp.concatenate([w[:2], w[2:] * d])[::-1],
}


@given(
    st.lists(st.sampled_from(sorted(ARITHMETIC)), min_size=1, max_size=3),
    st.sampled_from([BAD[0], BAD[1], BAD[:1]]),
)
@settings(max_examples=12)
def test_any_factor_that_is_not_finite_can_be_selected_away(names, factor):
    def weight(w):
        for name in names:
            w = ARITHMETIC[name](w, factor)
        return w

    def product(w):
        return X @ jnp.where(jnp.isfinite(weight(jnp.ones((4, 4)))), weight(w), 0)

    check(product, SQUARE)


def test_float8_works():
    def product(w):
        low = (w.astype(jnp.float8_e4m3fn), X.astype(jnp.float8_e4m3fn))
        return jnp.dot(*low[::-1], preferred_element_type=jnp.float32)

    check(product, SQUARE, forms=["convert_element_type"])
    params = jnp.ones((4, 4), jnp.float8_e4m3fn)
    loss = lambda w: product(w).sum() + (w * w[0]).astype(float).sum()
    value, grads = jax.jit(zq.value_and_grad(loss, rank=1, smoothing=0.5))(0, params)
    np.testing.assert_allclose(value, loss(params), rtol=1e-6)
    assert grads.astype(float).any()


doubled = jax.custom_vjp(jnp.dot)
doubled.defvjp(lambda x, w: (x @ w, (x, w)), lambda r, g: (2 * g @ r[1].T, r[0].T @ g))
tripled = jax.custom_jvp(lambda w: w.T)
tripled.defjvp(lambda primals, tangents: (primals[0].T, 3 * tangents[0].T))


@pytest.mark.parametrize(
    "function",
    [
        lambda s, w: doubled(s * X, w),
        lambda s, w: X @ tripled(s * w),
        lambda s, w: s * X @ lax.stop_gradient(s * w),
    ],
)
def test_an_outer_gradient_keeps_the_derivative_rules(function):
    base, *factors = map(jnp.asarray, (X.T @ X, normal(3, 1, 4, 1), normal(3, 1, 1, 4)))

    def slope(run):
        def total(s):
            loss = lambda w: jnp.sin(function(s, w)).sum()
            return jax.vmap(lambda *term: run(loss, Factored(base, (term,))))(*factors)

        return jax.jit(jax.grad(lambda s: total(s).sum()))(0.7)

    np.testing.assert_allclose(slope(run_factored), slope(lambda f, w: f(w.formed())))


def test_formed_leaves_passes_over_biases_and_finds_the_line_of_a_jitted_function():
    attention = linen.MultiHeadDotProductAttention(num_heads=2)
    x = normal(2, 3, 4)
    params = jax.eval_shape(attention.init, jax.random.key(0), x)
    assert not zq.formed_leaves(lambda p: attention.apply(p, x).sum(), params)
    [[place]] = zq.formed_leaves(lambda w: jnp.round(w).sum(), X).values()
    assert place.startswith(f"round at {__file__}:")


def test_formed_leaves_names_the_leaf_the_operation_and_the_line():
    def loss(p, x, key):
        x = lax.scan(lambda x, w: (x @ jnp.sin(w), None), x, p["stack"])[0]
        return (x @ p["w"] + jnp.tanh(p["b"])).sum() + jax.random.normal(key), p

    params = {"stack": normal(3, 4, 4), "w": normal(4, 4), "b": normal(4), "f": abs}
    with_aux = lambda p, x, key: loss({**p, "f": None}, x, key)
    [(leaf, [place])] = zq.formed_leaves(with_aux, params, X).items()
    assert leaf == "['stack']"
    assert place.startswith(f"sin at {__file__}:{loss.__code__.co_firstlineno + 1}")
