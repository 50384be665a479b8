"""What a global search carries, and whose turn it is.

Constants were chosen on COCO's BBOB and bbob-mixint, on instances from 101 up.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar._pytree import select
from zoquasar.constraints._feasibility import Standard
from zoquasar.methods._global._integers import Archive, are_near, neighbours
from zoquasar.methods._global._model import Recent
from zoquasar.methods._global._problem import Problem, Sample, feasible_values
from zoquasar.methods._global._strategies import Evolution, Smoothing
from zoquasar.methods._protocol import Progress

EXPLORE, COMPARE, FIRST_LOCAL = range(3)  # phases; with integers, polling comes last
SCATTER, SMOOTH = range(2)  # explorers; the third is the evolution strategy
_EXPLORERS = np.arange(3, dtype=np.int32)

# The explorers' shares of the evaluations. There is a row for each that may have found
# the best point, and a last one for noise, which makes local solves dear.
_SHARES = ((9.0, 1.0, 1.5), (0.7, 2.0, 3.5), (2.0, 2.0, 8.0), (2.0, 4.0, 5.0))
_FAVOURED_SHARE = 15.0
_OPENING_ACCOUNTS = (0.0, 1.0, 7.0)  # for each entry


class Turns(NamedTuple):
    """Each explorer is charged its evaluations over its share. The lowest goes next."""

    accounts: Array
    explorer: Array  # whose turn it is
    holder: Array  # who found the best point
    num_batches: Array  # in this turn so far

    def charged(self, count: int, favoured: Array, noisy: Array) -> "Turns":
        row = xp.where(noisy, len(_SHARES) - 1, self.holder)
        shares = xp.asarray(_SHARES, self.accounts.dtype)[row]
        shares = xp.where(favoured, _FAVOURED_SHARE, shares)
        costs = xp.where(self.explorer == _EXPLORERS, count / shares, 0)
        return self._replace(accounts=self.accounts + costs)

    def passed(self, bars_scatter: Array) -> "Turns":
        """Give the turn on. An explorer that is barred saves nothing up for later."""
        accounts = xp.where(
            bars_scatter & (_EXPLORERS == SCATTER), xp.inf, self.accounts
        )
        return self._replace(
            accounts=xp.maximum(self.accounts - xp.min(accounts), 0),
            explorer=xp.argmin(accounts).astype(xp.int32),
            num_batches=xp.zeros_like(self.num_batches),
        )


class LocalSolve(NamedTuple):
    """The one local solve at hand. Ages are counts of its evaluations."""

    state: Any  # the local method's
    start: Array
    number: Array  # uint32; the user's start is number 0
    owner: Array  # the explorer that pays for it
    lowest: Array  # of its feasible values
    is_running: Array
    leads: Array  # is its best point the search's?
    is_neighbour: Array  # did it start a whole number away from the best point?
    is_deferred: Array  # a polish on the scatter's share, which earns that nothing
    age: Array
    polishes_until: Array  # up to this age, while it leads and gains, all else waits
    patience: Array  # the age that it is granted to average noise away; mostly 0
    reviewed_at: Array  # an age
    reviewed_x: Array
    reviewed_level: Array  # its value then; under noise, its excess over the best
    reviewed_gain: Array  # since the review before
    stepped_level: Array  # its value before the latest step
    largest_gain: Array  # of one step
    is_precise: Array  # did the latest review find a negligible gain beside that?
    num_stalls: Array  # reviews in a row that found no gain

    @classmethod
    def begin(
        cls, problem: Problem, start: Array, number: Array, owner: Array, leads: Array
    ) -> "LocalSolve":
        zero = problem.zero
        return cls(
            state=problem.local(start, number).init(),
            start=start,
            number=number,
            owner=owner,
            lowest=zero + xp.inf,
            is_running=xp.asarray(True),
            leads=leads,
            is_neighbour=xp.asarray(False),
            is_deferred=xp.asarray(False),
            age=zero,
            polishes_until=zero + polish_cost(problem),
            patience=zero,
            reviewed_at=zero,
            reviewed_x=start,
            reviewed_level=zero + xp.inf,
            reviewed_gain=zero,
            stepped_level=zero + xp.inf,
            largest_gain=zero,
            is_precise=xp.asarray(False),
            num_stalls=zero,
        )

    def iterate(self, problem: Problem) -> Array:
        return problem.with_reals(self.start, self.state.progress.x)

    @property
    def is_unfinished(self) -> Array:
        """Does it have the best point, and more than the last digits to gain?"""
        return self.is_running & self.leads & ~self.is_precise

    @property
    def is_polishing(self) -> Array:
        return self.is_unfinished & (self.age < self.polishes_until) & ~self.is_deferred

    @property
    def is_protected(self) -> Array:
        """Must new starts wait for it? It then shares the turns with the explorers."""
        return self.is_running & self.leads

    @property
    def yields(self) -> Array:
        """Does it pass the turn on at a review? Any other runs until it ends."""
        return (self.is_protected & ~self.is_polishing) | ~self.is_running

    @property
    def is_favoured(self) -> Array:
        """There may be only one minimum, so the first two solves get more turns."""
        is_early = self.leads & (self.number <= 1) & (self.num_stalls == 0)
        return is_early | self.is_neighbour


_POLISH_STEPS = 7.0  # at n + 3 evaluations each


def polish_cost(problem: Problem) -> float:
    """Evaluations in which the local method gets to the bottom of a plain basin."""
    return _POLISH_STEPS * (problem.num_reals + 3) if problem.num_reals else 1


class Comparison(NamedTuple):
    """A paired t-test of the local solve's iterate against the best point."""

    num_pairs: Array
    gap: Array  # the mean of the iterate's excess
    sum_squares: Array  # of the deviations from that
    value: Array  # the iterate's mean
    num_failed: Array

    def told(self, value: Array, excess: Array) -> "Comparison":
        count = self.num_pairs + 1
        gap = self.gap + (excess - self.gap) / count
        sum_squares = self.sum_squares + (excess - self.gap) * (excess - gap)
        mean = self.value + (value - self.value) / count
        told = Comparison(count, gap, sum_squares, mean, self.num_failed)
        failed = self._replace(num_failed=self.num_failed + 1)
        return select(xp.isfinite(excess), told, failed)

    @property
    def is_clear(self) -> Array:
        """Is the gap three standard errors or more?"""
        variance = self.sum_squares / xp.maximum(self.num_pairs - 1, 1)
        return (self.num_pairs >= 4) & (self.gap**2 * self.num_pairs >= 9 * variance)


