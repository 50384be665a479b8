"""Evaluations that gave no value at all, and why."""

import dataclasses

KINDS = ("raised", "timed_out", "crashed")


class CaughtError(Exception):
    """A constraint raised one of the exceptions that count as a failed evaluation."""


@dataclasses.dataclass
class Failures:
    """Counts by kind, and what was said of the first of each kind.

    Checkpoints store these fields.
    """

    counts: dict[str, int] = dataclasses.field(default_factory=dict)
    # By the order of the points, not of the clock: (evaluation's number, description).
    first: dict[str, tuple[int, str]] = dataclasses.field(default_factory=dict)
    # (kind, description) for the last iterate, which a resumed solve takes back.
    closing: tuple[str, str] | None = None

    def add(self, kind: str, number: int, description: str) -> None:
        self.counts[kind] = self.counts.get(kind, 0) + 1
        entry = number, description
        self.first[kind] = min(self.first.get(kind, entry), entry)

    def summary(self) -> tuple[tuple[str, int, str], ...]:
        """(kind, count, first description) for each kind that has occurred."""
        counts = dict(self.counts)
        first = {kind: description for kind, (_, description) in self.first.items()}
        if self.closing is not None:
            kind, description = self.closing
            counts[kind] = counts.get(kind, 0) + 1
            first.setdefault(kind, description)
        return tuple((k, counts[k], first[k]) for k in KINDS if k in counts)
