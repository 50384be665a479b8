"""How two fits to the same outputs compare: on held-out data, and against chance."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from zoquasar.statistics._noise import fit_autoregression
from zoquasar.systems._identification._refine import Batch, complete, errors_on
from zoquasar.systems._identification._search import num_unknowns, num_values
from zoquasar.systems._identification._trials import ROUNDING, Fit, polish

_FOLDS, _BLOCKS = 3, 6


def _percent(errors: Sequence[np.ndarray], seen: Sequence[np.ndarray]) -> float:
    """The fit, as a mean over the outputs, which have unit variance."""
    squares = sum(np.sum(error**2, axis=(0, 2)) for error in errors)
    counts = np.asarray(sum(mask.sum(axis=(0, 2)) for mask in seen))
    return float(100 * np.mean(1 - np.sqrt(squares / np.maximum(counts, 1))))


def fitted(fit: Fit) -> float:
    return _percent(fit.model.residuals, [batch.seen for batch in fit.data])


def held_out(fit: Fit) -> float:
    """The fit to outputs that the model was fitted without.

    The first eighth of a record is never hidden, as it tells the initial state.
    """
    folds = []
    for batch in fit.data:
        recorded = batch.seen.any(axis=1)
        share = np.cumsum(recorded, axis=1) / np.maximum(recorded.sum(1)[:, None], 1)
        block = np.ceil((share - 1 / 8) * 8 / 7 * _BLOCKS)[:, None]
        turns = block + np.arange(len(block))[:, None, None]
        folds.append(np.where(block > 0, turns % _FOLDS, -1))
    errors, hidden = [], []
    for fold in range(_FOLDS):
        masks = [
            batch.seen & (f == fold) for batch, f in zip(fit.data, folds, strict=True)
        ]
        pairs = list(zip(fit.data, masks, strict=True))
        shown = [batch._replace(seen=batch.seen & ~mask) for batch, mask in pairs]
        model = polish(complete(fit.model.dynamics, shown), shown, 3)
        errors += errors_on(model, [batch._replace(seen=mask) for batch, mask in pairs])
        hidden += masks
    return _percent(errors, hidden)


def beats_chance(simple: Fit, rich: Fit) -> bool:
    """Does the richer model gain more than its further unknowns would from noise?

    A pole that rings for much of a record is what fitted noise looks like, and does
    the most harm on other records, so a new one needs far more evidence.
    """
    length = rich.data[0].seen.shape[-1]

    def ringing(fit: Fit) -> int:
        radii = np.abs(np.linalg.eigvals(fit.model.dynamics.a))
        return int(np.sum(radii > 1 - min(8 / length, 0.03)))

    return _evidence(simple, rich) > (12 if ringing(rich) > ringing(simple) else 3)


def _evidence(simple: Fit, rich: Fit) -> float:
    """What the richer model gains for each further unknown; about 1 by chance.

    The gain is weighed against the residuals' power at the frequencies where the two
    models differ, since coloured noise offers more to fit at some than at others.
    """
    if simple.model.error <= ROUNDING:
        return 0.0
    length, evidence = rich.data[0].seen.shape[-1], 0.0
    period = 2 * scipy.fft.next_fast_len(length, real=True)

    def stacked(parts: Sequence[np.ndarray]) -> np.ndarray:
        pad = [np.pad(x, ((0, 0), (0, 0), (0, length - x.shape[2]))) for x in parts]
        return np.concatenate(pad).swapaxes(0, 1)

    seen = stacked([batch.seen for batch in rich.data])
    pairs = stacked(simple.model.residuals), stacked(rich.model.residuals), seen
    for before, after, mask in zip(*pairs, strict=True):
        change = np.sum(np.abs(scipy.fft.rfft(before - after, period)) ** 2, axis=0)
        if not (after.any() and change.any()):
            continue
        noise = fit_autoregression(after, mask.sum(1))
        power = change @ np.abs(noise.gains(period)) ** 2 / change.sum()
        evidence += (np.sum(before**2) - np.sum(after**2)) / max(power, ROUNDING)
    each = rich.model.b.shape[1] - 1 + len(seen) + seen.shape[1]
    spare = 1 - size(rich.order, rich.data) / num_values(rich.data)
    return evidence * spare / (each * (rich.order - simple.order))


def size(order: int, data: Sequence[Batch]) -> int:
    """The unknowns, with the initial states."""
    unknowns = num_unknowns(order, data[0].inputs.shape[1] - 1, data[0].seen.shape[1])
    return unknowns + order * sum(len(batch.seen) for batch in data)
