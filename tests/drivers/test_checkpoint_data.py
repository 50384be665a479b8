"""A checkpoint notices other data, lets state pass, and has one writer."""

import collections
import contextlib
import dataclasses
import errno
import functools
import logging
import os
import subprocess
import sys
import threading
import time
import types
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.sparse

import zoquasar as zq
from zoquasar.drivers.storage import _lock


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
    with pytest.raises(ValueError, match="data or code"):
        solve(lambda x: bowl(x, second))


def test_data_changed_in_place_is_refused_beside_a_counter(solve):
    box = {"calls": 0, "centre": np.ones(2)}

    def counting(x):
        box["calls"] += 1
        return bowl(x, box["centre"])

    solve(counting)
    box["centre"][1] = 3
    with pytest.raises(ValueError, match="data or code"):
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
    assert resumed.value == whole.value
    assert first.calls + second.calls == whole.num_evals + 4 * 2  # at each resume


def test_a_log_among_the_args_does_not_hide_the_data_beside_it(solve):
    def logged(x, log, centre):
        log.append(x)
        return bowl(x, centre)

    log = []
    solve(logged, args=(log, 1))
    assert solve(logged, args=(log, 1), max_steps=9).num_evals == len(log) - 2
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
def test_a_difference_without_effect_does_not_matter(solve, jit):
    def made_at(moment):
        model = Plain(1.0)
        model.created = moment
        return model

    solve(made_at(0.5), jit=jit)
    assert solve(made_at(1.5), jit=jit, max_steps=9).num_steps == 9


@pytest.mark.parametrize("seed", range(8))
def test_under_noise_only_what_noise_cannot_explain_is_refused(solve, seed):
    rng = np.random.default_rng(seed)

    def noisy(centre):
        started = time.time()
        return lambda x: bowl(x, centre) + 0.01 * rng.normal() + 0 * started

    solve = functools.partial(solve, method=None, max_steps=None, max_evals=200)
    first = solve(noisy(1.0))
    with pytest.raises(ValueError, match="data or code"):
        solve(noisy(9.0))
    with pytest.warns(UserWarning, match="noise"):
        assert solve(noisy(1.0), max_evals=250).num_evals >= first.num_evals


def test_counts_that_agree_by_chance_do_not_prove_a_change(solve):
    rng, method = np.random.default_rng(0), zq.methods.RM(1e-3, smoothing=0.5)
    errors = lambda x: rng.binomial(7, 0.3) / 7
    solve = functools.partial(solve, errors, method=method, max_steps=40)
    first = solve()
    with warnings.catch_warnings(action="ignore"):
        assert all(solve().value == first.value for _ in range(20))


@pytest.mark.parametrize("jit", [False, True])
def test_an_objective_with_a_key_is_asked_under_the_same_key(solve, jit):
    def noisy(centre):
        return lambda x, key: bowl(x, centre) + jax.random.normal(key)

    solve(noisy(1.0), jit=jit, max_steps=20)
    with pytest.raises(ValueError, match="data or code"):
        solve(noisy(1.001), jit=jit)
    assert solve(noisy(1.0), jit=jit, max_steps=22).num_steps == 22


def test_new_data_in_a_frame_that_the_objective_writes_to_is_refused(solve):
    def writing(x, frame):
        frame["fit"] = x
        return ((frame.fit - frame.y) ** 2).sum()

    solve(writing, args=(pd.DataFrame({"y": [1.0, 2.0]}),))
    solve(writing, args=(pd.DataFrame({"y": [1.0, 2.0]}),))
    with pytest.raises(ValueError, match="data or code"):
        solve(writing, args=(pd.DataFrame({"y": [1.0, 3.0]}),))


def shrunk(radius):
    return lambda x: x * (radius / max(np.linalg.norm(x), radius))


FUNCTIONS = {
    "data or code": lambda c: {
        "fun": lambda x, model: bowl(model(x), 1),
        "args": (np.sin if c == 5 else np.tanh,),
    },
    "projection": lambda c: {"projection": shrunk(c)},  # which never binds
    "learning_rate": lambda c: {
        "method": zq.methods.RM(lambda step: 0.05 / (1 + (step > 10 * c)))
    },
    "prox": lambda c: {"method": zq.methods.RM(0.05, lambda x, h: shrunk(c)(x))},
}


@pytest.mark.parametrize("part", FUNCTIONS)
def test_other_functions_are_told_by_their_values(solve, part):
    solve = functools.partial(solve, fun=Plain(1.0))
    solve(**FUNCTIONS[part](5))
    with pytest.raises(ValueError, match=f"{part}.*force_resume"):
        solve(**FUNCTIONS[part](50))
    assert solve(**FUNCTIONS[part](5), max_steps=7).num_steps == 7


def test_another_loss_is_told_by_its_values(tmp_path):
    def fit(knee):
        loss = lambda z: np.minimum(z, knee)
        options = {"jit": False, "max_evals": 9, "checkpoint": tmp_path / "run"}
        return zq.least_squares(lambda x: x - 0.1, [0, 0], loss=loss, **options)

    assert fit(4).value == fit(4).value
    with pytest.raises(ValueError, match="loss"):
        fit(9)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("method", [None, zq.methods.ArmijoRM(0.4, num_directions=2)])
def test_a_forced_resume_goes_on_from_the_best_point(solve, method, jit):
    solve = functools.partial(solve, method=method, jit=jit, max_steps=None)
    first = solve(Plain(1.0), max_evals=40)
    changed = functools.partial(solve, lambda x: bowl(x, 2.0) + 7, bounds=(-1, 1.5))
    begun = changed(max_evals=first.num_evals + 1, force_resume=True)
    np.testing.assert_allclose(begun.x, np.minimum(first.x, 1.5), rtol=1e-15)
    assert begun.value == pytest.approx(bowl(begun.x, 2.0) + 7)
    assert changed(max_evals=100).value == pytest.approx(7.5)


def test_a_constraint_may_read_the_last_simulation(solve):
    last = {}

    def simulate(x):
        last["sum"] = x.sum()
        return bowl(x, 1.0)

    limit = {"type": "ineq", "fun": lambda x: 1 - last["sum"]}
    solve = functools.partial(solve, simulate, method=None, constraints=limit)
    solve(max_steps=1)
    np.testing.assert_allclose(solve(max_steps=50).x, 0.5, atol=1e-5)


@pytest.mark.parametrize("good_calls", [0, 9])
@pytest.mark.parametrize("method", [None, zq.methods.RM(0.1, num_directions=2)])
def test_after_an_outage_the_same_call_goes_on(solve, method, good_calls):
    licences = iter(range(good_calls))

    def licensed(x):
        next(licences)
        return np.sum(np.cosh(x - 1))

    options = {"method": method, "catch": StopIteration, "max_steps": 150}
    stopped = solve(licensed, **options)
    assert stopped.status == zq.Status.NON_FINITE
    with pytest.warns(match="fails") if good_calls else contextlib.nullcontext():
        assert solve(licensed, **options).num_evals == stopped.num_evals
    licences = iter(range(10**6))
    repaired = solve(licensed, **options)
    assert repaired.failures == stopped.failures
    np.testing.assert_allclose(repaired.x, 1, atol=1e-3)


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
