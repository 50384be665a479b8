"""What each output's errors are divided by, and how they are then summed."""

from typing import Any, NamedTuple

import numpy as np

from zoquasar.drivers.task._losses import Loss, check_loss
from zoquasar.systems._calibration._simulator import Group, group
from zoquasar.systems._records import Records, lists_records, read_signal, refuse
from zoquasar.systems._score import output_levels

# The default `f_scale` with `sigma`. On normal noise, Huber's loss is 95% efficient
# at 1.35, and Cauchy's at 2.4.
_DEVIATIONS = 2.0


class Weighing(NamedTuple):
    """The solve minimises the mean of ρ((error / size)²) over the scored samples."""

    sizes: np.ndarray  # for each output
    loss: Loss

    def weights(self, records: Records) -> np.ndarray:
        return 1 / (self.sizes * np.sqrt(records.scored.sum()))

    def groups(self, records: Records, precision: Any = 1) -> list[Group]:
        """`precision` weighs each sample against the others of its output."""
        return group(records, precision * self.weights(records))

    def keywords(self, records: Records) -> dict[str, Any]:
        """For `least_squares`, on the residuals of those groups."""
        return {"loss": self.loss, "f_scale": 1 / np.sqrt(records.scored.sum())}


def read_sigma(
    sigma: Any, records: Records, is_complex: bool
) -> tuple[Records, np.ndarray, np.ndarray]:
    """Read each sample's standard deviation.

    Returns:
        The records, without the samples where it is infinite; its median for each
        output; and that median over each sample's own.
    """
    outputs, parts = records.outputs, 1 + is_complex
    shape = outputs.values.shape
    channels = shape[2] // parts
    if not lists_records(sigma) and np.shape(sigma) in ((), (channels,)):
        values = read_signal(np.broadcast_to(sigma, (1, channels)), "sigma").values
    else:
        signal = read_signal(sigma, "sigma", None if is_complex else outputs.names)
        values = signal.values
        if signal.lengths != outputs.lengths or values.shape[2] != channels:
            raise ValueError(
                f"`sigma` has shape {signal.shape}, but must be a number, one for each "
                f"of the {channels} outputs, or laid out like `outputs`."
            )
    values = np.broadcast_to(values.astype(float).repeat(parts, axis=2), shape)
    cure = "A standard deviation must be positive; inf leaves a sample out."
    refuse(
        records.scored & ~(values > 0), outputs._replace(values=values), "sigma", cure
    )
    dropped = np.isinf(values) & ~np.isnan(outputs.values)
    scored = records.scored & ~dropped
    if not scored.any(axis=(0, 1)).all():
        raise ValueError("`sigma` and `outputs` leave an output with no sample to fit.")
    recorded = np.arange(shape[1])[:, None] < np.array(outputs.lengths)[:, None, None]
    records = records._replace(
        outputs=outputs._replace(values=np.where(dropped, np.nan, outputs.values)),
        scored=scored,
        num_missing=records.num_missing + int((dropped & recorded).sum()),
    )
    medians = np.nanmedian(np.where(scored, values, np.nan), axis=(0, 1))
    return records, medians, medians / np.where(scored, values, np.inf)


def read_weighing(
    records: Records, loss: Loss, f_scale: Any, sigmas: np.ndarray | None
) -> Weighing:
    """`sigmas` has each output's typical standard deviation, if that is known."""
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
        return Weighing(sizes if sigmas is None else sigmas, loss)
    if sigmas is not None:
        return Weighing(sigmas * (_DEVIATIONS if f_scale is None else f_scale), loss)
    if f_scale is not None:
        return Weighing(np.full(sizes.shape, f_scale, float), loss)
    for channel in range(len(sizes)):
        values = records.outputs.values[..., channel][records.scored[..., channel]]
        # The standard deviation, for normal data, yet blind to a fifth of outliers.
        spread = np.quantile(np.abs(values - np.median(values)), 0.8) / 1.28
        sizes[channel] = spread or sizes[channel]
    return Weighing(sizes, loss)
