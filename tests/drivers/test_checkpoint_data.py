"""A checkpoint notices other data, lets state pass, and has one writer."""

import collections
import dataclasses
import errno
import functools
import logging
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
import time
import types
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import zoquasar as zq
from zoquasar.drivers.storage import _lock
from zoquasar.drivers.storage._fingerprint import fingerprint


@pytest.fixture
def solve(tmp_path):
    return functools.partial(
        zq.minimize,
        x0=np.zeros(2),
        method=zq.methods.RM(0.05),
        max_steps=5,
        jit=False,
        checkpoint=tmp_path / "run",
    )


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


@dataclasses.dataclass
class Plain:
    centre: object

    def __call__(self, x):
        return bowl(x, self.centre)

    def loss(self, x):
        return self(x)


@dataclasses.dataclass(slots=True, frozen=True)
class Slotted:
    centre: object


def in_args(wrap, read):
    return lambda c: {"fun": lambda x, d: bowl(x, read(d)), "args": (wrap(c),)}


def in_closure(wrap, read):
    def make(c):
        data = wrap(c)
        return {"fun": lambda x: bowl(x, read(data))}

    return make


def in_global(c):
    scope = {"__name__": "notebook", "CENTRE": c, "bowl": bowl}
    exec("def helper(x): return bowl(x, CENTRE)\ndef fun(x): return helper(x)", scope)
    return {"fun": scope["fun"]}


def in_class(c):
    return {"fun": type("Model", (), {"centre": c, "__call__": Plain.__call__})()}


CONTAINERS = {
    "dataclass": (Plain, lambda d: d.centre),
    "int": (lambda c: Plain(int(c)), lambda d: d.centre),
    "slots": (lambda c: Slotted(np.full(2, c)), lambda d: d.centre),
    "namespace": (lambda c: types.SimpleNamespace(a={"b": c}), lambda d: d.a["b"]),
    "sparse": (lambda c: c * scipy.sparse.eye_array(2), lambda d: d @ np.ones(2)),
    "frame": (lambda c: pd.DataFrame({"y": [c, c], "s": "a"}), lambda d: d.y.values),
    "masked": (lambda c: np.ma.masked_less([1, 2], c), lambda d: d.count()),
    "records": (lambda c: [Plain(0)] * 99 + [Plain(c)], lambda d: d[-1].centre),
    "text": (lambda c: f"{c}", float),
    "spline": (lambda c: scipy.interpolate.CubicSpline([0, 1], [c, 0]), lambda d: d(0)),
}
CARRIERS = {
    **{f"{name} in args": in_args(*pair) for name, pair in CONTAINERS.items()},
    **{f"{name} in a closure": in_closure(*pair) for name, pair in CONTAINERS.items()},
    "partial": lambda c: {"fun": functools.partial(bowl, centre=c)},
    "attribute": lambda c: {"fun": Plain(c)},
    "method": lambda c: {"fun": Plain(c).loss},
    "default": lambda c: {"fun": lambda x, centre=c: bowl(x, centre)},
    "global": in_global,
    "class": in_class,
    "compiled": lambda c: {"fun": jax.jit(lambda x: bowl(x, c)), "jit": True},
}


@pytest.mark.parametrize("carrier", CARRIERS)
def test_other_data_is_refused_and_equal_data_resumes(carrier, solve, tmp_path):
    make = CARRIERS[carrier]
    solve(**make(1.0))
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(ValueError, match=r"differs in the (args|objective's data)"):
        solve(**make(2.0))
    assert (tmp_path / "run").read_bytes() == before
    assert solve(**make(1.0), max_steps=1).num_steps == 5


def test_other_data_under_another_name_is_refused(solve):
    first, second = np.ones(2), np.full(2, 2.0)
    solve(lambda x: bowl(x, first))
    with pytest.raises(ValueError, match=r"fun\.second"):
        solve(lambda x: bowl(x, second))


def test_data_changed_in_place_is_refused_beside_a_counter(solve):
    box = {"calls": 0, "centre": np.ones(2)}

    def counting(x):
        box["calls"] += 1
        return bowl(x, box["centre"])

    solve(counting)
    box["centre"][1] = 3
    with pytest.raises(ValueError, match=r"fun\.box\['centre'\]"):
        solve(counting)


class Busy:
    """Keeps every kind of state, and one piece of data."""

    def __init__(self):
        self.centre, self.calls, self.seconds = np.ones(2), 0, 0.0
        self.log, self.latest, self.cache = (
            [np.zeros(2)],
            collections.deque(maxlen=3),
            {},
        )
        self.scratch, self.rng = (
            np.random.default_rng().random(2),
            np.random.default_rng(),
        )
        self.lock, self.logger, self.out = (
            threading.Lock(),
            logging.getLogger(),
            sys.stdout,
        )

    def __call__(self, x):
        self.calls += 1
        self.seconds += time.process_time()
        self.log.insert(0, x)
        self.latest.append(self.rng.random())
        self.scratch[:] = self.cache[x.tobytes()] = self.last = x
        return bowl(x, self.centre)


