"""The optax face."""

from zoquasar.transforms._rm import estimate_gradient, rm, rm_armijo
from zoquasar.transforms._rm_auto import rm_auto

__all__ = ["estimate_gradient", "rm", "rm_armijo", "rm_auto"]
