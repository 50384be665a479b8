"""`workers=`. Objectives are closures, so that no worker imports this module."""

import functools
import os
import re
import signal
import subprocess
import sys
import threading
import time

import jax
import numpy as np
import psutil
import pytest

import zoquasar as zq
from zoquasar.drivers.evaluators import _spread, _workers

solve = functools.partial(
    zq.minimize,
    x0=np.zeros(3),
    method=zq.methods.RM(0.05, num_directions=4),
    max_steps=3,
    jit=False,
)
posix_only = pytest.mark.skipif(os.name != "posix", reason="uses signals")


def assert_same(result, other):
    pairs = zip(jax.tree.leaves(result), jax.tree.leaves(other), strict=True)
    for leaf, expected in pairs:
        np.testing.assert_array_equal(leaf, expected)


def alive(folder):
    """Those of the processes that left a file named by their id."""

    def is_alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [pid for pid in map(int, os.listdir(folder)) if is_alive(pid)]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_closure_gives_the_serial_result_in_lean_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4096")
    centre = np.arange(3.0)

    def bowl(x, weight):
        (tmp_path / str(os.getpid())).touch()
        aux = {"jax": "jax" in sys.modules, "threads": os.environ["OMP_NUM_THREADS"]}
        return weight * ((x - centre) ** 2).sum(), aux

    result = solve(bowl, args=(2.0,), has_aux=True, workers=2)
    assert 1 <= len(os.listdir(tmp_path)) <= 2
    assert not alive(tmp_path)
    assert not result.aux["jax"]
    assert int(result.aux["threads"]) <= max(os.cpu_count() // 2, 1)
    serial = solve(bowl, args=(2.0,), has_aux=True)
    assert_same((result.x, result.history), (serial.x, serial.history))


def test_a_jax_objective_gets_its_key_and_precision():
    def noisy(x, key):
        return jax.numpy.sum((x - 1) ** 2) + jax.random.normal(key)

    assert_same(solve(noisy, workers=1), solve(noisy))


def test_a_fit_of_an_object_with_residuals_needs_no_jax():
    class Loss:
        def residuals(self, x):
            return x - 1, "jax" in sys.modules

        def __call__(self, x):
            return ((x - 1) ** 2).sum(), None

    result = zq.least_squares(Loss(), [0, 0], jit=False, workers=1, has_aux=True)
    assert result.aux is False
    np.testing.assert_allclose(result.x, 1)


@posix_only
def test_each_way_to_fail_is_counted_and_leaves_no_process(tmp_path):
    points = []
    solve(lambda x: points.append(x) or x.sum(), max_steps=1)
    fates = ["hang", "exit", "raise"]
    fates = dict(zip((x.tobytes() for x in points[1:]), fates, strict=False))

    def fragile(x):
        fate = fates.get(x.tobytes())
        if fate in ("hang", "exit"):
            detached = sys.platform == "linux"  # elsewhere an orphan can get away
            child = subprocess.Popen(["sleep", "600"], start_new_session=detached)
            (tmp_path / str(child.pid)).touch()
            (tmp_path / str(os.getpid())).touch()
        if fate == "hang":
            re.match("(a+)+b", "a" * 99)  # which never releases the GIL
        if fate == "exit":
            os._exit(3)
        if fate == "raise":
            raise ArithmeticError("the mesh is tangled")
        return x.sum()

    result = solve(fragile, workers=2, timeout=2, catch=ArithmeticError)
    assert result.failures == {
        "non_finite": 0,
        "raised": 1,
        "timed_out": 1,
        "crashed": 1,
    }
    assert "exited with code 3" in result.message
    assert_same(result, solve(lambda x: np.nan if x.tobytes() in fates else x.sum()))
    assert len(os.listdir(tmp_path)) == 4
    assert not alive(tmp_path)


def test_neither_starting_nor_queueing_counts_against_the_timeout():
    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (1.2,)

    def slow(x, _):
        time.sleep(0.25)
        return x.sum()

    result = solve(slow, args=(SlowToLoad(),), workers=1, timeout=1, max_steps=1)
    assert (result.num_evals, result.num_failed) == (6, 0)


@posix_only
def test_a_worker_killed_while_idle_fails_no_point():
    def kill_it(result):
        worker = psutil.Process(result.aux)
        if result.num_steps == 1:
            worker.kill()
            wait_until(lambda: not worker.is_running())

    options = {"has_aux": True, "workers": 1, "max_steps": 2}
    result = solve(lambda x: (x.sum(), os.getpid()), callback=kill_it, **options)
    assert (result.num_steps, result.num_failed) == (2, 0)


def test_an_exception_arrives_as_itself_with_its_traceback():
    class Diverged(Exception):
        def __init__(self, step, size):  # which plain pickle cannot rebuild
            super().__init__(f"step {step} gave {size}")
            self.step = step

    def explodes(x):
        raise Diverged(7, np.inf)

    with pytest.raises(Diverged, match=r"(?s)step 7 gave inf.*in explodes") as caught:
        solve(explodes, workers=1, catch=OSError)
    assert caught.value.step == 7
    assert caught.value.partial_result.num_evals == 0


def test_what_cannot_travel_is_explained_and_never_caught():
    class NotThere:
        def __reduce__(self):
            return __import__, ("no_such_simulator",)

    options, lock = {"workers": 1, "catch": Exception}, threading.Lock()
    with pytest.raises(TypeError, match="cannot be pickled for `workers`"):
        solve(lambda x: lock.locked(), **options)
    with pytest.raises(ImportError, match="could not load the objective"):
        solve(lambda x, _: 0.0, args=(NotThere(),), **options)
    with pytest.raises(TypeError, match="output must pickle"):
        solve(lambda x: (0.0, threading.Lock()), has_aux=True, **options)


UNGUARDED_SCRIPT = """
import os, pathlib, re, signal, subprocess, sys
import zoquasar as zq

signal.signal(signal.SIGINT, signal.default_int_handler)

def hangs(x):
    child = subprocess.Popen(["sleep", "600"])
    for pid in (os.getppid(), os.getpid(), child.pid):
        pathlib.Path(sys.argv[1], str(pid)).touch()
    re.match("(a+)+b", "a" * 99)

try:
    zq.minimize(hangs, [0, 0], jit=False, workers=1)
except KeyboardInterrupt as interrupt:
    print(interrupt.partial_result.num_evals, flush=True)
    sys.stdin.read()
"""


@posix_only
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_nothing_outlives_a_solve_that_is_ended_from_outside(tmp_path, ending):
    script, folder = tmp_path / "script.py", tmp_path / "pids"
    script.write_text(UNGUARDED_SCRIPT)
    folder.mkdir()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, script, folder], **pipes) as process:
        try:
            wait_until(lambda: len(alive(folder)) == 3)
            process.send_signal(getattr(signal, ending))
            if ending == "SIGINT":
                assert process.stdout.readline() == b"0\n"
                assert not alive(folder)
            wait_until(lambda: not alive(folder))
        finally:
            process.kill()


