"""The local solver on noise, walls, rounding and constraints, and what it reports."""

import re
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog

import zoquasar as zq
from benchmarks.compiling import equations, solver_named
from zoquasar.methods import Adaptive, GaussNewton

pytestmark = pytest.mark.usefixtures("without_compiling")
BOTH = pytest.mark.parametrize("method", [Adaptive, GaussNewton])
NEVER_BINDS = NonlinearConstraint(lambda x: x @ x, -np.inf, 1e4)


def solved(method, residuals, start, **options):
    options |= {"jit": False, "method": method()}
    if method is GaussNewton:
        return zq.least_squares(residuals, start, **options)
    return zq.minimize(lambda x: np.sum(residuals(x) ** 2), start, **options)


def in_rounds(method, residuals, start, **options):
    """The result, and the number of points in each round."""
    run, sizes = zq.AskTell(start, method, **options), []
    while not run.done:
        told = [residuals(x) for x in run.ask()]
        sizes.append(len(told))
        run.tell(told if method.on_residuals else [r @ r for r in told])
    return run.result, sizes


def bowl(x):
    return np.cumsum(x - 1)


def valley(x):
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def noisy(function, level, seed):
    rng = np.random.default_rng(seed)
    return lambda x: (exact := function(x)) + level * rng.normal(size=np.shape(exact))


def printed(values):
    return np.vectorize(lambda value: float(f"{value:.5e}"))(values)


@pytest.mark.parametrize("first_seed", [0, 8])
def test_heavy_noise_on_a_periodic_function(first_seed):
    def periodic(x):
        return 6 * np.mean(1 - np.cos(x))

    ends = []
    for rng in map(np.random.default_rng, range(first_seed, first_seed + 8)):
        measured, start = noisy(periodic, 0.25, rng), rng.uniform(-3, 3, 24)
        ends.append(periodic(zq.minimize(measured, start, max_evals=1000, jit=False).x))
    assert np.median(ends) < 0.34  # those of CMA-ES
    assert max(ends) < 0.45


@BOTH
@pytest.mark.parametrize("constraints", [(), NEVER_BINDS], ids=["free", "slack"])
def test_a_noisy_bowl_converges(method, constraints):
    if method is GaussNewton:
        solve, measured = zq.least_squares, noisy(bowl, 0.1, 0)
    else:
        solve, measured = zq.minimize, noisy(lambda x: bowl(x) @ bowl(x), 0.1, 0)
    result = solve(measured, np.zeros(3), constraints=constraints, jit=False)
    assert result.status.name == "CONVERGED"
    assert result.num_evals < 3000
    assert bowl(result.x) @ bowl(result.x) < 0.05


@pytest.mark.parametrize("level", [1e-3, 0.3])
def test_the_message_gives_the_level_of_the_noise(level):
    measured = noisy(lambda x: bowl(x) @ bowl(x), level, 0)
    result = zq.minimize(measured, np.zeros(3), max_evals=200, jit=False)
    said = float(re.search(r"noise of about (\S+)", result.message)[1])
    assert level / 2 < said < 2 * level
    assert "noise" not in solved(Adaptive, bowl, np.zeros(3)).message


@BOTH
@pytest.mark.parametrize("residuals", [bowl, valley])
def test_a_constraint_that_never_binds_changes_nothing(method, residuals):
    free = solved(method, residuals, np.zeros(3))
    slack = solved(method, residuals, np.zeros(3), constraints=NEVER_BINDS)
    assert slack.status.name == free.status.name == "CONVERGED"
    assert_allclose(slack.x, free.x, atol=1e-5)
    assert slack.num_evals == pytest.approx(free.num_evals, rel=0.25, abs=10)
    assert not slack.multipliers[0].any()
    assert "Binding" not in slack.message


@pytest.mark.parametrize("beyond", [np.nan, 1e5])
def test_every_solver_agrees_at_a_wall(beyond):
    def walled(x):
        return x - [3, 4] if x.sum() <= 5 else np.full(2, beyond)

    results = [
        solved(method, walled, np.zeros(2), constraints=constraints)
        for method in (Adaptive, GaussNewton)
        for constraints in ((), NEVER_BINDS)
    ]
    statuses = {"NON_FINITE"} if np.isnan(beyond) else {"NON_FINITE", "FLAT"}
    for result in results:
        assert result.status.name in statuses
        assert "ends at a wall" in result.message
        assert result.value == pytest.approx(2, rel=0.1)


