"""Each safeguard of the local solver, on a problem that is lost without it."""

import zlib
from functools import partial

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen

import zoquasar as zq
from zoquasar.methods._local import (
    constants,
    linearisation,
    restart,
    solver,
    stencil,
    step,
    termination,
)
from zoquasar.methods._local.differences import differences
from zoquasar.methods._local.gauss_newton import SecantGaussNewton
from zoquasar.methods._local.noise import Noise
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.sqp import Constraints
from zoquasar.methods._local.state import State

pytestmark = [
    pytest.mark.usefixtures("without_compiling"),
    pytest.mark.filterwarnings("ignore:.* encountered in :RuntimeWarning"),
]


def first_side_only(offsets, changes, *rest):
    second = np.where(np.isnan(changes[0]), np.nan, changes[1])
    return differences(offsets, (changes[0], second), *rest)


def never_restoring(problem, state, *rest, constrained=step._constrained):
    is_engaged = state.is_engaged(problem)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(State, "is_engaged", lambda *_: is_engaged)
        patch.setattr(Constraints, "is_feasible", lambda *_: np.True_)
        return constrained(problem, state, *rest)


def with_equal_intervals(problem, *rest, initialise=Problem.__init__):
    initialise(problem, *rest)
    problem.first_intervals[:] = problem.first_interval


def no_restart(problem, state, ends):
    return state, np.False_


def no_walls(problem, state, sides, changes):
    return changes, problem.zeros(problem.dimension)


# What to patch, to switch each one off.
OFF = {
    "correction": (solver, "correction", lambda _, state, *rest: 0 * state.last_step),
    "scan": (termination, "SCAN", termination.WIDE),
    "wide differences": (constants, "WIDE_INTERVAL", 1e-9),
    "noise ray": (Noise, "from_ray", lambda noise: 0 * noise.level),
    "printed digits": (linearisation, "decimal_step", lambda changes: 0 * changes[0]),
    "sounding": (constants, "LONGEST_SOUNDING", 0),
    "averaging": (constants, "AVERAGING", np.inf),
    "mirrored probes": (linearisation, "differences", first_side_only),
    "crossing kinks": (constants, "STRAIGHT", np.inf),
    "self-scaling": (constants, "MAX_SELF_SCALING", 1),
    "secant term": (SecantGaussNewton, "updated", lambda model, *_: model),
    "restoration": (step, "_constrained", never_restoring),
    "restart near the best": (restart, "near_the_best", no_restart),
    "restart from the start": (restart, "from_the_start", no_restart),
    "following walls": (linearisation, "_without_walls", no_walls),
    "long probes": (State, "cancels", np.False_),
    "probes along constraints": (stencil, "_aligned", lambda *parts: parts[2]),
    "narrower probes": (stencil, "_widest_with_constraints", lambda *_: np.inf),
    "unequal intervals": (Problem, "__init__", with_equal_intervals),
}
CASES = []


def needs(safeguard):
    """Register a function that says whether its problem, at random, was solved."""

    def register(is_solved):
        CASES.append(pytest.param(safeguard, is_solved, id=is_solved.__name__))
        return is_solved

    return register


minimize = partial(zq.minimize, jit=False)
least_squares = partial(zq.least_squares, jit=False)


def near(rng, *point):
    return point + rng.uniform(-0.1, 0.1, len(point))