def test_running_out_of_time_before_any_answer_is_no_failure(monkeypatch):
    monkeypatch.setattr(_spread, "_LEAST_PATIENCE", 0.2)
    result = solve(lambda x: time.sleep(60), workers=1, max_seconds=0.1)
    assert (result.status, result.num_failed) == (zq.Status.MAX_SECONDS, 0)


@posix_only
def test_what_a_worker_has_buffered_is_written(tmp_path, capfd):
    kept, log = [], tmp_path / "log"

    def logging(x):
        import atexit
        import ctypes

        if not kept:
            kept.append(log.open("w"))
            atexit.register((tmp_path / "ended").touch)
        kept[0].write("call\n")
        ctypes.CDLL(None).printf(b"from C\n")
        return x @ x

    result = solve(logging, workers=1, record=True)
    assert len(log.read_text().split()) == len(result.evaluations) == result.num_evals
    assert capfd.readouterr().out.count("from C") == result.num_evals
    assert (tmp_path / "ended").exists()


def test_the_timeout_covers_a_worker_that_hangs_while_it_loads(monkeypatch):
    class Hangs:
        def __reduce__(self):
            return time.sleep, (600,)

    monkeypatch.setattr(_workers, "_SECONDS_TO_LOAD", (0.1, 0.2))
    with pytest.raises(RuntimeError, match=r"`timeout`.*while loading"):
        solve(lambda x, _: x @ x, args=(Hangs(),), workers=1, timeout=0.2)
