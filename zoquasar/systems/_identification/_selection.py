"""Choosing the order and the delays, and doubting those that were given.

Orders are fitted upwards, each quickly and from the one before. A third of the outputs
is then hidden, the model fitted again without them, and its free run scored on them;
and so for each third. A higher order is taken only if it scores better there, and gains
more on the whole than chance would give it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from zoquasar.statistics._noise import fit_autoregression
from zoquasar.systems._identification._delays import (
    Delay,
    Given,
    Scaled,
    guess_delays,
)
from zoquasar.systems._identification._dynamics import (
    output_normal,
    spectral_radius,
    truncated,
)
from zoquasar.systems._identification._model import Row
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
    search,
    stable_if_possible,
)
from zoquasar.systems._identification._subspace import Start, Subspaces, with_pole
from zoquasar.systems._labels import label
from zoquasar.systems._score import Score

_ROUNDING = 1e-16  # a mean squared error that no other model need improve on
_MAX_SAMPLES = 6000
_FOLDS, _BLOCKS = 3, 6

_ORDERS = (*range(1, 11), 12, 14, 17, 20, 24, 28, 34, 40)
_PATIENCE = 2  # orders in a row that gain nothing; one more from order 8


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
            error = max(found[samples].model.error, _ROUNDING)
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
    if simple.model.error <= _ROUNDING:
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
        evidence += (np.sum(before**2) - np.sum(after**2)) / max(power, _ROUNDING)
    each = rich.model.b.shape[1] - 1 + len(seen) + seen.shape[1]
    spare = 1 - size(rich.order, rich.data) / num_values(rich.data)
    return evidence * spare / (each * (rich.order - simple.order))


def size(order: int, data: Sequence[Batch]) -> int:
    """The unknowns, with the initial states."""
    unknowns = num_unknowns(order, data[0].inputs.shape[1] - 1, data[0].seen.shape[1])
    return unknowns + order * sum(len(batch.seen) for batch in data)


class Choice(NamedTuple):
    model: Candidate
    delay: Delay
    rows: tuple[Row, ...] = ()
    doubts: tuple[str, ...] = ()


def choose_order(records: Scaled, given: Given) -> Choice:
    """Choose the order, and the delays that are not given."""
    first, longest = guess_delays(records, given)
    trials = Trials(records, first, longest)
    settled = trials.with_best_delays

    def row(fit: Fit) -> Row:
        return fit.order, fit.delay, fitted(fit), held_out(fit)

    fits, best = [settled(trials.fit(1, first))], 0
    rows = [row(fits[0])]
    for order in _ORDERS[1:]:
        last, patience = fits[-1], _PATIENCE + (fits[best].order >= 8)
        if len(fits) - best > patience or fits[best].model.error <= _ROUNDING:
            break
        if 2 * size(order, last.data) > num_values(last.data):
            break
        start = last.model.dynamics[:2]
        for pole in np.linspace(0.7, -0.3, order - last.order):
            start = with_pole(start, pole)
        fits.append(fit := settled(trials.fit(order, last.delay, [start])))
        # The order before may have missed its best fit, and would lose unfairly.
        if order > 2:
            again = trials.fit_from(fit, _truncated(fit, last.order))
            if again.model.error < last.model.error * (1 - 4 / num_values(last.data)):
                fits[-2] = settled(again)
                rows[-1] = row(fits[-2])
        rows.append(row(fit))
        best = 0
        for index, rival in enumerate(fits):
            if rows[index][3] > rows[best][3] and beats_chance(fits[best], rival):
                best = index
    return Choice(_finished(records, fits[best]), fits[best].delay, tuple(rows))


def _truncated(fit: Fit, order: int) -> tuple[np.ndarray, np.ndarray]:
    model = fit.model
    return truncated(model.dynamics, model.b[:, :-1], order, fit.data[0].seen.shape[-1])


def _finished(records: Scaled, fit: Fit) -> Candidate:
    """The model that was compared, refined in full on all the data."""
    aligned = records.aligned(fit.delay)
    return search(*aligned, fit.order, records.feedthrough, fit.model.dynamics)


def at_order(records: Scaled, order: int, given: Given, unset: Given) -> Choice:
    """Choose the delays that are not given.

    `unset` has None also for those that the user left out, and may not know of.
    """
    delay = tuple(d or 0 for d in given)
    if None in given:
        delay = _with_own_delays(records, order, *guess_delays(records, given)).delay
    model = search(*records.aligned(delay), order, records.feedthrough)
    doubt = _missed_delay(records, model, delay, unset) if unset != given else None
    doubt = doubt or _too_high(records, model, delay)
    return Choice(model, delay, doubts=(doubt,) if doubt else ())


def _with_own_delays(records: Scaled, order: int, first: Delay, longest: Delay) -> Fit:
    trials = Trials(records, first, longest)
    return trials.with_best_delays(trials.fit(order, first))


def _is_far_better(better: float, worse: float) -> bool:
    """For fits in percent: by 3 points, and with 0.6 of the squared error."""
    return better >= worse + 3 and (100 - better) ** 2 <= 0.6 * (100 - worse) ** 2


def _missed_delay(
    records: Scaled, model: Candidate, delay: Delay, unset: Given
) -> str | None:
    if model.error <= _ROUNDING:
        return None
    first, longest = guess_delays(records, unset)
    if not any(longest):
        return None
    late = _with_own_delays(records, len(model.b), first, longest)
    data = batched(records, delay, tuple(map(max, first, longest)))
    prompt = Fit(complete(model.dynamics, data), delay, data)
    if not _is_far_better(fitted(late), fitted(prompt)):
        return None
    m = records.num_inputs
    keywords = f"delay={late.delay[0] if m == 1 else list(late.delay[:m])}"
    if any(late.delay[m:]):
        keywords += f", output_delay={list(late.delay[m:])}"
    return (
        f"The plant seems to have a delay: with `{keywords}`, this order fits "
        f"{fitted(late):.1f}%, against {fitted(prompt):.1f}%. Pass that, or "
        '`delay="auto"`; or `delay=0` if there is none.'
    )


def neglected_outputs(records: Scaled, score: Score, order: int) -> list[str]:
    """A doubt for each output that a small model of its own fits far better."""
    if len(score.percent) == 1:
        return []
    doubts, m = [], records.num_inputs
    for output in np.flatnonzero(score.percent < 97).tolist():
        own = records.only(output)
        first, longest = guess_delays(own, (None,) * (m + 1))
        alone = _with_own_delays(own, int(np.clip(order, 2, 6)), first, longest)
        if not _is_far_better(percent := held_out(alone), score.percent[output]):
            continue
        paths = ", ".join(
            f"{samples} samples after {label(score._labels.inputs, 'input', channel)}"
            for channel, samples in enumerate(alone.delay[:m])
            if samples
        )
        cure = (
            f"It follows {paths}. One model holds a delay for each input and for each "
            "output, but not for each path. Identify this output on its own."
            if paths
            else "Raise `order`, or identify this output on its own."
        )
        doubts.append(
            f"The model fits {score._name(output)} to {score.percent[output]:.1f}%, "
            f"but a model of that output alone would fit {percent:.1f}%. {cure}"
        )
    return doubts


def _too_high(records: Scaled, model: Candidate, delay: Delay) -> str | None:
    """Does an order that is clearly lower do as well on held-out data?"""
    order = len(model.b)
    if order < 3:
        return None
    trials = Trials(records, delay, (0,) * len(delay))
    data = trials.data(delay)
    given = Fit(polish(complete(model.dynamics, data), data, 1), delay, data)
    at_limit = spectral_radius(model.dynamics.a) > 1 - 1 / data[0].seen.shape[-1]
    lower = min(order - 2, 2 * order // 3)
    # The lower order may itself be too high, and so no fair rival.
    for other in dict.fromkeys([lower, min(lower, 2) if at_limit else lower]):
        rival = trials.fit(other, delay, [_truncated(given, other)])
        if rival.model.error > 4 * given.model.error + _ROUNDING:
            return None
        lead = held_out(given) - held_out(rival)
        if lead < -1 or ((lead < 1 or at_limit) and not beats_chance(rival, given)):
            reason = f"fits held-out data {-lead:.1f} points better"
            return (
                f"An `order` of {order} looks too high: order {other} "
                f"{reason if lead < -1 else 'fits as well, to within chance'}. Spare "
                "states fit noise, and can fail badly on other records. Leave `order` "
                "out to have it chosen."
            )
    return None
