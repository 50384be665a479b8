"""`Global`: what it finds, and that it keeps every promise of the drivers."""

import concurrent.futures
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.stats import rankdata

import zoquasar as zq
from zoquasar import Status
from zoquasar._arrays import on_numpy
from zoquasar.methods import Global
from zoquasar.methods._global import _strategies
from zoquasar.methods._global._problem import chosen, latin_hypercube, ranks_of
from zoquasar.methods._global._state import EXPLORE, SCATTER, State
from zoquasar.methods._global._strategies import Gaussian

pytestmark = pytest.mark.usefixtures("without_compiling")
BOX = (-5, 5)
CENTRE = np.array([1.3, -2.1, 0.4])
TIMES = np.linspace(0, 10, 100)


def rastrigin(x, centre=CENTRE, np=np):
    z = x - centre
    return (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum()


def rastrigin_residuals(x):
    z = x - CENTRE
    return np.concatenate([z, np.sqrt(20) * np.sin(np.pi * z)])


def wells(x):
    """A wide well, and a deeper narrow one. No trend leads to that."""
    wide, narrow = ((x - 2) ** 2).sum(), ((x + 3.5) ** 2).sum()
    return -max(np.exp(-wide / 8), 2 * np.exp(-narrow / 1.5))


def two_sines(p):
    return p[0] * np.sin(p[1] * TIMES + p[2]) + p[3] * np.sin(p[4] * TIMES + p[5])


def search(function, x0=(4.0, 4.0, 4.0), solve=zq.minimize, **options):
    """The result, and every point that was evaluated."""
    calls = []

    def recorded(x):
        calls.append(np.array(x))
        return function(x)

    options = {"method": Global(), "bounds": BOX, "max_evals": 5000, **options}
    result = solve(recorded, np.array(x0), jit=False, **options)
    assert result.num_evals == len(calls) or "checkpoint" in options
    return result, np.array(calls)


def test_it_sees_the_bowl_under_ripples():
    centre = np.linspace(-2, 3, 10)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    turned = lambda x: rastrigin(turn @ (x - centre), 0)
    result, _ = search(turned, np.full(10, 4.0), target=1e-8, max_evals=60_000)
    assert (result.status, result.success) == (Status.TARGET, True)
    np.testing.assert_allclose(result.x, centre, atol=1e-4)


def test_it_finds_a_narrow_well_that_the_local_method_misses():
    local, _ = search(wells, (3.0, 3.0), method=zq.methods.Adaptive())
    assert local.value == pytest.approx(-1)
    result, _ = search(wells, (3.0, 3.0), target=-2 + 1e-9)
    np.testing.assert_allclose(result.x, -3.5, atol=1e-4)


def test_a_population_descends_where_every_scale_is_rough():
    def schaffer(x):
        radii = np.hypot((x - CENTRE)[1:], (x - CENTRE)[:-1])
        return np.mean(radii**0.5 * (1 + np.sin(50 * radii**0.2) ** 2)) ** 2

    assert search(schaffer, target=1e-6, max_evals=8000)[0].status is Status.TARGET


def test_a_slow_polish_does_not_hold_up_the_population(monkeypatch):
    def rough(x):
        octaves = np.arange(12)[:, None]
        return np.sum((1 - np.cos(3**octaves * (x - 1.3))) / 2**octaves)

    begun, overtaken, counted = set(), set(), State.counted

    def spied(state, *request):
        solve, explorer = state.solve, state.turns.explorer
        if explorer != SCATTER and solve.is_running:
            seen = overtaken if state.progress.phase == EXPLORE else begun
            seen.add((int(solve.number), int(explorer)))
        return counted(state, *request)

    monkeypatch.setattr(State, "counted", spied)
    search(rough, [4.0] * 5, max_evals=3000)
    assert begun & overtaken  # an explorer went on while its own polish was running


def test_it_hops_from_the_best_minimum_towards_its_neighbours():
    """The minima of these ripples are the points of a lattice, two apart."""
    ripples = lambda x: np.sum(np.sin(np.pi * x / 2) ** 2)
    options = {"method": Global(batch_size=6), "bounds": (-3, 3), "max_evals": 1500}
    result, calls = search(ripples, (0.3, 0.2), **options)
    on_circle = np.abs(np.linalg.norm(calls - result.x, axis=1) - 0.75 * 2) < 1e-3
    assert np.convolve(on_circle, np.ones(6)).max() == 6  # a whole batch


def test_it_fits_two_sines_from_a_poor_guess():
    data = two_sines([1.0, 2.3, 0.5, 0.6, 7.1, -1.0])
    box = [0, 0.1, -4] * 2, [2, 10, 4] * 2
    fit = lambda **options: search(
        lambda p: two_sines(p) - data,
        (1.0, 1.0, 0.0, 1.0, 4.5, 0.0),
        zq.least_squares,
        bounds=box,
        target=1e-16,
        **options,
    )[0]
    assert fit(method=None).value > 10
    result = fit(max_evals=16_000)
    np.testing.assert_allclose(np.sort(result.x[[1, 4]]), [2.3, 7.1], atol=1e-6)


def test_it_spends_the_budget_and_claims_nothing():
    result, calls = search(lambda x: ((x - 1) ** 2).sum(), max_evals=700)
    assert (result.status, result.success) == (Status.MAX_EVALS, False)
    assert "A lower minimum may exist" in result.message
    assert "distinct minima" not in result.message
    assert 700 - 60 < len(calls) <= 700  # less a batch, and the cost of a polish
    assert np.abs(calls).max() <= 5
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.parametrize(("n", "max_evals"), [(2, 150), (2, 400), (8, 900)])
def test_the_answer_is_a_local_minimum_wherever_the_budget_ends(n, max_evals):
    for key in range(6):
        start = np.random.default_rng(key).uniform(-5, 5, n)
        x = search(lambda x: rastrigin(x, 1.3), start, max_evals=max_evals, key=key)[
            0
        ].x
        z = x - 1.3
        gradient = 2 * z + 20 * np.pi * np.sin(2 * np.pi * z)
        assert np.abs(np.clip(x - gradient, *BOX) - x).max() < 1e-2


def listed_minima(result):
    found = re.findall(r"(\S+) at \(([^)]*)\)", result.message)
    return np.array([[value, *x.split(",")] for value, x in found], float)


def test_the_message_lists_the_distinct_minima():
    quartic = np.polynomial.Polynomial([1, 0.3, -2, 0, 1])
    left, _, right = quartic.deriv().roots()
    result, _ = search(lambda x: quartic(x[0]) + x[1] ** 2, (3, 3), max_evals=1000)
    expected = [[quartic(x), x, 0] for x in (left, right)]
    np.testing.assert_allclose(listed_minima(result), expected, atol=1e-3)

    himmelblau = lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2
    listed = listed_minima(search(himmelblau, (0, 0), max_evals=1000)[0])
    assert sorted(listed[:, 1].round(2)) == [-3.78, -2.81, 3.0, 3.58]


def test_it_begins_as_the_local_solve_from_the_start():
    local = search(rastrigin, method=zq.methods.Adaptive(), max_evals=15)[1]
    np.testing.assert_array_equal(search(rastrigin, max_evals=15)[1], local)


@pytest.mark.parametrize("bounds", [None, (-3, None)])
def test_scale_stands_in_for_bounds(bounds):
    result, _ = search(rastrigin, bounds=bounds, scale=3.0, target=1e-8)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)


