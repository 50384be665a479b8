"""`constraints=` at every front door, and with the other keywords."""

import functools
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

import zoquasar as zq

GOAL, START = np.array([3.0, 4.0]), np.array([2.0, -1.0])
NEAREST = GOAL / 5
assert_same = functools.partial(jax.tree.map, assert_array_equal)
both_drivers = pytest.mark.parametrize("jit", [True, False], ids=["jax", "host"])


def distance(x):
    return ((x - GOAL) ** 2).sum()


def at_least(function, **more):
    return {"type": "ineq", "fun": function, **more}


def disc(radius=1.0):
    return at_least(lambda x: radius**2 - x @ x)


def solve(constraints, objective=distance, jit=False, **options):
    return zq.minimize(objective, START, constraints=constraints, jit=jit, **options)


@both_drivers
@pytest.mark.parametrize(
    "constraints",
    [
        NonlinearConstraint(lambda x: x @ x, 0.5, 1),
        [NonlinearConstraint(lambda x: [x @ x, x[0]], [1, 0], [1, np.inf])],
        LinearConstraint(scipy.sparse.csr_array([NEAREST]), ub=1),
        (at_least(lambda x, r: r - x @ x, args=(1.0,), jac=None), disc(2)),
    ],
)
def test_scipys_forms(constraints, jit):
    result = solve(constraints, jit=jit)
    assert result.success
    assert result.violation < 1e-9
    assert_allclose(result.x, NEAREST, atol=1e-6)


@both_drivers
def test_trees_with_aux_bounds_a_mask_and_a_scale(jit):
    def cost(p):
        return p["size"].sum() + p["lid"], {"volume": p["size"].prod() * p["lid"]}

    result = zq.minimize(
        cost,
        {"lid": 2.0, "size": np.ones(3)},
        constraints=[
            at_least(lambda p, aux: aux["volume"] - 18),
            LinearConstraint([[1, 1, -4, 0]], 2, 2),  # in the order of the leaves
        ],
        bounds={"size": (0.1, [9, 9, 1])},
        mask={"lid": False, "size": True},
        scale=3.0,
        has_aux=True,
        jit=jit,
    )
    assert result.success
    assert result.x["lid"] == 2
    assert_allclose(result.x["size"], [6, 1.5, 1], rtol=1e-6)
    assert_allclose(result.aux["volume"], 18, rtol=1e-7)


@pytest.mark.parametrize("budget", [1, 2, 4, 7, 15, 200])
def test_the_result_is_the_best_point_seen_and_budgets_and_bounds_hold(budget):
    seen, constrained = [], []
    result = solve(
        at_least(lambda x: constrained.append(x) or 1 - x @ x),
        lambda x: seen.append(x) or distance(x),
        bounds=(-1, [2, 0.6]),
        max_evals=budget,
    )
    assert_array_equal(seen, constrained)
    assert len(seen) == result.num_evals <= budget
    assert np.all((np.array(seen) >= -1) & (np.array(seen) <= [2, 0.6]))
    misses = np.array([max(x @ x - 1, 0) for x in seen])
    assert result.violation == max(result.x @ result.x - 1, 0)
    assert result.value == distance(result.x)
    if misses.min() > 1e-6:
        assert result.status == zq.Status.INFEASIBLE
        assert "MAX_EVALS" in result.message
        assert result.violation == misses.min()
    else:
        lowest = min(distance(x) for x in np.array(seen)[misses == 0])
        assert result.violation < 1e-6
        assert result.value <= lowest


def test_an_infeasible_point_does_not_reach_the_target():
    assert solve(disc(), target=10).status == zq.Status.CONVERGED
    result = solve(disc(), target=17)
    assert result.status == zq.Status.TARGET
    assert result.violation < 1e-6


