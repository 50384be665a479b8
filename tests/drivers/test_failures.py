"""`catch=`, the counts of failures, and the checks of the keywords for black boxes."""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import zoquasar as zq

RM = zq.methods.RM(0.05, smoothing=0.5, num_directions=4)
solve = functools.partial(
    zq.minimize, x0=np.zeros(2), method=RM, max_steps=8, jit=False
)


def misfit(x, on_failure=None):
    if x[0] > 0.4 and on_failure is None:
        raise ZeroDivisionError(f"at {x[0]}")
    return x - 1 if x[0] <= 0.4 else on_failure


@pytest.mark.parametrize("method", [RM, zq.methods.GaussNewton()], ids=["RM", "fit"])
def test_a_caught_exception_is_as_nan(method):
    fit = functools.partial(
        zq.least_squares, misfit, np.zeros(2), method=method, max_evals=60, jit=False
    )
    expected, raised = fit(args=(np.nan,)), fit(catch=[OSError, ArithmeticError])
    with ThreadPoolExecutor(3) as pool:
        threaded = fit(catch=ArithmeticError, executor=pool)
    assert expected.failures["non_finite"] == expected.num_failed > 0
    assert raised.failures["raised"] == raised.num_failed == expected.num_failed
    assert threaded.message == raised.message
    assert_array_equal(raised.history.best_value, expected.history.best_value)
    with pytest.raises(ZeroDivisionError):
        fit(catch=OSError)


@pytest.mark.parametrize("vectorized", [False, True])
def test_if_all_fail_the_message_shows_the_first(vectorized):
    calls = []

    def broken(x):
        calls.append(x)
        raise KeyError(f"call {len(calls)}")

    result = solve(broken, catch=KeyError, vectorized=vectorized)
    assert result.status is zq.Status.NON_FINITE
    assert "KeyError: 'call 1'" in result.message
    assert "NaN" not in result.message
    assert result.failures["raised"] == result.num_evals


def test_a_wrong_return_value_is_not_the_objectives_exception():
    with pytest.raises(TypeError, match="None"):
        solve(lambda x: None, catch=Exception)


def test_the_counts_survive_a_resume_and_a_trace(tmp_path):
    def bowl(x):
        return (misfit(x) ** 2).sum()

    whole = solve(bowl, catch=ArithmeticError, max_steps=12)
    for max_steps in range(1, 13):  # some of these end on a last iterate that fails
        options = {"max_steps": max_steps, "checkpoint": tmp_path / "run"}
        resumed = solve(bowl, catch=ArithmeticError, **options)
    assert (resumed.failures, resumed.message) == (whole.failures, whole.message)
    assert jax.device_get(whole).failures == whole.failures


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"workers": 0}, "`workers`.*-1"),
        ({"workers": -2}, "`workers`.*-1"),
        ({"workers": True}, "`workers`"),
        ({"workers": 2, "jit": True}, "`workers`.*jit=False"),
        ({"workers": 2, "vectorized": True}, "Choose one"),
        ({"timeout": 1}, "`timeout`.*`workers=1`"),
        ({"timeout": 1, "jit": True}, "`timeout`.*jit=False"),
        ({"timeout": 0, "workers": 1}, "`timeout`"),
        ({"timeout": np.nan, "workers": 1}, "`timeout`"),
        ({"timeout": "1", "workers": 1}, "`timeout`"),
        ({"catch": True}, "`catch`"),
        ({"catch": (ValueError(),)}, "`catch`"),
        ({"catch": BaseException}, "Ctrl-C"),
        ({"catch": ValueError, "jit": True}, "`catch`.*jit=False"),
    ],
    ids=str,
)
def test_a_bad_keyword_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(lambda x: pytest.fail("evaluated"), **options)