def test_units_and_offsets_do_not_matter():
    units = np.array([1e-6, 1, 1e6])
    result, _ = search(
        lambda x: 1e-9 * (rastrigin(x / units) - 100),
        4 * units,
        bounds=(-5 * units, 5 * units),
        target=1e-9 * (1e-6 - 100),
    )
    np.testing.assert_allclose(result.x / units, CENTRE, atol=1e-3)


def test_an_objective_without_a_floor_diverges():
    result, _ = search(lambda x: -(x**2).sum(), bounds=None, scale=1.0)
    assert result.status is Status.DIVERGED


def test_a_tree_with_a_frozen_leaf_needs_no_bounds_there():
    result = zq.minimize(
        lambda p: rastrigin(p["free"]) + abs(p["held"] - 0.1) * 1e30,
        {"free": [4.0, 4.0, 4.0], "held": 0.1},
        method=Global(),
        bounds=({"free": -5, "held": None}, {"free": 5, "held": None}),
        mask={"free": True, "held": False},
        target=1e-8,
        jit=False,
    )
    assert (result.status, result.x["held"]) == (Status.TARGET, 0.1)


def test_the_result_lies_in_the_projections_set():
    """The best of the integer points in the ball is (1, 1), or near it."""
    result, _ = search(
        lambda x: rastrigin(x, 3.0),
        (-1.0, 0.0),
        projection=zq.constraints.l2_ball(1.7),
        max_evals=800,
    )
    np.testing.assert_allclose(result.x, 1.01, atol=0.005)


