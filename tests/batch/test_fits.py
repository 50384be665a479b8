"""Answers and statuses, against SciPy, closed forms and the single solver.

The lanes are one code on NumPy and in JAX, so most of these run where nothing compiles.
"""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import zoquasar as zq
from benchmarks._images import gaussian_spot, two_exponentials
from zoquasar import Status
from zoquasar.batch import _parked

STACKED = {"jit": False, "vectorized": True}
T = np.linspace(0, 2, 12)
RATES = np.array([0.5, 1.0, 2.0, 3.0])
CURVES = 2 * np.exp(-np.outer(RATES, T)) + 0.01 * np.sin(40 * np.outer(RATES, T))


def decay(p, y):
    return p[0] * np.exp(-p[1] * T) - y


def fit(image, **keywords):
    arguments = image.stacked_residuals, image.start, image.data
    return zq.batch.least_squares(*arguments, **STACKED, **keywords)


def by_scipy(residuals, start, data, **keywords):
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "x_scale": "jac"}
    return scipy.optimize.least_squares(
        residuals, start, args=(data,), **tight, **keywords
    )


@pytest.fixture
def parked(monkeypatch):
    """How many problems each call has left to the full solver."""
    counts, finisher = [], _parked.finisher

    def counted(setup, jit, count):
        counts.append(count)
        return finisher(setup, jit, count)

    monkeypatch.setattr(_parked, "finisher", counted)
    return counts


@pytest.mark.parametrize("draw", [two_exponentials, gaussian_spot])
def test_clean_fits_end_where_scipy_does(draw, parked):
    image = draw(30, seed=10)
    fits = fit(image)
    peers = [by_scipy(image.residuals(np), image.start, y) for y in image.data]
    assert fits.success.all()
    assert parked == [0]
    np.testing.assert_allclose(fits.value, [2 * peer.cost for peer in peers], rtol=1e-9)
    np.testing.assert_allclose(fits.x, [peer.x for peer in peers], rtol=1e-4)


@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize("draw", [two_exponentials, gaussian_spot])
def test_no_success_on_noise_is_false(draw, is_bounded, parked):
    image = draw(40, seed=11, empty=1)
    bounds = image.bounds if is_bounded else None
    fits = fit(image, bounds=bounds)
    assert set(fits.status) == {Status.CONVERGED, Status.FLAT}
    assert parked == [0]
    for i in np.flatnonzero(fits.success)[:12]:
        problem = image.residuals(np), fits.x[i], image.data[i]
        limits = {"bounds": bounds} if is_bounded else {}
        assert 2 * by_scipy(*problem, **limits).cost > fits.value[i] * (1 - 1e-6)


def test_successes_agree_with_the_single_solver():
    image = two_exponentials(12, seed=12, empty=1 / 3)
    fits = fit(image, bounds=image.bounds)
    assert 6 <= fits.success.sum() < 12
    for i in np.flatnonzero(fits.success):
        problem = image.residuals(np), fits.x[i], image.data[i]
        alone = zq.least_squares(*problem, bounds=image.bounds, jit=False)
        assert alone.success
        assert alone.value == pytest.approx(fits.value[i], rel=1e-6)


@given(st.permutations(range(6)), st.integers(1, 6))
def test_neighbours_do_not_matter(order, count):
    image = two_exponentials(6, seed=3, empty=0.2)
    image.data[2] = np.nan
    rows = order[:count]
    whole = fit(image, bounds=image.bounds)
    part = fit(image._replace(data=image.data[rows]), bounds=image.bounds)
    np.testing.assert_array_equal(part.status, whole.status[rows])
    np.testing.assert_allclose(part.value, whole.value[rows], rtol=1e-9)


@given(st.integers(0, 2**16), st.integers(1, 11))
def test_linear_fits_within_their_own_bounds(seed, size):
    rng = np.random.default_rng(seed)
    matrices, y = rng.normal(size=(3, 20, size)), rng.normal(size=(3, 20))
    lower = rng.uniform(-0.3, 0.1, (3, size))
    upper = lower + rng.uniform(0.01, 0.5, (3, size))

    def residuals(x, matrix, y, low, high):
        assert np.all((low <= x) & (x <= high))
        return np.einsum("kij,kj->ki", matrix, x) - y

    args = matrices, y, lower, upper
    fits = zq.batch.least_squares(
        residuals, np.ones(size), args, bounds=(lower, upper), **STACKED
    )
    assert fits.success.all()
    for i in range(3):
        exact = scipy.optimize.lsq_linear(
            matrices[i], y[i], (lower[i], upper[i]), "bvls"
        )
        np.testing.assert_allclose(fits.x[i], exact.x, atol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "unit"), [("f8", 1e-120), ("f8", 1e120), ("f4", 1e-15)]
)
def test_units_do_not_matter(dtype, unit):
    def residuals(p, y):
        assert p.dtype == dtype
        return decay(p, y).astype(dtype)

    plain = zq.batch.least_squares(decay, [1, 1], CURVES, jit=False)
    start = np.array([unit, 1], dtype)
    fits = zq.batch.least_squares(residuals, start, unit * CURVES, jit=False)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x / [unit, 1], plain.x, rtol=1e-3)


