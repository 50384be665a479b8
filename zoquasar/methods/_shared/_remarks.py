"""Sentences for a result's message, about some of the parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_MOST_NAMES = 8


def listed(chosen: Any, names: Sequence[str]) -> str:
    indices = np.flatnonzero(chosen)
    text = ", ".join(names[index] for index in indices[:_MOST_NAMES].tolist())
    more = len(indices) - _MOST_NAMES
    return f"{text} and {more:,} more" if more > 0 else text


def plateau_remark(is_lost: Any, names: Sequence[str]) -> str:
    return (
        f"The solve ran onto a plateau, where {listed(is_lost, names)} lost all "
        "effect. Start elsewhere, give `bounds` or `scale`, or drop what is not needed."
    )


def wall_remark(is_walled: Any, names: Sequence[str]) -> str:
    if not np.any(is_walled):
        return ""
    return (
        f"The way down along {listed(is_walled, names)} ends at a wall, where the "
        "value jumps or fails, and a move along the wall may still gain. State it with "
        "`bounds` or `constraints`."
    )