@pytest.mark.parametrize("solve", [zq.minimize, zq.least_squares])
def test_it_leaves_a_start_that_fails_where_most_points_do(solve):
    works = rastrigin if solve is zq.minimize else rastrigin_residuals
    patchy = lambda x: works(x) if np.abs(x - CENTRE).max() < 2.3 else np.nan
    result, _ = search(patchy, solve=solve, max_evals=4000)
    assert result.status is Status.MAX_EVALS
    assert result.num_failed > 100
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)


@pytest.mark.parametrize("key", range(4))
def test_it_finds_the_fortieth_of_the_box_that_works(key):
    inside = lambda x: np.abs(x - CENTRE).max() < 5 * 0.025 ** (1 / 3)
    patchy = lambda x: ((x - CENTRE) ** 2).sum() if inside(x) else np.nan
    result, _ = search(patchy, max_evals=800, key=key)
    assert (result.status, result.num_evals > 700) == (Status.MAX_EVALS, True)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-5)


def test_it_gives_up_if_nothing_works_or_after_an_outage():
    result, _ = search(lambda x: np.nan, max_evals=10**6)
    assert (result.status, result.num_evals < 1100) == (Status.NON_FINITE, True)
    clock = iter(range(10**6))
    result, _ = search(lambda x: rastrigin(x) if next(clock) < 200 else np.nan)
    assert (result.status, result.num_evals < 300) == (Status.NON_FINITE, True)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize(("onset", "holes"), [(11.0, [7]), (8.0, [7]), (-1.0, [3, 50])])
def test_missing_data_is_told_from_a_model_that_fails(jit, onset, holes):
    """The model is NaN before its onset. At first that is always, mostly, or never."""
    on = jnp if jit else np
    data = 2 * np.sqrt(TIMES + 3)
    data[holes] = np.nan
    with np.errstate(invalid="ignore"):
        result = zq.least_squares(
            lambda p: p[0] * on.sqrt(TIMES - p[1]) - data,
            [1.0, onset],
            method=Global(),
            bounds=(np.array([0, -5]), np.array([5, 12])),
            nan_policy="omit",
            max_evals=500,
            jit=jit,
        )
    np.testing.assert_allclose(result.x, [2, -3], atol=1e-6)
    assert f": {len(holes)} of the residuals" in result.message


def test_a_speck_that_works_does_not_end_the_search():
    speck = lambda x: ((x - 4.001) ** 2).sum() if np.abs(x - 4).max() < 0.01 else np.nan
    result, _ = search(speck, max_evals=1500)
    assert result.status is Status.MAX_EVALS
    np.testing.assert_allclose(result.x, 4.001, atol=1e-6)


@pytest.mark.parametrize("solve", [zq.minimize, zq.least_squares])
def test_noise_does_not_crown_a_lucky_sample(solve):
    rng = np.random.default_rng(0)
    if solve is zq.minimize:
        noisy = lambda x: rastrigin(x) + 0.3 * rng.normal()
    else:
        noisy = lambda x: rastrigin_residuals(x) + 0.05 * rng.normal(size=6)
    for key in range(3):
        result, calls = search(noisy, solve=solve, max_evals=4000, key=key)
        ripple = np.round(result.x - CENTRE)  # the result is at the bottom of a low one
        assert rastrigin(result.x) - ripple @ ripple < 0.1
        assert ripple @ ripple <= 4
        np.testing.assert_array_equal(result.x, calls[-1])  # evaluated afresh


