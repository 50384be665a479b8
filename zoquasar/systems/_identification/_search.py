"""Which starts to refine, and whether the model may be unstable."""

from collections.abc import Callable, Sequence

import numpy as np

from zoquasar.systems._identification._dynamics import (
    Dynamics,
    output_normal,
    spectral_radius,
)
from zoquasar.systems._identification._refine import (
    EXACT,
    Batch,
    Candidate,
    Piece,
    batches,
    complete,
    refine,
)
from zoquasar.systems._identification._subspace import (
    Records,
    Start,
    Subspaces,
    lag_chain,
)

# Far enough inside the unit circle to stay there when rounded to float32.
STABLE = 1 - 1e-6
_MAX_STEPS = 100
_TRIAL_STEPS = 6
_MAX_TRIALS = 8
# In entries of the Jacobian: the most held at once, and the most on which to compare
# starts, summed over the trials.
_MAX_ENTRIES = 2**23
_TRIAL_ENTRIES = 2**22


def _pieces(inputs: Records, outputs: Records, length: int) -> list[Piece]:
    """Cut the records that are longer than this. Each piece gets its own start."""
    pieces: list[Piece] = []
    for u, y in zip(inputs, outputs, strict=True):
        count = -(-len(u) // length)
        pieces += zip(np.array_split(u, count), np.array_split(y, count), strict=True)
    return [(u, y) for u, y in pieces if not np.isnan(y).all()]


def sample(inputs: Records, outputs: Records, size: int) -> list[Piece]:
    """About `size` samples, in pieces from all over the records."""
    pieces = _pieces(inputs, outputs, size // 4)
    np.random.default_rng(0).shuffle(pieces)
    totals = np.cumsum([len(u) for u, _ in pieces])
    return pieces[: np.searchsorted(totals, size) + 1]


def _best(
    starts: Sequence[Start], radius: float, data: Sequence[Batch], trials: int
) -> Candidate:
    """Take a few steps from the most promising starts, and go on with the best."""
    models = [complete(output_normal(a, c, radius), data) for a, c in starts]
    models = sorted(models, key=lambda model: model.error)[:trials]
    models = [refine(model, data, _TRIAL_STEPS) for model in models]
    return refine(min(models, key=lambda model: model.error), data, _MAX_STEPS)


def num_unknowns(order: int, num_inputs: int, num_outputs: int) -> int:
    """In the matrices and the offsets."""
    return order * (num_inputs + num_outputs) + num_outputs * (num_inputs + 1)


def num_values(data: Sequence[Batch]) -> int:
    return sum(int(batch.seen.sum()) for batch in data)


def search(
    inputs: Records,
    outputs: Records,
    order: int,
    feedthrough: bool,
    known: Dynamics | None = None,
) -> Candidate:
    """The model of least simulation error, for records scaled to unit variance.

    Given `known` dynamics, no other start is tried.
    """
    num_inputs, num_outputs = inputs[0].shape[1], outputs[0].shape[1]
    width = (num_unknowns(order, num_inputs, num_outputs) + order) * num_outputs
    pieces = _pieces(inputs, outputs, max(_MAX_ENTRIES // width, 50 * order))
    data, total = batches(pieces, feedthrough), sum(map(len, inputs))
    affordable = max(_TRIAL_ENTRIES // width, 100 * order)
    if known is not None:
        tolerance = 1e-4 if total <= 2 * affordable else 1e-3
        return refine(complete(known, data), data, _MAX_STEPS, tolerance)

    def fit(starts: Sequence[Start], radius: float) -> Candidate:
        if total <= 2 * affordable:
            trials = int(np.clip(affordable // total, 1, _MAX_TRIALS))
            return _best(starts, radius, data, trials)
        # Most steps are taken on a sample. As that may have missed what excites the
        # plant, its result must beat the last estimate on the whole.
        part = batches(sample(inputs, outputs, affordable), feedthrough)
        rough = _best(starts, radius, part, trials=3)
        rivals = rough.dynamics, output_normal(*starts[-1], radius)
        best = min((complete(x, data) for x in rivals), key=lambda model: model.error)
        return refine(best, data, _MAX_STEPS, tolerance=1e-3)

    estimates = Subspaces(inputs, outputs).starts(order)
    return stable_if_possible(fit, lag_chains(order, data), estimates, data)


def lag_chains(order: int, data: Sequence[Batch]) -> list[Start]:
    _, num_outputs, longest = data[0].seen.shape
    poles = 0.0, 1 - longest**-0.5, 1 - 1 / longest
    return [lag_chain(order, num_outputs, pole) for pole in poles]


def stable_if_possible(
    fit: Callable[[Sequence[Start], float], Candidate],
    guesses: Sequence[Start],
    estimates: Sequence[Start],
    data: Sequence[Batch],
) -> Candidate:
    """Fit within the unit circle, and again beyond it if the plant seems unstable."""
    starts, (_, num_outputs, longest) = [*guesses, *estimates], data[0].seen.shape
    stable = fit(starts, STABLE)

    # A plant that is not stable shows in both estimates of the longest horizon, or
    # pushes a pole to the limit.
    growth = min((spectral_radius(a) for a, _ in estimates[-2:]), default=0.0)
    at_limit = spectral_radius(stable.dynamics.a) > 1 - 2 / longest
    if stable.error < EXACT or not (at_limit or growth > 1):
        return stable
    # Room for that growth and a little more, short of overflow within a record.
    radius = np.clip(growth, 1, np.exp(100 / longest)) * (1 + 4 / longest)
    free = fit([stable.dynamics[:2], *starts], radius)
    # Stability is given up only for half the error, and for more than chance gains.
    order, num_inputs = len(stable.b), stable.b.shape[1] - 1
    unknowns = num_unknowns(order, num_inputs, num_outputs)
    unknowns += order * sum(len(batch.seen) for batch in data)
    spare = max(num_values(data) - unknowns, 1)
    return free if free.error < stable.error * min(0.5, np.exp(-30 / spare)) else stable