@BOTH
def test_a_small_disc_far_from_the_origin(method):
    centre, offset, radius = np.array([5e5, 4.2e6]), np.array([0.1, 0.2]), 0.05
    disc = NonlinearConstraint(lambda x: np.sum((x - centre) ** 2), -np.inf, radius**2)
    result = solved(method, lambda x: x - centre - offset, centre, constraints=disc)
    assert result.success
    nearest = offset / np.linalg.norm(offset)
    assert np.linalg.norm((result.x - centre) / radius - nearest) < 0.01


@pytest.mark.parametrize("span", [30 * 86400, 86400, 3600, 60])
def test_a_parabola_over_unix_time(span):
    u = np.linspace(0, 1, 40)
    t, y = 1.7e9 + span * u, noisy(np.poly1d([4, -2, 3]), 0.1, 0)(u)
    least = np.polyfit(u, y, 2, full=True)[1][0]
    result = solved(GaussNewton, lambda p: p[0] + p[1] * t + p[2] * t**2 - y, [0.0] * 3)
    assert result.success or span < 86400  # where rounding may forbid it
    assert not result.success or result.value < 1.05 * least


@pytest.mark.parametrize("constraints", [(), NEVER_BINDS], ids=["free", "slack"])
def test_a_minimax_fit(constraints):
    def excess(seed):
        rng, ones = np.random.default_rng(seed), np.ones((20, 1))
        a, b = rng.normal(size=(20, 6)), rng.normal(size=20)
        rows = np.block([[a, -ones], [-a, -ones]])
        least = linprog(np.eye(7)[6], rows, np.r_[b, -b], bounds=(None, None)).fun
        worst = lambda x: np.abs(a @ x - b).max()
        result = zq.minimize(worst, np.zeros(6), constraints=constraints, jit=False)
        return result.value / least - 1

    assert np.median([excess(seed) for seed in range(3)]) < 1e-4


@pytest.mark.parametrize("start", [[0.0, 0, 0], [0.1, -0.3, 0.2]])
def test_an_objective_that_fails_outside_its_constraint(start):
    ellipsoid = lambda x: x**2 @ np.array([1, 2, 3])
    result = zq.minimize(
        lambda x: -x.sum() if ellipsoid(x) <= 1 else np.nan,
        start,
        constraints=NonlinearConstraint(ellipsoid, -np.inf, 1),
        jit=False,
    )
    assert result.success
    assert result.value == pytest.approx(-np.sqrt(11 / 6), rel=1e-4)


def test_a_reactor_design_printed_to_six_digits():
    """Problem 104 of Hock and Schittkowski (1981), whose least value is 3.95116."""

    def cost(x):
        return 0.4 * np.sum((x[:2] / x[6:]) ** 0.67) + 10 - x[0] - x[1]

    def loads(x):
        c, d, e = x[2:4], x[4:6], x[6:]
        first = 0.0588 * d * e + 0.1 * np.cumsum(x[:2])
        return np.r_[first, 4 * c / d + 2 / c**0.71 / d + 0.0588 * e / c**1.3]

    result = zq.minimize(
        lambda x: printed(cost(x)),
        [6, 3, 0.4, 0.2, 6, 6, 1, 0.5],
        bounds=(0.1, 10),
        constraints=[
            NonlinearConstraint(lambda x: printed(loads(x)), -np.inf, 1),
            NonlinearConstraint(lambda x: printed(cost(x)), 1, 4.2),
        ],
        max_evals=103,  # COBYQA's first feasible point
        jit=False,
    )
    assert loads(result.x).max() < 1 + 1e-5
    assert result.value < 4.2


