"""Timing and tables for the benchmarks."""

import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    seconds: float  # median of the repeats
    compile_seconds: float  # what the first call took beyond that

    @property
    def first(self) -> float:
        return self.seconds + self.compile_seconds


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def race(
    entrants: Mapping[str, Callable[[], Any]], repeats: int = 7
) -> dict[str, Timing]:
    """Time each callable, taking turns so that a slow spell hits all alike."""
    first = {name: _seconds(work) for name, work in entrants.items()}
    rounds = [
        {name: _seconds(work) for name, work in entrants.items()}
        for _ in range(repeats)
    ]
    medians = {name: statistics.median(r[name] for r in rounds) for name in entrants}
    return {
        name: Timing(median, max(first[name] - median, 0.0))
        for name, median in medians.items()
    }


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
