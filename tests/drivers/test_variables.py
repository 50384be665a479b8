"""`log_scale`, and settings that name only some keys. `integers` is with `Global`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

import zoquasar as zq
from zoquasar import methods

START = {"c": 1e-3, "offset": 0.0, "r": 10.0}
BOUNDS = {"c": (1e-12, 1e-1), "r": (1.0, 1e8)}
LOGS = {"c": True, "r": True}


def misses(p, log=np.log):
    c, r = log(p["c"] / 3e-10), log(p["r"] / 4e5)
    return c + r, 0.3 * (c - r), p["offset"] + 2


def bowl(p, log=np.log):
    return sum(miss**2 for miss in misses(p, log))


def recording(function):
    def recorded(x):
        recorded.points.append(x)
        return function(x)

    recorded.points = []
    return recorded


def assert_at_minimum(x, rtol=1e-3):
    found = [x["c"], x["offset"], x["r"]]
    np.testing.assert_allclose(found, [3e-10, -2, 4e5], rtol=rtol)


@pytest.mark.parametrize("bounds", [BOUNDS, None])
@pytest.mark.parametrize(
    ("solve", "function", "method"),
    [
        (zq.minimize, bowl, None),
        (zq.least_squares, misses, None),
        (zq.minimize, bowl, methods.RM(0.1, num_directions=4, smoothing=1e-6)),
    ],
)
def test_decades_are_crossed_in_the_users_units(solve, function, method, bounds):
    function = recording(function)
    options = {"bounds": bounds, "method": method, "max_evals": 3000, "jit": False}
    result = solve(function, START, log_scale=LOGS, target=1e-9, **options)
    assert result.success
    assert_at_minimum(result.x)
    assert function.points[0] == START
    for name, (low, high) in (bounds or dict.fromkeys(LOGS, (1e-300, 1e300))).items():
        assert all(low <= p[name] <= high for p in function.points)


def test_log_scale_under_jit_in_float32(float32):
    def solve(start):
        return zq.minimize(
            lambda p: bowl(p, jnp.log),
            start,
            method=methods.RM(0.1, num_directions=4, smoothing=1e-3),
            bounds=BOUNDS,
            log_scale=LOGS,
            max_steps=400,
        )

    assert_at_minimum(jax.jit(solve)(START).x, rtol=0.02)


@given(st.floats(-30, 30), st.floats(0.1, 7), st.sampled_from([np.float32, np.float64]))
def test_a_bound_is_reached_exactly_whatever_the_units(unit, decades, dtype):
    low, high = dtype(10 ** (unit - decades)), dtype(10 ** (unit + decades))
    result = zq.minimize(
        lambda x: np.log(float(x[0])) - np.log(float(x[1])),
        np.full(2, 10**unit, dtype),
        method=methods.RM(5.0, num_directions=64, smoothing=1e-2),
        bounds=(low, high),
        log_scale=True,
        max_steps=12,
        jit=False,
    )
    assert result.x.tolist() == [low, high]


def test_an_entry_stays_positive_and_finite_without_bounds():
    function = recording(lambda x: np.log(x[0]) - np.log(x[1]))
    method = methods.RM(300.0, num_directions=8)
    zq.minimize(function, [1, 1], method=method, log_scale=True, max_steps=9, jit=False)
    assert (
        0 < np.min(function.points) < 1e-300 < 1e300 < np.max(function.points) < np.inf
    )


def test_constraints_get_the_users_units():
    product = NonlinearConstraint(lambda x: x[0] * x[1], 1e-4, np.inf)
    result = zq.minimize(
        lambda x: x[0] * 1e-4 + x[1] * 1e8,
        [1e3, 1e-5],
        constraints=product,
        log_scale=True,
        jit=False,
    )
    np.testing.assert_allclose(result.x, [1e4, 1e-8], rtol=1e-2)


def test_a_search_samples_each_decade_equally():
    run = zq.AskTell(
        [1.0], methods.Global(batch_size=800), bounds=(1e-4, 1e4), log_scale=True
    )
    while len(points := run.ask()) < 800:
        run.tell([np.nan] * len(points))
    counts, _ = np.histogram(np.log10(points), np.arange(-4, 5))
    assert counts.min() > 70


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"log_scale": True}, r"`x0\['offset'\]` has 0"),
        ({"log_scale": LOGS, "bounds": {"r": (0, 20)}}, r"`bounds`, `x0\['r'\]` has 0"),
        ({"log_scale": {"c": 2}}, "`log_scale` must hold True and False"),
        ({"log_scale": LOGS, "projection": lambda p: p}, "combined with `projection`"),
        (
            {"log_scale": LOGS, "method": methods.RM(0.1, prox=lambda p, _: p)},
            "combined with `prox`",
        ),
        ({"integers": {"r": True}}, r"Adaptive cannot take `integers`.*Global"),
        *(
            ({name: {"R": True}}, f"`{name}` names 'R', which is not one of")
            for name in ("mask", "scale", "log_scale", "integers")
        ),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        zq.minimize(pytest.fail, START, jit=False, **options)


def test_a_frozen_entry_need_not_be_positive():
    result = zq.minimize(bowl, START, log_scale=True, mask={"offset": False}, jit=False)
    assert result.x["offset"] == 0
    assert result.value == pytest.approx(4)


def test_a_struggle_among_decades_suggests_log_scale():
    def message(**options):
        return zq.minimize(bowl, START, bounds=BOUNDS, jit=False, **options).message

    assert "c and 1 more span several decades: try `log_scale`" in message(max_evals=20)
    assert "of r span" in message(max_evals=20, log_scale={"c": True})
    assert "log_scale" not in message(max_evals=20, log_scale=LOGS)
    assert "log_scale" not in message(target=1e9)


class Part(NamedTuple):
    size: float
    rate: float


def test_settings_name_some_keys_at_any_depth():
    start = {"part": Part(1.0, 1.0), "gain": np.ones(2), "tiny": 1e-9}

    def function(p):
        near = np.array([*p["part"], *p["gain"], p["tiny"] * 1e9])
        return np.sum((near - 3) ** 2)

    result = zq.minimize(
        function,
        start,
        mask={"part": {"rate": False}, "gain": [True, False]},
        scale={"gain": 2.0},
        log_scale={"part": {"size": True}},
        jit=False,
    )
    found = np.hstack(jax.tree.leaves(result.x))
    np.testing.assert_allclose(found, [3, 1, 3, 1, 3e-9], rtol=1e-4)


@pytest.mark.parametrize("name", ["log_scale", "integers"])
def test_a_checkpoint_knows_the_kinds_of_its_entries(name, tmp_path):
    def solve(file, max_evals, **options):
        options |= {"method": methods.Global(), "bounds": (1, 9), "jit": False}
        options |= {"max_evals": max_evals, "checkpoint": tmp_path / file}
        return zq.minimize(np.sum, [4, 5], **options)

    solve("with", 30, **{name: [True, False]})
    assert solve("with", 60, **{name: [True, False]}).num_evals > 30
    solve("without", 30)
    solve("without", 60, **{name: False})
    for file, flags in [("with", None), ("with", True), ("without", True)]:
        with pytest.raises(ValueError, match=f"differs in the {name}"):
            solve(file, 90, **{name: flags})
