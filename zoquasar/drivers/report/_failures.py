"""Evaluations that gave no value at all, and why."""

from collections.abc import Iterable

KINDS = ("raised", "timed_out", "crashed")

Failure = tuple[str, str]  # its kind, and a description
# For each kind that has occurred: the kind, its count and its first description.
Failures = tuple[tuple[str, int, str], ...]


def with_more(failures: Failures, more: Iterable[Failure | None]) -> Failures:
    """Give them in the order of the points, so that the clock decides nothing."""
    for kind, description in filter(None, more):
        known = {entry[0]: entry[1:] for entry in failures}
        count, first = known.get(kind, (0, description))
        known[kind] = count + 1, first
        failures = tuple((name, *known[name]) for name in KINDS if name in known)
    return failures
