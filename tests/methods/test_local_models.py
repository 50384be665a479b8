"""The local solver's formulas, against those of the textbooks."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from zoquasar._arrays import on_numpy
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.bfgs import BFGS
from zoquasar.methods._local.differences import differences, offsets_within
from zoquasar.methods._local.gauss_newton import SecantGaussNewton
from zoquasar.methods._local.model import Evidence
from zoquasar.methods._local.noise import decimal_step
from zoquasar.methods._local.subproblems import solve_in_set

N = 4
PROBLEM = SimpleNamespace(in_subspace=False, first_step=0.1, eps=2e-16, tiny=1e-300)
RNGS = st.integers(0, 10**6).map(np.random.default_rng)


@pytest.fixture(autouse=True, scope="module")
def with_numpy():
    with on_numpy():
        yield


def evidence(**fields):
    plain = dict.fromkeys(Evidence._fields) | {
        "gradient": np.ones(N),
        "growth": np.ones(N),
        "accuracy": 0.0,
        "gain": 1.0,
        "has_secant": np.True_,
        "is_blank": np.False_,
        "is_wide": np.False_,
    }
    return Evidence(**plain | fields)


def with_singular_values(rng, values):
    left, right = np.linalg.qr(rng.normal(size=(2, N, N)))[0]
    return left * values @ right


@pytest.mark.parametrize("ratio", [5, 1, 0.5, 0.1, 0.01, -2])
@given(rng=RNGS)
def test_the_bfgs_update(ratio, rng):
    """`ratio` is the curvature along the step, over the model's."""
    factor = with_singular_values(rng, [0.1, 1, 2, 10])
    b, (s, y) = factor.T @ factor, rng.normal(size=(2, N))
    y += (ratio * s @ b @ s - s @ y) * s / (s @ s)
    model = BFGS(factor, np.False_, np.float64(1))
    new = model.updated(PROBLEM, evidence(step=s, change=y))

    b *= np.clip(ratio, 1 / c.MAX_SELF_SCALING, 1)
    if s @ y < 0.1 * s @ b @ s:  # as in Nocedal and Wright (2006), procedure 18.2
        share = 0.9 * s @ b @ s / (s @ b @ s - s @ y)
        y = share * y + (1 - share) * b @ s
    expected = b - np.outer(b @ s, b @ s) / (s @ b @ s) + np.outer(y, y) / (s @ y)
    assert_allclose(new.factor.T @ new.factor, expected, rtol=1e-8, atol=1e-8)
    root = new.root(None)
    assert_allclose(root @ root.T @ expected, np.eye(N), atol=1e-5)


@given(RNGS)
def test_the_second_order_term_keeps_the_secant_equation(rng):
    old, jacobian, s = *rng.normal(size=(2, N, N)), rng.normal(size=N)
    change = rng.normal(size=N)
    change *= np.sign(change @ s)
    new = evidence(step=s, change=change, jacobian=jacobian)
    matrix = SecantGaussNewton(old + old.T).updated(PROBLEM, new).second_order
    assert_allclose(matrix @ s, change, atol=1e-9)
    assert_allclose(matrix, matrix.T, atol=1e-12)


@pytest.mark.parametrize("share", [2, 0.5, 1e-3])
@pytest.mark.parametrize("needs_curvature", [False, True])
@given(rng=RNGS)
def test_the_damped_step_solves_the_normal_equations(share, needs_curvature, rng):
    """The radius is a `share` of the undamped step."""
    j, r, half = rng.normal(size=(9, N)), rng.normal(size=9), rng.normal(size=(N, N))
    gradient, hessian = 2 * j.T @ r, 2 * j.T @ j + needs_curvature * half @ half.T
    radius = share * np.linalg.norm(np.linalg.solve(hessian, gradient))
    new = evidence(
        gradient=gradient, jacobian=j.T, radius=radius, needs_curvature=needs_curvature
    )
    root, is_damped, reach = SecantGaussNewton(half @ half.T).quadratic(PROBLEM, new)
    s = -root @ root.T @ gradient
    damping = -s @ (gradient + hessian @ s) / (s @ s)
    assert_allclose((hessian + damping * np.eye(N)) @ s, -gradient, atol=1e-9)
    assert reach == pytest.approx(np.linalg.norm(s))
    assert is_damped == (share < 1) == (damping > 1e-9)
    assert 0.999 < reach / radius * max(share, 1) < 1.101


@given(RNGS)
def test_the_condition_number_is_not_squared(rng):
    j = with_singular_values(rng, [1, 1e-3, 1e-6, 1e-10])
    new = evidence(jacobian=j.T, radius=np.inf, needs_curvature=False)
    root = SecantGaussNewton(np.zeros((N, N))).quadratic(PROBLEM, new).root
    assert_allclose(2 * (j @ root).T @ (j @ root), np.eye(N), atol=1e-3)


@given(RNGS)
def test_differences_are_exact_on_parabolas(rng):
    slopes, curvatures, assumed = rng.normal(size=(3, N, 2))
    below, above = np.array([[1, 0, 0.03, 1], [1, 1, 1, 0]])
    offsets = offsets_within(rng.uniform(0.05, 0.2, N), below, above)
    assert all(((-below <= side) & (side <= above)).all() for side in offsets)
    changes = [h[:, None] * (slopes + h[:, None] * curvatures / 2) for h in offsets]
    found = differences(offsets, changes, assumed, 0)
    assert_allclose(found, (slopes, curvatures), atol=1e-9)

    # One side is enough where the curvature is known.
    failed = np.full_like(slopes, np.nan)
    for sides in (changes[0], failed), (failed, changes[1]):
        found = differences(offsets, sides, curvatures, 0)
        assert_allclose(found.slopes, slopes, atol=1e-9)
        assert np.isnan(found.curvatures).all()


@given(RNGS, st.sampled_from([1e-6, 1, 1e6]))
def test_the_step_within_a_half_space(rng, unit):
    moves = unit * with_singular_values(rng, [0.1, 0.5, 1, 3])
    free, normal = rng.normal(size=(2, N))
    normal /= np.linalg.norm(normal)
    row = moves @ normal  # the half-space is row·u ≤ level
    level = rng.uniform(0, 0.8) * abs(row @ free)
    project = lambda move: move - max(normal @ move - level, 0) * normal
    expected = free - max(row @ free - level, 0) * row / (row @ row)
    assert_allclose(solve_in_set(moves, free, project), expected, atol=1e-4)


@given(RNGS, st.integers(-12, 6))
def test_the_last_printed_digit_is_found(rng, exponent):
    counts = np.r_[10 * rng.integers(100, 900) + 3, rng.integers(-999, 999, 3)]
    printed = (123456 + counts) * 10.0**exponent - 123456 * 10.0**exponent
    changes = np.stack([printed, rng.normal(size=4), np.zeros(4)], axis=1)
    assert_allclose(decimal_step(changes), [10.0**exponent, 0, 0])
