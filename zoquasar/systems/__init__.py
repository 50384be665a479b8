"""Dynamical systems: simulating them, and fitting them to records.

Records are (time,), (time, channels) or (records, time, channels); or a list of
arrays, one for each record, whose lengths may differ.
"""

from zoquasar.systems._calibration._calibrate import Calibration, calibrate
from zoquasar.systems._identification._identify import identify
from zoquasar.systems._identification._model import LinearModel, load
from zoquasar.systems._linear._loss import linear_loss
from zoquasar.systems._linear._system import LinearSystem
from zoquasar.systems._score import Score
from zoquasar.systems._simulation._discretize import discretize
from zoquasar.systems._simulation._rollout import rollout, rollout_loss

__all__ = [
    "Calibration",
    "LinearModel",
    "LinearSystem",
    "Score",
    "calibrate",
    "discretize",
    "identify",
    "linear_loss",
    "load",
    "rollout",
    "rollout_loss",
]
