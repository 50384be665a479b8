"""NumPy, the method compiled apart and the fused loop run one algorithm."""

import functools
import subprocess
import sys
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zoquasar as zq
from zoquasar._arrays import on_numpy
from zoquasar._programs import bind
from zoquasar._tracing import seldom_run, trace
from zoquasar.drivers.evaluators import _traced
from zoquasar.drivers.evaluators._cost import work_of
from zoquasar.oracle import direction, key_data
from zoquasar.oracle._directions import KINDS

X0 = np.array([-1.2, 1.0, 0.5])
assert_same = functools.partial(jax.tree.map, np.testing.assert_array_equal)


def valley(x):
    return 10 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + (x[2] - x[0]) ** 4


def rollout(gains):
    """Dear enough to be shared among the cores."""

    def step(states, _):
        return jnp.tanh(states * gains[0] + gains[1]), None

    states = jax.lax.scan(step, jnp.linspace(0, 1, 2000), length=400)[0]
    return jnp.mean((states - gains[2]) ** 2), {"gains": gains}


@pytest.mark.parametrize("kind", KINDS)
def test_directions_are_the_same_in_any_program(kind):
    """In float32, a fused multiply-add would move them by 1e-8."""
    like = {"a": np.zeros((3, 20)), "b": np.zeros(())}
    draw = functools.partial(direction, kind, like, key_data(5), 7)
    with on_numpy():
        expected = draw(np.arange(70))
    optimised = {"xla_backend_optimization_level": 3}
    for program in (jax.vmap(draw), lambda i: jax.lax.map(draw, i)):
        found = jax.jit(program, compiler_options=optimised)(np.arange(70))
        jax.tree.map(
            functools.partial(np.testing.assert_allclose, atol=1e-13), found, expected
        )


