"""The phases of a global search.

Three explorers take turns: a scatter of spread points, a wide smoothing, and an
evolution strategy. Each offers starts for a descent, which is a local solve. Only one
descent exists at a time, and it is given up once it cannot reach the record, the
lowest value so far. Nothing depends on the budget, so a resumed search can go further.
"""

from collections.abc import Sequence
from functools import partial

from zoquasar._arrays import xp
from zoquasar.methods._global._descend import descend, duel
from zoquasar.methods._global._explore import explore
from zoquasar.methods._global._region import Region
from zoquasar.methods._global._state import DUEL, Setup, State
from zoquasar.methods._protocol import Machine, Method, Space


def machine(space: Space, local: Method, batch_size: int) -> Machine:
    setup = Setup(space, Region.of(space), local, batch_size)
    first = local._build(space)
    local_phases = [partial(descend, setup, k) for k in range(len(first.phases))]
    return Machine(
        init=partial(State.at_start, setup),
        phases=[partial(explore, setup), partial(duel, setup), *local_phases],
        rare_phases=[] if space.keyed else [DUEL],  # each descent measures and surveys
        remarks=_remarks,
        patience=lambda has_finite: xp.where(has_finite, 0, 1000),
    )


def _remarks(state: State, names: Sequence[str]) -> str:
    count = int(state.descent.number) + 1
    return (
        f"The search began {count:,} local solve{'s' * (count > 1)}; a lower minimum "
        "may exist elsewhere."
    )