@pytest.mark.parametrize("place", ["fun", "args"])
def test_counters_logs_and_caches_do_not_stop_a_resume(solve, place):
    def go(busy, max_steps):
        if place == "fun":
            return solve(busy, max_steps=max_steps)
        return solve(lambda x, b: b(x), args=(busy,), max_steps=max_steps)

    first, second = Busy(), Busy()
    for max_steps, busy in enumerate([first, first, second, second, first], start=1):
        resumed = go(busy, max_steps)
    whole = solve(Busy(), checkpoint=None)
    assert (resumed.value, first.calls + second.calls) == (whole.value, whole.num_evals)


def test_a_log_among_the_args_does_not_hide_the_data_beside_it(solve):
    def logged(x, log, centre):
        log.append(x)
        return bowl(x, centre)

    log = []
    solve(logged, args=(log, 1))
    assert solve(logged, args=(log, 1), max_steps=9).num_evals == len(log)
    with pytest.raises(ValueError, match=r"args\[1\]"):
        solve(logged, args=(log, 2))


def test_a_count_of_traces_does_not_stop_a_resume(solve):
    traces = []
    for max_steps in (2, 4):
        result = solve(
            lambda x: traces.append(1) or x @ x, jit=True, max_steps=max_steps
        )
    assert result.num_steps == 4


@pytest.mark.parametrize("jit", [False, True])
def test_a_difference_without_effect_gets_a_warning(solve, jit):
    def made_at(moment):
        model = Plain(1.0)
        model.created = moment
        return model

    solve(made_at(0.5), jit=jit)
    with pytest.warns(UserWarning, match=r"fun\.created.*gives the stored values"):
        assert solve(made_at(1.5), jit=jit, max_steps=9).num_steps == 9


def test_under_noise_other_numbers_are_refused_and_other_text_is_doubted(solve):
    def noisy(centre, folder):
        rng = np.random.default_rng(ord(folder))
        return lambda x: bowl(x, centre) + len(folder) * rng.normal()

    solve(noisy(1.0, "a"))
    with pytest.raises(ValueError, match=r"fun\.centre"):
        solve(noisy(2.0, "a"))
    with pytest.warns(UserWarning, match=r"another fun\.folder"):
        solve(noisy(1.0, "b"))


def test_data_that_cannot_be_read_gets_a_warning(solve):
    database = sqlite3.connect(":memory:")
    query = lambda x: bowl(x, database.execute("select 1").fetchone()[0])
    solve(query)
    with pytest.warns(UserWarning, match=r"cannot be compared with fun\.database"):
        solve(query)
    database.close()


def test_a_file_of_version_1_resumes_with_a_word_on_what_it_lacks(tmp_path):
    samples = Path(__file__).parent / "samples"
    shutil.copy(samples / "v1-host-RM.zip", tmp_path / "run")
    centre = np.array([1.0, 2.0, 3.0])
    options = {"max_evals": 20, "jit": False, "checkpoint": tmp_path / "run"}
    with pytest.warns(UserWarning, match="does not record"):
        zq.least_squares(
            lambda x: (x - centre) * (1 + x[0] ** 2),
            np.zeros(3),
            method=zq.methods.RM(0.02),
            **options,
        )


data = st.recursive(
    st.integers(-3, 3) | st.sampled_from([0.5, "a", "b", None]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from("xy"), inner)
        | st.builds(Plain, inner)
    ),
    max_leaves=6,
)


@given(data, data)
def test_fingerprints_are_equal_just_when_the_data_is(one, other):
    assert (fingerprint({"": one}) == fingerprint({"": other})) == (one == other)


def test_the_form_of_equal_data_does_not_matter():
    matrix, cycle = scipy.sparse.csr_array([[1.0, 0], [2, 3]]), []
    cycle.append(cycle)
    one = {"m": matrix, "a": np.eye(3)[:2], "n": 2, "c": cycle}
    other = {"c": cycle, "n": 2, "a": np.asfortranarray(one["a"]), "m": matrix.tocsc()}
    assert fingerprint({"": one}) == fingerprint({"": other})


def test_a_second_solve_on_one_path_is_refused_at_once(solve, tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "run")

    def meanwhile(result):
        with pytest.raises(ValueError, match="in use"):
            solve(pytest.fail, checkpoint=tmp_path / "link")
        with pytest.raises(ValueError, match="in use"):
            zq.AskTell([0, 0]).save(tmp_path / "run")

    assert solve(np.sum, callback=meanwhile).num_steps == 5
    assert sorted(os.listdir(tmp_path)) == ["link", "run"]


HOLDER = """
import sys, zoquasar as zq
wait = lambda x: print(flush=True) or sys.stdin.read()
zq.minimize(wait, [0, 0], method=zq.methods.RM(0.05), jit=False, checkpoint=sys.argv[1])
"""


def test_another_process_holds_the_lock_until_it_is_killed(solve, tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", HOLDER, tmp_path / "run"]
    with subprocess.Popen(command, **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="in use"):
            solve(np.sum)
        holder.kill()
    assert solve(np.sum).num_steps == 5
    assert os.listdir(tmp_path) == ["run"]


def test_a_file_system_without_locks_gets_a_warning(solve, monkeypatch):
    def unsupported(descriptor):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(_lock, "_lock", unsupported)
    with pytest.warns(UserWarning, match="cannot lock"):
        assert solve(np.sum).num_steps == 5