def test_noise_that_a_key_shares_cancels():
    def noisy(x, key):
        shared = np.random.default_rng(np.array(jax.random.key_data(key))).normal()
        return rastrigin(x) + 100 * shared

    method = Global(batch_size=15)
    result = zq.minimize(
        noisy, [4, 4, 4], method=method, bounds=BOX, max_evals=4000, jit=False
    )
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-3)


def test_the_diagonal_shape_of_many_parameters_finds_the_bowl(monkeypatch):
    monkeypatch.setattr(_strategies, "_MOST_FULL", 4)
    stretched = lambda x: rastrigin(x * np.linspace(1, 3, 8), 1.0)
    result, _ = search(stretched, np.full(8, 4.0), target=1e-6, max_evals=16_000)
    assert result.status is Status.TARGET


def test_one_parameter():
    result, _ = search(lambda x: rastrigin(x, 1.3), (4.0,), target=1e-9, max_evals=600)
    assert result.status is Status.TARGET


def test_scipy_runs_it_with_a_progress_bar(capsys):
    options = {"method": Global(), "maxfev": 300, "disp": True}
    found = scipy.optimize.minimize(
        rastrigin, [4, 4, 4], method=zq.scipy_method, bounds=[BOX] * 3, options=options
    )
    assert f"{found.nfev}/300" in capsys.readouterr().err
    assert (found.fun, found.success) == (
        search(rastrigin, max_evals=300)[0].value,
        False,
    )


def test_it_calibrates_a_simulator():
    def simulate(params, inputs):
        return np.sin(params["frequency"] * inputs)

    fit = zq.systems.calibrate(
        simulate,
        {"frequency": 1.0},
        TIMES,
        np.sin(7.1 * TIMES),
        bounds=(0, 10),
        method=Global(),
        max_evals=400,
        jit=False,
    )
    assert fit.params["frequency"] == pytest.approx(7.1)


def test_chunks_executors_and_workers_change_nothing():
    plain, calls = search(rastrigin, max_evals=400)
    chunked = search(rastrigin, max_evals=400, method=Global(chunk_size=4))[1]
    np.testing.assert_array_equal(chunked, calls)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        shared, _ = search(rastrigin, max_evals=400, executor=pool)
    np.testing.assert_array_equal(shared.history.value, plain.history.value)

    def ripples(x):  # a closure, so that no worker imports this module
        return (x**2 - 10 * np.cos(2 * np.pi * x)).sum()

    options = {"method": Global(), "bounds": BOX, "max_evals": 300, "jit": False}
    alone, pooled = (
        zq.minimize(ripples, [4, 4], workers=n, **options) for n in (None, 2)
    )
    np.testing.assert_array_equal(pooled.history.value, alone.history.value)


def test_a_resumed_search_equals_an_unbroken_one(tmp_path):
    unbroken, calls = search(rastrigin, max_evals=900)
    legs = [
        search(rastrigin, max_evals=budget, checkpoint=tmp_path / "run")
        for budget in (130, 470, 900)
    ]
    counts = np.diff([0, *(result.num_evals for result, _ in legs)])
    # A resume first checks the stored values, outside the count.
    counted = [made[-count:] for (_, made), count in zip(legs, counts, strict=True)]
    np.testing.assert_array_equal(np.concatenate(counted), calls)
    jax.tree.map(np.testing.assert_array_equal, legs[-1][0], unbroken)


@pytest.mark.parametrize("key", range(3))
def test_among_smooth_basins_the_budget_decides_only_where_it_stops(key):
    longest = search(rastrigin, max_evals=800, key=key)[1]
    for max_evals in (240, 350, 460, 570):
        calls = search(rastrigin, max_evals=max_evals, key=key)[1]
        np.testing.assert_array_equal(calls, longest[: len(calls)])