def roughness(x):
    """Noise that repeats."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).normal()


def reaches(target, solve, function, start, budget, **options):
    result = solve(function, start, target=target, max_evals=budget, **options)
    return result.success and result.value <= target


@needs("correction")
def the_maratos_effect(rng):
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    value, start = lambda x: 10 * (x @ x - 1) - x[0] + 1, near(rng, -0.6, 0.8)
    return reaches(1e-4, minimize, value, start, 150, constraints=circle)


@needs("correction")
def a_narrow_curved_valley(rng):
    residuals = lambda x: np.array([1e3 * (x[1] - x[0] ** 2), 1 - x[0]])
    return reaches(1e-10, least_squares, residuals, near(rng, -1.2, 1), 80)


@needs("scan")
def a_size_that_is_wrong_by_decades(rng):
    value = lambda x: np.sum((x / [1e14, 1] - [3, 4]) ** 2)
    return reaches(1e-10, minimize, value, near(rng, 1, 1), 300)


@needs("wide differences")
def ripples_on_a_bowl(rng):
    value = lambda x: np.sum((x - 1) ** 2 + 0.05 * (1 - np.cos(200 * (x - 1))))
    return reaches(0.2, minimize, value, near(rng, -2, -2, -2), 400)


@needs("noise ray")
def a_floor_of_noise_that_repeats(rng):
    value = lambda x: rosen(x) + 1e-6 * roughness(x)
    result = minimize(value, near(rng, -1, -1, -1), max_evals=400)
    return result.success and rosen(result.x) < 1e-3


@needs("printed digits")
def a_model_that_prints_six_digits(rng):
    t = np.linspace(0, 3, 10)
    y = 2 * np.exp(-t) + 1 + 0.01 * rng.normal(size=10)
    model = lambda p: [float(f"{v:.5e}") for v in p[0] * np.exp(-p[1] * t) + p[2]]
    result = least_squares(lambda p: model(p) - y, [1, 2, 0.5], max_evals=38)
    return result.success and result.value < 0.003


@needs("sounding")
def a_distant_minimum_under_noise(rng):
    centre = rng.choice([-100, 100], 4)
    true = lambda x: np.mean((x / centre - 1) ** 2)
    value = lambda x: true(x) + 0.03 * rng.normal()
    return true(minimize(value, np.zeros(4), max_evals=200).x) < 0.2


@needs("averaging")
def noisy_residuals(rng):
    residuals = lambda x: x - 1 + 0.3 * rng.normal(size=6)
    x = least_squares(residuals, np.zeros(6), max_evals=700).x
    return np.sum((x - 1) ** 2) < 0.04


@needs("mirrored probes")
def one_evaluation_in_five_fails(rng):
    start = near(rng, 0, 0, 0, 0)
    value = lambda x: rosen(x) if roughness(x) < 0.8 else np.nan
    return reaches(1e-6, minimize, value, start, 550)


@needs("crossing kinks")
def a_sum_of_magnitudes(rng):
    value = lambda x: np.arange(1, 5) @ np.abs(np.cumsum(x - 1))
    return reaches(1e-5, minimize, value, near(rng, 0, 0, 0, 0), 320)


@needs("self-scaling")
def curvature_that_falls_by_decades(rng):
    value = lambda x: np.sum(np.cosh(x) - 1)
    return reaches(1e-6, minimize, value, rng.uniform(5, 10, 8), 270)


@needs("secant term")
def large_residuals(rng):
    """The function of Brown and Dennis, whose least sum is 85822.2016."""
    t = np.arange(1, 21) / 5

    def residuals(x):
        first, second = x[0] + t * x[1], x[2] + x[3] * np.sin(t)
        return (first - np.exp(t)) ** 2 + (second - np.cos(t)) ** 2

    return reaches(85822.21, least_squares, residuals, near(rng, 25, 5, -5, -1), 130)


@needs("restoration")
def a_constraint_that_is_nearly_flat_at_the_start(rng):
    limit = NonlinearConstraint(lambda x: np.exp(x).sum(), 10, np.inf)
    start = near(rng, -5, -5)
    return reaches(5.5, minimize, lambda x: x @ x, start, 200, constraints=limit)


@needs("restart near the best")
def a_start_at_a_saddle_of_the_violation(rng):
    volume = NonlinearConstraint(np.prod, 1, np.inf)
    options = {"constraints": volume, "bounds": (0, 9), "key": int(rng.integers(99))}
    return reaches(3.001, minimize, lambda x: x @ x, np.zeros(3), 300, **options)


@needs("probes along constraints")
def noise_and_a_steep_rise_across_a_constraint(rng):
    true = lambda x: np.sum((x - 1) ** 2) + 1e3 * (x.sum() - 3) ** 2
    value, plane = (
        lambda x: true(x) + 1e-3 * rng.normal(),
        NonlinearConstraint(sum, 3, 3),
    )
    x = minimize(value, rng.normal(size=6), constraints=plane, max_evals=400).x
    return true(x) < 1.5003


@needs("narrower probes")
def noise_and_a_lagrangian_that_is_not_convex(rng):
    """Hock and Schittkowski's problem 81, whose least value is 0.0539498."""
    three = lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], sum(x[:2] ** 3) + 1]
    value = lambda x: np.exp(x.prod()) - three(x)[2] ** 2 / 2 + 1e-4 * rng.normal()
    options = {"constraints": NonlinearConstraint(three, 0, 0), "bounds": (-3.2, 3.2)}
    x = minimize(value, [-2, 2, 2, -1, -1], max_evals=400, **options).x
    return np.exp(x.prod()) < 0.05405


@needs("restart from the start")
def a_fit_that_runs_off_along_a_valley(rng):
    """Meyer's model of a thermistor, from NIST's far start."""
    model = lambda b: b[0] * np.exp(b[1] / (np.arange(50, 130, 5) + b[2]))
    y, start = model([0.0056, 6181, 345]), rng.normal([2, 4e5, 2.5e4], 1e-7)
    return reaches(1e4, least_squares, lambda b: model(b) - y, start, 1500)


@needs("following walls")
def a_wall_across_the_way_down(rng):
    value = lambda x: np.sum((x - [3, 4, 1, 2]) ** 2) if x.sum() <= 6 else np.nan
    return reaches(4.03, minimize, value, rng.uniform(-2, 1, 4), 550)


@needs("long probes")
def a_parabola_over_unix_time(rng):
    u = np.linspace(0, 1, 40)
    t, y = 1.7e9 + 86400 * u, 3 - 2 * u + 4 * u**2 + 0.1 * rng.normal(size=40)
    least = np.polyfit(u, y, 2, full=True)[1][0]
    residuals = lambda p: p[0] + p[1] * t + p[2] * t**2 - y
    return reaches(1.05 * least, least_squares, residuals, np.zeros(3), 400)


@needs("unequal intervals")
def a_symmetric_start_that_leads_to_a_saddle(rng):
    value = lambda x: (x.sum() - 2) ** 2 + ((x[0] - x[1]) ** 2 - 0.01) ** 2
    return reaches(1e-8, minimize, value, np.full(2, rng.uniform(2, 4)), 200)


def mostly(is_solved):
    """The best of five, so that one lucky rounding decides nothing."""
    votes = []
    while max(votes.count(True), votes.count(False)) < 3:
        votes.append(bool(is_solved(np.random.default_rng(len(votes)))))
    return votes.count(True) == 3


@pytest.mark.parametrize(("safeguard", "is_solved"), CASES)
def test_solved_with_its_safeguard_and_not_without(monkeypatch, safeguard, is_solved):
    assert mostly(is_solved)
    monkeypatch.setattr(*OFF[safeguard])
    assert not mostly(is_solved)
