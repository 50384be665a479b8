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

# In a scan, an entry that has lost its effect goes these shares of the way back to its
# start. One that never had any moves by these multiples of its size.
_WAY_BACK = np.array([1, 0.99, 0.9, 0.7, 0.4, 0.1])
_WAY_OUT = np.array([1, -0.9, 1e3, -1e3, 1e8, -1e8])
# These were chosen on images of two exponentials and of spots, with pure noise in them.
_MAX_ITERATIONS = 400
_STALLED = 1e-7  # the share of the sum that a fit which has stalled may leave
_FORGIVEN = 1e-4  # and the most that it may leave, if rounding is to blame
_DEGENERATE = 100  # a growth of the condition number that shows parameters merging
# A degenerate fit drifts if in so many iterations it gains less than this share of its
# sum, while its model has so many times that still to go.
_WINDOW, _DRIFT, _FAR = 6, 1e-3, 30
_CHANCE = 40  # a value of F that noise seldom reaches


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
    verdict: Array  # the status, if a scan finds nothing
    is_measured: Array  # BFGS's Hessian has been replaced by differences
    mark: Array  # the level when the present window began
    least_inflation: Array


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """Lane by lane."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def begin(setup: Setup, box: Box, num_lanes: int) -> Lanes:
    """With no `aux` or `missing` yet: the first iteration sets those."""
    x = xp.broadcast_to(box.start, (len(box.start), num_lanes))
    model, zero = Model.blank(setup, box, x), xp.zeros(num_lanes, x.dtype)
    none = xp.zeros(num_lanes, np.int32)
    return Lanes(
        *(x, None, None, model, x, model.intervals * model.sizes, zero, zero == 0),
        *(zero + c.FIRST_RADIUS * len(x) ** 0.5, none, none, none, zero > 0),
        *(zero + np.inf, zero + np.inf),
    )


def advance(
    setup: Setup, box: Box, lanes: Lanes, evaluate: Callable[[Array], Any]
) -> tuple[Lanes, Array]:
    """Also gives each lane's status: RUNNING, PARKED or a verdict."""
    is_scan = (lanes.check > 0) & xp.any(lanes.model.is_faint & box.is_open, 0)
    sides, trial = _probes(setup, box, lanes, is_scan), lanes.trial
    sides = once(sides)
    points = [trial[None], *(xp.where(identity(len(trial)), a, trial) for a in sides)]
    outputs, aux = evaluate(once(box.to_user(xp.concatenate(points))))
    spare = outputs.shape[1] - len(trial)  # degrees of freedom
    if setup.omits_nan:
        missing = xp.isnan(outputs[0]) & ~xp.all(xp.isnan(outputs[0]), 0)
        if lanes.missing is not None:
            missing = xp.where(lanes.num_iterations == 0, missing, lanes.missing)
        spare -= xp.sum(missing, 0, dtype=np.int32)
        lanes, outputs = lanes._replace(missing=missing), xp.where(missing, 0, outputs)

    fit, offsets = (
        gauss_newton if setup.has_residuals else bfgs,
        [a - trial for a in sides],
    )
    probed = once(
        fit(setup, box, lanes.model, trial, trial - lanes.x, offsets, outputs)
    )
    lanes, is_refused, is_blind = _accepted(lanes, probed, aux)
    if not setup.has_residuals:
        lanes = _measured(lanes, probed.model, offsets, is_scan)
    model = lanes.model
    room = (
        [side / model.sizes for side in box.room(lanes.x)] if box.is_bounded else None
    )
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
    return lanes, once(
        xp.where(xp.isfinite(model.level), status, int(Status.NON_FINITE))
    )


def _probes(setup: Setup, box: Box, lanes: Lanes, is_scan: Array) -> list[Array]:
    """For each side, the values to which the trial's entries move, one at a time."""
    x, model = lanes.trial, lanes.model
    first, second = lanes.intervals, -lanes.intervals
    if box.is_bounded:
        first, second = offsets_within(lanes.intervals, *box.room(x))
    turn = xp.clip(lanes.check - 1, 0, len(_WAY_BACK) - 1)
    back, out = (xp.asarray(way, x.dtype)[turn] for way in (_WAY_BACK, _WAY_OUT))
    extents = model.sizes + xp.abs(x)
    far = xp.where(model.was_clear, back * (box.start - x), out * extents)
    first = xp.where(is_scan & model.is_faint, far, first)
    return [box.clip(x + side) for side in (first, second)[: 2 - setup.has_residuals]]


def _accepted(lanes: Lanes, probed: Probed, aux: Tree) -> tuple[Lanes, Array, Array]:
    """Also says whether the trial was refused, and whether probes round x failed."""
    new, reduction, is_check = probed.model, probed.reduction, lanes.check > 0
    is_sound = xp.isfinite(new.level + xp.sum(new.gradient + new.error, 0))
    gained = core.is_acceptable(reduction, lanes.predicted) & (is_sound | new.is_exact)
    accepts = once(
        (gained | (lanes.renews & is_sound) | (lanes.num_iterations == 0)) & ~is_check
    )
    taken = norm((lanes.trial - lanes.x) / lanes.model.sizes)
    radius = core.updated_radius(lanes.radius, taken, reduction, lanes.predicted)
    radius = xp.where(
        gained, radius, taken / 4
    )  # there is no line search to shorten it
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


