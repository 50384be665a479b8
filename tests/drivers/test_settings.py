"""The caller's JAX settings reach every evaluation, and the device's kind is heeded."""

import concurrent.futures as futures
import functools
import multiprocessing
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zoquasar as zq
from zoquasar.drivers.evaluators import _traced

RM = zq.methods.RM(0.05, num_directions=2)


def reporting():
    """A closure, which imports JAX only when it is called."""

    def objective(x):
        import jax

        config, drawn = jax.config, jax.random.normal(jax.random.key(0), (2,))
        seen = config.jax_enable_x64, config.jax_default_matmul_precision
        return float(((x - drawn) ** 2).sum()), str(seen)

    return objective


@pytest.mark.parametrize("way", ["threads", "timeout", "workers"])
def test_settings_reach_every_call(way):
    solve = functools.partial(
        zq.minimize,
        reporting(),
        [0, 0],
        method=RM,
        max_steps=2,
        jit=False,
        has_aux=True,
    )
    with (
        futures.ThreadPoolExecutor(2) as pool,
        jax.enable_x64(False),
        jax.default_matmul_precision("bfloat16"),
        jax.threefry_partitionable(False),
    ):
        ways = {
            "threads": {"executor": pool},
            "timeout": {"executor": pool, "timeout": 60},
            "workers": {"workers": 1},
        }
        serial, spread = solve(), solve(**ways[way])
    assert spread.aux == "(False, 'bfloat16')"
    assert spread.value == serial.value


def test_a_process_pool_unpickles_its_arguments_in_float64():
    context, weights = multiprocessing.get_context("spawn"), jnp.array([1 / 3, 1 / 7])
    solve = functools.partial(
        zq.minimize, np.dot, [1, 1], (weights,), method=RM, max_steps=2, jit=False
    )
    with futures.ProcessPoolExecutor(1, context) as pool:
        assert solve(executor=pool).value == solve().value


def test_random_numbers_follow_the_generators_setting():
    drawn = lambda: jax.random.normal(jax.random.key(0), (2,))
    for partitionable in (True, False):
        with jax.threefry_partitionable(partitionable):
            fit = zq.least_squares(lambda x: x - drawn(), [0, 0])
            np.testing.assert_allclose(fit.x, drawn(), atol=1e-6)


@pytest.mark.parametrize("max_steps", [3, 30], ids=["apart", "fused"])
def test_the_objective_may_read_a_ref(max_steps):
    centre = jax.new_ref(jnp.ones(2))
    for value in (1.0, 2.0):
        centre[...] = jnp.full(2, value)
        bowl = lambda x: ((x - centre[...]) ** 2).sum()
        result = zq.minimize(bowl, [0, 0], method=RM, max_steps=max_steps)
        assert result.value == pytest.approx(((result.x - value) ** 2).sum())


@pytest.mark.parametrize("records", [1, 600], ids=["together", "in turns"])
def test_a_rollout_is_differentiated_by_the_rule_of_the_moment(records):
    def slope(factor):
        same = jax.custom_jvp(lambda x: x + 0)
        same.defjvp(lambda x, dx: (same(*x), factor * dx[0]))
        step, u = (lambda p, x, u: (x, same(p) * u)), np.ones((records, 3, 1))
        loss = zq.systems.rollout_loss(step, 0.0, u, 0 * u)
        simulate = lambda p: zq.systems.rollout(step, p, 0.0, u).mean()
        return jax.grad(simulate)(1.0), jax.grad(loss)(1.0) / 2

    np.testing.assert_allclose([slope(2.0), slope(5.0)], [[2, 2], [5, 5]])


def test_off_the_cpu_no_point_goes_to_the_device_alone(monkeypatch):
    def dear(x):
        step = lambda states, _: (jnp.tanh(states * x[0] + x[1]), None)
        return jax.lax.scan(step, jnp.linspace(0, 1, 2000), length=200)[0].mean()

    method = zq.methods.RM(0.1, num_directions=31, smoothing=1e-3)
    solve = functools.partial(zq.minimize, dear, [0.5, 0.5], method=method, max_steps=2)
    sizes, deliver = [], _traced.OnCores._deliver

    def spy(self, batch, piece, *found):
        sizes.append(len(piece))
        deliver(self, batch, piece, *found)

    monkeypatch.setattr(_traced.OnCores, "_deliver", spy)
    on_cpu = solve()
    assert len(sizes) > 3
    sizes.clear()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_allclose(solve().last_x, on_cpu.last_x, rtol=1e-9)
    assert sizes == [1]  # the last iterate


# A second CPU device stands in for the GPU that the user's own simulator is on.
BESIDE_A_DEVICE = """
import os, signal, jax, zoquasar as zq
from concurrent.futures import ThreadPoolExecutor
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", device := jax.devices()[1])
seen = set()

def simulate(x):
    seen.update(d.id for a in jax.live_arrays() if a.dtype == "f8" for d in a.devices())
    assert jax.config.jax_default_device is device
    return ((x - 1) ** 2).sum()

def solve(function, **options):
    options.update(method=zq.methods.RM(0.05), max_steps=99, jit=False)
    return zq.minimize(function, [0, 0], **options)

value = solve(simulate, projection=zq.constraints.l2_ball(1.0)).value
assert seen == {0}, seen
with ThreadPoolExecutor(1) as pool:
    with jax.default_device(device := jax.devices()[0]):
        solve(simulate, executor=pool)

if (child := os.fork()) == 0:  # which must not come to compile
    signal.alarm(60)
    found = solve(lambda x: ((x - 1) ** 2).sum(), bounds=(-1, 0.5))
    try:
        zq.minimize(lambda x: x @ x, [1, 1])
    except RuntimeError as error:
        os._exit(int(found.value > 0.6 or "spawn" not in str(error)))
    os._exit(1)
assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_a_black_box_solve_keeps_to_the_first_cpu_and_survives_a_fork():
    finished = subprocess.run(
        [sys.executable, "-c", BESIDE_A_DEVICE], capture_output=True
    )
    assert finished.returncode == 0, finished.stderr.decode()
