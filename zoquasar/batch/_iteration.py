"""One iteration of every lane: the local solver's plain iteration, with speculation.

A lane evaluates its trial together with the probes round it, so that all lanes make the
same request, whatever their state. A refused trial wastes its probes.

Two kinds of stop are checked first, by further requests of that shape. If an entry has
no effect, a scan probes it far away. And since BFGS cannot vouch for a minimum, its
Hessian is measured, one column a round. A lane gives a verdict only where that is plain
to see, and otherwise parks its problem for the full solver.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar._status import RUNNING, Status
from zoquasar.batch._linalg import Step, bounded_step, identity, norm, once
from zoquasar.batch._models import Model, Probed, bfgs, gauss_newton
from zoquasar.batch._setup import Box, Setup
from zoquasar.methods._local import constants as c
from zoquasar.methods._local import core
from zoquasar.methods._local.differences import offsets_within

PARKED = -1
_CONVERGED, _FLAT = int(Status.CONVERGED), int(Status.FLAT)

# A scan first looks close by, in case rounding has hidden an entry's effect. Then one
# that has lost its effect goes these shares of the way back to its start, and one that
# never had any moves by these multiples of its size.
_WAY_BACK = np.array([0, 1, 0.97, 0.8, 0.5, 0.2])
_WAY_OUT = np.array([0, 1, -0.9, 1e3, -1e4, 1e8])
# These were chosen on images of two exponentials and of spots, with pure noise in them.
_MAX_ITERATIONS = 400
_STALLED = 1e-7  # the share of the sum that a fit which has stalled may leave
_FORGIVEN = 1e-4  # and the most that it may leave, if rounding is to blame
_DEGENERATE = 100  # a growth of the condition number that shows parameters merging
# A degenerate fit drifts if a window of iterations gains less than the one before, and
# less than this share of both its sum and its gain so far, while its model predicts so
# many times as much.
_WINDOW, _DRIFT, _FAR = 6, 1e-3, 30
_CHANCE = 40  # a value of F that noise seldom reaches


class Drift(NamedTuple):
    """Watches for a fit that follows noise along a valley, perhaps for ever."""

    mark: Array  # the level when the present window began
    fall: Array  # the share of the sum that the last window gained
    least_inflation: Array

    def updated(self, lanes: "Lanes", step: Step, spare: Any) -> Any:
        """Also says whether the fit is degenerate, and whether it drifts."""
        model, least = lanes.model, self.least_inflation
        least = xp.where(step.is_trusted, xp.minimum(least, step.inflation), least)
        is_degenerate = step.inflation > _DEGENERATE * least
        is_degenerate |= xp.any(model.is_weak & model.was_clear, 0)
        # Only a fit that has nothing left to find but noise is given up. The F-test of
        # what the model still predicts tells that from a wrong turning.
        is_degenerate &= (spare > 2) & (step.decrement * (spare + _CHANCE) < _CHANCE)
        fall = 1 - (model.level / self.mark) ** 2
        is_due = lanes.num_iterations % _WINDOW == 0
        is_far = (fall <= self.fall) & (step.decrement > _FAR * fall)
        is_late = lanes.num_iterations > 0.9 * _MAX_ITERATIONS  # and dear to park
        drifts = is_due & is_degenerate & (is_far | is_late)
        mark, fall = choose(is_due, (model.level, fall), (self.mark, self.fall))
        return Drift(mark, fall, least), is_degenerate, drifts


class Lanes(NamedTuple):
    x: Array
    aux: Tree
    missing: Any  # the residuals that `nan_policy` leaves out
    model: Model
    trial: Array
    intervals: Array  # of the trial's probes
    predicted: Array  # the reduction at the trial
    renews: Array  # the trial is x itself, for a new model
    radius: Array
    num_iterations: Array
    check: Array  # the round of a check; 0 outside one
    scanned: Array  # the entries that a scan probes
    verdict: Array  # the status, if it finds nothing
    is_measured: Array  # BFGS's Hessian has been replaced by differences
    drift: Drift


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """Lane by lane."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def begin(setup: Setup, box: Box, num_lanes: int) -> Lanes:
    """With no `aux` or `missing` yet: the first iteration sets those."""
    x = xp.broadcast_to(box.start, (len(box.start), num_lanes))
    model, zero = Model.blank(setup, box, x), xp.zeros(num_lanes, x.dtype)
    none = xp.zeros(num_lanes, np.int32)
    return Lanes(
        x=x,
        aux=None,
        missing=None,
        model=model,
        trial=x,
        intervals=model.intervals * model.sizes,
        predicted=zero,
        renews=zero == 0,
        radius=zero + c.FIRST_RADIUS * len(x) ** 0.5,
        num_iterations=none,
        check=none,
        scanned=model.is_faint,
        verdict=none,
        is_measured=zero > 0,
        drift=Drift(zero + np.inf, zero, zero + np.inf),
    )


