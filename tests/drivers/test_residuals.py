"""Robust losses, and missing and complex residuals, through `least_squares`."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import zoquasar as zq

T = np.linspace(0, 4, 40)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)
GAPS = np.arange(40) % 9 == 3
WITH_NAN = np.where(GAPS, np.nan, Y)
START = np.array([1.0, 1.0, 0.0])

each_driver = pytest.mark.parametrize("jit", [False, True])


def misfit(p, y, t=T):
    xp = jnp if isinstance(p, jax.Array) else np
    return p[0] * xp.exp(-p[1] * t) + p[2] - y


def assert_as_scipy(result, function, start=START, **options):
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
    expected = scipy.optimize.least_squares(function, start, **tight, **options)
    assert result.success
    assert result.value == pytest.approx(2 * expected.cost, rel=1e-7)
    assert_allclose(result.x, expected.x, rtol=1e-3)


@each_driver
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_give_scipys_answers(loss, jit):
    y, options = np.where(GAPS, -999, Y), {"loss": loss, "f_scale": 0.2}
    result = zq.least_squares(misfit, START, (y,), jit=jit, **options)
    assert_as_scipy(result, lambda p: misfit(p, y), **options)
    assert_allclose(result.x, [2, 1.3, 0.5], rtol=0.15)


def test_a_method_on_values_sees_the_robust_sum():
    options = {"jit": False, "method": zq.methods.RM(0.01), "max_evals": 1}
    result = zq.least_squares(lambda x: x * [1, 5], [1.0], loss="huber", **options)
    assert result.value == pytest.approx(1 + 9)


@each_driver
@pytest.mark.parametrize(
    ("y", "options"),
    [(WITH_NAN, {"nan_policy": "omit"}), (np.ma.array(Y + 99 * GAPS, mask=GAPS), {})],
)
def test_missing_data_is_left_out_and_counted(y, options, jit):
    result = zq.least_squares(misfit, START, (y,), jit=jit, **options)
    assert_as_scipy(result, lambda p: misfit(p, Y)[~GAPS])
    assert "5 of the residuals" in result.message


def test_masks_in_a_batch_and_in_ask_and_tell():
    y = np.ma.masked_invalid(WITH_NAN)
    batched = lambda rows: misfit(rows.T[..., None], y)
    result = zq.least_squares(batched, START, jit=False, vectorized=True)
    assert_as_scipy(result, lambda p: misfit(p, Y)[~GAPS])
    run = zq.AskTell(START, zq.methods.GaussNewton())
    while not run.done:
        run.tell([misfit(p, y) for p in run.ask()])
    assert_allclose(run.result.x, result.x)


def test_under_vmap_each_fit_has_its_own_gaps():
    def fit(y):
        options = {"nan_policy": "omit", "method": zq.methods.RM(0.1), "max_evals": 1}
        return zq.least_squares(misfit, START, (y,), **options).value

    data = np.stack([Y, WITH_NAN])
    assert_allclose(jax.vmap(fit)(data), np.nansum(misfit(START, data) ** 2, 1))


@each_driver
def test_by_default_a_nan_is_named_with_its_cure(jit):
    result = zq.least_squares(lambda p: {"level": misfit(p, WITH_NAN)}, START, jit=jit)
    assert result.status is zq.Status.NON_FINITE
    assert "residuals['level'][3] is nan, and 4 more" in result.message
    assert 'nan_policy="omit"' in result.message


@each_driver
def test_a_fit_cannot_gain_by_losing_residuals(jit):
    def residuals(x):  # beyond 1, the large one would vanish
        return jnp.array([x[0] - 3, jnp.where(x[0] > 1, jnp.nan, 10), jnp.nan])

    result = zq.least_squares(residuals, [0.0], nan_policy="omit", jit=jit)
    assert result.x[0] <= 1
    assert result.value >= 104
    nothing = zq.least_squares(lambda x: x * np.nan, [0.0], nan_policy="omit", jit=jit)
    assert nothing.status is zq.Status.NON_FINITE


def test_a_model_that_fails_at_the_start_is_told_from_missing_data():
    residuals = lambda x: np.r_[x - 3, np.nan if x[0] < 1 else 1]
    result = zq.least_squares(residuals, [0.0], nan_policy="omit", jit=False)
    assert "solve again" in result.message


@each_driver
def test_both_parts_of_an_impedance_count(jit):
    omega = np.geomspace(0.1, 100, 40)
    impedance = lambda p: p[2] + p[0] / (1 + 1j * omega * p[1])
    z = impedance([2, 1.3, 0.5]) + 0.05 * np.exp(1j * np.arange(40.0) ** 2)
    z[GAPS] = np.nan  # whose imaginary part is 0
    result = zq.least_squares(
        lambda p: impedance(p) - z, START, nan_policy="omit", jit=jit
    )
    assert_as_scipy(result, lambda p: (impedance(p) - z)[~GAPS].view(float))


def test_a_checkpoint_keeps_the_gaps_and_notices_the_options(tmp_path):
    options = {"jit": False, "nan_policy": "omit", "loss": "huber", "f_scale": 0.05}

    def solve(**changes):
        return zq.least_squares(misfit, START, (WITH_NAN,), **options | changes)

    whole, options["checkpoint"] = solve(), tmp_path / "fit.zip"
    solve(max_evals=7)
    for change in {"loss": "cauchy"}, {"f_scale": 1.0}, {"nan_policy": "fail"}:
        with pytest.raises(ValueError, match=f"differs in the {min(change)}"):
            solve(**change)
    with ThreadPoolExecutor(2) as executor:
        resumed = solve(executor=executor)
    assert (resumed.value, resumed.message) == (whole.value, whole.message)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "l1"}, "`loss`.*'soft_l1'"),
        ({"f_scale": 0}, "`f_scale`"),
        ({"nan_policy": "drop"}, "`nan_policy`.*'omit'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        zq.least_squares(misfit, START, (Y,), **options)


def test_errors_from_other_libraries_get_their_cure():
    masked = np.ma.masked_invalid(WITH_NAN)
    with pytest.raises(ValueError, match="masked array in `args`"):
        zq.least_squares(lambda p: misfit(p, masked), START)
    for jit in True, False:
        with pytest.raises((IndexError, TypeError), match="to_dict"):
            zq.least_squares(lambda p: p["a"] - Y, pd.Series({"a": 1.0}), jit=jit)
    with pytest.raises(ValueError, match="`linear_loss` mixes"):
        zq.least_squares(zq.systems.linear_loss(T, Y), START, loss="huber")
