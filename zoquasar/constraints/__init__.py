"""Projections and proximal maps.

A projection is any function `params -> params` onto a closed convex set, and a
proximal map any function `(params, step) -> params`. The ones here treat a whole tree
as one vector. They are pytrees, so a new radius or weight compiles nothing.
"""

from zoquasar.constraints._projections import (
    box,
    elastic_net_prox,
    l1_ball,
    l1_prox,
    l2_ball,
    simplex,
)

__all__ = ["box", "elastic_net_prox", "l1_ball", "l1_prox", "l2_ball", "simplex"]
