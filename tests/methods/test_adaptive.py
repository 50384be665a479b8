"""The default method. tests/drivers/test_cases.py has what binds every method.

A solve takes seconds to compile, and on the host it does so once for each size and kind
of constraint. So most objectives here are NumPy functions of six parameters.
"""

import itertools
import zlib

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen

import zoquasar as zq
from zoquasar import Status
from zoquasar._tracing import inner_jaxprs

N = 6
ORIGIN = np.zeros(N)
CENTRE = np.linspace(-1.5, 2.0, N)
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((N, N)))[0]
IN_BOX = {"bounds": (-1.0, 1.0), "tol": 1e-15}


def stretch(condition):
    return np.geomspace(1, np.sqrt(condition), N)[:, None] * ROTATION


def ellipsoid(condition, centre=CENTRE):
    matrix = stretch(condition)
    return lambda x: np.sum((matrix @ (x - centre)) ** 2)


bowl = ellipsoid(100)


def solve(function, start=ORIGIN, max_evals=10_000, **options):
    with np.errstate(all="ignore"):
        return zq.minimize(function, start, jit=False, max_evals=max_evals, **options)


def sectors(x):
    z = ROTATION @ (x - CENTRE)
    return np.sum(np.where(z > 0, 30 * z, z) ** 2)


def ridge(x):
    z = ROTATION @ (x - CENTRE)
    return z[0] ** 2 + 50 * np.linalg.norm(z[1:])


@pytest.mark.parametrize(
    ("function", "accuracy", "most_evals"),
    [
        (ellipsoid(1e10), 1e-15, 1500),
        (rosen, 1e-20, 1200),
        (lambda x: np.abs(ROTATION @ (x - CENTRE)).sum(), 1e-9, 4000),
        (lambda x: np.abs(x - CENTRE).max(), 1e-7, 6000),
        (sectors, 1e-15, 4000),
        (ridge, 1e-9, 5000),
        (lambda x: np.sum((x - 1e8) ** 2), 1e-10, 800),
        (lambda x: x[:-1] @ x[:-1] + (x[-1] ** 2 - 1) ** 2, 1e-20, 1400),
        (lambda x: rosen(x[:2]), 1e-20, 1200),
    ],
    ids=[
        "ill-conditioned",
        "rosenbrock",
        "l1",
        "max",
        "sectors",
        "ridge",
        "far",
        "saddle",
        "unused",
    ],
)
def test_it_converges_and_stops(function, accuracy, most_evals):
    result = solve(function)
    assert result.status == Status.CONVERGED
    assert result.value < accuracy
    assert result.num_evals < most_evals


@pytest.mark.parametrize("factor", [2.0**-400, 2.0**400])
def test_the_scale_of_the_objective_changes_no_iterate(factor):
    plain = solve(rosen, max_steps=10)
    scaled = solve(lambda x: factor * rosen(x), max_steps=10)
    np.testing.assert_allclose(scaled.last_x, plain.last_x, rtol=1e-6)


UNITS = np.array([1e-12, 1e-9, 1e-3, 1, 1e3, 1e6])


@pytest.mark.parametrize(
    ("origin", "units", "start"),
    [(0, UNITS, 1.0), (0, np.minimum(UNITS, 1), 0.0), (1.7e9 * (UNITS > 1), 1, 1.0)],
    ids=["mixed units", "mixed units from zero", "timestamps"],
)
def test_it_finds_sizes_that_the_start_misstates(origin, units, start):
    def saturating(x):
        return np.log1p(bowl((x - origin) / units))

    result = solve(saturating, origin + units * np.full(N, start))
    assert result.success
    np.testing.assert_allclose((result.x - origin) / units, CENTRE, atol=1e-5)


def test_a_start_near_zero_by_chance_is_no_size():
    result = solve(bowl, np.r_[1e-12, np.ones(N - 1)], max_evals=300)
    assert result.value < 1e-12


def test_a_box_does_not_slow_a_badly_scaled_fit():
    matrix = stretch(100) * np.geomspace(1, 1e4, N)
    wanted = matrix @ (CENTRE / np.geomspace(2, 2e4, N))
    function = lambda x: np.sum((matrix @ x - wanted) ** 2)
    result = solve(function, max_evals=1000, bounds=(0.0, 1.0), tol=1e-15)
    assert result.value == pytest.approx(scipy.optimize.nnls(matrix, wanted)[1] ** 2)


