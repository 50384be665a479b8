"""What a global search fixes for a problem, what it carries, and its bookkeeping."""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.methods._global._descent import Descent, Duel
from zoquasar.methods._global._evolution import Evolution
from zoquasar.methods._global._region import Region
from zoquasar.methods._global._smoothing import Smoothing
from zoquasar.methods._global._turns import SCATTER, Turns
from zoquasar.methods._protocol import Machine, Method, Progress, Space

EXPLORE, DUEL, FIRST_LOCAL = range(3)  # the phases; the local method's come last
# Under noise, in evaluations for each entry: how long the first descent may average,
# and when the best point first gets a long descent of its own.
_FIRST_PATIENCE, _FIRST_SETTLING = 80, 200


@dataclasses.dataclass(frozen=True)
class Setup:
    space: Space
    region: Region
    local: Method
    batch_size: int

    @property
    def eps(self) -> float:
        return max(self.space.eps, float(xp.finfo(self.space.dtype).eps))

    def rounding(self, value: Array) -> Array:
        """A change in this value that means nothing."""
        return min(100 * self.eps, 1e-5) * xp.abs(value)

    def machine(self, start: Array, number: Array) -> Machine:
        """The local method for one descent. Number 0 is the plain local solve."""
        key = self.space.key + number
        return self.local._build(dataclasses.replace(self.space, start=start, key=key))

    def descent(
        self, start: Array, number: Array, owner: Any, patience: Array
    ) -> Descent:
        local = self.machine(start, number).init()
        return Descent.begin(local, start, number, owner, patience)


class State(NamedTuple):
    progress: Progress  # its x is the best point, and its value the record
    turns: Turns
    descent: Descent
    duel: Duel
    smoothing: Smoothing
    evolution: Evolution
    num_scatters: Array  # turns
    is_polished: Array  # did the best point come from a descent?
    settle_after: Array  # so many evaluations
    num_evals: Array
    num_failed: Array  # in a row

    @classmethod
    def at_start(cls, setup: Setup) -> "State":
        space = setup.space
        zero = xp.zeros((), space.dtype)
        smoothing = Smoothing.begin(setup.region.unit(space.start))
        patience = zero + _FIRST_PATIENCE * len(space.start)
        return cls(
            progress=Progress.at_start(space),
            turns=Turns.begin(len(space.start), space.dtype),
            descent=setup.descent(
                space.start, xp.uint32(0), xp.int32(SCATTER), patience
            ),
            duel=Duel.begin(space.dtype),
            smoothing=smoothing,
            evolution=Evolution.begin(smoothing.cloud, zero),
            num_scatters=xp.int32(0),
            is_polished=xp.asarray(False),
            settle_after=zero + _FIRST_SETTLING * len(space.start),
            num_evals=zero,
            num_failed=zero,
        ).continued(xp.asarray(False))

    def counted(self, outputs: Array, stepped: Any, favoured: Any = False) -> "State":
        """Charge a request to the explorer whose turn it is."""
        count = len(outputs)
        return self._replace(
            progress=self.progress._replace(step=self.progress.step + stepped),
            turns=self.turns.charged(count, favoured, self.progress.trust_iterate),
            num_evals=self.num_evals + count,
            num_failed=xp.where(xp.all(xp.isnan(outputs)), self.num_failed + count, 0),
        )

    def with_best(self, setup: Setup, wins: Array, x: Array, value: Array) -> "State":
        """Make this the best point, if it `wins`."""
        progress, turns = self.progress, self.turns
        # Finding the same minimum again earns nothing.
        is_lower = value < progress.value - setup.rounding(value)
        earns = wins & (is_lower | progress.trust_iterate)
        return self._replace(
            progress=select(wins, progress._replace(x=x, value=value), progress),
            turns=turns._replace(holder=xp.where(earns, turns.explorer, turns.holder)),
        )

    def continued(self, passes: Array) -> "State":
        """Pass the turn on if asked, and set the next phase."""
        descent, found = self.descent, xp.isfinite(self.progress.value)
        # A scatter is of use only as the start of a descent.
        barred = descent.is_protected & (descent.owner != SCATTER)
        turns = select(passes & found, self.turns.passed(barred), self.turns)
        descends = descent.is_running & (descent.owner == turns.explorer)
        phase = xp.where(descends, FIRST_LOCAL + descent.local.progress.phase, EXPLORE)
        return self._replace(turns=turns).in_phase(phase)

    def in_phase(self, phase: Array) -> "State":
        return self._replace(progress=self.progress._replace(phase=xp.int32(phase)))


def values_of(outputs: Array) -> Array:
    return outputs if outputs.ndim == 1 else xp.sum(outputs * outputs, axis=1)
