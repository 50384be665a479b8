"""The methods that `minimize`, `least_squares` and `AskTell` can run."""

from zoquasar.methods._armijo import ArmijoRM
from zoquasar.methods._auto_rm import AutoRM
from zoquasar.methods._global import Global
from zoquasar.methods._local import Adaptive, GaussNewton
from zoquasar.methods._rm import RM

__all__ = ["RM", "Adaptive", "ArmijoRM", "AutoRM", "GaussNewton", "Global"]
