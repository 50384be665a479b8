import errno
import functools
import json
import os
import random
import subprocess
import sys
import time
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoquasar as zq
from zoquasar.drivers.storage import _file

assert_same = functools.partial(jax.tree.map, np.testing.assert_array_equal)


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


def solve(path, fun=bowl, **changes):
    defaults = {
        "x0": np.zeros(3),
        "args": (np.ones(3),),
        "method": zq.methods.RM(0.05),
        "max_steps": 10,
        "jit": False,
    }
    return zq.minimize(fun, checkpoint=path, **{**defaults, **changes})


@pytest.fixture
def path(tmp_path):
    solve(tmp_path / "run")
    return tmp_path / "run"


def assert_refused(path, reason, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        solve(path, **changes)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"x0": np.ones(3)}, "start"),
        ({"bounds": (-9, 9)}, "bounds"),
        ({"key": 1}, "key"),
        ({"tol": 1e-3}, "tol"),
        ({"args": (np.zeros(3),)}, "args"),
        ({"method": zq.methods.RM(0.06)}, "learning_rate"),
        ({"method": zq.methods.ArmijoRM()}, r"method \(RM, not ArmijoRM"),
        ({"jit": True}, "driver"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_problem_is_refused(path, changes, part):
    assert_refused(path, f"differs in the .*{part}", **changes)


def test_two_balls_of_one_radius_are_told_apart(tmp_path):
    solve(tmp_path / "run", projection=zq.constraints.l2_ball(1.0))
    assert_refused(
        tmp_path / "run", "projection", projection=zq.constraints.l1_ball(1.0)
    )


def test_a_truncated_or_foreign_file_is_refused(path):
    whole = path.read_bytes()
    for length in (0, 1, 50, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        assert_refused(path, "truncated")
    middle = len(whole) // 2
    path.write_bytes(whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :])
    assert_refused(path, "damaged")
    path.write_text("my thesis")
    assert_refused(path, "not a zoquasar checkpoint")
    with path.open("wb") as file:
        np.savez(file, x=np.ones(3))
    assert_refused(path, "not a zoquasar checkpoint")


def test_a_newer_version_is_refused(path):
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("checkpoint.json"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("checkpoint.json", json.dumps({**header, "version": 4}))
    assert_refused(path, "version 4.*upgrade")


def test_a_failing_write_keeps_the_old_file_and_the_result(path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fills_the_disk(x, centre):
        monkeypatch.setattr(os, "fsync", disk_full)
        return bowl(x, centre)

    with pytest.raises(OSError, match="could not be written") as caught:
        solve(path, fills_the_disk, max_steps=20)
    assert caught.value.partial_result.num_steps >= 10
    assert os.listdir(path.parent) == ["run"]
    monkeypatch.undo()
    assert_same(solve(path, max_steps=20), solve(None, max_steps=20))


def test_a_missing_folder_fails_before_any_evaluation(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder") as caught:
        solve(tmp_path / "missing" / "run")
    assert caught.value.partial_result.num_evals == 0


def test_a_relative_path_stays_where_it_was_at_the_call(tmp_path, monkeypatch):
    (tmp_path / "simulator").mkdir()
    monkeypatch.chdir(tmp_path)
    solve("run", lambda x, c: os.chdir(tmp_path / "simulator") or bowl(x, c))
    assert not os.listdir(tmp_path / "simulator")
    assert solve(tmp_path / "run", max_steps=1).num_steps == 10


def test_names_with_a_slash_are_kept_apart(tmp_path):
    def apart(p, centre):
        return (p["a/b"] - 1) ** 2 + (p["a"]["b"] + 2) ** 2

    options = {"fun": apart, "x0": {"a/b": 0.0, "a": {"b": 0.0}}}
    solve(tmp_path / "run", **options)
    resumed = solve(tmp_path / "run", max_steps=20, **options)
    assert_same(resumed, solve(None, max_steps=20, **options))


@pytest.mark.skipif(os.name != "posix", reason="modes are POSIX's")
def test_a_private_file_stays_private(path):
    path.chmod(0o600)
    solve(path, max_steps=20)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_replacement_that_is_refused_once_is_tried_again(path, monkeypatch):
    def scanned(*paths):
        monkeypatch.undo()
        raise PermissionError

    monkeypatch.setattr(os, "replace", scanned)
    assert solve(path, max_steps=20).num_steps == 20


def test_a_file_that_lacks_a_field_is_refused(path):
    _, identity, content = _file.read(path)
    carry = content["carry"]
    lacking = [{k: v for k, v in content.items() if k != name} for name in content]
    lacking.append(content | {"carry": dict([*carry.items()][1:])})
    for damaged in lacking:
        _file.write(path, identity, damaged)
        assert_refused(path, "lacks a field")


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
contents = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner) | st.tuples(inner) | st.dictionaries(st.text(), inner)
    ),
    max_leaves=8,
)


@given(aux=contents)
def test_any_plain_aux_is_stored_as_it_is(tmp_path_factory, aux):
    path = tmp_path_factory.getbasetemp() / "aux"
    arrays = [np.float32(1), np.array(["é"]), np.arange(3).astype(jnp.bfloat16)]
    _file.write(path, {}, {"aux": aux, "arrays": arrays})
    assert repr(_file.read(path)[-1]) == repr({"aux": aux, "arrays": arrays})


def test_an_aux_that_needs_pickle_is_refused(tmp_path):
    with pytest.raises(TypeError, match="no pickle"):
        solve(tmp_path / "run", lambda x, c: (bowl(x, c), object()), has_aux=True)


KILLED_SCRIPT = """
import sys, time
import numpy as np
import zoquasar as zq
from zoquasar.drivers.storage import _checkpoint

_checkpoint.SAVE_INTERVAL = 0  # so that kills also land inside writes

def logged(x, centre):
    time.sleep(0.002)
    print(flush=True)
    return ((x - centre) ** 2).sum()

zq.minimize(logged, np.zeros(3), (np.ones(3),), method=zq.methods.RM(0.05),
            max_steps=10_000, jit=False, checkpoint=sys.argv[1])
"""


def test_sigkill_at_random_moments(tmp_path):
    path, moments, calls = tmp_path / "run", random.Random(0), 0
    command = [sys.executable, "-c", KILLED_SCRIPT, path]
    for _ in range(3):
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            assert len(process.stdout.read(5)) == 5
            time.sleep(moments.uniform(0, 0.1))
            process.kill()
            calls += 5 + len(process.stdout.read())
    later = []
    resumed = solve(path, lambda x, c: later.append(x) or bowl(x, c), max_steps=100)
    assert_same(resumed, solve(None, max_steps=100))
    # The call in flight at each kill, and two at each resume.
    assert calls + len(later) <= resumed.num_evals + 3 * 3
