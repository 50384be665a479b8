"""A cluster on loopback. Objectives are closures, so no worker imports this module."""

import functools
import os
import signal
import sys
import threading
import time
import uuid

import jax
import numpy as np
import pytest

import zoquasar as zq

# Dask leaves sockets and log files to the garbage collector.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
solve = functools.partial(
    zq.minimize,
    x0=np.zeros(3),
    method=zq.methods.RM(0.05, num_directions=3),
    max_steps=3,
    jit=False,
)
assert_same = functools.partial(jax.tree.map, np.testing.assert_array_equal)
bowl = lambda x: ((x - 1) ** 2).sum()


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        worker_dashboard_address=None,
        local_directory=tmp_path_factory.mktemp("dask"),
    )
    with cluster, Client(cluster) as client:
        yield client


def test_calls_that_finish_beside_an_exception_are_kept(client, tmp_path):
    def fails_at_the_start(x):
        if not x.any():
            while not os.listdir(tmp_path):
                time.sleep(0.01)
            raise OSError("the simulator crashed")
        (tmp_path / uuid.uuid4().hex).touch()
        time.sleep(0.3)
        return ((x - 1) ** 2).sum()

    with pytest.raises(OSError, match="crashed") as caught:
        solve(fails_at_the_start, executor=client.get_executor())
    assert caught.value.partial_result.num_evals == len(os.listdir(tmp_path)) > 0


def test_every_call_is_counted_when_time_runs_out(client, tmp_path):
    def slow(x):
        (tmp_path / uuid.uuid4().hex).touch()
        time.sleep(0.4)
        return x.sum()

    wide = zq.methods.RM(0.05, num_directions=40)
    result = solve(slow, method=wide, executor=client.get_executor(), max_seconds=0.6)
    assert result.status is zq.Status.MAX_SECONDS
    assert result.num_evals == len(os.listdir(tmp_path)) < 41


def test_args_are_pickled_once(client, tmp_path):
    class Data:
        def __reduce__(self):
            (tmp_path / uuid.uuid4().hex).touch()
            return np.ones, (3,)

    offset = lambda x, centre: ((x - centre) ** 2).sum()
    assert_same(
        solve(offset, args=(Data(),), executor=client.get_executor()), solve(bowl)
    )
    assert len(os.listdir(tmp_path)) == 1
    assert not any(client.run(lambda: "jax" in sys.modules).values())


def test_timeout_and_catch(client):
    points = []
    solve(lambda x: points.append(x) or x.sum(), max_steps=1)

    def fragile(x):
        if np.array_equal(x, points[1]):
            time.sleep(5)
        if np.array_equal(x, points[2]):
            raise OSError("no licence")
        return ((x - 1) ** 2).sum()

    result = solve(fragile, executor=client.get_executor(), timeout=1, catch=OSError)
    assert (result.failures["raised"], result.failures["timed_out"]) == (1, 1)
    assert (result.num_failed, result.num_steps) == (2, 3)


def test_what_cannot_work_is_explained(client):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be pickled"):
        solve(lambda x: lock.locked(), executor=client.get_executor())
    with pytest.raises(TypeError, match="get_executor"):
        solve(bowl, executor=client)


def test_a_worker_killed_mid_run_costs_only_time(client, tmp_path):
    marker, test_process = tmp_path / "killed", os.getpid()

    def dies_once(x):
        assert os.getpid() != test_process
        if x[0] > 1e-3 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return ((x - 1) ** 2).sum()

    assert_same(solve(dies_once, executor=client.get_executor()), solve(bowl))
    assert marker.exists()


def test_the_callers_settings_and_the_record_reach_across(client):
    def precision(x):
        import jax

        return bowl(x) + jax.numpy.array(1 / 3).item()

    for x64 in (True, False):
        with jax.enable_x64(x64):
            spread = solve(precision, executor=client.get_executor(), record=True)
            assert_same(spread, solve(precision, record=True))