@pytest.mark.parametrize(
    ("solve", "function"),
    [
        ("least_squares", lambda p, y: p[0] * p[1] * np.exp(-T) - y),
        ("least_squares", lambda p, y: np.floor(5 * p[0]) * np.exp(-p[1] * T) - y),
        ("least_squares", lambda p, y: p[0] + p[1] * (1e9 + T) - y),
        ("minimize", lambda p, y: np.abs(p - y[1:3]).sum()),
        ("minimize", lambda p, y: -p @ p),
    ],
    ids=["redundant", "stairs", "ill-conditioned", "kinks", "unbounded"],
)
def test_a_parked_problem_ends_as_it_does_alone(solve, function, parked):
    fits = getattr(zq.batch, solve)(function, [1.1, 1.3], CURVES[:1], jit=False)
    alone = getattr(zq, solve)(function, [1.1, 1.3], CURVES[0], jit=False)
    assert parked == [1]
    assert fits.status[0] == alone.status
    assert fits.value[0] == pytest.approx(alone.value, rel=1e-9, abs=1e-12)


def test_statuses_of_degenerate_pixels(parked):
    data = np.array([CURVES[0], 0 * T, -CURVES[0], np.nan * T, np.inf + T, CURVES[1]])
    starts = np.array([[1, 1, 1.0]] * 5 + [[1, np.nan, 1]])
    # The third parameter never has an effect.
    fits = zq.batch.least_squares(
        decay, starts, data, in_axes=0, bounds=(0, 9), jit=False
    )
    assert [Status(code).name for code in fits.status] == [
        *("CONVERGED", "CONVERGED", "FLAT"),
        *("NON_FINITE", "NON_FINITE", "NON_FINITE"),
    ]
    assert parked == [0]
    assert np.isinf(fits.value[3:]).all()
    assert "NON_FINITE 3 50.0%" in " ".join(repr(fits).split())


@pytest.mark.parametrize("start", [[0, 0], [1, 1], [1, 100]])
def test_a_start_a_million_times_too_low(start):
    """The first steps send the rate astray, which must not pass for a fit to noise."""
    rates = np.linspace(1, 3, 200)
    data = 2e6 * np.exp(-np.outer(rates, T)) + 1e4 * np.sin(40 * np.outer(rates, T))
    stacked = lambda p, y: decay(p.T[..., None], y)
    fits = zq.batch.least_squares(stacked, start, data, **STACKED)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x[:, 1], rates, rtol=0.02)


def test_rounding_inside_a_model_is_no_loss_of_effect():
    rounded = lambda p, y: decay(p.astype("f4"), y)
    fits = zq.batch.least_squares(rounded, [1, 1], CURVES, jit=False)
    assert fits.success.all()
    peers = [by_scipy(decay, [1, 1], y).x for y in CURVES]
    np.testing.assert_allclose(fits.x, peers, rtol=1e-5)


def test_a_saddle_is_no_success(parked):
    saddle = lambda p, a: p @ p - a * p[0] * p[1] + (p**4).sum()
    fits = zq.batch.minimize(saddle, np.zeros(2), np.array([1.0, 3.0]), jit=False)
    np.testing.assert_allclose(fits.value, [0, -1 / 8], atol=1e-9)
    assert parked == [1]


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_likelihoods_reach_their_closed_form(dtype, parked):
    samples = np.random.default_rng(0).normal(3, 2, (50, 30)).astype(dtype)

    def likelihood(p, y):
        z = (y - p["mean"][:, None]) / p["std"][:, None]
        return np.sum(z**2 / 2, 1) + 30 * np.log(p["std"])

    start = {"mean": np.zeros((), dtype), "std": np.ones((), dtype)}
    keywords = {"log_scale": {"std": True}, "bounds": {"std": (None, 2)}, **STACKED}
    fits = zq.batch.minimize(likelihood, start, samples, **keywords)
    assert fits.success.all()
    assert parked == [0]
    tolerance = 3 * np.finfo(dtype).eps ** 0.5
    np.testing.assert_allclose(fits.x["mean"], samples.mean(1), tolerance)
    np.testing.assert_allclose(fits.x["std"], np.minimum(samples.std(1), 2), tolerance)
    np.testing.assert_array_equal(fits.x["std"] == 2, samples.std(1) > 2)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
