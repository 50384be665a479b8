"""Running an unchanged loss on W + abᵀ without forming it.

The idea is from EGGROLL ("Evolution Strategies at the Hyperscale", 2025). Here the loss
is traced, and its operations are replayed on arrays that keep W, a and b apart.
"""

from zoquasar.oracle.lowrank._draw import (
    KINDS,
    bytes_to_sum,
    displaced,
    low_rank_direction,
    weighted_sum,
)
from zoquasar.oracle.lowrank._factored import formed
from zoquasar.oracle.lowrank._interpreter import run_factored

__all__ = [
    "KINDS",
    "bytes_to_sum",
    "displaced",
    "formed",
    "low_rank_direction",
    "run_factored",
    "weighted_sum",
]
