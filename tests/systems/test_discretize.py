import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal

import zoquasar as zq
from zoquasar.systems import discretize, rollout, rollout_loss

U = np.random.default_rng(0).normal(size=30)


def spring(p, x, u):
    return [x[1], u - p["stiffness"] * x[0] - 0.4 * x[1]]


def position(p, x, u):
    return x[0] + 0.5 * u


def exact(stiffness, dt):
    system = [[0, 1], [-stiffness, -0.4]], [[0], [1]], [[1, 0]], [[0.5]]
    held = scipy.signal.cont2discrete(tuple(map(np.array, system)), dt)
    return scipy.signal.dlsim(held, U, x0=[1, 0])[1][:, 0]


def test_the_error_is_of_order_four():
    errors = []
    for substeps in 1, 2, 8:
        step = discretize(spring, position, 0.3, substeps)
        simulated = rollout(step, {"stiffness": 2.0}, [1, 0], U)
        errors.append(np.abs(simulated - exact(2.0, 0.3)).max())
    np.testing.assert_allclose(errors[0] / np.array(errors), [1, 2**4, 8**4], rtol=0.1)
    assert errors[2] < 1e-6


def test_it_runs_on_numpy_and_on_trees():
    rhs = lambda k, x, u: {"q": x["v"], "v": u - k * x["q"] - 0.4 * x["v"]}
    step = discretize(rhs, lambda k, x, u: x["q"] + 0.5 * u, 0.3, 8)
    x, simulated = {"q": 1.0, "v": 0.0}, []
    for u in U:
        x, y = step(2.0, x, u)
        simulated.append(y)
    assert not isinstance(y, jax.Array)
    np.testing.assert_allclose(simulated, exact(2.0, 0.3), atol=1e-6)


def interpolated(u=U):
    system = [[0, 1], [-2, -0.4]], [[0], [1]], [[1, 0]], [[0.5]]
    return scipy.signal.lsim(system, u, 0.3 * np.arange(len(u)), [1, 0], interp=True)[1]


def test_a_linear_hold_takes_the_same_start_everywhere():
    step, params = (
        discretize(spring, position, 0.3, 8, hold="linear"),
        {"stiffness": 2.0},
    )
    x, looped = np.array([1.0, 0]), []
    for u in U:
        x, y = step(params, x, u)
        looped.append(y)
    assert not isinstance(y, jax.Array)

    def wrapped(p, state, u):
        x, y = step(p, state["x"], u)
        return {"x": x, "count": state["count"] + 1}, y

    inside = rollout(wrapped, params, {"x": [1, 0], "count": 0}, U)
    for simulated in looped, rollout(step, params, [1, 0], U), inside:
        np.testing.assert_allclose(simulated, interpolated(), atol=1e-6)
    records = [U, U[5:]]
    loss = rollout_loss(step, [1, 0], records, [*map(interpolated, records)])
    value, slope = jax.value_and_grad(loss)(params)
    assert value < 1e-12
    assert abs(slope["stiffness"]) < 1e-5


def test_a_linear_hold_keeps_float32_and_takes_vectors():
    step = discretize(lambda _, x, u: u[0] - u[1], lambda _, x, u: x, 0.5, 3, "linear")
    u = np.float32([[1, 0], [3, 0], [3, 2]])
    y = rollout(step, None, np.float32(1), u)
    assert y.dtype == np.float32
    np.testing.assert_allclose(y, [1, 2, 3], rtol=1e-6)


def test_a_fit_through_it_finds_the_physical_parameter_and_its_error():
    y = exact(2.0, 0.3) + 0.01 * np.random.default_rng(1).normal(size=30)
    loss = rollout_loss(discretize(spring, position, 0.3, 3), [1.0, 0], U, y, 10)
    x = zq.least_squares(loss, {"stiffness": 1.8}).x
    std = zq.uncertainty(loss, x).std["stiffness"]
    misfit = lambda p: (exact(p["stiffness"], 0.3) - y)[10:]
    expected = zq.uncertainty(misfit, x, jit=False).std["stiffness"]
    assert std == pytest.approx(expected, rel=1e-2)
    assert abs(x["stiffness"] - 2) < 3 * std < 0.02


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((spring, None, 0.1), TypeError, "`output`"),
        ((spring, position, 0), ValueError, "`dt`"),
        ((spring, position, 0.1, 1, "cubic"), ValueError, "`hold`.*'linear'"),
        ((spring, position, 0.1, 0), ValueError, "`substeps`"),
        ((lambda p, x, u: jnp.sum(x), position, 0.1), ValueError, r"\(\).*\(2,\)"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        rollout(discretize(*arguments), {"stiffness": 1.0}, np.zeros(2), U)
