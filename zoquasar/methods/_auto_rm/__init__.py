"""RM that measures its own step size and smoothing."""

from zoquasar.methods._auto_rm._method import AutoRM
from zoquasar.methods._auto_rm._step import AutoStep, Memory

__all__ = ["AutoRM", "AutoStep", "Memory"]
