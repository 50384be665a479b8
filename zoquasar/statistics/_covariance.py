"""From a Jacobian to a covariance, where the data may leave directions undetermined."""

from typing import NamedTuple

import numpy as np

from zoquasar.statistics._slopes import Slopes

# A direction counts as determined if its slope is this many times its own error.
_MARGIN = 4.0


class Sensitivity(NamedTuple):
    """How a change e in the data moves the parameters: by `spread @ basis.T @ e`."""

    basis: np.ndarray  # (residuals, rank), orthonormal: what the model can follow
    spread: np.ndarray  # (parameters, rank)
    undetermined: np.ndarray  # for each parameter
    clearance: float  # the weakest direction's slope over its error


def sensitivity(slopes: Slopes) -> Sensitivity:
    jacobian, errors = slopes
    peaks = np.abs(jacobian).max(axis=0)
    live = peaks > 0
    columns = jacobian[:, live] / peaks[live]
    # In these units every column has an error of 1, whatever its parameter's unit.
    units = np.linalg.norm(columns, axis=0) * np.minimum(errors[live], 0.2)
    basis, gains, axes = np.linalg.svd(columns / units, full_matrices=False)
    kept = gains > _MARGIN
    spread = axes[kept].T / gains[kept]
    # An entry is undetermined if the lost directions could move it further than the
    # others do. Errors in the slopes alone mix it into them by less.
    whole = np.linalg.qr(axes[kept].T, mode="complete")[0]
    lost = np.linalg.norm(whole[:, kept.sum() :], axis=1)
    undetermined = ~live
    undetermined[live] = lost > _MARGIN * np.linalg.norm(spread, axis=1)
    full = np.zeros((len(live), kept.sum()))
    full[live] = spread / units[:, None] / peaks[live, None]
    clearance = gains.min() if live.all() and len(gains) == len(live) else 0.0
    return Sensitivity(basis[:, kept], full, undetermined, float(clearance))
