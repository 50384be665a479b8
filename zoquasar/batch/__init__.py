"""Many small problems in one call: a fit for every pixel, patient or sensor."""

from zoquasar.batch._solve import least_squares, minimize
from zoquasar.batch._uncertainty import uncertainty

__all__ = ["least_squares", "minimize", "uncertainty"]
