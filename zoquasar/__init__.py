"""Minimise functions from their values alone, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from zoquasar import _moved as _moved  # keeps old pickles loading
from zoquasar import constraints, methods
from zoquasar._status import Status
from zoquasar.drivers import (
    AskTell,
    Result,
    least_squares,
    minimize,
    plot,
    scipy_method,
)
from zoquasar.oracle import differentiable, formed_leaves, on_host, value_and_grad

if TYPE_CHECKING:
    from zoquasar import batch, problems, systems, theory
    from zoquasar.statistics._uncertainty import uncertainty
    from zoquasar.transforms import estimate_gradient, rm, rm_armijo, rm_auto

# Imported at first use: these take longer to import than a small solve does to run.
_LAZY = {
    **dict.fromkeys(["batch", "problems", "systems", "theory"], ""),
    **dict.fromkeys(["estimate_gradient", "rm", "rm_armijo", "rm_auto"], "transforms"),
    "uncertainty": "statistics._uncertainty",
}

__version__ = "0.3.0"

__all__ = [
    "AskTell",
    "Result",
    "Status",
    "batch",
    "constraints",
    "differentiable",
    "estimate_gradient",
    "formed_leaves",
    "least_squares",
    "methods",
    "minimize",
    "on_host",
    "plot",
    "problems",
    "rm",
    "rm_armijo",
    "rm_auto",
    "scipy_method",
    "systems",
    "theory",
    "uncertainty",
    "value_and_grad",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'zoquasar' has no attribute {name!r}")
    module = importlib.import_module(f"zoquasar.{_LAZY[name] or name}")
    return getattr(module, name) if _LAZY[name] else module


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
