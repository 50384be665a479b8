"""What to try when steps stop gaining, and the status once all of it has failed."""

from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar._status import RUNNING, Status
from zoquasar.methods._constrained._problem import Problem

# The stages, in order. A gain in either of the last two leads back to the first.
FORWARD = 0  # narrow probes to one side
CENTRAL = 1  # to both sides, for the last digits
KICKED = 2  # a new start near the best point, which leaves saddles and dead ends
WIDE = 3  # wide probes, narrowing rung by rung, which see past kinks and plateaus

_WIDEST, _NARROWING, _NARROWEST, _WIDEST_ON_PLATEAU = 0.1, 20.0, 1e-4, 5.0
_MAX_KICKS = 4  # while no point is feasible; otherwise one
_PATIENCE = (60, 60, 12, 5)  # steps without a better point, in each stage
_RESTORE_EVERY = 20  # such steps
_STALLS_UNDER_NOISE = 4


class Outcome(NamedTuple):
    """Of one step."""

    gained: Array  # in merit
    improved: Array  # the best point
    is_feasible: Array  # the iterate
    has_feasible: Array
    is_best: Array  # is the iterate as good as the best point?
    is_back: Array  # is it near that point?
    is_vertex: Array
    restored: Array
    failed: Array  # did failed evaluations bar the way?
    is_noisy: Array
    is_random: Array  # noisy, or under a key: the best point may be mere luck
    counts: Array  # False if a stall proves nothing
    varied: Array  # has the value ever changed?


class Course(NamedTuple):
    stage: Array
    radius: Array
    must_restore: Array
    idle: Array  # steps since the best point improved
    num_stalls: Array  # in a row
    num_kicks: Array
    settled: Array  # did the narrow steps end at the best point?
    blocked: Array
    fruitful: Array  # has this wide pass improved the best point?
    # The largest changes of the value and the misses: at the widest probes, and now.
    widest_changes: Array
    changes: Array

    @classmethod
    def at_start(cls, problem: Problem) -> "Course":
        no, none = xp.array(False), xp.int32(0)
        zeros = xp.zeros(1 + problem.num_constraints, problem.dtype)
        radius = problem.scalar(problem.forward)
        return cls(none, radius, no, none, none, none, no, no, no, zeros, zeros)

    @property
    def is_flat(self) -> Array:
        return self.changes[0] == 0

    @property
    def is_on_jump(self) -> Array:
        narrowed = self.radius < _WIDEST
        return narrowed & xp.any(self.changes > self.widest_changes / 2)

    def with_changes(self, changes: Array) -> "Course":
        widest = xp.where(self.radius >= _WIDEST, changes, self.widest_changes)
        return self._replace(changes=changes, widest_changes=widest)

    def after(self, problem: Problem, step: Outcome) -> tuple["Course", Array, Array]:
        """The course after a step, whether a stage or rung ended, and the status."""
        stage, wide, kicked = self.stage, self.stage == WIDE, self.stage == KICKED
        idle = xp.where(step.improved, 0, self.idle + 1)
        retries = ~step.gained & ~step.is_feasible & ~step.restored
        num_stalls = xp.where(step.gained | retries, 0, self.num_stalls + step.counts)
        ends = (
            (num_stalls >= xp.where(step.is_noisy, _STALLS_UNDER_NOISE, 1))
            | (idle >= xp.asarray(_PATIENCE, xp.int32)[stage])
            | (kicked & step.is_back & step.is_feasible)
        )
        escapes = kicked & step.improved
        ends = ends & ~escapes
        concludes = ends & (stage == CENTRAL)
        settled = xp.where(concludes, step.is_best, self.settled)
        blocked = xp.where(concludes, step.failed, self.blocked)

        needless = step.has_feasible & (step.is_random | (settled & step.is_vertex))
        kicks = (
            self.num_kicks < xp.where(step.has_feasible, 1, _MAX_KICKS)
        ) & ~needless
        kicks = kicks & ends & ((stage == CENTRAL) | kicked)
        fruitful = wide & (self.fruitful | step.improved)
        rung, is_last = self._next_rung(step, fruitful)
        finishes = ends & xp.where(step.is_noisy, (stage > FORWARD) & ~kicks, is_last)
        resumes = escapes | (finishes & fruitful)

        following = xp.where(stage == FORWARD, CENTRAL, xp.where(kicks, KICKED, WIDE))
        stage = xp.where(resumes, FORWARD, xp.where(ends, following, stage))
        radii = problem.forward, problem.central, problem.forward, _WIDEST
        radius = xp.where(wide & ~resumes, rung, problem.scalar(radii)[stage])
        is_due = idle % _RESTORE_EVERY == _RESTORE_EVERY - 1
        restores = retries | is_due | (self.must_restore & ~ends)
        course = self._replace(
            stage=stage.astype(xp.int32),
            radius=xp.where(ends | resumes, radius, self.radius),
            must_restore=restores & ~step.is_feasible,
            idle=xp.where(ends, 0, idle),
            num_stalls=xp.where(ends, 0, num_stalls),
            num_kicks=xp.where(escapes & step.has_feasible, 0, self.num_kicks + kicks),
            settled=settled,
            blocked=blocked,
            fruitful=fruitful & ~resumes,
        )
        stops = finishes & ~resumes
        course = course._replace(radius=xp.where(stops, self.radius, course.radius))
        status = xp.where(stops, course._verdict(step), RUNNING)
        return course, ends, status.astype(xp.int32)

    def _next_rung(self, step: Outcome, fruitful: Array) -> tuple[Array, Array]:
        """Its radius, and whether this one was the last."""
        is_plateau = self.is_flat & step.is_feasible & ~fruitful
        widens = is_plateau & (self.radius >= _WIDEST)
        narrower = xp.minimum(self.radius, _WIDEST) / _NARROWING
        radius = xp.where(widens, 3 * self.radius, narrower)
        is_last = (radius < _NARROWEST) | (radius > _WIDEST_ON_PLATEAU)
        return radius, is_last & (self.stage == WIDE)

    def _verdict(self, step: Outcome) -> Array:
        # A value that never changes is how a user asks for any feasible point.
        is_level = (self.is_flat & step.varied) | self.is_on_jump
        doubtful = (is_level & ~step.is_noisy) | ~self.settled
        status = xp.where(doubtful, int(Status.FLAT), int(Status.CONVERGED))
        status = xp.where(self.blocked, int(Status.NON_FINITE), status)
        return xp.where(step.has_feasible, status, int(Status.INFEASIBLE))
