"""Global search: local solves, wide smoothing and growing populations, in turns."""

from zoquasar.methods._global._method import Global

__all__ = ["Global"]