def _significant(setup: Setup, model: Model) -> Array:
    """A smaller reduction does not overturn a stop."""
    return xp.maximum(model.rounding * setup.eps**-0.35, model.tolerance)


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
    model, is_check = lanes.model, lanes.check > 0
    tolerance, mark, least = model.tolerance, lanes.mark, lanes.least_inflation
    stalls = is_refused & (
        xp.abs(step.predicted) < xp.maximum(model.rounding, tolerance)
    )
    is_faint = model.is_faint & box.is_open
    has_faint, is_lost = xp.any(is_faint, 0), xp.any(is_faint & model.was_clear, 0)
    drifts = is_degenerate = xp.zeros_like(stalls)
    if setup.has_residuals:
        tolerance = xp.where(stalls, xp.maximum(tolerance, _STALLED), tolerance)
        least = xp.where(step.is_trusted, xp.minimum(least, step.inflation), least)
        is_degenerate = step.inflation > _DEGENERATE * least
        is_degenerate |= xp.any(model.is_weak & model.was_clear, 0)
        # Only a fit that has nothing left to find but noise is given up. The F-test of
        # what the model still predicts tells that from a wrong turning.
        is_degenerate &= (spare > 2) & (step.decrement * (spare + _CHANCE) < _CHANCE)
        fall, is_due = (
            1 - (model.level / mark) ** 2,
            lanes.num_iterations % _WINDOW == 0,
        )
        is_slow = fall < (_DRIFT if setup.tol is None else setup.tol)
        drifts = is_due & is_degenerate & is_slow & (step.decrement > _FAR * fall)
        mark = xp.where(is_due, model.level, mark)
    # The local solver still takes the step that it calls its last. A lane does not, and
    # so must ask for a smaller one.
    rounding = model.rounding / c.STATIONARY
    magnitude = 1 if setup.has_residuals else xp.abs(model.level)
    forgives = stalls & (step.decrement < _FORGIVEN * magnitude)
    is_stationary = core.is_stationary(step.decrement, ~forgives, rounding, tolerance)

    is_stationary, drifts = once((is_stationary, drifts))
    halts = once((is_stationary | stalls | drifts) & ~is_check)
    renews = halts & ~model.is_narrow & ~drifts
    stops = halts & ~renews
    checks = stops & (has_faint | (~lanes.is_measured & (not setup.has_residuals)))
    verdict = xp.where(is_degenerate, _FLAT, PARKED)
    verdict = xp.where(is_stationary & step.is_trusted, _CONVERGED, verdict)
    if not setup.has_residuals:
        verdict = xp.where(has_faint, PARKED, verdict)  # its Hessian is not measured
    verdict = xp.where(is_lost | xp.all(model.is_faint, 0), _FLAT, verdict)
    return lanes._replace(
        renews=renews,
        radius=xp.where(
            renews | checks, xp.maximum(lanes.radius, c.FIRST_RADIUS), lanes.radius
        ),
        check=lanes.check + (checks | is_check),
        verdict=xp.where(checks, verdict.astype(np.int32), lanes.verdict),
        mark=mark,
        least_inflation=least,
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
        measures = ~xp.any(model.is_faint & box.is_open, 0)
        trial = xp.where(measures & (_axes(lanes) == lanes.check - 1), beside, trial)
    return lanes._replace(
        trial=box.clip(trial),
        intervals=intervals * model.sizes,
        predicted=xp.maximum(step.predicted, 0),
    )


def _scanned(
    setup: Setup,
    lanes: Lanes,
    status: Array,
    probed: Probed,
    far: Array,
    is_scan: Array,
) -> tuple[Lanes, Array]:
    """Go to a lower probe. Park if an entry that never had an effect shows one."""
    model = lanes.model
    is_lower = (
        model.is_faint & model.was_clear & (probed.gains > _significant(setup, model))
    )
    gains = xp.where(is_lower, probed.gains, 0)
    best = xp.max(gains, 0)
    jumps = is_scan & (best > 0)
    is_best = _axes(lanes) == xp.max(xp.where(gains == best, _axes(lanes), 0), 0)
    wakes = xp.any(model.is_faint & ~model.was_clear & probed.changed, 0)
    ends = is_scan & ~jumps & (wakes | (lanes.check > len(_WAY_BACK)))
    return lanes._replace(
        trial=xp.where(jumps & is_best, far, lanes.trial),
        predicted=xp.where(jumps, best, lanes.predicted),
        check=xp.where(jumps, 0, lanes.check),
    ), xp.where(ends, xp.where(wakes, PARKED, lanes.verdict), status)
