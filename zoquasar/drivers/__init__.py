"""Whole solves. The front doors are here, and what they share is in the folders."""

from zoquasar.drivers._ask_tell import AskTell
from zoquasar.drivers._minimize import least_squares, minimize
from zoquasar.drivers._scipy import scipy_method
from zoquasar.drivers.report._plot import plot
from zoquasar.drivers.report._result import Result

__all__ = ["AskTell", "Result", "least_squares", "minimize", "plot", "scipy_method"]
