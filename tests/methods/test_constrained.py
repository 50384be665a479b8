"""Solves with constraints end at the right point, with a true status."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import zoquasar as zq
from zoquasar._arrays import on_numpy
from zoquasar.methods._local.subproblems import solve_qp

SEEDS = st.integers(0, 2**32 - 1)
GOAL = np.array([3.0, 4.0])  # its nearest point in the unit disc is GOAL / 5


def distance(x):
    return ((x - GOAL) ** 2).sum()


def disc(factor=1.0):
    return NonlinearConstraint(lambda x: factor * (x @ x), -np.inf, factor)


def at_least(function):
    return {"type": "ineq", "fun": function}


def zero(function):
    return {"type": "eq", "fun": function}


def solve(constraints, objective=distance, start=(2.0, -1.0), **options):
    start = np.array(start, float)
    return zq.minimize(objective, start, constraints=constraints, jit=False, **options)


@pytest.fixture(autouse=True)
def compile_nothing(monkeypatch):
    for method in (zq.methods.Adaptive, zq.methods.GaussNewton):
        monkeypatch.setattr(method, "numpy_steps", 10**9)


@given(SEEDS)
def test_the_subproblem_meets_the_conditions_for_a_minimum(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 7), rng.integers(2, 12)
    root, gradient = rng.normal(size=(n, n)) + 3 * np.eye(n), 3 * rng.normal(size=n)
    rows = rng.normal(size=(m, n)) / n**0.5
    rows[-1] = rows[0]
    inside = rows @ rng.normal(size=n)
    lower, upper = inside + [[-1], [1]] * rng.choice([0, 0.3, np.inf], (2, m))
    with on_numpy():
        u, multipliers = solve_qp(root, -gradient @ root, rows, lower, upper, 0, 1e-9)
    step = root @ u
    slope = gradient + np.linalg.solve(root @ root.T, step)
    assert_allclose(slope, multipliers @ rows, rtol=1e-6, atol=1e-7)
    assert_allclose(rows @ step, np.clip(rows @ step, lower, upper), atol=1e-9)
    held = np.abs(multipliers) > 1e-9
    limits = np.where(multipliers > 0, lower, upper)
    assert_allclose((rows @ step)[held], limits[held], atol=1e-9)


@settings(max_examples=20)
@given(SEEDS)
def test_convex_problems_in_any_units_agree_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    root, goal, inside = rng.normal(size=(n + 2, n)), *rng.normal(size=(2, n))
    centres = inside + rng.normal(size=(rng.integers(1, 5), n))
    squares = 1.2 * ((centres - inside) ** 2).sum(1)
    plane = rng.normal(size=(rng.integers(1, n), n))
    bounds = inside - rng.uniform(0.1, 3, n), inside + rng.uniform(0.1, 3, n)

    def objective(x):
        return ((root @ (x - 3 * goal)) ** 2).sum() + np.exp(x).sum()

    def balls(x):
        return squares - ((x - centres) ** 2).sum(1)

    reference = scipy.optimize.minimize(
        objective,
        inside,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(*bounds),
        constraints=[at_least(balls), zero(lambda x: plane @ (x - inside))],
        tol=1e-12,
    )
    units, factors = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-6, 6, 3)
    level = factors[2] * plane @ inside
    result = solve(
        [
            at_least(lambda y: factors[1] * balls(y / units)),
            LinearConstraint(factors[2] * plane / units, level, level),
        ],
        lambda y: factors[0] * objective(y / units),
        rng.uniform(*bounds) * units,
        bounds=tuple(side * units for side in bounds),
    )
    assert result.success
    assert result.violation <= 1e-6
    assert result.num_evals < 100 * (n + 1)
    assert_allclose(objective(result.x / units), reference.fun, rtol=1e-6)
    assert_allclose(result.x / units, reference.x, atol=1e-3)


@pytest.mark.parametrize("of_value", [1e-9, 1e9])
@pytest.mark.parametrize("factors", [(1e-12, 1e12), (1e12, 1e-12), (1e-30, 1e-30)])
def test_the_constraints_scales_do_not_matter(of_value, factors):
    ledge = at_least(lambda x: factors[1] * (0.28 - x[0]))
    result = solve([disc(factors[0]), ledge], lambda x: of_value * distance(x))
    assert result.success
    assert_allclose(result.x, [0.28, 0.96], atol=1e-7)


@pytest.mark.parametrize(
    "constraints",
    [
        [disc(), disc(), disc(1e6)],
        [zero(lambda x: x @ x - 1), zero(lambda x: 3 - 3 * x @ x), disc()],
        [at_least(lambda x: 1 - x @ x), at_least(lambda x: x @ x - 1)],
        [disc(), at_least(lambda x: 1 - x @ GOAL / 5)],  # a tangent
        [disc(), zero(lambda x: 0.0), at_least(lambda x: 1.0)],
        [zero(lambda x: [x[0] - 0.6, x[1] - 0.8, x @ x - 1, x.sum() - 1.4])],
        [disc(), NonlinearConstraint(np.sum, -np.inf, np.inf)],
    ],
)
def test_redundant_constraints(constraints):
    result = solve(constraints)
    assert result.success
    assert result.violation < 1e-6
    assert_allclose(result.x, GOAL / 5, atol=1e-5)


@pytest.mark.parametrize(
    ("constraints", "bounds", "least", "blamed"),
    [
        ([disc(), zero(lambda x: x @ x + 2)], None, 2, "`constraints[1]` by 2"),
        ([zero(lambda x: [x[0], x[0] - 1])], None, 0.5, "entry 1 of `constraints[0]`"),
        ([disc()], (1, 5), 1, "`constraints[0]` by 1."),
        ([disc(), at_least(lambda x: -3.0)], None, 3, "`constraints[1]` by 3"),
        (
            [LinearConstraint([[1, 1]], 1e-4), LinearConstraint([[1, 1]], ub=0)],
            None,
            5e-5,
            "`constraints[1]`",
        ),
        ([at_least(lambda x: -1e-9 * (1 + x @ x))], None, 1e-9, "`constraints[0]`"),
    ],
)
def test_contradictory_constraints(constraints, bounds, least, blamed):
    result = solve(constraints, bounds=bounds)
    assert result.status == zq.Status.INFEASIBLE
    assert not result.success
    assert result.violation == pytest.approx(least, rel=0.01)
    assert blamed in result.message
    assert result.num_evals < 1000


def test_a_constraint_that_fails_in_a_region_is_walked_round():
    def root(x):
        return np.log(x).sum() if (x > 0).all() else np.nan

    result = solve(at_least(root), lambda x: x[0] + 100 * x[1], start=[0.5, 5.0])
    assert result.success
    assert result.num_failed
    assert_allclose(result.x, [10, 0.1], rtol=1e-5)


def test_a_start_where_a_constraint_fails_is_left():
    result = solve([disc(), at_least(lambda x: np.nan if x[0] >= 2 else 1.0)])
    assert result.success
    assert_allclose(result.x, GOAL / 5, atol=1e-5)


@pytest.mark.parametrize("failure", [np.nan, np.inf, [0.0, np.nan]])
def test_a_constraint_that_always_fails_is_named(failure):
    result = solve([disc(), at_least(lambda x: failure)])
    assert result.status == zq.Status.NON_FINITE
    assert result.violation != 0
    assert "`constraints[1]` returned NaN" in result.message


def test_failures_that_bar_the_way_are_no_success():
    result = solve(at_least(lambda x: np.nan if x.sum() > 2 else 1.0))
    assert result.status == zq.Status.NON_FINITE
    assert result.x.sum() <= 2


def test_a_start_where_the_constraint_has_no_slope():
    result = solve(zero(lambda x: x[0] * x[1] - 1), lambda x: x @ x, start=[0, 0])
    assert result.success
    assert_allclose(np.abs(result.x), 1, atol=1e-5)


def test_a_saddle_on_a_bound_is_left():
    """Problem 33 of Hock and Schittkowski. All slopes along x[1] vanish at first."""
    result = solve(
        at_least(lambda x: [x[2] ** 2 - x[0] ** 2 - x[1] ** 2, x @ x - 4]),
        lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2],
        start=[0, 0, 3],
        bounds=(0, [np.inf, np.inf, 5]),
    )
    assert result.success
    assert result.value == pytest.approx(2**0.5 - 6)


def test_a_constant_objective_asks_for_any_feasible_point():
    result = solve(zero(lambda x: [x @ x - 1, x[0] - x[1]]), lambda x: 0.0)
    assert result.success
    assert_allclose(np.abs(result.x), 0.5**0.5, atol=1e-6)


def test_an_unbounded_problem_diverges():
    result = solve(zero(lambda x: x[0] - x[1]), np.sum)
    assert result.status == zq.Status.DIVERGED


def test_kinks_in_the_objective_and_the_constraint():
    result = solve(
        at_least(lambda x: 1 - np.abs(x).sum()),
        lambda x: np.abs(x - [1.0, 1.2, 0.1]).max(),
        start=[2.0, -1.0, 1.0],
    )
    assert result.value == pytest.approx(0.6, abs=1e-5)
    assert result.violation < 1e-6


def test_noise_in_the_objective_is_averaged():
    rng = np.random.default_rng(0)
    result = solve(disc(), lambda x: distance(x) + 0.01 * rng.normal())
    assert result.success
    assert result.x @ result.x < 1 + 1e-6
    assert distance(result.x) < 16 + 1e-3


def test_noise_in_a_constraint_widens_its_tolerance():
    rng = np.random.default_rng(0)
    result = solve(zero(lambda x: x @ x - 1 + 1e-4 * rng.normal()), max_evals=500)
    assert result.status != zq.Status.INFEASIBLE
    assert_allclose(result.x, GOAL / 5, atol=2e-3)


def test_an_objective_with_a_key():
    def objective(x, key):
        rng = np.random.default_rng(np.asarray(zq.oracle.key_data(key)))
        return distance(x + 0.05 * rng.normal(size=2))

    result = solve(disc(), objective, max_evals=600)
    assert result.violation < 1e-6
    assert_allclose(result.x, GOAL / 5, atol=0.01)


def test_least_squares_agrees_with_the_closed_form():
    rng = np.random.default_rng(0)
    matrix, data, rows = (
        rng.normal(size=(30, 8)),
        rng.normal(size=30),
        np.eye(8)[:2] + 1,
    )
    system = np.block([[matrix.T @ matrix, rows.T], [rows, np.zeros((2, 2))]])
    expected = np.linalg.solve(system, [*matrix.T @ data, 1, 1])[:8]
    result = zq.least_squares(
        lambda x: matrix @ x - data,
        np.zeros(8),
        constraints=LinearConstraint(rows, 1, 1),
        target=((matrix @ expected - data) ** 2).sum() * (1 + 1e-10),
        jit=False,
    )
    assert result.status == zq.Status.TARGET
    assert result.num_evals < 5 * 9
    assert_allclose(result.x, expected, atol=1e-4)
