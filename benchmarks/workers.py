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
WORKERS, TARGET = 16, 1e-6  # for speculation, with one parameter fewer than workers
SIZE, BUDGET, KILLS, TIMEOUT = 20, 5000, 5, 0.2


def valley(x: np.ndarray) -> np.ndarray:
    """Rosenbrock's residuals, in one chain."""
    return np.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def timed_calls(
    solver: Callable[..., Any], value_of: Callable[..., Any], size: int, **options: Any
) -> np.ndarray:
    """When each call of a sleeping objective began and ended, in two rows."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "calls")

        def slow(x: np.ndarray) -> Any:
            started = time.time()
            time.sleep(SLEEP)
            with log.open("a") as file:
                print(started, time.time(), file=file)
            return value_of(x)

        solver(slow, np.zeros(size), jit=False, **options)
        return np.loadtxt(log).T


def speed_up(solver: Callable[..., Any], value_of: Callable[..., Any]) -> float:
    """The time that the calls took, over the time from the first to the last."""
    calls = timed_calls(solver, value_of, 16, workers=8, max_evals=600)
    starts, ends = calls[:, 17:]  # by then every worker is up
    return (ends - starts).sum() / (ends.max() - starts.min())


def rounds_to_target(method: Any, value_of: Callable[..., Any]) -> list[int]:
    """The number of evaluations in each round."""
    run, sizes = zq.AskTell(np.zeros(WORKERS - 1), method, target=TARGET), []
    while not run.done:
        sizes.append(len(points := run.ask()))
        run.tell([value_of(x) for x in points])
    assert run.result.value <= TARGET
    return sizes


def speculation(
    name: str, solver: Callable[..., Any], value_of: Callable[..., Any]
) -> list[list[object]]:
    kind = zq.methods.Adaptive if solver is zq.minimize else zq.methods.GaussNewton
    serial, rows = sum(rounds_to_target(kind(), value_of)), []
    for speculate in (False, True):
        method = kind(speculate=speculate)
        sizes = rounds_to_target(method, value_of)
        options = {"method": method, "workers": WORKERS, "target": TARGET}
        calls = timed_calls(solver, value_of, WORKERS - 1, **options)
        half = len(sizes) // 2  # the first rounds wait for the workers to start
        starts, ends = calls[:, sum(sizes[:half]) :]
        seconds = (ends.max() - starts.min()) * len(sizes) / (len(sizes) - half)
        gain = serial * np.mean(ends - starts) / seconds
        rows.append([name, f"`{speculate}`", sum(sizes), len(sizes), f"{gain:.1f}"])
    return rows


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
    rows = [row for name, how in cases.items() for row in speculation(name, *how)]
    print(f"""## Workers

With `workers=8`, 16 parameters and an objective that sleeps for {SLEEP * 1e3:.0f} ms, \
{" and ".join(f"{name} runs {gain:.1f} times" for name, gain in gains.items())}
as fast as in one process, once the workers have started (median of 3).

The table follows Rosenbrock's function of {WORKERS - 1} parameters down to 1e-6, with \
{WORKERS} workers and
the same sleep. The speed-up is over the time that the default method's calls take one
after another. The time of a round is that of the solve's second half, which leaves
out starting the workers.

{table(["", "`speculate`", "evaluations", "rounds", "speed-up"], rows)}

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