@pytest.mark.parametrize("residuals", [False, True])
def test_ask_and_tell_make_the_same_calls(residuals):
    function = rastrigin_residuals if residuals else rastrigin
    method, asked = Global(batch_size=8, residuals=residuals), []
    run = zq.AskTell([4, 4, 4], method, bounds=BOX, max_evals=300)
    while not run.done:
        asked.append(run.ask())
        run.tell(map(function, asked[-1]))
    assert max(map(len, asked)) == 8
    solve = zq.least_squares if residuals else zq.minimize
    calls = search(function, solve=solve, method=Global(batch_size=8), max_evals=300)[1]
    np.testing.assert_array_equal(np.concatenate(asked), calls)


def test_a_long_search_is_compiled_midway_or_at_once(monkeypatch, compilations):
    def solve(**budget):
        function = lambda x: rastrigin(x, np=jnp)
        return zq.minimize(function, [4, 4, 4], method=Global(), bounds=BOX, **budget)

    solve(max_evals=1500)
    assert len(compilations) <= 2  # the objective, for one point and for a batch
    compilations.clear()
    at_once = solve(max_evals=13_000)
    assert compilations
    monkeypatch.setattr(Global, "numpy_steps", 6)
    for result in (at_once, solve(max_evals=13_000, target=-1.0)):
        assert result.num_evals > 12_900
        np.testing.assert_allclose(result.x, CENTRE, atol=1e-6)


@pytest.mark.usefixtures("float32")
def test_many_searches_at_once_in_float32():
    def solve(centre, key):
        return zq.minimize(
            lambda x: rastrigin(x, centre, jnp),
            jnp.full(3, 4.0),
            method=Global(chunk_size=8),
            bounds=BOX,
            max_evals=3000,
            key=key,
        )

    centres = jnp.outer(jnp.array([-1.0, 0.3, 1.0]), CENTRE)
    results = jax.vmap(solve)(centres, jnp.arange(3))
    assert results.x.dtype == jnp.float32
    np.testing.assert_allclose(results.x, centres, atol=1e-2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "finite `bounds`, or `scale`"),
        ({"bounds": (0, None)}, r"`x0\['a'\]` lacks a bound"),
        ({"bounds": (0, {"a": 2, "b": np.inf})}, r"`x0\['b'\]` lacks a bound"),
    ],
)
def test_it_needs_a_region(options, words):
    with pytest.raises(ValueError, match=words):
        zq.AskTell({"a": 1.0, "b": 1.0}, Global(), **options)


@pytest.mark.parametrize(
    "setting",
    [{"batch_size": 2}, {"batch_size": 10**5}, {"residuals": abs}, {"chunk_size": 0}],
)
def test_bad_settings_are_named(setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        Global(**setting)


@given(st.lists(st.sampled_from([-1.0, 0.0, 2.5, 1e300, np.inf]), min_size=1))
def test_ranks_are_scipys(values):
    with on_numpy():
        ranks = ranks_of(np.array(values))
    np.testing.assert_array_equal(ranks, rankdata(values) - 1)


@given(st.integers(5, 40), st.integers(1, 6), st.integers(0, 99))
def test_a_scatter_has_a_point_in_every_slice_of_every_entry(count, n, seed):
    normals = np.random.default_rng(seed).normal(size=(count, n))
    with on_numpy():
        slices = np.floor((latin_hypercube(normals) + 1) / 2 * count)
        assert (chosen(normals, 0.0).sum(axis=1) == 1).all()
    assert (np.arange(count) == np.sort(slices, axis=0).T).all()


@given(st.integers(0, 99))
def test_a_stretch_multiplies_the_covariance_by_an_exponential(seed):
    change = np.random.default_rng(seed).normal(size=(4, 4)) / 50
    change += change.T
    with on_numpy():
        gaussian = Gaussian.isotropic(np.zeros(4), 2.0).stretched(change)
    factor = gaussian.sigma * gaussian.factor
    np.testing.assert_allclose(factor @ factor.T, 4 * expm(change), atol=2e-3)
