"""How much the command line gains from a second core."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks._timing import table

_COMMAND = ["run", "friction-chain", "--methods", "rm,rm-armijo,cma-es"]
# Pins the process before JAX starts its threads.
_PINNED = (
    "import os, sys; os.sched_setaffinity(0, {cores});"
    "from zoquasar.experiments import main; sys.exit(main())"
)


def _seconds(cores: list[int]) -> tuple[float, float, float]:
    """For the solves, for compiling, and for the whole command."""
    with tempfile.TemporaryDirectory() as folder:
        program = [sys.executable, "-c", _PINNED.format(cores=cores)]
        began = time.perf_counter()
        subprocess.run(
            [*program, *_COMMAND, "--device", "cpu", "--out", folder],
            check=True,
            stdout=subprocess.DEVNULL,
        )
        whole = time.perf_counter() - began
        record = json.loads(Path(folder, "friction-chain.json").read_text())
    (case,) = record["cases"]
    return case["solve_seconds"], case["compile_seconds"], whole


def run() -> str:
    title = "## The command line on two cores\n\n"
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        return title + "Not measured: this needs Linux and two cores."
    parts = ["the solves", "compiling", "the whole command"]
    rows = [
        (part, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}×")
        for part, one, two in zip(
            parts, _seconds(cores[:1]), _seconds(cores[:2]), strict=True
        )
    ]
    return (
        f"{title}`zoquasar {' '.join(_COMMAND)}`, once in a process pinned to one "
        "core and once to two. Each core takes whole runs from a queue. Importing, "
        "tracing and plotting use one core.\n\n"
        + table(("", "one core, s", "two cores, s", "gain"), rows)
    )


if __name__ == "__main__":
    print(run())
