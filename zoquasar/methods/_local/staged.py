"""Two solves in a row: first in random subspaces, and then in the full space.

With some hundreds of parameters, a few cheap steps in subspaces gain more than one full
gradient would. Later only a full model can cope with the conditioning.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from zoquasar._arrays import Array, xp
from zoquasar._status import RUNNING
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.solver import machine
from zoquasar.methods._local.state import State
from zoquasar.methods._protocol import Machine, Progress, Request


class Staged(NamedTuple):
    progress: Progress
    stages: tuple[State, State]


def staged(first: Problem, second: Problem, num_rounds: int) -> Machine:
    """Change over after that many rounds of differences, or at the first stall."""
    machines = machine(first), machine(second)
    count = len(machines[0].phases)

    def inner(state: Staged, which: int) -> State:
        progress = state.progress._replace(phase=state.progress.phase - which * count)
        return state.stages[which]._replace(progress=progress)

    def changed_over(early: State, late: State) -> Staged:
        late = late._replace(
            start_level=early.start_level,
            best=early.best,
            noise=early.noise._replace(num_reversals=late.noise.num_reversals),
        )
        return Staged(early.progress._replace(phase=xp.int32(count)), (early, late))

    def ask(which: int, phase: int, state: Staged) -> Request:
        before = inner(state, which)
        request = machines[which].phases[phase](before)

        def tell(outputs: Array) -> Staged:
            told, (early, late) = request.tell(outputs), state.stages
            progress = told.progress._replace(phase=told.progress.phase + which * count)
            if which:
                return Staged(progress, (early, told))
            is_due = (told.draw >= num_rounds) | told.termination.is_checking
            is_due &= (progress.step > before.progress.step) & (
                progress.status == RUNNING
            )
            return xp.cond(
                is_due,
                lambda: changed_over(told, late),
                lambda: Staged(progress, (told, late)),
            )

        return request._replace(tell=tell)

    def init() -> Staged:
        early, late = (one.init() for one in machines)
        return Staged(early.progress, (early, late))

    def remarks(state: Staged, names: Sequence[str]) -> str:
        which = int(state.progress.phase >= count)
        return machines[which].remarks(inner(state, which), names)  # type: ignore[misc]

    phases = [partial(ask, which, phase) for which in (0, 1) for phase in range(count)]
    return Machine(init, phases, remarks=remarks)