_MOST_MINIMA = 8
_SAME_MINIMUM = 0.01  # in the cube, whose side is 2


class Minima(NamedTuple):
    """The lowest distinct minima so far, in no order. An empty row's value is inf."""

    points: Array
    values: Array

    def are_near(self, problem: Problem, x: Array) -> Array:
        near = are_near(problem, self.points, x, _SAME_MINIMUM)
        return near & xp.isfinite(self.values)

    def spacing(self, problem: Problem, x: Array) -> Array:
        """The distance in the cube from x to the nearest other minimum, or inf."""
        squares = xp.sum(((self.points - x) / problem.half_width) ** 2, axis=1)
        is_other = xp.isfinite(self.values) & ~self.are_near(problem, x)
        return xp.sqrt(xp.min(xp.where(is_other, squares, xp.inf)))

    def added(self, problem: Problem, x: Array, value: Array) -> "Minima":
        """In place of the same minimum, or else of the highest."""
        near = self.are_near(problem, x)
        row = xp.where(xp.any(near), xp.argmax(near), xp.argmax(self.values))
        new = Minima(xp.set_at(self.points, row, x), xp.set_at(self.values, row, value))
        return select(value < self.values[row], new, self)


# A long walk must not starve the explorers: after a run of polls, they get this share.
_POLL_CREDIT, _POLL_RATE = 12.0, 0.5


