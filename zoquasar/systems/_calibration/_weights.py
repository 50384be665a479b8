"""What each output's errors are divided by, and how they are then summed."""

from typing import Any, NamedTuple

import numpy as np

from zoquasar.drivers.task._losses import Loss, check_loss
from zoquasar.systems._calibration._simulator import Group, group
from zoquasar.systems._records import Records
from zoquasar.systems._score import output_levels


class Weighing(NamedTuple):
    """The solve minimises the mean of ρ((error / size)²) over the scored samples."""

    sizes: np.ndarray  # for each output
    loss: Loss

    def groups(self, records: Records) -> list[Group]:
        return group(records, 1 / (self.sizes * np.sqrt(records.scored.sum())))

    def keywords(self, records: Records) -> dict[str, Any]:
        """For `least_squares`, on the residuals of those groups."""
        return {"loss": self.loss, "f_scale": 1 / np.sqrt(records.scored.sum())}


def read_weighing(records: Records, loss: Loss, f_scale: Any) -> Weighing:
    check_loss(loss, 1.0)
    _, sizes = output_levels(records)
    if f_scale is not None:
        if np.shape(f_scale) not in ((), sizes.shape):
            raise ValueError(
                f"`f_scale` must be a number, or one for each of the {len(sizes)} "
                f"outputs, but has shape {np.shape(f_scale)}."
            )
        for size in np.ravel(f_scale):
            check_loss(loss, size)
    if loss == "linear":
        return Weighing(sizes, loss)
    if f_scale is not None:
        return Weighing(np.full(sizes.shape, f_scale, float), loss)
    for channel in range(len(sizes)):
        values = records.outputs.values[..., channel][records.scored[..., channel]]
        # The standard deviation, for normal data, yet blind to a fifth of outliers.
        spread = np.quantile(np.abs(values - np.median(values)), 0.8) / 1.28
        sizes[channel] = spread or sizes[channel]
    return Weighing(sizes, loss)
