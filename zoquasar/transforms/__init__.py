"""The optax face."""

from zoquasar.transforms._estimate_gradient import estimate_gradient
from zoquasar.transforms._rm import rm
from zoquasar.transforms._rm_armijo import rm_armijo
from zoquasar.transforms._rm_auto import rm_auto

__all__ = ["estimate_gradient", "rm", "rm_armijo", "rm_auto"]
