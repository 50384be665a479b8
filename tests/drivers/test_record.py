"""`record=True` keeps what the objective was really asked, and what it answered."""

import concurrent.futures as futures
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zoquasar as zq
from zoquasar.drivers.engine import _engines
from zoquasar.drivers.storage import _checkpoint, _file

RM = zq.methods.RM(0.05, num_directions=3)
assert_same = functools.partial(jax.tree.map, np.testing.assert_array_equal)


def bowl(x):
    return ((x - 2) ** 2).sum()


def test_points_values_constraints_and_failures_make_a_frame():
    calls = []

    def simulate(p):
        calls.append(p)
        if len(calls) in (1, 9):
            raise OSError("no licence")
        return np.nan if len(calls) == 5 else bowl(p["w"]) + p["value"] ** 2

    limit = {"type": "ineq", "fun": lambda p: 1 - p["w"]}
    options = {"jit": False, "catch": OSError, "max_evals": 30, "record": True}
    start = {"value": 1.0, "w": np.zeros(2)}
    result = zq.minimize(simulate, start, constraints=limit, **options)
    found, w = result.evaluations, np.array([p["w"] for p in calls])
    assert len(found) == result.num_evals == len(calls)
    assert_same(found.x, {"value": np.array([p["value"] for p in calls]), "w": w})
    failures = {i: kind for i, kind in enumerate(found.failures) if kind}
    assert failures == {0: "raised", 4: "non_finite", 8: "raised"}
    worked = found.failures == ""
    exact = ((w - 2) ** 2).sum(1) + found.x["value"] ** 2
    np.testing.assert_allclose(found.value, np.where(worked, exact, np.nan))
    raised = found.failures == "raised"
    assert_same(found.constraints, np.where(raised[:, None], np.nan, 1 - w))

    frame = found.to_frame()
    names = ["value", "w[0]", "w[1]", "value_", "constraint[0]", "constraint[1]"]
    assert list(frame) == [*names, "failure"]
    assert_same(frame["w[1]"].to_numpy(), w[:, 1])
    assert frame["failure"][8] == "raised"


def test_a_compiled_solve_records_across_engines_and_stretches(monkeypatch):
    monkeypatch.setattr(_engines, "_RECORDED_AT_ONCE", 50)
    solve = functools.partial(zq.minimize, bowl, np.zeros(3), method=RM, max_evals=202)
    result = solve(record=True)
    found = result.evaluations
    assert len(found) == result.num_evals == 201
    np.testing.assert_allclose(found.value, ((found.x - 2) ** 2).sum(1), rtol=1e-12)
    assert found.value.min() == result.value
    assert_same(found.x[-1], np.asarray(result.last_x))
    assert solve().evaluations is None

    many = jax.vmap(lambda key: solve(key=key, record=True))(jnp.arange(2))
    first = jax.tree.map(lambda leaf: leaf[0], many.evaluations)
    np.testing.assert_allclose(first.x[:201], found.x, atol=1e-6)
    assert np.isnan(first.value[201:]).tolist() == [True]
    assert len(first.to_frame()) == 201
    with pytest.raises(ValueError, match="one solve"):
        many.evaluations.to_frame()


@pytest.mark.parametrize("jit", [False, True])
def test_the_record_survives_a_resume(jit, tmp_path):
    solve = functools.partial(zq.minimize, bowl, np.zeros(3), method=RM, jit=jit)
    solve(max_steps=3, record=True, checkpoint=tmp_path / "run")
    solve(max_steps=5, checkpoint=tmp_path / "run")
    resumed = solve(max_steps=9, record=True, checkpoint=tmp_path / "run")
    assert_same(resumed, solve(max_steps=9, record=True))
    solve(max_steps=3, checkpoint=tmp_path / "without")
    with pytest.warns(UserWarning, match="lacks the earlier"):
        solve(max_steps=5, record=True, checkpoint=tmp_path / "without")


def test_every_driver_gives_the_same_record():
    method = zq.methods.RM(0.05, num_directions=3, chunk_size=3)
    options = {"method": method, "max_steps": 4, "record": True}
    solve = functools.partial(zq.minimize, x0=np.zeros(3), jit=False, **options)
    partial = []
    serial = solve(bowl, callback=lambda result: partial.append(result.evaluations))
    assert_same(partial[1].x, serial.evaluations.x[:8])
    with futures.ThreadPoolExecutor(3) as pool:
        assert_same(solve(bowl, executor=pool), serial)
    assert_same(solve(lambda x: ((x - 2) ** 2).sum(1), vectorized=True), serial)
    run = zq.AskTell(np.zeros(3), **options)
    while not run.done:
        run.tell([bowl(x) for x in run.ask()])
        assert len(run.result.evaluations) == run.result.num_evals
    assert_same(run.result, serial)


def test_a_record_that_could_be_too_large_is_refused_before_any_call():
    solve = functools.partial(zq.minimize, x0=np.zeros(1000), method=RM, record=True)
    for budget in ({"max_evals": 10**6}, {"max_steps": 10**5}, {}):
        with pytest.raises(ValueError, match=r"record=True.*`max_evals`"):
            solve(pytest.fail, jit=False, **budget)
    with pytest.raises(ValueError, match="needs `max_evals`"):
        jax.jit(lambda: solve(bowl, max_steps=5))()
    with pytest.raises(TypeError, match="`record`"):
        solve(bowl, record="runs.csv")


def test_what_is_written_grows_linearly_with_the_run(tmp_path, monkeypatch):
    clock, written = [0.0], []
    monkeypatch.setattr(_checkpoint, "monotonic", lambda: clock[0])
    monkeypatch.setattr(
        _file, "write", lambda *a: written.append(a[2]["record"].nbytes)
    )

    def quick(x):
        clock[0] += 0.002
        return bowl(x)

    monkeypatch.setattr(_checkpoint, "_RECORD_BYTES_A_SECOND", 1e4)
    options = {"jit": False, "record": True, "checkpoint": tmp_path / "run"}
    monkeypatch.setattr(zq.methods.RM, "numpy_steps", 10**6)
    zq.minimize(quick, np.zeros(3), method=RM, max_evals=2000, **options)
    assert len(written) > 3
    assert sum(written) <= 3 * written[-1]
