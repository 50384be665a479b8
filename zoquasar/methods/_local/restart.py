"""Starting again from another point, where a stop cannot be trusted."""

from zoquasar._arrays import Array, xp
from zoquasar._pytree import select
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.linalg import norm
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.scaling import Scaling
from zoquasar.methods._local.state import State
from zoquasar.methods._local.termination import LOST


def near_the_best(problem: Problem, state: State, ends: Array) -> tuple[State, Array]:
    """With constraints. Also says whether it restarts.

    Probes along straight lines cannot see a way down that curves with the constraints,
    so a stop there may be a saddle. And a restart may find a feasible point.
    """
    limits, termination = state.limits, state.termination
    is_exact = (state.thresholds.noise == 0) & (not problem.space.keyed)
    may_be_saddle = limits.binds & ~limits.is_vertex & is_exact
    has_feasible = state.merit.is_feasible(problem, state.best.outputs)
    count = termination.num_restarts
    restarts = ends & (count < xp.where(has_feasible, may_be_saddle, c.MAX_RESTARTS))
    distances = state.sizes * (c.RESTART_DISTANCE * 3**count)
    x = xp.cond(
        restarts,
        lambda: problem.displaced(state.best.x, distances, state.draw),
        lambda: state.progress.x,
    )
    state = state._replace(
        termination=termination._replace(num_restarts=count + restarts),
        is_blank=state.is_blank | restarts & ~has_feasible,
        radius=xp.where(restarts, problem.first_radius, state.radius),
    )
    return state.with_progress(x=x), restarts


def has_come_back(problem: Problem, state: State) -> Array:
    """Has such a restart found its way to the best point again?"""
    end, termination = state.search.best, state.termination
    distance = xp.max(xp.abs(end.x - state.best.x) / state.sizes)
    is_near = state.merit.is_feasible(problem, end.outputs) & (
        distance < c.RESTART_DISTANCE / 10
    )
    return is_near & (termination.num_restarts > 0) & termination.is_checking


def is_in_endless_valley(problem: Problem, state: State) -> Array:
    """For a fit: the parameters that have run off, and can go on at little cost."""
    is_weak = norm(state.plan.root) * xp.sqrt(state.thresholds.magnitude) > c.OUTGROWN
    return problem.has_run_off(state.progress.x) & is_weak & ~state.cancels


def from_the_start(problem: Problem, state: State, ends: Array) -> tuple[State, Array]:
    """A fit that has run onto a plateau begins again, in a smaller trust region."""
    termination, count = state.termination, state.termination.num_restarts
    crawls = state.search.best_reduction < c.FLOOR * state.thresholds.magnitude
    crawls &= (count == 0) & ~state.is_central
    crawls = xp.cond(
        crawls, lambda: xp.any(is_in_endless_valley(problem, state)), lambda: crawls
    )
    restarts = crawls | ends & xp.any(termination.doubts == LOST) & (count < 2)
    # The ceiling rises slowly, since the answer may really be far away.
    ceiling = problem.first_radius * c.CAUTION ** (count + 1)
    ceiling = xp.where(restarts, ceiling, c.RECOVERY * termination.ceiling)
    state = state._replace(
        scaling=select(restarts, Scaling.at_start(problem), state.scaling),
        termination=termination._replace(
            num_restarts=count + restarts, ceiling=ceiling
        ),
        is_blank=state.is_blank | restarts,
        radius=xp.where(restarts, ceiling, xp.minimum(state.radius, ceiling)),
    )
    x = xp.where(restarts, problem.space.start, state.progress.x)
    return state.with_progress(x=x), restarts
