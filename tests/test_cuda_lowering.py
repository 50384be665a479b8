"""There is no GPU to run on, but everything can be lowered for one and inspected."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zoquasar as zq

X0 = jnp.zeros(6, jnp.float32)
DENSE = np.eye(6) + 0.1
PROBLEMS = {
    "chain": {"num_records": 4},
    "random_lds": {"num_records": 4},
    "friction_chain": {"num_records": 64},
    "rnn": {"num_records": 64},
    **{name: {} for name in ("svm", "glm", "hard", "bandit", "radial")},
}


def for_cuda(function, *args):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()


def faults(program):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", program)
    return [
        *re.findall(
            r"custom_call @\w*callback|stablehlo\.(?:send|recv|outfeed)", program
        ),
        *(line for line in products if line.count("HIGHEST") < 2),
    ]


def residuals(x):
    return jnp.sin(x) - 0.5


def test_the_inspection_finds_a_careless_product_and_a_callback():
    assert faults(for_cuda(lambda x: x @ x, X0))
    with pytest.raises((NotImplementedError, ValueError)):  # export refuses them
        for_cuda(lambda x: jax.pure_callback(np.sin, x, x), X0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: zq.rm(0.1, num_directions=8, projection=zq.constraints.l1_ball(1.0)),
        lambda: zq.rm_armijo(
            num_directions=8, precision=DENSE, directions="orthogonal"
        ),
        lambda: optax.chain(zq.estimate_gradient(num_directions=8), optax.adam(0.1)),
    ],
    ids=["rm", "rm_armijo", "estimate_gradient"],
)
def test_transformations(make):
    opt, loss = make(), lambda x: (residuals(x) ** 2).sum()
    assert not faults(
        for_cuda(lambda x: opt.update(None, opt.init(x), x, value_fn=loss)[0], X0)
    )


def test_low_rank_probes_meet_in_products_with_a_shared_weight():
    def loss(p):
        image = jnp.ones((1, 5, 4, 4), jnp.float32)
        x = jax.lax.conv(image, p["kernel"], (1, 1), "VALID", precision="highest")
        return jnp.dot(x.reshape(-1, 6), p["matrix"], precision="highest").sum()

    shapes = {"kernel": (6, 5, 3, 3), "matrix": (6, 7)}
    params = {name: jnp.ones(shape, jnp.float32) for name, shape in shapes.items()}
    estimate = zq.value_and_grad(loss, rank=2, shaping="ranks", num_directions=36)
    program = for_cuda(lambda p: estimate(0, p), params)
    assert not faults(program)
    assert re.search(r"dot_general.*<37x4x6xf32>, tensor<6x7xf32>", program)
    assert not re.search(r"<37x(\d+x)?(6x7|6x5x3x3)x", program)


@pytest.mark.parametrize(
    ("method", "size"),
    [
        (zq.methods.RM(0.1, num_directions=8), 6),
        (zq.methods.ArmijoRM(num_directions=8), 6),
        (zq.methods.AutoRM(), 6),
        (zq.methods.Adaptive(), 6),
        (zq.methods.Adaptive(), 2000),
        (zq.methods.GaussNewton(), 6),
        (zq.methods.GaussNewton(), 2000),
        (zq.methods.Global(), 6),
    ],
    ids=lambda value: value if isinstance(value, int) else type(value).__name__,
)
def test_methods(method, size, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def solve(x0):
        return zq.least_squares(residuals, x0, method=method, bounds=(-1, 1)).x

    assert not faults(for_cuda(solve, jnp.zeros(size, jnp.float32)))


def test_constraints(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    ball = {"type": "ineq", "fun": lambda x: 1 - (x**2).sum()}
    solve = lambda x0: zq.least_squares(residuals, x0, constraints=ball).x
    assert not faults(for_cuda(solve, X0))


def test_every_problem_is_listed():
    assert set(PROBLEMS) == set(zq.problems.__all__) - {"Problem"}


@pytest.mark.parametrize("name", PROBLEMS)
def test_problems_with_their_probes_in_one_batch(name):
    problem = getattr(zq.problems, name)(**PROBLEMS[name])
    estimate = lambda x: zq.value_and_grad(problem.loss, num_directions=36)(0, x)
    program = for_cuda(estimate, problem.x0)
    assert not faults(program)
    # All 37 points meet in the objective's products, instead of taking turns.
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert not products or any(re.search(r"[<x]37[x>]", line) for line in products)
