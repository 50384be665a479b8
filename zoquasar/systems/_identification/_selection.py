"""Choosing the order and the delays, and doubting those that were given.

Orders are fitted upwards, each quickly and from the one before. A third of the outputs
is then hidden, the model fitted again without them, and its free run scored on them;
and so for each third. A higher order is taken only if it scores better there, and gains
more on the whole than chance would give it.
"""

from typing import NamedTuple

import numpy as np

from zoquasar.systems._identification._delays import (
    Delay,
    Given,
    Scaled,
    guess_delays,
)
from zoquasar.systems._identification._dynamics import spectral_radius, truncated
from zoquasar.systems._identification._model import Row
from zoquasar.systems._identification._refine import Candidate, complete
from zoquasar.systems._identification._search import num_values, search
from zoquasar.systems._identification._subspace import with_pole
from zoquasar.systems._identification._trials import (
    ROUNDING,
    Fit,
    Trials,
    batched,
    beats_chance,
    fitted,
    held_out,
    polish,
    size,
)
from zoquasar.systems._labels import label
from zoquasar.systems._score import Score

_ORDERS = (*range(1, 11), 12, 14, 17, 20, 24, 28, 34, 40)
_PATIENCE = 2  # orders in a row that gain nothing; one more from order 8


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
        if len(fits) - best > patience or fits[best].model.error <= ROUNDING:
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
    if model.error <= ROUNDING:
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
        if rival.model.error > 4 * given.model.error + ROUNDING:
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