@BOTH
def test_an_integrator_s_tolerance_is_a_floor(method):
    def populations(p):
        rates = lambda _, y: y * [p[0] - p[1] * y[1], p[2] * y[0] - p[3]]
        times = np.linspace(0, 6, 15)
        return solve_ivp(rates, (0, 6), [2, 1], t_eval=times, rtol=1e-6).y.ravel()

    truth, sums = np.array([1.1, 0.4, 0.3, 0.8]), []
    measured = noisy(populations, 0.1, 0)(truth)

    def misfit(p):
        residuals = populations(p) - measured
        sums.append(residuals @ residuals)
        return residuals

    first = solved(method, misfit, truth * [1.1, 0.9, 1.1, 0.95])
    arrival = np.argmax(np.array(sums) < first.value * (1 + 1e-6))
    again = solved(method, misfit, first.x)
    assert first.success
    assert again.success
    assert first.num_evals < 2 * arrival + 30
    assert again.num_evals < 85


def test_num_directions_sets_the_batches_under_constraints():
    plane = LinearConstraint(np.ones(8), -np.inf, 0)
    method = Adaptive(num_directions=4)
    result, sizes = in_rounds(method, lambda x: x - 1, np.ones(8), constraints=plane)
    assert set(sizes) == {1, 4}
    assert result.success
    assert_allclose(result.x, 0, atol=1e-4)


# For ‖x - target‖², the least value rises by 2(x - target) with a limit on x.
TARGET = np.array([3.0, -2, 1, 5])
LIMITS = [
    NonlinearConstraint(lambda x: x[:3], [-np.inf, 0, -9], [1, np.inf, 9]),
    NonlinearConstraint(lambda x: x[2], -5, 5),
    NonlinearConstraint(lambda x: 10 * x[3], 20, 20),
]


def assert_multipliers(multipliers):
    assert [part.shape for part in multipliers] == [(3,), (1,), (1,)]
    assert_allclose(np.concatenate(multipliers), [-4, 4, 0, 0, -0.6], rtol=1e-3)


@BOTH
def test_multipliers_are_the_prices_of_the_limits(method):
    result = solved(method, lambda x: x - TARGET, np.zeros(4), constraints=LIMITS)
    assert_multipliers(result.multipliers)
    assert (
        "Binding: entry 0 of `constraints[0]`, entry 1 of `constraints[0]`, "
        "`constraints[2]`."
    ) in result.message
    assert solved(method, bowl, np.zeros(2)).multipliers == ()


@BOTH
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_the_multiplier_of_a_ball(method, unit):
    """The least value is unit² (5 - √limit)²."""
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4)
    result = solved(method, lambda x: unit * (x - [3, 4]), [0.0, 0], constraints=ball)
    assert_allclose(result.multipliers[0], [-1.5 * unit**2], rtol=1e-3)


def test_multipliers_under_jit():
    def solve(start):
        value = lambda x: jnp.sum((x - TARGET) ** 2)
        return zq.minimize(value, start, constraints=LIMITS).multipliers

    assert_multipliers(jax.jit(solve)(jnp.zeros(4)))


@BOTH
def test_speculation_takes_fewer_rounds(method):
    def rounds(speculate):
        chosen = method(speculate=speculate)
        result, sizes = in_rounds(
            chosen, lambda x: np.sinh(bowl(x) / 3), np.zeros(6), target=1e-6
        )
        assert result.value <= 1e-6
        assert max(sizes) == 6 + speculate
        return len(sizes)

    assert rounds(True) < 0.75 * rounds(False)