def test_a_large_offset_costs_only_its_rounding():
    result = solve(lambda x: 1e9 + bowl(x))
    assert result.status == Status.CONVERGED
    assert bowl(result.x) < 200 * np.spacing(1e9)


def test_most_evaluations_come_in_batches():
    sizes = []

    def batched(points):
        sizes.append(len(points))
        return rosen(points.T)

    solve(batched, vectorized=True)
    assert set(sizes) == {1, N}
    assert sizes.count(1) < 0.3 * sum(sizes)


@pytest.mark.parametrize("width", [1e-3, 1, 100])
def test_it_walks_down_stairs_and_calls_the_bottom_flat(width):
    result = solve(lambda x: np.sum(np.floor(x / width) ** 2), ORIGIN + 5.5 * width)
    assert (result.value, result.status) == (0, Status.FLAT)


def test_a_minimum_that_rounding_flattens_is_no_plateau():
    assert solve(lambda x: 1 + np.sum((x - CENTRE) ** 4)).status == Status.CONVERGED


def test_it_sees_through_repeatable_roughness():
    def rough(x):
        return bowl(x) + 1e-3 * np.random.default_rng(zlib.crc32(x.tobytes())).normal()

    assert bowl(solve(rough).x) < 1e-2


def test_an_objective_that_works_in_float32():
    result = solve(lambda x: float(rosen(x.astype(np.float32))), max_evals=3000)
    assert rosen(result.x) < 1e-5


def test_noise_is_averaged_and_no_lucky_sample_is_returned():
    rng, seen = np.random.default_rng(0), []

    def noisy(x):
        seen.append(bowl(x) + rng.normal())
        return seen[-1]

    result = solve(noisy, max_evals=4000)
    assert bowl(result.x) < 0.02  # a fiftieth of the noise
    assert result.value == seen[-1] > min(seen)
    assert result.status == Status.MAX_EVALS


def test_counts_whose_noise_grows_with_their_mean():
    rng, distance = np.random.default_rng(0), ellipsoid(1)
    result = solve(lambda x: rng.poisson(1 + distance(x)), max_evals=4000)
    assert distance(result.x) < 0.1


def test_noise_on_a_bounded_objective_does_not_widen_the_probes_for_ever():
    rng, distance = np.random.default_rng(0), ellipsoid(1, CENTRE / 2)
    well = lambda x: 0.3 * rng.normal() - np.exp(-distance(x) / 8)
    assert distance(solve(well, max_evals=4000).x) < 0.3


def test_noise_that_falls_with_the_value_does_not_hold_it_up():
    rng = np.random.default_rng(0)
    result = solve(lambda x: bowl(x) * (1 + 0.1 * rng.normal()), max_evals=2500)
    assert bowl(result.x) < 1e-10


@pytest.mark.parametrize(
    "function", [np.sum, lambda x: -(x @ x), lambda x: -np.exp(x[0]) + x[1:] @ x[1:]]
)
def test_an_objective_with_no_floor_diverges(function):
    result = solve(function)
    assert result.status == Status.DIVERGED
    assert np.isfinite(result.last_x).all()


def test_stopping_at_a_wall_of_failures_is_no_success():
    result = solve(lambda x: np.nan if x[0] > 0.5 else np.sum((x - 1) ** 2))
    assert result.status == Status.NON_FINITE
    assert 0.49 < result.x[0] <= 0.5


def test_an_objective_that_mostly_fails_is_no_false_success():
    for seed in range(5):
        draw = np.random.default_rng(seed).random
        result = solve(lambda x, draw=draw: np.nan if draw() < 0.7 else bowl(x))
        assert not result.success or result.value < 1e-6


@pytest.mark.parametrize("period", [4, N + 1, 10])
def test_periodic_failures_do_not_lock_it(period):
    calls = itertools.count(1)
    result = solve(lambda x: bowl(x) if next(calls) % period else np.nan)
    assert result.status == Status.CONVERGED
    assert result.value < 1e-15