def test_under_vmap_in_float32(float32):
    def nearest(square, start):
        limit = NonlinearConstraint(lambda x: x @ x, -np.inf, square)
        return zq.minimize(distance, start, constraints=limit)

    results = jax.vmap(nearest, (0, None))(jnp.array([1.0, 4, 36, -1]), START)
    assert results.success.tolist() == [True, True, True, False]
    assert results.status[3] == zq.Status.INFEASIBLE
    assert_allclose(results.x[:3], [NEAREST, 2 * NEAREST, GOAL], atol=3e-3)
    assert_allclose(results.violation, [0, 0, 0, 1], atol=1e-4)


def test_a_fit_that_is_compiled_midway(monkeypatch, compilations):
    method = zq.methods.GaussNewton
    monkeypatch.setattr(method, "numpy_steps", 2)

    def fit(radius):
        return zq.least_squares(lambda x: x - GOAL, START, constraints=disc(radius))

    assert_allclose(fit(1.0).x, NEAREST, atol=1e-6)
    assert compilations


def test_scipy_method():
    minimize = functools.partial(
        scipy.optimize.minimize, distance, START, method=zq.scipy_method
    )
    found = minimize(constraints=disc())
    assert found.success
    assert found.maxcv < 1e-9
    assert_allclose(found.x, NEAREST, atol=1e-6)
    fixed = minimize(constraints=disc(), bounds=[(1, 1), (1, 1)])
    assert not fixed.success
    assert fixed.maxcv == 1
    assert minimize(constraints=disc(2), bounds=[(1, 1), (1, 1)]).success


def test_ask_tell_with_the_values_in_the_aux(tmp_path):
    def begin():
        limit = at_least(lambda x, aux: aux)
        return zq.AskTell(START, constraints=limit, has_aux=True)

    run = begin()
    with pytest.raises(TypeError, match=r"constraints\[0\]"):
        run.tell([(distance(x), None) for x in run.ask()])
    for _ in range(5):
        run.tell([(distance(x), 1 - x @ x) for x in run.ask()])
    run.save(tmp_path / "run")
    (run := begin()).restore(tmp_path / "run")
    while not run.done:
        run.tell([(distance(x), 1 - x @ x) for x in run.ask()])
    assert_array_equal(run.result.x, solve(disc()).x)


@both_drivers
def test_calibrate_constrains_the_parameters_and_the_simulation(jit):
    def simulate(params, state, inputs):
        return state + params["a"] * inputs + params["b"] * inputs**2

    inputs = [np.linspace(0, 1, 9), np.linspace(0, 2, 5), np.linspace(0, 3, 9)]
    fit = zq.systems.calibrate(
        simulate,
        {"a": 1.0, "b": 1.0},
        inputs,
        [simulate({"a": 2.0, "b": 1.0}, 0.5, u) for u in inputs],
        state0=0.0,
        constraints=[
            LinearConstraint([[1, -1]], 0, 0),
            at_least(lambda params, aux: 6 - aux[1].max()),
        ],
        jit=jit,
    )
    assert fit.success
    assert_allclose(fit.params["a"], fit.params["b"], rtol=1e-7)
    assert_allclose(simulate(fit.params, fit.states[1], 2.0), 6, rtol=1e-7)


def test_workers_and_batches_change_no_bit():
    alone = solve(disc())
    assert_same(solve(disc(), lambda x: ((x - [3, 4]) ** 2).sum(), workers=2), alone)
    batched = solve(disc(), lambda xs: ((xs - GOAL) ** 2).sum(1), vectorized=True)
    assert_same(batched, alone)


def test_catch_covers_the_constraints():
    def fragile(x):
        if x[0] >= 2:
            raise ArithmeticError("too far")
        return [1 - x @ x, 1.0]

    result = solve(at_least(fragile), catch=ArithmeticError)
    assert result.success
    assert result.failures["raised"]
    assert_allclose(result.x, NEAREST, atol=1e-6)
    with pytest.raises(ArithmeticError):
        solve(at_least(fragile))


