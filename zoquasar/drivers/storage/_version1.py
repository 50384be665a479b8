"""The points that release 0.1 had pending, which its checkpoints did not store.

Their values may be on their way. These are that release's formulas for the requests of
`Adaptive` and `GaussNewton`, on its own fields. They are frozen: never change them.
"""

import math
from typing import Any

import numpy as np
from numpy.linalg import norm

from zoquasar.methods._protocol import Space
from zoquasar.oracle import direction

Fields = dict[str, Any]


def pending_points(old: Fields, space: Space) -> np.ndarray:
    """In the method's units. Call it inside `on_numpy`."""
    if "metric/rows" in old:
        return _adaptive(old, space)
    return _gauss_newton(old, space)


def _adaptive(old: Fields, space: Space) -> np.ndarray:
    lower: Any
    upper: Any
    x, lower, upper = old["progress/x"], space.lower, space.upper
    n, index = len(x), np.arange(len(old["sweep/ahead"]))
    if old["progress/phase"] == 1:
        trial = np.nan_to_num(x + old["search/length"] * old["search/step"])
        return (x if old["measuring"] else space.project(trial))[None]
    if (rounds := old["survey/rounds_left"]) > 0:
        move = (-1) ** rounds * np.exp((old["survey/low"] + old["survey/high"]) / 2)
        if lower is not None:
            move = np.where((lower <= x + move) & (x + move <= upper), move, -move)
        return np.where(
            np.arange(n) == old["survey/first"] + index[:, None], x + move, x
        )

    rows, units, radius = old["metric/rows"], old["sizes"], old["radius/size"]
    if space.has_projection:
        units = np.exp(np.log(units).mean())
    has_fresh, batch = not old["full"], len(index) - (lower is not None)
    if lower is not None:
        reach = np.abs(rows).max(axis=0)
        reach = np.maximum(reach, has_fresh * old["metric/spread"] * math.sqrt(2 / n))
        reach = reach * units
        radius = min(radius, np.min((upper / 2 - lower / 2) / reach))
        x = np.clip(x, lower + radius * reach, upper - radius * reach)
    sign = np.where(index < batch, -1 if old["sweep/mirroring"] else 1, 0)
    index = index + old["sweep/tally/num_batches"] * batch
    along = rows[index % (8 if has_fresh else n)]
    if has_fresh:
        fresh = direction("orthogonal", x, space.key, old["turn"], index - 8)
        fresh = old["metric/spread"] * (fresh / math.sqrt(n))
        along = np.where(index[:, None] >= 8, fresh, along)
    return x + units * (sign[:, None] * radius * along)


def _gauss_newton(old: Fields, space: Space) -> np.ndarray:
    x, size, basis = old["x"], old["frame/size"], old["frame/basis"]
    is_full, total = old["frame/is_full"], len(old["model/gradient"])
    if old["progress/phase"] == 0:
        trial = _trial(old, space, np.eye(len(x)) if is_full else basis)
        return (trial if old["is_measured"] and np.isfinite(trial).all() else x)[None]

    extent = np.abs(x - space.start if space.scaled else x)
    steepest = old["frame/steepest"]
    natural = np.where(steepest > 0, old["first_misfit"] / steepest, np.inf)
    largest = np.maximum(old["frame/largest"], np.minimum(extent, 100 * natural))
    if space.lower is not None:
        largest = np.minimum(largest, space.upper - space.lower)
    size = np.maximum(size, largest if is_full else largest / 10)
    count, is_wide, radius = len(basis) or len(x), old["course/is_wide"], old["radius"]
    basis = np.eye(len(x)) if is_full else _redrawn(old, space, size)

    finest = (1 if is_full else len(x) ** 0.5) * space.eps**0.5
    narrow = max(1e-3 * min(radius, 1), min(radius, finest))
    width = old["course/widths"][: len(basis)] if is_wide else narrow
    width = np.maximum(width, 8 * space.eps * (np.abs(basis) @ (np.abs(x) / size)))
    low, high = np.clip(_room(space, x, size, basis), -width, width)
    ahead, behind = np.where(high >= -low, (high, low), (low, high))
    behind = np.where(np.abs(behind) < 0.01 * np.abs(ahead), ahead / 2, behind)
    offsets = behind if old["probing/is_mirror"] else ahead
    if is_full:
        offsets = (x + offsets * size - x) / size
    first = min(old["probing/block"] * count, total - count)
    moves = (offsets[:, None] * basis)[first : first + count]
    blend = 0 if is_wide else 0.6 / count**0.5
    return x + np.vstack([moves, blend * moves.sum(axis=0)]) * size


def _room(space: Space, x: Any, size: Any, basis: Any) -> np.ndarray:
    """How far each direction can be followed alone, down and up, within the bounds."""
    if space.lower is None:
        return np.full((2, len(basis)), np.inf) * [[-1], [1]]
    below, above = (x - space.lower) / size, (space.upper - x) / size
    limits = np.where(basis > 0, [[below], [above]], [[above], [below]]) / np.abs(basis)
    return np.where(basis == 0, np.inf, limits).min(axis=2) * [[-1], [1]]