def advance(
    setup: Setup, box: Box, lanes: Lanes, evaluate: Callable[[Array], Any]
) -> tuple[Lanes, Array]:
    """Also gives each lane's status: RUNNING, PARKED or a verdict."""
    is_scan, trial = xp.any(lanes.scanned, 0), lanes.trial
    sides = once(_probes(setup, box, lanes))
    points = [trial[None], *(xp.where(identity(len(trial)), a, trial) for a in sides)]
    outputs, aux = evaluate(once(box.to_user(xp.concatenate(points))))
    spare = outputs.shape[1] - len(trial)  # degrees of freedom
    if setup.omits_nan:
        missing = xp.isnan(outputs[0]) & ~xp.all(xp.isnan(outputs[0]), 0)
        if lanes.missing is not None:
            missing = xp.where(lanes.num_iterations == 0, missing, lanes.missing)
        spare -= xp.sum(missing, 0, dtype=np.int32)
        lanes, outputs = lanes._replace(missing=missing), xp.where(missing, 0, outputs)

    fit = gauss_newton if setup.has_residuals else bfgs
    offsets, made = [side - trial for side in sides], trial - lanes.x
    probed = once(fit(setup, box, lanes.model, trial, made, offsets, outputs))
    lanes, is_refused, is_blind = _accepted(lanes, probed, aux)
    if not setup.has_residuals:
        lanes = _measured(lanes, probed.model, offsets, is_scan)
    model, room = lanes.model, None
    if box.is_bounded:
        room = [side / model.sizes for side in box.room(lanes.x)]
    step = bounded_step(
        model.gradient, model.hessian, model.secant, model.error, lanes.radius, room
    )
    lanes, status = once(_judged(setup, box, lanes, step, spare, is_refused))
    lanes = _with_trial(setup, box, lanes, step, room)
    lanes, status = once(_scanned(setup, lanes, status, probed, sides[0], is_scan))

    is_stuck = is_blind | ~xp.isfinite(xp.sum(lanes.trial, 0))
    is_stuck |= lanes.num_iterations >= _MAX_ITERATIONS
    status = xp.where((status == RUNNING) & is_stuck, PARKED, status)
    status = xp.where(model.is_exact, _CONVERGED, status)
    if setup.max_evals is not None:
        is_spent = lanes.num_iterations >= setup.max_evals // setup.num_points
        status = xp.where((status <= RUNNING) & is_spent, int(Status.MAX_EVALS), status)
    status = xp.where(xp.isfinite(model.level), status, int(Status.NON_FINITE))
    return lanes, once(status)


def _probes(setup: Setup, box: Box, lanes: Lanes) -> list[Array]:
    """For each side, the values to which the trial's entries move, one at a time."""
    x, model = lanes.trial, lanes.model
    first, second = lanes.intervals, -lanes.intervals
    if box.is_bounded:
        first, second = offsets_within(lanes.intervals, *box.room(x))
    turn = xp.clip(lanes.check - 1, 0, len(_WAY_BACK) - 1)
    back, out = (xp.asarray(way, x.dtype)[turn] for way in (_WAY_BACK, _WAY_OUT))
    extents = model.sizes + xp.abs(x)
    far = xp.where(model.was_clear, back * (box.start - x), out * extents)
    far = xp.where(turn == 0, c.FIRST_INTERVAL * extents * xp.sign(first), far)
    first = xp.where(lanes.scanned, far, first)
    return [box.clip(x + side) for side in (first, second)[: 2 - setup.has_residuals]]