@both_drivers
def test_a_resumed_solve_is_the_unbroken_one(jit, tmp_path):
    pair = at_least(lambda x: [1 - x @ x, x[0]])
    for budget in (1, 5, 20, 500):
        resumed = solve(pair, jit=jit, max_evals=budget, checkpoint=tmp_path / "run")
    assert resumed.success
    assert_same(resumed, solve(pair, jit=jit, max_evals=500))


@both_drivers
@pytest.mark.parametrize(
    "other",
    [
        (),
        disc(2),
        [disc(), disc()],
        at_least(lambda x: x @ x - 1),  # the same at the best point
        at_least(lambda x: [1 - x @ x, 1.0]),
        disc() | {"type": "eq"},
    ],
)
def test_a_checkpoint_refuses_other_constraints(other, jit, tmp_path):
    solve(disc(), jit=jit, max_evals=60, checkpoint=(path := tmp_path / "run"))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"another problem.*constraints"):
        solve(other, jit=jit, checkpoint=path)
    assert path.read_bytes() == before


def test_a_released_checkpoint_refuses_constraints(tmp_path):
    sample = Path(__file__).parent / "samples" / "v1-host-Adaptive.zip"
    (path := tmp_path / "run").write_bytes(sample.read_bytes())
    with pytest.raises(ValueError, match="differs in the constraints"):
        solve(disc(), checkpoint=path)


@both_drivers
@pytest.mark.parametrize(
    ("constraints", "options", "error", "words"),
    [
        (distance, {}, TypeError, "NonlinearConstraint"),
        (zq.constraints.l2_ball(1.0), {}, TypeError, "`projection`"),
        ({"type": ">=", "fun": distance}, {}, ValueError, "'ineq'"),
        (at_least(3), {}, TypeError, r"constraints\[0\]"),
        (at_least(lambda x: x[0] > 0), {}, TypeError, "True or False"),
        (at_least(lambda x: None), {}, TypeError, "real numbers"),
        (at_least(lambda x, aux: aux), {}, ValueError, "has_aux"),
        (NonlinearConstraint(distance, 1, 0), {}, ValueError, r"constraints\[0\]"),
        (NonlinearConstraint(distance, np.nan, 0), {}, ValueError, r"constraints\[0\]"),
        (NonlinearConstraint(lambda x: x, [0] * 3, 1), {}, ValueError, "3 limits"),
        (LinearConstraint(np.eye(3), 0), {}, ValueError, "2 entries"),
        (disc(), {"method": zq.methods.ArmijoRM()}, ValueError, "ArmijoRM cannot"),
        (disc(), {"projection": lambda x: x}, ValueError, "`projection`"),
    ],
)
def test_bad_input(constraints, options, error, words, jit):
    with pytest.raises(error, match=words):
        solve(constraints, jit=jit, **options)


def test_other_mistakes_are_explained():
    with pytest.raises(TypeError, match=r"constraints\[0\].*jit=False"):
        solve(at_least(lambda x: float(x[0])), jit=True)
    with pytest.raises(
        ValueError, match=r"constraints\[0\]` returned 2 values after 1"
    ):
        solve(at_least(lambda x: x[x > 0]))
    with pytest.raises(ValueError, match="at most 1,000 free"):
        zq.minimize(np.sum, np.zeros(1001), constraints=disc(), jit=False)
    with pytest.warns(UserWarning, match="keep_feasible"):
        solve(LinearConstraint([[1, 0]], 0, keep_feasible=True), max_evals=1)


def test_a_solve_without_constraints_loads_none_of_their_code():
    script = """
import sys, zoquasar as zq
assert zq.minimize(lambda x: x @ x, [1.0, 2.0], jit=False).violation == 0
words = ".sqp", "._constraints", "._functions", "_feasibility", "_blame"
print([m for m in sys.modules if m.startswith("zoquasar") and m.endswith(words)])
"""
    assert subprocess.check_output([sys.executable, "-c", script]).strip() == b"[]"
