"""Inputs that trip the users of optimisers, against every method and both drivers.

Each objective is a NumPy function of three parameters that gives residuals, so that
every method can run it. The compiled driver reaches it through one callback, which lets
the tests count its calls and share a compilation.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zoquasar as zq
from zoquasar import Status

METHODS = {
    "RM": zq.methods.RM(0.02),
    "ArmijoRM": zq.methods.ArmijoRM(),
    "AutoRM": zq.methods.AutoRM(num_directions=3),
    "Adaptive": zq.methods.Adaptive(),
    "GaussNewton": zq.methods.GaussNewton(),
}
defaults_only = pytest.mark.parametrize(
    "method", ["Adaptive", "GaussNewton"], indirect=True
)
NUM_RESIDUALS = 4
active = []  # the solver at work; a list, so that swapping it compiles nothing


def on_host(x, shift):
    """The residuals, and the point itself as the auxiliary output."""
    solver, x = active[-1], np.array(x)
    solver.calls.append(x)
    with np.errstate(all="ignore"):
        residuals = np.atleast_1d(solver.residuals(x - np.asarray(shift)))
    return np.pad(residuals, (0, NUM_RESIDUALS - len(residuals))).astype(float), x


def through_callback(x, shift):
    shapes = jax.ShapeDtypeStruct((NUM_RESIDUALS,), float), jax.typeof(x)
    return jax.pure_callback(on_host, shapes, x, shift, vmap_method="sequential")


class Solver:
    def __init__(self, method, jit):
        self.method, self.jit = method, jit
        self.first_batch = 9 if isinstance(method, zq.methods.AutoRM) else 2
        self.is_default = isinstance(
            method, zq.methods.Adaptive | zq.methods.GaussNewton
        )

    def __call__(
        self, residuals, x0=(0, 0, 0), bounds=(None, None), shift=0.0, **options
    ):
        self.residuals, self.calls = residuals, []
        active[:] = [self]
        result = zq.least_squares(
            through_callback if self.jit else on_host,
            list(x0),
            (shift,),
            bounds=tuple(None if b is None else np.broadcast_to(b, 3) for b in bounds)
            if bounds != (None, None)
            else (np.full(3, -np.inf), np.full(3, np.inf)),
            has_aux=True,
            jit=self.jit,
            **{"method": self.method, "max_evals": 1500, **options},
        )
        assert result.num_evals == len(self.calls) or "checkpoint" in options
        return result


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


@pytest.fixture(params=[True, False], ids=["compiled", "host"])
def solve(request, method):
    return Solver(method, request.param)


def bowl(x):
    return x - 2


def valley(x):
    return np.array([3 * (x[1] - x[0] ** 2), 1 - x[0], np.sin(x[2]) - 0.5 * x[0], 0.1])


@defaults_only
@pytest.mark.parametrize("factor", [1e-6, 1, 1e6])
@pytest.mark.parametrize("offset", [0, 1e4])
def test_scale_and_offset_do_not_matter(solve, factor, offset):
    result = solve(lambda x: np.sqrt(factor) * np.append(x - 2, np.sqrt(offset)))
    np.testing.assert_allclose(result.x, 2, atol=1e-3)
    assert result.success


@defaults_only
def test_a_finite_box_gives_the_scale(solve):
    optimum, bounds = np.array([0.003, 8000, 1]), ([0, 500, 0], [0.01, 20000, 2])
    result = solve(lambda x: x / optimum - 1, (0.008, 1000, 0.5), bounds)
    np.testing.assert_allclose(result.x, optimum, rtol=0.01)


@pytest.mark.parametrize("method", ["RM"], indirect=True)
def test_a_step_far_too_large_diverges_with_advice(solve):
    result = solve(bowl, method=zq.methods.RM(5.0))
    assert result.status is Status.DIVERGED
    assert not result.success
    assert "learning_rate" in result.message
    assert result.value == pytest.approx(min((bowl(x) ** 2).sum() for x in solve.calls))


@pytest.mark.parametrize("method", ["RM"], indirect=True)
def test_steps_that_keep_landing_on_nan_diverge(solve):
    cliff = lambda x: np.where(np.abs(x).max() < 1e-3, x - 2, np.nan)
    result = solve(cliff, method=zq.methods.RM(1e6))
    assert result.status is Status.DIVERGED
    assert np.isfinite(result.last_x).all()


@pytest.mark.parametrize("method", ["RM"], indirect=True)
def test_bouncing_between_corners_or_overflowing_is_no_success(solve):
    options = {"method": zq.methods.RM(1e9), "tol": 1e-9}
    assert not solve(lambda x: x - 0.5, bounds=(0, 1), **options).success
    assert not solve(lambda x: 1e120 * (x - 0.5), bounds=(0, 1), **options).success


def test_no_call_leaves_the_bounds(solve):
    result = solve(lambda x: x - [0.4, 1.5, 0.7], (0, 0, 0), (0, 1))
    assert 0 <= np.min(solve.calls) <= np.max(solve.calls) <= 1
    np.testing.assert_allclose(
        result.x, [0.4, 1, 0.7], atol=1e-4 if solve.is_default else 0.1
    )


def test_a_start_outside_one_sided_bounds_is_projected_first(solve):
    result = solve(bowl, (-5, 9, 0), (1, np.inf))
    np.testing.assert_array_equal(solve.calls[0], [1, 9, 1])
    assert np.min(solve.calls) >= 1
    np.testing.assert_allclose(result.x, 2, atol=1e-3)


def test_frozen_entries_keep_their_exact_value(solve):
    by_bounds = {"bounds": ([-9, 0.1, -9], [9, 0.1, 9])}
    by_mask = {"mask": [True, False, True], "bounds": (-9, 9)}
    for freezing in (by_bounds, by_mask):
        result = solve(bowl, (0, 0.1, 0), scale=[1, 3, 0.7], max_evals=None, **freezing)
        assert {x[1] for x in solve.calls} == {0.1}
        np.testing.assert_allclose(result.x, [2, 0.1, 2], atol=1e-3)
        assert result.status is Status.CONVERGED  # with no limit given


@pytest.mark.parametrize("max_evals", [1, 2, 7, 100])
def test_the_budget_is_never_exceeded(solve, max_evals):
    result = solve(valley, max_evals=max_evals)
    assert 1 <= len(solve.calls) <= max_evals
    assert result.status is Status.MAX_EVALS or (max_evals == 100 and result.success)


def test_each_way_to_stop_has_its_status(solve):
    reached = solve(bowl, target=1.0)
    assert (reached.status, reached.success) == (Status.TARGET, True)
    assert reached.value <= 1

    counted = solve(valley, max_steps=1)
    assert (counted.status, counted.num_steps) == (Status.MAX_STEPS, 1)

    seen = []
    asked = solve(valley, callback=lambda r: seen.append(r) or r.num_steps == 2)
    assert (asked.status, asked.success) == (Status.CALLBACK, False)
    assert [(r.num_steps, r.status) for r in seen] == [(1, None), (2, None)]

    timed = solve(lambda x: time.sleep(0.02) or valley(x), max_seconds=0.01)
    assert timed.status is Status.MAX_SECONDS
    assert timed.num_evals <= (solve.first_batch if solve.jit else 1)


def test_a_plateau_is_crossed_or_reported(solve):
    result = solve(np.floor, (5.5, 5.5, 5.5))
    if solve.is_default or isinstance(solve.method, zq.methods.AutoRM):
        assert result.value <= 3
    else:
        assert (result.status, result.success) == (Status.FLAT, False)


def test_a_constant_is_not_a_success(solve):
    assert solve(lambda x: 1.0).status is Status.FLAT


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_an_objective_that_always_fails_stops_quickly(solve, failure):
    result = solve(lambda x: failure)
    assert (result.status, result.success) == (Status.NON_FINITE, False)
    assert result.num_failed == result.num_evals <= 10 + solve.first_batch
    np.testing.assert_array_equal(result.x, 0)


def test_an_objective_that_breaks_for_good_stops_with_the_best_point(solve):
    result = solve(lambda x: valley(x) if len(solve.calls) <= 9 else np.nan)
    assert result.status is Status.NON_FINITE
    assert result.num_evals < 100
    assert result.value == pytest.approx(
        min((valley(x) ** 2).sum() for x in solve.calls[:9])
    )


def test_failures_on_every_tenth_call_are_counted_and_survived(solve):
    result = solve(lambda x: np.nan if len(solve.calls) % 10 == 0 else bowl(x))
    assert result.num_failed == len(solve.calls) // 10
    np.testing.assert_allclose(result.x, 2, atol=1e-3)
    assert np.isfinite(result.last_x).all()


def test_trials_outside_the_domain_are_rejected(solve):
    options = {}
    if isinstance(solve.method, zq.methods.ArmijoRM):
        options["method"] = zq.methods.ArmijoRM(50.0)
    result = solve(lambda x: np.sqrt(x - np.log(x)), (5, 5, 5), **options)
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    assert result.num_failed > 0 or not options


def test_the_result_belongs_together(solve):
    result = solve(valley, shift=0.5, max_evals=60)
    value = lambda x: (valley(np.asarray(x) - 0.5) ** 2).sum()
    np.testing.assert_allclose(result.aux, result.x, rtol=1e-14)
    assert result.value == pytest.approx(value(result.x), rel=1e-12)
    assert result.value == pytest.approx(min(map(value, solve.calls)), rel=1e-12)

    history = result.history
    assert history.value[0] == pytest.approx(value(np.zeros(3)))
    assert history.steps.tolist() == list(range(result.num_steps + 1))
    assert (history.num_evals[-1], history.best_value[-1]) == (
        result.num_evals,
        result.value,
    )
    assert (np.diff(history.best_value) <= 0).all()


def test_equal_keys_repeat_and_numpy_is_untouched(solve):
    before = np.random.get_state()[1].copy()  # noqa: NPY002

    def calls(key):
        solve(valley, key=key, max_evals=40)
        return np.array(solve.calls).tobytes()

    assert (
        calls(0) == calls(0) == calls(jax.random.key(0)) == calls(jax.random.PRNGKey(0))
    )
    assert calls(1) != calls(0) or solve.is_default  # they may follow the axes at first
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


def test_both_drivers_make_the_same_calls(method):
    compiled, host = Solver(method, True), Solver(method, False)
    compiled(valley, max_evals=25)
    host(valley, max_evals=25)
    np.testing.assert_allclose(compiled.calls, host.calls, atol=1e-5)


def test_resuming_with_a_raised_budget_equals_an_unbroken_run(solve, tmp_path):
    unbroken = solve(valley, max_evals=100)
    calls = len(solve.calls)
    solve(valley, max_evals=17, checkpoint=tmp_path / "run")
    calls -= len(solve.calls)
    resumed = solve(valley, max_evals=100, checkpoint=tmp_path / "run")
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)
    # Two calls check the problem. A compiled solve may repeat its closing call.
    assert len(solve.calls) == calls + 2 or solve.jit


def test_noise_from_the_key_cancels_within_a_step(solve):
    def noisy(x, key):
        return jnp.append(x - 2, jnp.sqrt(1e3 + 100 * jax.random.normal(key)))

    result = zq.least_squares(
        noisy, [0, 0, 0], method=solve.method, jit=solve.jit, max_evals=600
    )
    np.testing.assert_allclose(result.x, 2, atol=1e-2)
    np.testing.assert_array_equal(result.x, result.last_x)  # not a lucky sample
    assert result.num_evals <= 600
