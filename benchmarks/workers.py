"""Worker processes: the speed-up on a slow objective, and a soak test with kills."""

import collections
import hashlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import zoquasar as zq
from benchmarks._timing import table

SLEEP = 0.05  # seconds for each call of the speed-up's objective
SIZE, BUDGET, KILLS, TIMEOUT = 20, 5000, 5, 0.2


def valley(x: np.ndarray) -> np.ndarray:
    """Rosenbrock's residuals, in one chain."""
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def speed_up(solver: Callable[..., Any], value_of: Callable[..., Any]) -> float:
    """The time that the calls took, over the time from the first to the last."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "calls")

        def slow(x: np.ndarray) -> Any:
            started = time.time()
            time.sleep(SLEEP)
            with log.open("a") as file:
                print(started, time.time(), file=file)
            return value_of(x)

        solver(slow, np.zeros(16), jit=False, workers=8, max_evals=600)
        starts, ends = np.loadtxt(log)[17:].T  # by then every worker is up
        return (ends - starts).sum() / (ends.max() - starts.min())


def name_of(x: np.ndarray) -> str:
    return hashlib.sha256(x.tobytes()).hexdigest()[:16]


def fate_of(name: str) -> str:
    return {0: "hang", 1: "exit", 2: "raise"}.get(int(name, 16) % 50, "return")


def soak_solve(objective: Callable[..., Any], **options: Any) -> zq.Result:
    return zq.minimize(
        objective, np.zeros(SIZE), jit=False, max_evals=BUDGET, tol=0, **options
    )


def soak_child(folder: Path, life: str) -> None:
    log = str(folder / f"life-{life}")

    def fragile(x: np.ndarray) -> float:
        fate = fate_of(name := name_of(x))
        time.sleep(0.002)
        with open(log, "a") as file:
            ends = time.time() + TIMEOUT * (fate == "hang")
            print(name, ends, os.getpid(), file=file)
        if fate == "hang":
            subprocess.run(["sleep", "600"])
        if fate == "exit":
            os._exit(1)
        if fate == "raise":
            raise RuntimeError("the mesh is tangled")
        return (valley(x) ** 2).sum()

    result = soak_solve(
        fragile,
        workers=4,
        timeout=TIMEOUT,
        catch=RuntimeError,
        checkpoint=folder / "run.zip",
    )
    print(json.dumps([result.value, int(result.num_evals), result.failures]))


def calls_in(log: Path) -> list[list[str]]:
    lines = log.read_text().splitlines() if log.exists() else []
    return [line.split() for line in lines]


def left_behind(folder: str) -> int:
    """Processes that descend from the soak's, which all inherit its variable."""
    count = 0
    for process in psutil.process_iter(["environ"]):
        count += (process.info["environ"] or {}).get("SOAK") == folder
    return count


def soak() -> list[tuple[str, object]]:
    wanted: collections.Counter[str] = collections.Counter()

    def sturdy(x: np.ndarray) -> float:
        wanted[name := name_of(x)] += 1
        return (valley(x) ** 2).sum() if fate_of(name) == "return" else np.nan

    unbroken = soak_solve(sturdy)
    with tempfile.TemporaryDirectory() as folder:
        lives, kills = [], []
        for life in range(KILLS + 1):
            child = subprocess.Popen(
                [sys.executable, "-m", "benchmarks.workers", folder, str(life)],
                stdout=subprocess.PIPE,
                env={**os.environ, "SOAK": folder},
            )
            log = Path(folder, f"life-{life}")
            if life < KILLS:
                while child.poll() is None and len(calls_in(log)) < 700:
                    time.sleep(0.05)
                child.kill()
                kills.append(time.time())
            printed = child.communicate()[0]
            lives.append(calls_in(log))
        time.sleep(1)
        survivors = left_behind(folder)
    value, num_evals, failures = json.loads(printed)
    excess = collections.Counter(call[0] for life in lives for call in life) - wanted
    ages = [
        killed - float(ended)
        for life, following, killed in zip(lives, lives[1:], kills, strict=False)
        for again in [{call[0] for call in following}]
        for name, ended, _ in life
        if name in again and wanted[name] == 1
    ]
    kinds = ", ".join(f"{count} {kind}" for kind, count in failures.items() if count)
    return [
        ("evaluations", num_evals),
        ("failures", kinds.replace("_", " ")),
        (f"best value, from {SIZE - 1}", f"{value:.1e}"),
        ("the same bits as an unbroken serial solve", value == unbroken.value),
        ("calls repeated", excess.total()),
        ("the oldest had ended before its kill by", f"{max(ages, default=0):.2f} s"),
        ("processes left behind", survivors),
    ]


def main() -> None:
    cases = {
        "`minimize`": (zq.minimize, lambda x: (valley(x) ** 2).sum()),
        "`least_squares`": (zq.least_squares, valley),
    }
    gains = {
        name: statistics.median(speed_up(*how) for _ in range(3))
        for name, how in cases.items()
    }
    print(f"""## Workers

With `workers=8`, 16 parameters and an objective that sleeps for {SLEEP * 1e3:.0f} ms, \
{" and ".join(f"{name} runs {gain:.1f} times" for name, gain in gains.items())}
as fast as in one process, once the workers have started (median of 3).

A soak test: Rosenbrock's function of {SIZE} parameters through 4 workers. Of the \
calls, 2% hang,
2% exit and 2% raise. The solve is killed with SIGKILL {KILLS} times, and resumed \
from its checkpoint.

{table(["", "measured"], soak())}""")


if __name__ == "__main__":
    if sys.argv[1:]:
        soak_child(Path(sys.argv[1]), sys.argv[2])
    else:
        main()
