"""Quick fits of many orders and delays to the same outputs, and how they compare."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from zoquasar.statistics._noise import fit_autoregression
from zoquasar.systems._identification._delays import Delay, Scaled
from zoquasar.systems._identification._dynamics import output_normal
from zoquasar.systems._identification._refine import (
    Batch,
    Candidate,
    batches,
    complete,
    errors_on,
    refine,
)
from zoquasar.systems._identification._search import (
    lag_chains,
    num_unknowns,
    num_values,
    sample,
    stable_if_possible,
)
from zoquasar.systems._identification._subspace import Start, Subspaces

ROUNDING = 1e-16  # a mean squared error that no other model need improve on
_MAX_SAMPLES = 6000
_FOLDS, _BLOCKS = 3, 6


class Fit(NamedTuple):
    model: Candidate
    delay: Delay
    data: list[Batch]

    @property
    def order(self) -> int:
        return len(self.model.b)


class Trials:
    """Quick fits to the same outputs, at any order and at delays up to `longest`."""

    def __init__(self, records: Scaled, first: Delay, longest: Delay) -> None:
        self.records, self.longest = records, longest
        self._limits = tuple(map(max, first, longest))
        self.subspaces = Subspaces(*records.aligned(first))

    def data(self, delay: Delay) -> list[Batch]:
        return batched(self.records, delay, self._limits)

    def fit(self, order: int, delay: Delay, guesses: Sequence[Start] = ()) -> Fit:
        data = self.data(delay)
        estimates = self.subspaces.starts(order, shared=True)
        if order <= 2 or not guesses or not estimates:
            guesses = [*guesses, *lag_chains(order, data)]

        def quickly(starts: Sequence[Start], radius: float) -> Candidate:
            models = [complete(output_normal(a, c, radius), data) for a, c in starts]
            models = sorted(models, key=lambda model: model.error)
            if num_values(data) > 4000:
                return polish(models[0], data, 8)
            models = [polish(model, data, 3) for model in models[:2]]
            return polish(min(models, key=lambda model: model.error), data, 8)

        return Fit(stable_if_possible(quickly, guesses, estimates, data), delay, data)

    def fit_from(self, fit: Fit, start: Start) -> Fit:
        """Another order at the same delays, from one start."""
        model = complete(output_normal(*start, fit.model.dynamics.radius), fit.data)
        return fit._replace(model=polish(model, fit.data, 3))

    def with_best_delays(self, fit: Fit) -> Fit:
        for _ in range(4):
            before = fit.delay
            for channel in np.flatnonzero(self.longest):
                fit = self._with_best_delay(fit, int(channel))
            if fit.delay == before:
                break
            fit = fit._replace(model=polish(fit.model, fit.data, 6))
        return fit

    def _with_best_delay(self, fit: Fit, channel: int) -> Fit:
        """Walk one delay downhill. Of two that fit alike, take the shorter."""
        found = {fit.delay[channel]: fit}

        def cost(samples: int) -> float:
            if not 0 <= samples <= self.longest[channel]:
                return np.inf
            if samples not in found:
                delay = (*fit.delay[:channel], samples, *fit.delay[channel + 1 :])
                nearest = min(found, key=lambda tried: abs(tried - samples))
                found[samples] = self._shifted(found[nearest], delay, channel)
            error = max(found[samples].model.error, ROUNDING)
            return num_values(fit.data) * np.log(error)

        best = min(fit.delay[channel], self.longest[channel] - 2, key=cost)
        while (step := min(best, best - 1, best + 1, key=cost)) != best:
            best = step
        # With a free D, a delay one too long fits as well as the true one.
        chance = 4 + 2 * len(fit.model.d)
        if cost(0) <= cost(best) + chance + 2 * np.log1p(self.longest[channel]):
            return found[0]
        ties = self.records.feedthrough and cost(best - 1) <= cost(best) + chance
        return found[best - int(ties)]

    def _shifted(self, fit: Fit, delay: Delay, channel: int) -> Fit:
        """The fit with another delay in one channel."""
        data, output = self.data(delay), channel - self.records.num_inputs
        model = complete(fit.model.dynamics, data)
        if output >= 0:
            # An input's shift changes only B and D. An output's multiplies its C by A.
            (a, c, radius), shift = model.dynamics, delay[channel] - fit.delay[channel]
            if abs(shift) == 1:
                c = c.copy()
                c[output] @= a if shift > 0 else np.linalg.pinv(a, 1e-3)
                moved = complete(output_normal(a, c, radius), data)
                model = min(model, moved, key=lambda model: model.error)
            model = polish(model, data, 4)
        return Fit(model, delay, data)


def batched(records: Scaled, delay: Delay, longest: Delay) -> list[Batch]:
    inputs, outputs = records.aligned(delay, longest)
    pieces = list(zip(inputs, outputs, strict=True))
    if sum(map(len, inputs)) > _MAX_SAMPLES:
        pieces = sample(inputs, outputs, _MAX_SAMPLES)
    return batches(pieces, records.feedthrough)


def polish(model: Candidate, data: Sequence[Batch], steps: int) -> Candidate:
    """Refine until a step promises less than fitting one more number to noise would."""
    tolerance = max(0.5 / num_values(data), 2e-4)
    return refine(model._replace(converged=False), data, steps, tolerance)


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