@pytest.mark.parametrize("is_masked", [False, True])
def test_outliers_and_gaps(loss, is_masked):
    data = CURVES.copy()
    data[:, 3] += 1
    data[np.arange(4), [1, 5, 6, 9]] = np.nan
    treatment = {"loss": loss, "f_scale": 0.05}
    keywords = {
        "jit": False,
        "nan_policy": "fail" if is_masked else "omit",
        **treatment,
    }
    given = np.ma.masked_invalid(data) if is_masked else data
    fits = zq.batch.least_squares(decay, [1, 1], given, **keywords)
    errors = zq.batch.uncertainty(decay, fits.x, given, **keywords)
    for i, y in enumerate(data):
        present = lambda p, y: decay(p, y)[~np.isnan(y)]
        peer = by_scipy(present, [1, 1], y, **treatment)
        assert fits.value[i] == pytest.approx(2 * peer.cost, rel=1e-7)
        alone = zq.uncertainty(present, fits.x[i], y, jit=False, **treatment)
        np.testing.assert_allclose(errors.covariance[i], alone.covariance, rtol=1e-4)


@pytest.mark.parametrize("max_evals", [1, 2, 7, 100])
@pytest.mark.parametrize("solve", ["least_squares", "minimize"])
def test_evaluations_are_counted_and_capped(solve, max_evals):
    calls = np.zeros(4, int)

    def function(p, y, i):
        calls[i] += 1
        r = decay(p, y)
        return (r if solve == "least_squares" else r @ r), {"at": p}

    keywords = {"max_evals": max_evals, "has_aux": True, "jit": False}
    fits = getattr(zq.batch, solve)(
        function, [1, 1], (CURVES, np.arange(4)), **keywords
    )
    np.testing.assert_array_equal(fits.num_evals, calls)
    assert calls.max() <= max_evals
    assert (fits.status == Status.MAX_EVALS).all() == (max_evals < 100)
    np.testing.assert_array_equal(fits.aux["at"], fits.x)
    sums = [np.sum(decay(x, y) ** 2) for x, y in zip(fits.x, CURVES, strict=True)]
    np.testing.assert_allclose(fits.value, sums)


def test_frozen_entries_and_scales():
    def residuals(p, y, level):
        assert p["level"] == level
        return decay([p["gain"], p["rate"] / 1e9], y) + p["level"]

    levels = np.array([0, 0.1, 0.2, 0.3])
    start, axes = (
        {"gain": 1, "rate": 0, "level": levels},
        {"gain": None, "rate": None, "level": 0},
    )
    keywords = {"in_axes": (axes, 0, 0), "scale": {"rate": 1e9}, "jit": False}
    args = CURVES + levels[:, None], levels
    for frozen in {"mask": {"level": False}}, {"bounds": {"level": (levels, levels)}}:
        fits = zq.batch.least_squares(residuals, start, args, **keywords, **frozen)
        assert fits.success.all()
        np.testing.assert_allclose(fits.x["rate"], 1e9 * RATES, rtol=0.02)
        errors = zq.batch.uncertainty(residuals, fits.x, args, jit=False, **frozen)
        assert not errors.std["level"].any()
        assert np.all((errors.std["rate"] > 1e6) & (errors.std["rate"] < 1e8))


def test_nan_in_one_problems_bounds_harms_no_other():
    data = np.vstack([CURVES, np.nan * T])
    upper = data.max(1, keepdims=True) * [0.9, 9]
    fits = zq.batch.least_squares(decay, [1, 1], data, bounds=(0, upper), jit=False)
    assert fits.status.tolist() == [Status.CONVERGED] * 4 + [Status.NON_FINITE]
    np.testing.assert_array_equal(fits.x[:4, 0], upper[:4, 0])


@pytest.mark.parametrize("draw", [two_exponentials, gaussian_spot])
def test_intervals_hold_the_truth(draw):
    image = draw(2000, seed=13)
    x = fit(image).x
    errors = zq.batch.uncertainty(image.stacked_residuals, x, image.data, **STACKED)
    quantile = scipy.stats.t.ppf(0.975, image.data.shape[1] - len(image.start))
    held = np.mean(np.abs(x - image.truth) < quantile * errors.std, 0)
    assert np.all((held > 0.93) & (held < 0.97))


