"""Quick fits of many orders and delays to the same outputs, so that they compare."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from zoquasar.systems._identification._delays import Delay, Scaled
from zoquasar.systems._identification._dynamics import output_normal
from zoquasar.systems._identification._refine import (
    Batch,
    Candidate,
    batches,
    complete,
    refine,
)
from zoquasar.systems._identification._search import (
    lag_chains,
    num_values,
    sample,
    stable_if_possible,
)
from zoquasar.systems._identification._subspace import Start, Subspaces

ROUNDING = 1e-16  # a mean squared error that no other model need improve on
_MAX_SAMPLES = 6000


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
        self.subspaces = Subspaces(*records.aligned(first))

    def data(self, delay: Delay) -> list[Batch]:
        return batched(self.records, delay, max(self.longest))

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
        """Walk one input's delay downhill. Of two that fit alike, take the shorter."""
        found = {fit.delay[channel]: fit}

        def cost(samples: int) -> float:
            if not 0 <= samples <= self.longest[channel]:
                return np.inf
            if samples not in found:
                delay = (*fit.delay[:channel], samples, *fit.delay[channel + 1 :])
                data = self.data(delay)
                found[samples] = Fit(complete(fit.model.dynamics, data), delay, data)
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


def batched(records: Scaled, delay: Delay, skip: int = 0) -> list[Batch]:
    inputs, outputs = records.aligned(delay, skip)
    pieces = list(zip(inputs, outputs, strict=True))
    if sum(map(len, inputs)) > _MAX_SAMPLES:
        pieces = sample(inputs, outputs, _MAX_SAMPLES)
    return batches(pieces, records.feedthrough)


def polish(model: Candidate, data: Sequence[Batch], steps: int) -> Candidate:
    """Refine until a step promises less than fitting one more number to noise would."""
    tolerance = max(0.5 / num_values(data), 2e-4)
    return refine(model._replace(converged=False), data, steps, tolerance)