@pytest.mark.parametrize("jit", [True, False], ids=["fused", "apart"])
@pytest.mark.parametrize(
    "method",
    [
        zq.methods.RM(0.002, num_directions=2),
        zq.methods.ArmijoRM(),
        zq.methods.Adaptive(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_change_of_engine_changes_nothing_but_rounding(
    method, jit, monkeypatch, tmp_path, compilations
):
    solve = functools.partial(zq.minimize, valley, X0, method=method, jit=jit, tol=1e-9)
    monkeypatch.setattr(type(method), "numpy_steps", 100)
    on_numpy_alone = solve(max_steps=8)
    monkeypatch.setattr(type(method), "numpy_steps", 4 if jit else 1)
    compilations.clear()
    cold = solve(max_steps=8)
    assert compilations
    np.testing.assert_allclose(cold.last_x, on_numpy_alone.last_x, rtol=1e-5)
    assert cold.num_evals == on_numpy_alone.num_evals
    assert_same(solve(max_steps=8), cold)
    for max_steps in (2, 4, 6, 8):
        resumed = solve(max_steps=max_steps, checkpoint=tmp_path / "run")
    assert_same(resumed, cold)


@pytest.mark.usefixtures("float32")
def test_bounds_and_frozen_values_stay_exact_across_the_change_of_engine():
    calls, bounds = [], (np.array([-1, 1e9 + 0.5]), np.array([0.1, 1e9 + 0.5]))
    bowl = lambda x: calls.append(x) or (x[0] - 1) ** 2
    options = {"method": zq.methods.RM(0.01), "max_steps": 100, "jit": False}
    zq.minimize(bowl, [0, 0], bounds=bounds, **options)
    assert np.max(calls, axis=0).tolist() == [0.1, 1e9 + 0.5]
    assert np.min(calls, axis=0)[1] == 1e9 + 0.5


@pytest.mark.parametrize("directions", ["gaussian", "orthogonal"])
def test_many_small_leaves_take_the_steps_of_a_tree(directions, monkeypatch):
    start = {f"p{i}": np.full(i % 3 + 1, 0.1 * i) for i in range(9)}
    method = zq.methods.RM(
        0.05, num_directions=2, smoothing=1e-3, directions=directions
    )
    options = {"bounds": (-0.2, 1), "mask": {"p4": False}, "scale": {"p2": 3.0}}
    bowl = lambda p: sum(((leaf + 1) ** 2).sum() for leaf in p.values())
    solve = functools.partial(zq.minimize, bowl, start, method=method, jit=False)
    joined = solve(max_steps=9, **options)
    monkeypatch.setattr(zq.methods.RM, "_ignores_leaves", False)
    apart = solve(max_steps=9, **options)
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, atol=1e-10), joined, apart
    )


def test_an_edited_objective_leaves_the_compiled_method_alone(compilations):
    options = {"method": zq.methods.RM(0.002), "max_steps": 300, "jit": False}
    zq.minimize(valley, X0, **options)
    compilations.clear()
    assert zq.minimize(lambda x: valley(x) + 1, X0, **options).value > 1
    assert not compilations


def test_a_dear_batch_is_shared_and_the_cores_change_no_bit(monkeypatch):
    threads, in_thread = set(), _traced.OnCores._in_thread
    method = zq.methods.RM(0.1, num_directions=7, smoothing=1e-3)
    solve = functools.partial(zq.minimize, rollout, X0, method=method, has_aux=True)

    def spy(*args):
        threads.add(threading.get_ident())
        return in_thread(*args)

    monkeypatch.setattr(_traced.OnCores, "_in_thread", spy)
    results = []
    for cores in (1, 3):
        threads.clear()
        monkeypatch.setattr(_traced, "num_cores", lambda cores=cores: cores)
        results.append(solve(max_steps=4))
        assert (len(threads) > 1) == (cores > 1)
    assert_same(*results)
    assert_same(results[0].aux["gains"], results[0].x)
    fused = jax.jit(lambda: solve(max_steps=4))()
    np.testing.assert_allclose(results[0].last_x, fused.last_x, rtol=1e-9)


def test_a_small_black_box_starts_no_backend_and_imports_nothing_slow():
    script = """
import sys, jax, zoquasar as zq
assert zq.minimize(lambda x: ((x - 2) ** 2).sum(), [0, 0], jit=False).success
assert zq.least_squares(lambda x: x - 2, [0, 0], bounds=(0, 1), jit=False).success
assert not {"optax", "chex", "scipy.linalg", "tqdm"} & set(sys.modules)
assert "zoquasar.methods._global._state" not in sys.modules
jax.config.update("jax_num_cpu_devices", 2)  # fails once a backend has started
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert finished.returncode == 0, finished.stderr.decode()


def test_the_default_method_warns_of_a_huge_problem_before_any_work():
    with pytest.raises(UserWarning, match=r"1,000,000 parameters.*zq\.rm"):
        zq.minimize(lambda x: pytest.fail("evaluated"), np.zeros(10**6))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float32])
@pytest.mark.parametrize("method", [zq.methods.RM(0.1, num_directions=4), None])
def test_narrow_types_are_kept_on_numpy(dtype, method, float32):
    loss = lambda x: ((x.astype("float32") - 2) ** 2).sum()
    result = zq.minimize(loss, jnp.ones(3, dtype), method=method, max_steps=40)
    assert (result.x.dtype, result.last_x.dtype) == (dtype, dtype)
    np.testing.assert_allclose(result.x.astype("float32"), 2, atol=0.3)


def test_a_fallback_counts_as_no_work():
    def scan(x):
        return jax.lax.scan(lambda x, _: (x / 2, None), x, length=50)[0]

    as_fallback = functools.partial(seldom_run, scan)
    assert work_of(trace(scan, X0).graph) > 50 * 3
    assert work_of(trace(as_fallback, X0).graph) == 0


def test_a_compiler_option_that_xla_does_not_know_is_left_out():
    assert bind(jnp.square, 3.0, (("xla_no_such_option", True),))() == 9


def test_the_options_for_loops_leave_an_adaptive_solver_right():
    times = np.linspace(0, 3, 20)

    def misfit(k):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: k[1] - k[0] * y),
            diffrax.Tsit5(),
            *(0.0, 3.0, 0.1, jnp.array(1.0)),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
            throw=False,
        )
        return solution.ys - (0.25 + 0.75 * np.exp(-2 * times))

    fit = zq.least_squares(misfit, np.ones(2), max_evals=100)
    np.testing.assert_allclose(fit.x, [2, 0.5], rtol=1e-4)


def test_an_objective_that_calls_lapack_stays_in_one_thread(monkeypatch):
    """Two such programs at once can wait for ever for each other's threads."""
    monkeypatch.delattr(_traced.OnCores, "_in_thread")
    matrices = np.tile(np.eye(32), (200, 1, 1))

    def loss(x):
        return jnp.linalg.cholesky(matrices + jnp.diag(x**2)).mean()

    assert zq.minimize(loss, np.ones(32), max_evals=34).num_evals == 34
