"""The other tests use float64, and compile with few optimisations. Users do not."""

import os
import subprocess
import sys
from pathlib import Path


def test_solves_with_jax_as_it_comes():
    script = Path(__file__).parent / "scripts" / "as_users_do.py"
    environment = {k: v for k, v in os.environ.items() if k[:4] not in ("JAX_", "XLA_")}
    finished = subprocess.run(
        [sys.executable, "-W", "error", script],
        capture_output=True,
        text=True,
        env=environment,
    )
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.splitlines()[-1] == "optax"