def test_errors_of_degenerate_pixels():
    x = np.array([[2, 0.5], [0, 1], [np.nan, 1], [2, 1], [2, -1], [2, 1e-13]])
    data = np.array([CURVES[0], CURVES[0], CURVES[0], np.nan * T, CURVES[0], CURVES[0]])
    std = zq.batch.uncertainty(decay, x, data, bounds=(0, 5), jit=False).std
    assert np.isinf(std[1, 1])
    assert np.isfinite(std[1, 0])
    assert np.isnan(std[2:5]).all()
    for i in 0, 5:
        alone = zq.uncertainty(decay, x[i], data[i], bounds=(0, 5), jit=False)
        np.testing.assert_allclose(std[i], alone.std, rtol=1e-3)


@given(st.sampled_from(["f4", "f8"]), st.integers(-12, 0))
def test_errors_of_an_entry_near_zero(dtype, exponent):
    design = np.stack([1 + 0 * T, T], 1).astype(dtype)
    x, y = np.array([[30, 10.0**exponent]], dtype), (30 + CURVES[:1]).astype(dtype)
    keywords = {"absolute": True, "jit": False}
    errors = zq.batch.uncertainty(lambda p, y: design @ p - y, x, y, **keywords)
    exact = np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(errors.covariance[0], exact, rtol=1e-2)


def test_an_interrupt_keeps_the_finished_fits():
    def residuals(p, y, i):
        if i == 150:
            raise KeyboardInterrupt
        return decay(p, y)

    args = np.tile(CURVES, (50, 1)), np.arange(200)
    with pytest.raises(KeyboardInterrupt) as caught:
        zq.batch.least_squares(residuals, [1, 1], args, jit=False)
    fits = caught.value.partial_result
    assert fits.success.sum() >= 23  # for a lane to have come to that problem
    assert not fits.status[150:].any()
    rates = np.tile(RATES, 50)[fits.success]
    np.testing.assert_allclose(fits.x[fits.success, 1], rates, rtol=0.02)
    assert "unfinished" in repr(fits)


def test_progress_and_an_empty_batch(capsys):
    zq.batch.least_squares(decay, [1, 1], CURVES, jit=False, progress=True)
    assert "4/4" in capsys.readouterr().err
    assert zq.batch.least_squares(decay, [1, 1], CURVES[:0], jit=False).x.shape == (
        0,
        2,
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"args": (CURVES, T)},
            r"`args\[1\]` has shape \(12,\).*`args\[0\]`.*\(4, 12\)",
        ),
        ({"args": (CURVES, 1.0)}, r"`args\[1\]` has shape \(\).*in_axes"),
        (
            {"in_axes": (0, 0)},
            r"`args\[0\]` has shape \(4, 12\).*`x0` has shape \(2,\)",
        ),
        ({"in_axes": (None, 1)}, "0 or None"),
        ({"in_axes": (0,)}, "needs 2"),
        ({"in_axes": (None, None)}, "No argument has an axis"),
        ({"x0": np.ones((400, 2))}, "800 free entries.*in_axes"),
        ({"x0": [1, np.nan]}, "`x0` holds NaN"),
        ({"x0": "one"}, "`x0` must hold real"),
        ({"bounds": (np.zeros((3, 2)), 5)}, r"(?s)`bounds` has shape \(3, 2\).*4 rows"),
        ({"bounds": (2 * np.eye(4, 2), 1)}, "allows no value"),
        ({"bounds": (2, 1)}, "allows no value"),
        ({"mask": False}, "0 free entries"),
        ({"log_scale": True, "x0": [1, -1]}, "positive"),
        ({"max_evals": 0}, "`max_evals`"),
        ({"constraints": ()}, "does not take `constraints`"),
        ({"jit": True}, "jit=False"),
        ({"jit": True, "vectorized": True}, "jit=False"),
        ({"mesh": 2}, "`mesh`"),
        ({"vectorized": True, "residual_fn": lambda p, y: y.T}, "a row for each"),
        ({"residual_fn": lambda p, y: y[y > 0.5]}, "Pad the data"),
        ({"residual_fn": lambda p, y, key: y}, "`key`"),
    ],
)
def test_bad_input_is_named(changes, words):
    keywords = {"residual_fn": decay, "x0": [1, 1], "args": CURVES, "jit": False}
    with pytest.raises((TypeError, ValueError), match=words):
        zq.batch.least_squares(**keywords | changes)
