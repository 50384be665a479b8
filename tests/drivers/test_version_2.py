"""Checkpoints of version 2: each is a solve below, cut short. Never rewrite one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import zoquasar as zq

SAMPLES = Path(__file__).parent / "samples"
CUT = 45  # the `max_evals` of the samples
PLANE = {"type": "eq", "fun": lambda x: x.sum() - 6}
SOLVES = {
    "RM": {"method": zq.methods.RM(0.02)},
    "ArmijoRM": {"method": zq.methods.ArmijoRM()},
    "Adaptive": {"method": zq.methods.Adaptive()},
    "GaussNewton": {"method": zq.methods.GaussNewton()},
    "Global": {"method": zq.methods.Global(), "bounds": (-4, 4)},
    "constrained": {"constraints": PLANE},
}


def misfit(x):
    return (x - np.array([1.0, 2.0, 3.0])) * (1 + x[0] ** 2)


def solve(name, driver, path, **budget):
    options = {"jit": driver == "compiled", "checkpoint": path, **SOLVES[name]}
    return zq.least_squares(misfit, np.zeros(3), **options, **budget)


@pytest.mark.parametrize("driver", ["compiled", "host"])
@pytest.mark.parametrize("name", SOLVES)
def test_the_samples_open_and_continue(name, driver, tmp_path):
    path = shutil.copy(SAMPLES / f"v2-{driver}-{name}.zip", tmp_path)
    stored = solve(name, driver, path, max_evals=1)
    assert 10 < stored.num_evals <= CUT
    assert stored.value == pytest.approx((misfit(stored.x) ** 2).sum())
    later = solve(name, driver, path, max_evals=300)
    assert later.value <= min(stored.value, 1e-2)
