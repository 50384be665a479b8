"""The local solver behind `Adaptive` and `GaussNewton`. `solver.py` has its loop."""

from zoquasar.methods._local.methods import Adaptive, GaussNewton

__all__ = ["Adaptive", "GaussNewton"]