def poll_size(num_integers: int) -> int:
    """The neighbours, two pattern moves, and two minimisers of the model."""
    return 2 * num_integers + 4


class Poll(NamedTuple):
    """A compass search in the integer entries, round the best point."""

    centre: Array  # of the latest
    trail: Array  # a fading mean of the centres
    credit: Array  # polls that may be made in a row
    is_done: Array  # did that find nothing better, at strides of 1?
    strides: Array
    queue: Array  # its neighbours, the best first, as starts for local solves
    num_queued: Array
    num_taken: Array
    tolerances: Array  # that the constraints' changes with the integers call for


# Under noise, in evaluations for each entry: how long the first solve may average, and
# when the best point first gets a long solve of its own.
_FIRST_PATIENCE, _FIRST_SETTLING = 80, 200
_FIRST_POLISH = 3.0  # times the usual cost, since the user's start may be far up


class State(NamedTuple):
    progress: Progress  # its x and value are the best point's
    constraints: Array  # the best point's
    standard: Standard | None  # of the local solve that led last
    is_polished: Array  # has a local solve had the best point?
    turns: Turns
    solve: LocalSolve
    comparison: Comparison
    smoothing: Smoothing
    evolution: Evolution
    minima: Minima
    # Has an explorer beaten a deferred polish, with none finished since? Polishing each
    # new best point at once would then take most of the evaluations.
    is_rugged: Array
    num_scatters: Array  # turns that found nothing lower
    settle_after: Array  # so many evaluations
    num_evals: Array
    num_failed: Array  # in a row
    # With integers. An objective that takes a key has no use for an archive.
    poll: Any
    recent: Any
    archive: Any
    has_checked_noise: Array

    @classmethod
    def at_start(cls, problem: Problem) -> "State":
        space, zero = problem.space, problem.zero
        n, k = problem.size, problem.num_integers
        yes, first, number = xp.asarray(True), xp.int32(SCATTER), xp.uint32(0)
        solve = LocalSolve.begin(problem, space.start, number, first, yes)
        smoothing = Smoothing.begin(problem.to_cube(space.start))
        standard = problem.first_local.standard
        constraints = xp.full(problem.num_constraints, xp.inf, space.dtype)
        poll = Poll(
            centre=space.start,
            trail=space.start,
            credit=zero + _POLL_CREDIT,
            is_done=~yes,
            strides=xp.ones(k, space.dtype),
            queue=xp.arange(2 * k, dtype=xp.int32),
            num_queued=xp.int32(0),
            num_taken=xp.int32(0),
            tolerances=xp.full_like(constraints, 8 * problem.eps),
        )
        return cls(
            progress=Progress.at_start(space, FIRST_LOCAL + solve.state.progress.phase),
            constraints=constraints,
            standard=standard and standard(solve.state),
            is_polished=yes,
            turns=Turns(
                n * xp.asarray(_OPENING_ACCOUNTS, space.dtype), first, first, zero
            ),
            solve=solve._replace(
                patience=zero + _FIRST_PATIENCE * n,
                polishes_until=_FIRST_POLISH * solve.polishes_until,
            ),
            comparison=Comparison(*[zero] * 5),
            smoothing=smoothing,
            evolution=Evolution.begin(smoothing.gaussian, zero),
            minima=Minima(
                xp.tile(space.start, (_MOST_MINIMA, 1)),
                xp.full(_MOST_MINIMA, xp.inf, space.dtype),
            ),
            recent=Recent.empty(problem) if k else None,
            is_rugged=~yes,
            num_scatters=xp.int32(0),
            settle_after=zero + _FIRST_SETTLING * n,
            num_evals=zero,
            num_failed=zero,
            poll=poll if k else None,
            archive=Archive.empty(problem) if k and not space.keyed else None,
            has_checked_noise=xp.asarray(not (k and problem.num_reals) or space.keyed),
        )

    @property
    def best(self) -> Sample:
        summary = xp.concatenate([self.progress.value[None], self.constraints])
        return Sample(self.progress.x, summary)

    @property
    def is_noisy(self) -> Array:
        return self.progress.trust_iterate

    @property
    def has_best(self) -> Array:
        return xp.isfinite(self.progress.value)

    def is_descending(self, problem: Problem) -> Array:
        """Is the request at hand the local solve's?"""
        phase = self.progress.phase
        return (phase >= FIRST_LOCAL) & (phase < poll_phase(problem))

    def counted(self, summaries: Array, stepped: Any, favoured: Any = False) -> "State":
        """Charge a request to the explorer whose turn it is."""
        count, failed = len(summaries), xp.all(xp.isinf(summaries[:, 0]))
        poll = self.poll
        if poll is not None:
            credit = poll.credit + _POLL_RATE * count / poll_size(len(poll.strides))
            poll = poll._replace(credit=xp.minimum(credit, _POLL_CREDIT))
        return self._replace(
            poll=poll,
            progress=self.progress._replace(step=self.progress.step + stepped),
            turns=self.turns.charged(count, favoured, self.is_noisy),
            num_evals=self.num_evals + count,
            num_failed=xp.where(failed, self.num_failed + count, 0),
        )

    def current_standard(self, problem: Problem) -> Any:
        """Feasible is what the leading local solve, or the one at work, takes to be."""
        if self.standard is None or problem.first_local.standard is None:
            return None
        kept, own = self.standard, problem.first_local.standard(self.solve.state)
        either = kept._replace(
            tolerances=xp.maximum(kept.tolerances, own.tolerances),
            prices=xp.minimum(kept.prices, own.prices),
        )
        standard = select(self.is_descending(problem), either, kept)
        if self.poll is None:
            return standard
        tolerances = xp.maximum(standard.tolerances, self.poll.tolerances)
        return standard._replace(tolerances=tolerances)

    def best_feasible_value(self, problem: Problem) -> Array:
        return feasible_values(self.best.summary, self.current_standard(problem))

    def with_best(self, problem: Problem, wins: Array, best: Sample) -> "State":
        """Make this the best point, if it `wins`."""
        progress, turns, value = self.progress, self.turns, best.summary[0]
        # Finding the same minimum again earns nothing.
        differs = xp.abs(value - progress.value) > problem.rounding(value)
        earns = wins & (differs | self.is_noisy)
        earns &= ~(self.is_descending(problem) & self.solve.is_deferred)
        return self._replace(
            progress=select(wins, progress._replace(x=best.x, value=value), progress),
            constraints=xp.where(wins, best.summary[1:], self.constraints),
            turns=turns._replace(holder=xp.where(earns, turns.explorer, turns.holder)),
        )

    def having_seen(
        self, problem: Problem, summaries: Array, points: Array, standard: Any
    ) -> tuple["State", Array]:
        """Take a new best point, if there is one, from outside the local solve."""
        best, wins = self.best.improved(summaries, lambda i: points[i], standard)
        wins = wins & ~(self.is_noisy & self.has_best)  # one lucky value proves nothing
        return self._replace(
            solve=self.solve._replace(leads=self.solve.leads & ~wins),
            is_polished=self.is_polished & ~(wins & (problem.num_reals > 0)),
        ).with_best(problem, wins, best), wins

    def noted(self, points: Array, summaries: Array) -> "State":
        """Keep these for the quadratic model, if there is one."""
        if self.recent is None:
            return self
        return self._replace(recent=self.recent.added(points, summaries[:, 0]))

    def needs_poll(self, problem: Problem) -> Array:
        """While a local solve still moves the best point, only a long move counts."""
        moves = self.solve.is_running & self.solve.leads
        distance = xp.where(moves, _SAME_MINIMUM, problem.eps ** (1 / 3))
        is_same = are_near(problem, self.poll.centre, self.progress.x, distance)
        return self.has_best & ~(self.poll.is_done & is_same)

    def offered(
        self, problem: Problem, offers: Array, start: Array, passes: Array
    ) -> "State":
        """Polish a new best point. Otherwise take up an offered start, if one can."""
        old, polishes = self.solve, ~self.is_polished
        begins = polishes | (offers & ~old.is_protected)
        if self.poll is not None:  # the integers are settled first
            begins = begins & (self.is_noisy | ~self.needs_poll(problem))
        # Under noise, precision takes a long solve from the best point, now and then.
        settles = begins & self.is_noisy & (self.num_evals > self.settle_after)
        defers = polishes & self.is_rugged & (self.turns.explorer != SCATTER)

        def begin() -> LocalSolve:
            x = problem.space.project(start)
            x = xp.where(polishes | settles, self.progress.x, x)
            number = old.number + xp.uint32(1)
            owner = xp.where(defers, SCATTER, self.turns.explorer)
            solve = LocalSolve.begin(problem, x, number, owner, polishes)
            patience = xp.where(settles, self.num_evals / 4, 0)
            return solve._replace(patience=patience, is_deferred=defers)

        return self._replace(
            solve=xp.cond(begins, begin, lambda: old),
            is_polished=self.is_polished | begins,
            settle_after=xp.where(settles, 2.5 * self.num_evals, self.settle_after),
        ).continued(problem, passes & (defers | ~(begins | polishes)))

    def continued(self, problem: Problem, passes: Array) -> "State":
        """Pass the turn on if asked, and set the next phase."""
        solve = self.solve
        # A scatter is of use only as the start of a local solve.
        bars_scatter = solve.is_protected & (solve.owner != SCATTER)
        passed = self.turns.passed(bars_scatter)
        turns = select(passes & self.has_best, passed, self.turns)
        descends = solve.is_running & (solve.owner == turns.explorer)
        phase = xp.where(descends, FIRST_LOCAL + solve.state.progress.phase, EXPLORE)
        if self.poll is not None:
            polishes = descends & solve.leads & ~passes
            waits = xp.where(self.is_noisy, solve.is_running, polishes)
            polls = (self.needs_poll(problem) | ~self.is_polished) & ~waits
            polls &= self.poll.credit > 0
            phase = xp.where(polls, poll_phase(problem), phase)
        state = self._replace(turns=turns).in_phase(phase)
        if not (problem.num_integers and problem.num_reals):
            return state
        is_free = (phase == EXPLORE) & (turns.explorer == SCATTER) & ~solve.is_protected
        is_queued = self.poll.is_done & (self.poll.num_taken < self.poll.num_queued)
        return xp.cond(
            is_free & is_queued & ~self.is_noisy,
            lambda: state._from_neighbour(problem),
            lambda: state,
        )

    def _from_neighbour(self, problem: Problem) -> "State":
        """A neighbour may be better only once its real entries have been adjusted."""
        poll, number = self.poll, self.solve.number + xp.uint32(1)
        x = neighbours(problem, poll.centre, poll.strides)[poll.queue[poll.num_taken]]
        solve = LocalSolve.begin(
            problem, x, number, self.turns.explorer, xp.asarray(False)
        )
        return self._replace(
            solve=solve._replace(is_neighbour=xp.asarray(True)),
            poll=poll._replace(num_taken=poll.num_taken + 1),
        ).in_phase(FIRST_LOCAL + solve.state.progress.phase)

    def in_phase(self, phase: Array) -> "State":
        return self._replace(progress=self.progress._replace(phase=xp.int32(phase)))


def poll_phase(problem: Problem) -> int:
    return FIRST_LOCAL + len(problem.first_local.phases)