@BOTH
@pytest.mark.parametrize(
    ("residuals", "options"),
    [
        (valley, {}),
        (valley, {"bounds": (-1, 0.5)}),
        (valley, {"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, 1)}),
        (lambda x: valley(x) * (1 if zlib.crc32(x.tobytes()) % 20 else np.nan), {}),
    ],
    ids=["free", "bounds", "constraints", "failures"],
)
def test_speculation_finds_the_same_minimum(method, residuals, options):
    plain, bold = (
        in_rounds(method(speculate=speculate), residuals, np.zeros(3), **options)[0]
        for speculate in (False, True)
    )
    assert plain.success
    assert bold.success
    assert_allclose(bold.x, plain.x, atol=1e-3)


@pytest.mark.parametrize(("method", "size"), [(Adaptive, 70), (GaussNewton, 40)])
def test_speculation_in_subspaces(method, size):
    weights = np.linspace(1, 2, size)
    result, sizes = in_rounds(
        method(speculate=True), lambda x: weights * (x - 1), np.zeros(size), target=1e-3
    )
    assert result.value <= 1e-3
    assert 17 in sizes  # a trial, with the probes of a subspace


@BOTH
@pytest.mark.parametrize("bad", ["yes", 2, None])
def test_speculate_must_be_a_flag(method, bad):
    with pytest.raises(TypeError, match="`speculate` must be True or False"):
        method(speculate=bad)


@pytest.mark.parametrize("name", ["minimize", "least_squares"])
def test_the_compiled_program_stays_small(name):
    jaxpr = jax.make_jaxpr(solver_named(name))(jnp.arange(1.0, 6))
    count = len(list(equations(jaxpr)))
    assert 100 < count <= 2500


def test_slight_noise_does_not_stall_a_solve_along_its_constraints():
    """The point of a sphere that is nearest to another, by a steep objective."""
    centre = np.array([3.0, -1, 2, 0.5, -2, 1])
    true = lambda x: 1e3 * np.sum((x - centre) ** 2)
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    options = {"constraints": sphere, "max_evals": 300, "jit": False}
    for seed in range(3):
        x = zq.minimize(noisy(true, 1e-4, seed), np.eye(6)[1], **options).x
        np.testing.assert_allclose(x, centre / np.linalg.norm(centre), atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_solve_meets_exact_equalities_exactly(seed):
    """The steps towards them gain less than the noise in the value."""
    true = lambda x: np.sum((x - [2, 0, 0]) ** 2)
    surface = {"type": "eq", "fun": lambda x: np.sum(np.cosh(x)) - 3.5}
    options = {"constraints": surface, "max_evals": 300, "jit": False}
    result = zq.minimize(noisy(true, 0.3, seed), np.full(3, 0.2), **options)
    assert result.status == zq.Status.MAX_EVALS
    assert surface["fun"](result.x) == pytest.approx(0, abs=1e-6)
    assert_allclose(result.x, [np.arccosh(1.5), 0, 0], atol=0.15)


@BOTH
@pytest.mark.parametrize("seed", range(4))
def test_noise_does_not_keep_a_solve_off_a_sharply_curved_equality(method, seed):
    surface = {"type": "eq", "fun": lambda x: np.sum(np.exp(2 * x)) - 4}
    residuals = noisy(lambda x: x - [2, 0, 0], 0.05, seed)
    result = solved(method, residuals, np.ones(3), constraints=surface, max_evals=300)
    assert result.status == zq.Status.MAX_EVALS
    assert surface["fun"](result.x) == pytest.approx(0, abs=1e-6)


def test_stiff_kinetics_stop_soon_after_they_arrive():
    def amounts(p):  # Robertson's reactions, with the logarithms of their rates
        def rates(_, y):
            slow, fast, back = np.exp(p) * [y[0], y[1] ** 2, y[1] * y[2]]
            return [back - slow, slow - fast - back, fast]

        options = {"t_eval": np.geomspace(0.01, 40, 8), "rtol": 1e-6, "atol": 1e-10}
        y = solve_ivp(rates, (0, 40), [1, 0, 0], "LSODA", **options).y
        return np.r_[y[0], 2e4 * y[1]]

    truth, sums = np.log([0.04, 3e7, 1e4]), []
    measured = noisy(amounts, 0.01, 0)(truth)

    def misfit(p):
        residuals = amounts(p) - measured
        sums.append(residuals @ residuals)
        return residuals

    result = solved(GaussNewton, misfit, truth + np.array([0.5, -0.5, 0.5]))
    arrival = np.argmax(np.array(sums) < result.value * (1 + 1e-4))
    assert result.success
    assert_allclose(result.x, truth, atol=0.2)
    assert result.num_evals < 2 * arrival + 30


def test_under_noise_the_probes_grow_with_the_way_travelled():
    true = lambda x: np.sum((x / 300 - 1) ** 2) ** 0.5
    rng = np.random.default_rng(0)
    measured = lambda x: true(x) * (1 + 1e-4 * rng.normal())
    assert true(zq.minimize(measured, np.ones(3), max_evals=400, jit=False).x) < 0.01