def _accepted(lanes: Lanes, probed: Probed, aux: Tree) -> tuple[Lanes, Array, Array]:
    """Also says whether the trial was refused, and whether probes round x failed."""
    new, reduction, is_check = probed.model, probed.reduction, lanes.check > 0
    is_sound = xp.isfinite(new.level + xp.sum(new.gradient + new.error, 0))
    gained = core.is_acceptable(reduction, lanes.predicted) & (is_sound | new.is_exact)
    is_forced = (lanes.renews & is_sound) | (lanes.num_iterations == 0)
    accepts = once((gained | is_forced) & ~is_check)
    taken = norm((lanes.trial - lanes.x) / lanes.model.sizes)
    radius = core.updated_radius(lanes.radius, taken, reduction, lanes.predicted)
    radius = xp.where(gained, radius, taken / 4)  # in place of a line search
    x, model = once(choose(accepts, (lanes.trial, new), (lanes.x, lanes.model)))
    after = lanes._replace(
        x=x,
        model=model,
        aux=aux if lanes.aux is None else choose(accepts, aux, lanes.aux),
        radius=xp.where(lanes.renews | is_check, lanes.radius, radius),
        num_iterations=lanes.num_iterations + 1,
        is_measured=lanes.is_measured & ~accepts,
    )
    return after, ~accepts & ~is_check, lanes.renews & ~is_sound


def _axes(lanes: Lanes) -> np.ndarray:
    return np.arange(len(lanes.x), dtype=np.int32)[:, None]


def _measured(lanes: Lanes, beside: Model, offsets: Any, is_scan: Array) -> Lanes:
    """Take a column of the Hessian from the gradient at a trial beside x.

    The change of curvature shows the truncation error of that entry of the gradient.
    """
    model, is_last = lanes.model, ~is_scan & (lanes.check == len(lanes.x))
    shift = xp.sum((lanes.trial - lanes.x) / model.sizes, 0)
    per_shift = xp.where(shift == 0, 0, 1 / shift)
    is_own = (_axes(lanes) == lanes.check - 1) & ~is_scan
    column = (beside.gradient - model.gradient) * per_shift
    hessian = xp.where(is_own[:, None], column, model.hessian)
    hessian = xp.where(is_last, (hessian + xp.swapaxes(hessian, 0, 1)) / 2, hessian)
    third = (beside.curvatures - model.curvatures) * per_shift
    bias = -third * (offsets[0] / model.sizes) * (offsets[1] / model.sizes) / 6
    gradient = xp.where(is_own, model.gradient - bias, model.gradient)
    return lanes._replace(
        model=model._replace(gradient=gradient, hessian=hessian),
        is_measured=lanes.is_measured | is_last,
        check=xp.where(is_last, 0, lanes.check),
    )


