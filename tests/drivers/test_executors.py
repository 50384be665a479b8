import concurrent.futures as futures
import functools
import multiprocessing
import threading
import time

import jax
import numpy as np
import pytest
from scipy.optimize import rosen

import zoquasar as zq

solve = functools.partial(
    zq.minimize,
    x0=np.zeros(3),
    method=zq.methods.RM(1e-3, num_directions=4),
    max_steps=6,
    jit=False,
)
assert_same = functools.partial(jax.tree.map, np.testing.assert_array_equal)


@pytest.mark.parametrize("method", [zq.methods.ArmijoRM(num_directions=4), None])
def test_threads_that_finish_in_any_order(method):
    delays = np.random.default_rng(0)

    def uneven(x):
        time.sleep(delays.uniform(0, 0.003))
        return rosen(x)

    with futures.ThreadPoolExecutor(4) as pool:
        assert_same(
            solve(uneven, method=method, executor=pool), solve(rosen, method=method)
        )


def test_a_batch_really_runs_at_once():
    together = threading.Barrier(5, timeout=60)

    def waits_for_the_others(x):
        together.wait()
        return rosen(x)

    with futures.ThreadPoolExecutor(5) as pool:
        assert solve(waits_for_the_others, executor=pool, max_evals=10).num_steps == 2


def test_spawned_processes():
    with futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(solve(rosen, executor=pool), solve(rosen))
        with pytest.raises(TypeError, match="top level of a module"):
            solve(lambda x: rosen(x), executor=pool)


def test_an_exception_loses_none_of_the_calls_beside_it(tmp_path):
    finished, everyone_started = [], threading.Barrier(5, timeout=60)

    def fails_at_the_start(x):
        everyone_started.wait()
        if not x.any():
            raise OSError("the simulator crashed")
        time.sleep(0.05)
        return counted(x)

    def counted(x):
        finished.append(x)
        return rosen(x)

    with (
        futures.ThreadPoolExecutor(5) as pool,
        pytest.raises(OSError, match="crashed") as caught,
    ):
        solve(fails_at_the_start, executor=pool, checkpoint=tmp_path / "run")
    assert caught.value.partial_result.num_evals == len(finished) == 4
    resumed = solve(counted, checkpoint=tmp_path / "run")
    assert_same(resumed, solve(rosen))
    assert len(finished) == resumed.num_evals + 1  # the best point, asked again


def test_finished_calls_are_saved_while_a_slow_one_is_still_out(tmp_path):
    path, saved = tmp_path / "run", []

    def slow_at_the_start(x):
        deadline = time.monotonic() + 60
        while not x.any() and not saved and time.monotonic() < deadline:
            time.sleep(0.05)
            if b"[4, " in path.read_bytes():  # the last probe's entry in the journal
                saved.append(True)
        return rosen(x)

    with futures.ThreadPoolExecutor(5) as pool:
        solve(slow_at_the_start, executor=pool, checkpoint=path, max_steps=1)
    assert saved


def test_the_time_limit_cancels_what_has_not_started():
    calls = []

    def slow(x):
        calls.append(x)
        time.sleep(0.3)
        return rosen(x)

    with futures.ThreadPoolExecutor(1) as pool:
        result = solve(slow, executor=pool, max_seconds=0.01)
    assert result.status is zq.Status.MAX_SECONDS
    assert result.num_evals == len(calls) < 5


@pytest.mark.parametrize("ending", ["time", "exception"])
def test_a_hung_call_does_not_hold_up_the_end(ending):
    release, returned, everyone_started = threading.Event(), [], threading.Barrier(5)

    def hangs_once(x):
        place = everyone_started.wait(60)
        if place == 0:
            returned.append(release.wait(60))
        if place == 1 and ending == "exception":
            raise OSError("the simulator crashed")
        return rosen(x)

    with futures.ThreadPoolExecutor(5) as pool:
        if ending == "time":
            result = solve(hangs_once, executor=pool, max_seconds=0.5)
            assert (result.status, result.num_evals) == (zq.Status.MAX_SECONDS, 4)
        else:
            with pytest.raises(OSError, match="crashed") as caught:
                solve(hangs_once, executor=pool)
            assert caught.value.partial_result.num_evals == 3
        assert not returned
        release.set()


def test_a_timeout_abandons_a_call_and_frees_its_thread():
    release, calls = threading.Event(), []

    def hangs_twice(x):
        calls.append(x)
        if len(calls) in (2, 3):
            release.wait(60)
        return rosen(x)

    # With one thread, the calls behind those two queue for longer than the timeout.
    with futures.ThreadPoolExecutor(1) as pool:
        result = solve(hangs_twice, executor=pool, timeout=0.5)
    release.set()
    assert (result.num_steps, result.failures["timed_out"]) == (6, 2)
    assert (result.num_failed, result.num_evals) == (2, len(calls))