def test_it_leaves_a_start_that_fails():
    result = solve(lambda x: bowl(x) if x.any() else np.nan)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_a_box_gives_the_solution_of_bounded_least_squares(seed):
    centre, matrix = 2.5 * np.random.default_rng(seed).normal(size=N), stretch(1e6)
    exact = scipy.optimize.lsq_linear(matrix, matrix @ centre, (-1, 1), method="bvls")
    result = solve(ellipsoid(1e6, centre), ORIGIN + 1, key=seed, **IN_BOX)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.value, 2 * exact.cost, rtol=1e-9)


def test_a_looser_tolerance_stops_sooner_and_is_met():
    function = lambda x: 1 + np.abs(stretch(1e4) @ (x - CENTRE / 4)).sum()
    loose, tight = (solve(function, **{**IN_BOX, "tol": tol}) for tol in (1e-4, 1e-15))
    assert loose.success
    assert loose.value < 1.01
    assert loose.num_evals < 0.7 * tight.num_evals


def test_noise_on_a_face_of_the_box():
    rng, matrix = np.random.default_rng(0), stretch(100)
    exact = scipy.optimize.lsq_linear(matrix, matrix @ CENTRE, (-1, 1), method="bvls")
    noisy = lambda x: bowl(x) + 0.01 * rng.normal()
    result = solve(noisy, max_evals=3000, **IN_BOX)
    assert bowl(result.x) - 2 * exact.cost < 0.01


def test_a_projection_is_honoured_in_the_learned_metric():
    # On the sphere, (H + λI) x = H c for the λ that gives x unit length.
    hessian = stretch(1e4).T @ stretch(1e4)
    point = lambda shift: np.linalg.solve(hessian + shift * np.eye(N), hessian @ CENTRE)
    exact = point(scipy.optimize.brentq(lambda s: np.linalg.norm(point(s)) - 1, 0, 1e6))
    result = solve(ellipsoid(1e4), projection=zq.constraints.l2_ball(1.0))
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose(result.x, exact, atol=1e-5)


def test_mini_batches_are_averaged_in_float32_under_vmap(float32):
    def loss(x, key):
        draws = jax.random.normal(key, (8, N + 1))
        return jnp.mean((draws[:, :N] @ (x - CENTRE) + 0.3 * draws[:, N]) ** 2)

    def run(key):
        return zq.minimize(loss, jnp.zeros(N), key=key, max_evals=6000).x

    ends = jax.jit(jax.vmap(run))(jnp.arange(3))
    assert ends.dtype == jnp.float32
    # One batch alone would put the minimiser 0.5 away or more.
    assert np.linalg.norm(ends - CENTRE, axis=1).max() < 0.1


def test_the_chain_is_under_way_early_and_meets_its_target():
    def loss_after(evals, key):
        problem = zq.problems.chain(key=key)
        return zq.minimize(problem.loss, problem.x0, max_evals=evals, key=key).value

    assert np.median([loss_after(1000, key) for key in range(5)]) < 3e-3
    assert np.median([loss_after(3000, key) for key in range(5)]) < 4e-4


def test_many_parameters_make_progress_in_fewer_than_n_evaluations():
    n, distance = 400, lambda x: jnp.sum((x - 1) ** 2)
    # The best step in a random half of the space removes half of the value.
    assert zq.minimize(distance, np.zeros(n), max_evals=n // 2).value < 0.8 * n
    result = zq.minimize(distance, np.zeros(n), max_evals=100 * n)
    assert result.status == Status.CONVERGED
    assert result.value < 1e-20


def test_no_array_grows_faster_than_n():
    def arrays(jaxpr):
        for equation in jaxpr.eqns:
            yield from (var.aval for var in equation.outvars)
        for inner in (j for e in jaxpr.eqns for j in inner_jaxprs(e)):
            yield from arrays(inner)

    n, method = 3_000_000, zq.methods.Adaptive(chunk_size=1)
    traced = jax.make_jaxpr(lambda x: zq.minimize(jnp.sum, x, method=method).x)(
        jax.ShapeDtypeStruct((n,), float)
    )
    assert n <= max(aval.size for aval in arrays(traced.jaxpr)) <= 8 * n


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"num_directions": 0}, ValueError),
        ({"num_directions": 2.5}, TypeError),
        ({"chunk_size": 0}, ValueError),
        ({"mesh": "all"}, TypeError),
    ],
)
def test_bad_settings_are_named(settings, error):
    with pytest.raises(error, match=next(iter(settings))):
        zq.methods.Adaptive(**settings)