def _judged(
    setup: Setup, box: Box, lanes: Lanes, step: Step, spare: Any, is_refused: Array
) -> tuple[Lanes, Array]:
    """Go on, renew the model, begin a check, or stop."""
    model, is_check, drift = lanes.model, lanes.check > 0, lanes.drift
    tolerance = model.tolerance
    magnitude = 1 if setup.has_residuals else xp.abs(model.level)
    is_hopeless = xp.abs(step.predicted) < xp.maximum(model.rounding, tolerance)
    stalls = is_refused & is_hopeless
    drifts = is_degenerate = xp.zeros_like(stalls)
    if setup.has_residuals:
        tolerance = xp.where(stalls, xp.maximum(tolerance, _STALLED), tolerance)
        drift, is_degenerate, drifts = drift.updated(lanes, step, spare)
        gain = xp.minimum((model.first_level / model.level) ** 2 - 1, 1)  # so far
        drifts &= drift.fall < gain * (_DRIFT if setup.tol is None else setup.tol)
    # The local solver still takes the step that it calls its last. A lane does not, and
    # so must ask for a smaller one.
    rounding = model.rounding / c.STATIONARY
    forgives = stalls & (step.decrement < _FORGIVEN * magnitude)
    is_stationary = core.is_stationary(step.decrement, ~forgives, rounding, tolerance)
    is_minimum, drifts = once((is_stationary & step.is_trusted, drifts))

    halts = once((is_stationary | stalls | drifts) & ~is_check)
    is_misled = is_refused & (lanes.radius < c.FIRST_INTERVAL)  # by truncation
    renews = (halts | is_misled) & ~model.is_narrow & ~drifts
    stops = halts & ~renews
    is_faint = model.is_faint & box.is_open
    is_fading = model.is_weak & model.was_clear & is_degenerate & ~is_minimum
    scanned = stops & (is_faint | is_fading)
    checks = xp.any(scanned, 0)
    if not setup.has_residuals:
        is_minimum &= ~checks  # a scan measures no Hessian
        checks |= stops & ~lanes.is_measured
    is_flat = xp.any(is_faint & model.was_clear, 0) | xp.all(model.is_faint, 0)
    verdict = xp.where(is_minimum, _CONVERGED, xp.where(is_degenerate, _FLAT, PARKED))
    verdict = xp.where(is_flat, _FLAT, verdict).astype(np.int32)
    wider = xp.maximum(lanes.radius, c.FIRST_RADIUS)
    return lanes._replace(
        renews=renews,
        radius=xp.where(renews | checks, wider, lanes.radius),
        check=lanes.check + (checks | is_check),
        scanned=lanes.scanned | scanned,
        verdict=xp.where(checks, verdict, lanes.verdict),
        drift=drift,
    ), xp.where(stops & ~checks, verdict, RUNNING)


def _with_trial(setup: Setup, box: Box, lanes: Lanes, step: Step, room: Any) -> Lanes:
    x, model, intervals = lanes.x, lanes.model, lanes.model.intervals
    move = xp.where(lanes.renews | (lanes.check > 0), 0, step.move)
    trial = x + move * model.sizes
    if room is not None:  # exactly on a bound, whatever the rounding
        trial = xp.where(move >= room[1], box.upper, trial)
        trial = xp.where(move <= -room[0], box.lower, trial)
    if setup.has_residuals:
        intervals = xp.maximum(core.forward_interval(norm(move), intervals), intervals)
    else:
        beside = x + offsets_within(intervals * model.sizes, *box.room(x))[0]
        measures = ~xp.any(lanes.scanned, 0)
        trial = xp.where(measures & (_axes(lanes) == lanes.check - 1), beside, trial)
    return lanes._replace(
        trial=box.clip(trial),
        intervals=intervals * model.sizes,
        predicted=xp.maximum(step.predicted, 0),
    )


def _scanned(
    setup: Setup, lanes: Lanes, status: Array, probed: Probed, far: Array, is_scan: Any
) -> tuple[Lanes, Array]:
    """Go to a lower probe. Park if an entry shows an effect that was not known."""
    model, axes = lanes.model, _axes(lanes)
    least = xp.maximum(model.rounding * setup.eps**-0.35, model.tolerance)
    is_near = lanes.check == 2  # the first round, since the count has moved on
    is_lower = lanes.scanned & model.was_clear & (probed.gains > least) & ~is_near
    gains = xp.where(is_lower, probed.gains, 0)
    best = xp.max(gains, 0)
    jumps = is_scan & (best > 0)
    is_best = axes == xp.max(xp.where(gains == best, axes, 0), 0)
    is_hidden = is_near & (model.gradient == 0) & ~probed.model.is_weak
    is_new = is_hidden | (~model.was_clear & probed.changed)
    wakes = xp.any(lanes.scanned & is_new, 0)
    ends = is_scan & ~jumps & (wakes | (lanes.check > len(_WAY_BACK)))
    return lanes._replace(
        trial=xp.where(jumps & is_best, far, lanes.trial),
        predicted=xp.where(jumps, best, lanes.predicted),
        check=xp.where(jumps, 0, lanes.check),
        scanned=lanes.scanned & ~jumps,
    ), xp.where(ends, xp.where(wakes, PARKED, lanes.verdict), status)
