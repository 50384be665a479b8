"""Random subspaces, for problems with too many parameters to probe them all each step.

The model lives on a few orthonormal directions: the latest steps, and random ones that
are drawn anew after every step (Cartis and Roberts, 2023).
"""

from typing import NamedTuple

from zoquasar._arrays import Array, xp
from zoquasar.methods._local.linalg import finite_or, norm
from zoquasar.methods._local.problem import Problem


class Subspace(NamedTuple):
    frame: Array  # (dimension, n), orthonormal, in units of the sizes
    recent: Array  # the latest steps, newest first
    num_turns: Array  # subspaces that it takes to probe every parameter at a bound
    num_quiet: Array  # steps in a row that gained nothing

    @classmethod
    def at_start(cls, problem: Problem) -> "Subspace":
        shape = num_kept(problem), problem.num_parameters
        frame, none = problem.zeros(problem.dimension, shape[1]), xp.int32(0)
        return cls(frame, problem.zeros(*shape), none, none)

    def redrawn(
        self,
        problem: Problem,
        step: Array,
        near: Array | None,
        draw: Array,
        normal: Array | None,
    ) -> "Subspace":
        """After a step, in sizes. `near` marks the entries close to a bound."""
        count, n = self.frame.shape
        kept, length = len(self.recent), norm(step)
        recent = xp.concatenate([(step / length)[None], self.recent])[:kept]
        recent = xp.where(length > 0, recent, self.recent)
        if normal is not None and kept:
            recent = xp.set_at(recent, -1, finite_or(normal / norm(normal), recent[-1]))
        rows = problem.random(-draw, count, n)
        # A trace of a random direction stands in for a missing or repeated step.
        trace = (problem.eps / n) ** 0.5
        rows = xp.concatenate([recent + trace * rows[:kept], rows[kept:]])
        if near is None:
            return self._replace(frame=xp.qr(rows.T)[0].T, recent=recent)

        # A dense direction would cross a bound either way. So parameters at a bound
        # are left out, and take turns at being a direction of their own.
        num_near = xp.sum(near, dtype=xp.int32)
        slot = xp.arange(count, dtype=xp.int32)[::-1, None]
        turns = xp.minimum(
            num_near, 1 + (count - kept - 1) * num_near // n + (count - kept) // 4
        )
        turns = xp.maximum(turns, count - n + num_near)
        place = (xp.cumsum(near, dtype=xp.int32) - 1 - draw * turns) % xp.maximum(
            num_near, 1
        )
        support = xp.where(slot < turns, near & (place == slot), ~near)
        frame = xp.qr(xp.where(support, rows, 0).T)[0].T
        num_turns = -(-num_near // xp.maximum(turns, 1))
        return Subspace(xp.where(support, frame, 0), recent, num_turns, self.num_quiet)


def num_kept(problem: Problem) -> int:
    count = problem.dimension
    return count // 4 if problem.has_residuals or count < 16 else min(count // 2, 8)
