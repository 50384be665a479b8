"""A solve answers functions as they stand now, and does not keep their data."""

import dataclasses
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import zoquasar as zq

X0 = np.zeros(2)
RM = zq.methods.RM(
    0.25, num_directions=2, directions="orthogonal", difference="central"
)

# What a notebook holds before a solve, and what is run before the next. The minimum
# moves from 1 to 2.
CHANGES = {
    "a helper": ("def c(): return 1.0", "def c(): return 2.0"),
    "a helper's helper": ("d = lambda: 1.0; c = lambda: d()", "d = lambda: 2.0"),
    "a default": ("def c(a=1.0): return a", "c.__defaults__ = (2.0,)"),
    "an int": ("n = 1; c = lambda: n", "n = 2"),
    "a flag": ("on = False; c = lambda: 2.0 if on else 1.0", "on = True"),
    "a string": ("s = 'a'; c = lambda: len(s)", "s = 'ab'"),
    "an operation": ("f = jnp.min; c = lambda: f(jnp.arange(1.0, 3))", "f = jnp.max"),
    "an index": ("i = 0; c = lambda: jnp.array([1.0, 2.0])[i]", "i = 1"),
    "a frame": (
        "t = pd.DataFrame({'y': [1.0, 1.0]}); c = lambda: t['y'].to_numpy()",
        "t = 2 * t",
    ),
    "an array in place": ("a = np.ones(2); c = lambda: a", "a += 1"),
    "a list in place": ("a = [1.0, 1.0]; c = lambda: jnp.array(a)", "a[:] = 2.0, 2.0"),
    "a dict's entry": ("d = {'y': 1.0}; c = lambda: d['y']", "d['y'] = 2.0"),
    "an attribute": ("o = types.SimpleNamespace(y=1); c = lambda: o.y", "o.y = 2"),
    "data in an inner jit": (
        "a = np.ones(2); c = lambda: jax.jit(lambda z: z + a)(0.0)",
        "a = a + 1",
    ),
    "the length of a loop": (
        "n = 1; c = lambda: jax.lax.fori_loop(0, n, lambda i, z: z + 1, 0.0)",
        "n = 2",
    ),
    "a number in a branch": (
        "y = 1.0; c = lambda: jax.lax.cond(True, lambda: y, lambda: 0.0)",
        "y = 2.0",
    ),
    "a callback": (
        "g = lambda: np.float32(1); "
        "c = lambda: jax.pure_callback(g, jax.ShapeDtypeStruct((), 'float32'))",
        "g = lambda: np.float32(2)",
    ),
}


def notebook(code):
    cells = {"jax": jax, "jnp": jnp, "np": np, "pd": pd, "types": types}
    exec(f"{code}\ndef loss(x): return ((x - c()) ** 2).sum()", cells)
    return cells


@pytest.mark.parametrize("change", CHANGES)
def test_any_change_between_solves_is_seen(change, float32):
    before, after = CHANGES[change]
    cells = notebook(before)
    solve = functools.partial(zq.minimize, cells["loss"], X0, method=RM, max_steps=20)
    np.testing.assert_allclose(solve().x, 1, atol=1e-3)
    exec(after, cells)
    np.testing.assert_allclose(solve().x, 2, atol=1e-3)


@pytest.mark.parametrize("change", ["an array in place", "a flag"])
@pytest.mark.parametrize("under", ["a long run", "vmap"])
def test_the_fused_loop_sees_changes_too(change, under):
    before, after = CHANGES[change]
    cells = notebook(before)

    def solve(x0):
        return zq.minimize(cells["loss"], x0, method=RM, max_steps=300).last_x

    run = (lambda: jax.vmap(solve)(X0[None])) if under == "vmap" else lambda: solve(X0)
    np.testing.assert_allclose(run(), 1, atol=1e-6)
    exec(after, cells)
    np.testing.assert_allclose(run(), 2, atol=1e-6)


@pytest.mark.parametrize("jit", [True, False])
def test_projections_and_schedules_are_fresh(jit):
    now = types.SimpleNamespace()
    method = zq.methods.RM(
        lambda step: now.rate, directions="rademacher", smoothing=1.0
    )
    options = {"projection": lambda x: jnp.minimum(x, now.limit), "max_steps": 200}
    for now.rate, now.limit, expected in [
        (1.0, 500, 200),
        (2.0, 500, 400),
        (2.0, 7, 7),
    ]:
        result = zq.minimize(lambda x: -x, 0.0, method=method, jit=jit, **options)
        assert result.last_x == pytest.approx(expected)


def test_a_new_closure_compiles_nothing_and_its_data_is_freed(compilations):
    def solve(level):
        data = np.full(10_000, level)
        result = zq.minimize(
            lambda x: jnp.mean((x - data) ** 2), 0.0, method=RM, max_steps=200
        )
        assert result.x == pytest.approx(level)
        return weakref.ref(data)

    references, compiled = [solve(1.0)], len(compilations)
    references += [solve(float(level)) for level in range(2, 6)]
    gc.collect()
    assert len(compilations) == compiled
    assert not any(reference() is not None for reference in references)
    assert not any(array.shape == (10_000,) for array in jax.live_arrays())


def test_several_objectives_keep_their_programs(compilations):
    def solve_each():
        for power in range(2, 7):
            loss = lambda x, power=power: jnp.where(x > 0, x, -x) ** power
            zq.minimize(loss, 1.0, max_evals=5)
        return len(compilations)

    assert solve_each() == solve_each()


def test_data_that_is_compiled_in_is_kept_for_two_objectives_at_most():
    for level in range(1, 8):
        data = jnp.full(200_001, float(level))
        loss = jax.jit(lambda x, data=data: jnp.mean((x - data) ** 2))
        found = zq.minimize(loss, 0.0, method=RM, max_steps=20).x
        assert found == pytest.approx(level, rel=1e-4)
    del data, loss
    gc.collect()
    assert (
        sum(array.shape == (200_001,) for array in jax.live_arrays()) <= 4
    )  # two each


def test_a_rollout_is_fresh_and_compiles_once(compilations):
    inputs = np.random.default_rng(0).standard_normal((300, 5, 1))
    now = types.SimpleNamespace()

    def step(gain, state, u):
        return jnp.clip(state, 0, 1), gain * u * now.factor[0]

    loss = zq.systems.rollout_loss(step, np.zeros(4), inputs, 6 * inputs)
    compiled = []
    for factor in (1.0, 2.0):
        now.factor = jnp.full(1, factor)
        assert zq.minimize(loss, 1.0).x == pytest.approx(6 / factor)
        compiled.append(len(compilations))
    now.factor = jnp.full(1, 3.0)
    assert zq.minimize(loss, 1.0).x == pytest.approx(2)
    assert len(compilations) == compiled[-1]


@dataclasses.dataclass
class Fit:
    """Its residuals are least at 1.5, and at 1.9 once weighted."""

    gives_number: bool

    def residuals(self, x):
        return x - np.array([1.0, 2.0])

    def __call__(self, x):
        weighted = np.array([1.0, 3.0]) * self.residuals(x)
        return (weighted**2).sum() if self.gives_number else weighted


@pytest.mark.parametrize("jit", [True, False])
def test_least_squares_solves_the_callable_that_it_was_given(jit):
    assert zq.least_squares(Fit(False), 0.0, jit=jit).x == pytest.approx(1.9)
    assert zq.least_squares(Fit(True), 0.0, jit=jit).x == pytest.approx(1.5)
