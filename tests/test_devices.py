"""`mesh=`, in processes of their own: the number of devices is fixed at start-up."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import zoquasar as zq

SCRIPTS = Path(__file__).parent / "scripts"


@pytest.fixture(scope="module")
def on_eight_devices():
    command = [sys.executable, "-W", "error", SCRIPTS / "eight_devices.py"]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=1200)
    assert finished.returncode == 0, finished.stderr
    return json.loads(finished.stdout)


@pytest.mark.parametrize(
    "face",
    [
        "rank",
        "optax",
        "auto",
        "RM",
        "ArmijoRM",
        "vmap",
        "Adaptive",
        "GaussNewton",
        "Explicit: Adaptive",
        "Explicit: GaussNewton",
        "Explicit: look-up",
        "Explicit: auto_axes",
    ],
)
def test_eight_devices_give_the_iterates_of_one(on_eight_devices, face):
    alone, spread = on_eight_devices[face]
    assert np.abs(alone).max() > 0.01
    np.testing.assert_allclose(spread, alone, atol=1e-7)


def test_a_batch_is_spread_over_a_grid_of_devices(on_eight_devices):
    assert max(on_eight_devices["batch"]) < 1e-9


def test_only_the_values_cross_between_devices(on_eight_devices):
    assert on_eight_devices["collectives"] == [["all-gather", "f64[8,2]"]]


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.parametrize(
    "face", ["optax", "minimize", "auto", "optax, mesh", "minimize, mesh", "auto, mesh"]
)
def test_sharded_parameters_stay_sharded(on_eight_devices, axis_type, face):
    shard_shape, error = on_eight_devices[f"{axis_type}: {face}"]
    assert shard_shape == [3, 2]
    assert error < 1e-9


def test_two_processes_give_the_iterates_of_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    processes = [
        subprocess.Popen(
            [sys.executable, SCRIPTS / "two_processes.py", str(port), str(rank)],
            stdout=subprocess.PIPE,
            text=True,
            env=environment,
        )
        for rank in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]

    method = zq.methods.RM(0.05, num_directions=4, smoothing=1e-3)
    loss = lambda x: ((x - 2) ** 2).sum()
    alone = zq.minimize(loss, np.zeros(5), method=method, max_steps=20)
    for output in outputs:
        found = json.loads(output.splitlines()[-1])
        assert found["devices"] == 2
        np.testing.assert_allclose(found["x"], alone.last_x, rtol=1e-9)
        np.testing.assert_allclose(found["batch"], np.arange(5), atol=1e-9)


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.parametrize("face", ["rank", "rank, mesh"])
def test_low_rank_probes_of_sharded_parameters(on_eight_devices, axis_type, face):
    assert on_eight_devices[f"{axis_type}: {face}"][1] < 1e-9