def _redrawn(old: Fields, space: Space, size: Any) -> np.ndarray:
    x, step, (count, n) = old["x"], old["progress/step"], old["frame/basis"].shape
    steps = old["recent"][: count // 4] / size
    fresh, lengths = count - len(steps), norm(steps, axis=1, keepdims=True)
    rows = direction("gaussian", x, space.key, step, np.arange(count))
    steps = steps / np.where(lengths > 0, lengths, 1)
    steps += (np.finfo(x.dtype).eps / n) ** 0.5 * rows[fresh:]
    rows, support = np.vstack([rows[:fresh], steps]), np.array(True)
    if space.lower is not None:
        width = old["course/widths"][:count].max() if old["course/is_wide"] else 1e-3
        held = np.minimum(x - space.lower, space.upper - x) <= 4 * width / n**0.5 * size
        num_held, slot = held.sum(), np.arange(count)[:, None]
        turns = min(num_held, math.ceil(fresh * (1 + 3 * num_held / n) / 4))
        place = (np.cumsum(held) - 1 - step * turns) % max(num_held, 1)
        support = np.where(slot < turns, held & (place == slot), ~held)
    return np.where(support, np.linalg.qr(np.where(support, rows, 0).T)[0].T, 0)


def _trial(old: Fields, space: Space, basis: Any) -> np.ndarray:
    x, size, count = old["x"], old["frame/size"], len(basis)
    moves = basis * size
    if old["search/num_bends"] > 0:
        return space.project(x + old["search/coefficients"][:count] @ moves)
    hessian = old["model/hessian"][:count, :count]
    gradient = old["model/gradient"][:count]
    low, high = _room(space, x, size, basis)
    free = (np.diag(hessian) > 0) & np.where(gradient > 0, low < 0, high > 0)
    step = np.zeros(count)
    for _ in range(8):  # pin what leaves the box, and solve for the rest
        pinned = np.where(free, 0, step)
        wanted, damping = _step_in_ball(hessian, gradient, old["radius"], free, pinned)
        step = np.clip(wanted, low, high)
        if np.all(step[free] == wanted[free]):
            break
        free &= step == wanted
    target = x + step @ moves
    allowed = space.project(target)
    slack = 4 * space.eps * np.abs(target)
    if not space.has_projection or np.all(np.abs(allowed - target) <= slack):
        return allowed

    # The same damped step within the projection's set, by ADMM.
    hessian, metric = hessian + damping * np.eye(count), moves @ moves.T
    move, dual, weight = allowed - x, 0 * x, np.trace(hessian) / np.trace(metric)
    for _ in range(16):
        matrix = _guarded(hessian + weight * metric)
        for _ in range(12):
            pull = weight * (moves @ (move - dual)) - gradient
            wanted, before = np.linalg.solve(matrix, pull) @ moves, move
            move = space.project(x + (wanted + dual)) - x
            dual = dual + (wanted - move)
        change = np.nan_to_num(
            np.sqrt(norm(wanted - move) / norm(move - before)), nan=1
        )
        change = np.clip(change, 0.03, 30)
        dual, weight = dual / change, weight * change
    return space.project(x + (basis @ (_finite(move) / size)) @ moves)


def _step_in_ball(
    hessian: Any, gradient: Any, radius: Any, free: Any, pinned: Any
) -> tuple[np.ndarray, Any]:
    """The step and its damping, by the method of Moré and Sorensen."""
    identity = np.eye(len(gradient))
    gradient = np.where(free, gradient + hessian @ pinned, 0)
    hessian = np.where(free & free[:, None], hessian, identity)
    enough, raised = np.abs(gradient).max() * len(gradient) ** 0.5 / radius, 0.0
    for _ in range(20):
        damping, step, raised = raised, np.nan * gradient, np.nan
        try:
            factor = np.linalg.cholesky(_guarded(hessian + damping * identity))
            step = -np.linalg.solve(factor.T, np.linalg.solve(factor, gradient))
            rate = norm(np.linalg.solve(factor, step / norm(step)))
            raised = damping + (norm(step) / radius - 1) / rate**2
        except np.linalg.LinAlgError:
            pass
        if norm(step) <= 1.1 * radius:
            break
        raised = min(
            raised if raised > damping else max(100 * damping, 1e-6 * enough), enough
        )
    return _finite(step) + pinned, damping


def _guarded(matrix: Any) -> np.ndarray:
    limits = np.finfo(matrix.dtype)
    guard = (8 + len(matrix)) * limits.eps * np.abs(np.diag(matrix)) + limits.tiny
    return matrix + np.diag(guard)


def _finite(array: Any) -> np.ndarray:
    return np.where(np.isfinite(array), array, 0)
