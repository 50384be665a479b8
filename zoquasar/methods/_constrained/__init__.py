"""Sequential quadratic programming, the default methods' way with constraints."""

from zoquasar.methods._constrained._solver import build

__all__ = ["build"]
