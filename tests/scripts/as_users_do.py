"""Solves with JAX as it comes: float32, and every optimisation on."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import zoquasar as zq

assert not jax.config.jax_enable_x64
assert not jax.config.values["jax_disable_most_optimizations"]

T = np.linspace(0, 2, 20)
TRUTH, START = np.array([3.0, 0.7]), np.ones(2)
MEASURED = TRUTH[0] * np.exp(-TRUTH[1] * T)


def misfit(p):
    return (p[0] * jnp.exp(-p[1] * T) - MEASURED) / 4


def check(name, x, wanted=TRUTH):
    assert x.dtype == np.float32, name
    np.testing.assert_allclose(x, wanted, rtol=0.01, err_msg=name)
    print(name)


for method in [
    zq.methods.RM(0.05, num_directions=2),
    zq.methods.ArmijoRM(1.0),
    zq.methods.Adaptive(),
    zq.methods.GaussNewton(),
]:

    def solve(method=method):
        return zq.least_squares(misfit, START, method=method, bounds=(0, 9)).x

    check(type(method).__name__, solve())
    check(f"{type(method).__name__} under jit", jax.jit(solve)())

search = {"method": zq.methods.Global(), "bounds": (0, 9), "max_evals": 300}
check("Global", zq.least_squares(misfit, START, **search).x)
on_a_line = {"type": "eq", "fun": lambda p: p.sum() - TRUTH.sum()}
check("constraints", zq.least_squares(misfit, START, constraints=on_a_line).x)
decay = lambda p, t: p[0] * jnp.exp(-p[1] * t)
check("calibrate", zq.systems.calibrate(decay, START, T, MEASURED).params)

linear = lambda w: (T[None, :3] @ w).sum()
estimate = jax.jit(zq.value_and_grad(linear, rank=1, num_directions=400_000))
check("rank", estimate(0, jnp.ones((3, 3)))[1].sum(), 3 * T[:3].sum())

opt = optax.chain(zq.estimate_gradient(num_directions=4), optax.adam(0.02))


def step(carry, _):
    loss = lambda p: (misfit(p) ** 2).sum()
    updates, state = opt.update(None, carry[1], carry[0], value_fn=loss)
    return (optax.apply_updates(carry[0], updates), state), None


x = jnp.asarray(START)
check("optax", jax.lax.scan(step, (x, opt.init(x)), length=1000)[0][0])
