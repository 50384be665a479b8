"""One step of `rm_auto` and `AutoRM`.

The probes surround a leading point z, which takes large and noisy steps. The parameters
x are a running average of z. Each step also evaluates x and the midpoint of the two. If
z is clearly the lower, x follows closely and momentum builds up. If not, the steps are
mostly noise: x averages over more of them, and the step size decays.

The constants were chosen on the tasks that `_smoothing.py` names.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar.methods._auto_rm import _smoothing
from zoquasar.methods._auto_rm._smoothing import Differences, Landscape
from zoquasar.oracle import Oracle, Probes, direction

_MAX_ENTRIES = 1024  # beyond this, a smoothing for each entry takes too long to learn
_SLOPES = 4.0  # keeps a step on a line to half of mu in each entry, at 16 directions
_RETREAT = 10.0  # z returns to x if it is higher by this many times `Memory.scale`
_MAX_SMOOTHING = 1e9  # on a flat loss, relative to a leaf's size or to 1


class Memory(NamedTuple):
    """What is carried between steps. This is a stored format: keep its fields."""

    lead: Tree  # z - x; None at frozen leaves
    velocity: Tree
    smoothing: jax.Array  # mu for each leaf; 0 before the first step
    rate: jax.Array  # the last step size for each leaf; for logging only
    entries: jax.Array  # the log of a factor on mu for each entry; empty if too many
    from_zero: jax.Array  # which leaves began at zero
    decay: jax.Array  # a factor on the step size, which exceeds 1 on a steady descent
    weight: jax.Array  # of z in the running average
    advantage: jax.Array  # of z over x, as a running mean between -1 and 1
    contraction: jax.Array  # how fast log mu falls, as a running mean
    scale: jax.Array  # the last divisor of a step, in the loss's units; inf before any
    landscape: Landscape

    @classmethod
    def at_start(cls, moving: Tree, rank: int | None) -> "Memory":
        """`moving` is the parameters, or their shapes, with None at frozen leaves."""

        def zeros(leaf: Any) -> jax.Array:
            return xp.zeros_like(leaf, _pytree.working_dtype(leaf))

        dtype, size = _pytree.working_dtype(moving), _pytree.size(moving)
        count = len(jax.tree.leaves(moving))
        return cls(
            lead=jax.tree.map(zeros, moving),
            velocity=jax.tree.map(zeros, moving),
            smoothing=xp.zeros(count, dtype),
            rate=xp.zeros(count, dtype),
            entries=xp.zeros(size * (rank is None and size <= _MAX_ENTRIES), dtype),
            from_zero=xp.zeros(count, bool),
            decay=xp.ones((), dtype),
            weight=xp.ones((), dtype),
            advantage=xp.full((), 0.5, dtype),
            contraction=xp.zeros((), dtype),
            scale=xp.full((), xp.inf, dtype),
            landscape=Landscape.at_start(dtype),
        )


class AutoStep:
    """The points of a step are x, the midpoint, z, and then the pairs round z.

    `bounds` are those to which the caller clips the probes, if it does.
    """

    def __init__(
        self, oracle: Oracle, x: Tree, memory: Memory, step: Any, bounds: Any = None
    ) -> None:
        self.x, self._step, self._dtype = x, step, memory.decay.dtype
        structure: Any = jax.tree.structure(x)
        self._structure = structure
        leads = structure.flatten_up_to(memory.lead)
        self._places = [k for k, lead in enumerate(leads) if lead is not None]
        self._lead = jax.tree.leaves(memory.lead)
        self._sizes, self._counts = self._measured(oracle.masks)
        is_new = memory.smoothing == 0
        self._memory = memory = memory._replace(
            smoothing=xp.where(
                is_new, _smoothing.first_smoothing(self._sizes), memory.smoothing
            ),
            from_zero=xp.where(
                is_new, (self._sizes == 0) & (self._counts > 0), memory.from_zero
            ),
        )

        t, count = oracle.options.num_directions, len(self._places)
        pairs = xp.arange(t, dtype=xp.int32)
        self._calibrating = step < _smoothing.calibration_steps(memory.from_zero, t - 1)
        self._signs = xp.zeros((t, count), self._dtype)
        if count > 1:  # numbered after the step's own directions
            like = memory.smoothing
            draw = functools.partial(direction, "rademacher", like, oracle.key, step)
            self._signs = (draw if xp.is_numpy else jax.vmap(draw))(t + pairs)
        turn = (pairs + step * (t - 1)) % max(count, 1)
        self._alone = (turn[:, None] == np.arange(count, dtype=np.int32)[None]).astype(
            self._dtype
        )
        lengths = xp.where(
            self._calibrating, self._alone, _smoothing.amplitudes(self._signs)
        )
        short = np.array([_smoothing.SHORT] + [1] * (t - 1), self._dtype)
        self._lengths = short[:, None] * lengths * memory.smoothing[None]
        z, one = self.on_line(1), xp.ones((), self._dtype)
        self._entries = None  # a factor on mu for each entry of each leaf
        if len(memory.entries):
            self._entries = _pytree.unflatten(xp.exp(memory.entries), self._lead)
        if bounds is not None and oracle.options.rank is None:
            parts = self._entries or [one] * count, *map(self._moving, (z, *bounds))
            self._entries = list(map(_smoothing.within, memory.smoothing, *parts))
        self.probes = Probes(oracle, z, step, one, None, self._stretch, 2)

    def _moving(self, tree: Tree) -> list[Any]:
        leaves = self._structure.flatten_up_to(tree)
        return [leaves[k] for k in self._places]

    def _among(self, moving: list[Any], others: Tree) -> Tree:
        given, leaves = dict(zip(self._places, moving, strict=True)), others
        leaves = self._structure.flatten_up_to(others)
        return self._structure.unflatten(given.get(*p) for p in enumerate(leaves))

    def _measured(self, masks: Tree) -> tuple[jax.Array, jax.Array]:
        """For each leaf, the root mean square and the number of its free entries."""
        squares, counts = [], []
        for leaf, free in zip(self._moving(self.x), self._moving(masks), strict=True):
            squares.append(xp.sum(xp.where(free, leaf.astype(self._dtype), 0) ** 2))
            repeats = leaf.size / max(np.size(free), 1)
            counts.append(
                repeats if free is True else xp.sum(free, dtype=self._dtype) * repeats
            )
        totals, numbers = xp.array(squares, self._dtype), xp.array(counts, self._dtype)
        return xp.sqrt(totals / xp.maximum(numbers, 1)), numbers

    def _stretch(self, which: jax.Array) -> Tree:
        # A gather by `which` could not be sharded on an explicit mesh.
        pairs = np.arange(len(self._lengths), dtype=np.int32)
        chosen = which[..., None] == pairs.reshape((1,) * which.ndim + (-1,))
        lengths = xp.matmul(chosen.astype(self._dtype), self._lengths)
        factors = [lengths[..., k] for k in range(len(self._places))]
        if self._entries:
            factors = [
                length.reshape(length.shape + (1,) * part.ndim)
                * part.reshape((1,) * length.ndim + part.shape)
                for length, part in zip(factors, self._entries, strict=True)
            ]
        return self._among(factors, jax.tree.map(lambda _: xp.zeros(()), self.x))

    def on_line(self, share: Any) -> Tree:
        """x + share · (z - x)"""
        moved = _pytree.add_scaled(self._moving(self.x), share, self._lead)
        return self._among(moved, self.x)

    def point(self, index: jax.Array) -> Tree:
        """On NumPy, an array of indices gives a stack of points."""
        if not (xp.is_numpy and np.ndim(index)):
            centre = self.on_line(xp.minimum(index, 2).astype(self._dtype) / 2)
            return dataclasses.replace(self.probes, x=centre).point(index)
        points = self.probes.point(index)
        for row in np.flatnonzero(index < 2):
            line = self.on_line(index[row] / 2)
            points = jax.tree.map(lambda a, b, k=row: xp.set_at(a, k, b), points, line)
        return points

    def tell(
        self, values: jax.Array, project: Callable[[Tree], Tree] | None
    ) -> tuple[Tree, Memory]:
        """The next parameters, and the next memory."""
        values = xp.where(xp.isfinite(values), values, xp.nan).astype(self._dtype)
        (at_x, _, at_z), k = values[:3], xp.asarray(self._step, self._dtype)
        # If z failed but its neighbours did not, the lowest of them stands in for it.
        lowest = xp.min(xp.where(xp.isnan(values[3:]), xp.inf, values[3:]))
        centre = xp.where(xp.isnan(at_z), lowest, at_z)
        old, found = self._memory, Differences.of(centre, values[3:])
        lost = xp.isnan(at_z) & found.mostly_failed
        retreats = xp.isfinite(at_x) & (lost | (centre - at_x > _RETREAT * old.scale))
        advances = ~(lost | retreats)
        new = _compared(old, values[:3], k)
        new = new._replace(landscape=old.landscape.after(found, at_x, k))

        # For t Gaussian directions the best step size is near t / trace(H). The other
        # two terms bound it where one eigenvalue dominates, and where H vanishes.
        t = len(found.odd) + 1
        divisor = found.curvature + 0.08 * t * found.spread + _SLOPES * found.slope
        steps = advances & (divisor > 0)
        gain = xp.where(steps, 0.5 * new.decay / divisor, 0)
        trust = xp.where(found.is_smooth, 1 - new.landscape.roughness, 0)
        short = xp.clip(found.short_odd / _smoothing.SHORT, -3, 3) * trust
        odd = xp.concatenate([short[None] / _smoothing.SHORT, found.odd])
        change = self._moving(self.probes.weighted_sum(-gain * odd))

        new = self._resmoothed(new, found, retreats, project is None, k)._replace(
            scale=xp.where(steps, divisor * found.unit, old.scale),
            rate=xp.where(steps, gain * t * old.smoothing**2 / found.unit, 0),
        )
        share = xp.where(advances & xp.isfinite(values[1] + at_z), new.weight, 0)
        # No point ahead of x is known yet, so x takes half of the first step.
        first = xp.where((k == 0) & xp.all(xp.isfinite(values)), 0.5, 0)
        x, lead, velocity, decay = self._moved(
            new, change, share, first, retreats, advances, project
        )
        new = new._replace(decay=decay)
        # A step on which all failed, as on a corrupt batch, teaches nothing.
        trees: Any = {"lead": None, "velocity": None}
        learns = advances | retreats
        new = _pytree.select(learns, new._replace(**trees), old._replace(**trees))
        return x, new._replace(
            lead=self._among(lead, old.lead), velocity=self._among(velocity, old.lead)
        )

    def _moved(
        self,
        memory: Memory,
        change: list[Any],
        share: jax.Array,
        first: jax.Array,
        retreats: jax.Array,
        advances: jax.Array,
        project: Callable[[Tree], Tree] | None,
    ) -> tuple[Tree, list[Any], list[Any], jax.Array]:
        """Accelerated random search: about t/n of each step goes into the velocity."""
        k, t = xp.asarray(self._step, self._dtype), len(self._signs)
        boost = xp.minimum(1.5 * t / xp.maximum(xp.sum(self._counts), 1), 0.5)
        # Momentum lasts as Nesterov's does, but is damped in noise, and where mu shows
        # that the gradient falls so fast that old steps are stale.
        friction = 0.12 * xp.clip(1 - 2 * memory.advantage, 0, 1)
        friction = xp.clip(6 * memory.contraction, friction, 0.5)
        momentum = xp.where(advances, 1 - xp.maximum(4 / (k + 7), friction), 0)
        free = ~(self._calibrating & memory.from_zero)

        def combined(*terms: tuple[Any, list[Any]]) -> list[Any]:
            scaled = ([xp.asarray(c, a.dtype) * a for a in part] for c, part in terms)
            return [sum(parts[1:], parts[0]) for parts in zip(*scaled, strict=True)]

        def projected(move: list[Any]) -> tuple[Tree, list[Any]]:
            start = self._moving(self.x)
            point = self._among(_pytree.add_scaled(start, 1, move), self.x)
            point = point if project is None else project(point)
            return point, _pytree.difference(self._moving(point), start)

        change = [xp.where(free[j], part, 0) for j, part in enumerate(change)]
        velocity = jax.tree.leaves(memory.velocity)
        velocity = combined((momentum, velocity), (boost, change))
        ahead = combined((~retreats, self._lead), (1, change), (1, velocity))
        decay = memory.decay
        if project is not None:  # what the constraint stops must not gather speed
            wanted, ahead = ahead, projected(ahead)[1]
            stopped = xp.where(advances, boost / (1 + boost), 0)
            back = _pytree.difference(ahead, wanted)
            velocity = combined((1, velocity), (stopped, back))
            # At a constraint the gradient stays large, and so does the noise.
            cut, whole = (_pytree.dot(v, v, self._dtype) for v in (back, change))
            decay = decay * xp.exp(xp.where(cut > 1e-3 * whole, -1 / (k + 20), 0))
        x, made = projected(combined((share, self._lead), (first, change)))
        # What rounding takes from x, as in bfloat16, stays in the lead.
        return x, _pytree.difference(ahead, made), velocity, decay

    def _resmoothed(
        self,
        memory: Memory,
        found: Differences,
        retreats: jax.Array,
        unbounded: bool,
        k: jax.Array,
    ) -> Memory:
        old, entries = memory.smoothing, memory.entries
        fails = retreats | found.mostly_failed
        push = _smoothing.imbalance(found, memory.landscape, memory.decay)
        push = xp.where(fails, -1.5, push)
        new = _smoothing.adapted(
            old, push, found, self._signs[1:], self._counts, self._sizes, k
        )
        flat = (found.unit == 0) & ~fails
        new = xp.where(flat & xp.isinf(memory.scale), 2 * old, new)
        # Mu outgrows the parameters only in search of a slope, or on a straight one.
        straight = found.slope > 4 * (found.curvature + found.spread)
        limit = xp.where(
            flat | (straight & (memory.advantage > 0.4) & unbounded),
            _MAX_SMOOTHING * xp.maximum(self._sizes, 1),
            _smoothing.limit(self._sizes, memory.decay, memory.landscape),
        )
        new = xp.clip(new, xp.finfo(self._dtype).tiny ** 0.75, xp.maximum(limit, old))
        first = _smoothing.calibrated(old, memory.from_zero, self._alone[1:], found)
        if len(entries):
            weights = xp.concatenate([xp.zeros(1, self._dtype), found.scores])
            squares = self._moving(self.probes.weighted_sum(weights / len(weights), 2))
            sizes = _pytree.unflatten(xp.exp(entries), squares)
            shares = [
                square / (old[j] * size) ** 2
                for j, (square, size) in enumerate(zip(squares, sizes, strict=True))
            ]
            shares = [
                s - xp.sum(s) / xp.maximum(self._counts[j], 1)
                for j, s in enumerate(shares)
            ]
            flat_shares = _pytree.flatten(shares, self._dtype)
            flat_shares = xp.where(xp.isfinite(flat_shares), flat_shares, 0)
            entries = _smoothing.adapted_entries(entries, flat_shares)
        fall = xp.sum(self._counts * xp.log(old / new)) / xp.maximum(
            xp.sum(self._counts), 1
        )
        return memory._replace(
            smoothing=xp.where(self._calibrating, first, new),
            entries=entries,
            contraction=memory.contraction + 0.02 * (fall - memory.contraction),
        )


def _compared(memory: Memory, line: jax.Array, k: jax.Array) -> Memory:
    """Learn from the parabola through x, the midpoint and z how far to trust z."""
    halfway, whole = line[1] - line[0], line[2] - line[0]
    size = xp.abs(4 * halfway - whole) + xp.abs(2 * whole - 4 * halfway)
    # 1 on a straight descent, 0 in noise, and negative if z is the higher.
    resolved = (k > 0) & (size > 8 * xp.finfo(line.dtype).eps * xp.abs(line[0]))
    advantage = xp.where(resolved, -whole / size, 0.5)
    weight = memory.weight * xp.exp(0.3 * (advantage - 0.5))
    # In pure noise, the step size falls as 1/√k.
    decay = memory.decay * xp.exp(2 * (advantage - 0.25) / (k + 20))
    return memory._replace(
        weight=xp.clip(weight, 10 / (k + 10), 1),
        decay=xp.clip(decay, 1e-5, 4),
        advantage=memory.advantage + 0.1 * (advantage - memory.advantage),
    )
