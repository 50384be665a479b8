"""Minimise functions from their values alone, in JAX."""

from zoquasar import _moved as _moved  # keeps old pickles loading
from zoquasar import constraints, methods, problems, systems, theory
from zoquasar._status import Status
from zoquasar.drivers import (
    AskTell,
    Result,
    least_squares,
    minimize,
    plot,
    scipy_method,
)
from zoquasar.oracle import value_and_grad
from zoquasar.transforms import estimate_gradient, rm, rm_armijo

__version__ = "0.1.0"

__all__ = [
    "AskTell",
    "Result",
    "Status",
    "constraints",
    "estimate_gradient",
    "least_squares",
    "methods",
    "minimize",
    "plot",
    "problems",
    "rm",
    "rm_armijo",
    "scipy_method",
    "systems",
    "theory",
    "value_and_grad",
]
