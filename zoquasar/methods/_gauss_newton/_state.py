"""What Gauss-Newton fixes for a problem, and what it carries between requests."""

import dataclasses
from typing import NamedTuple

from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._gauss_newton._course import Course, Round
from zoquasar.methods._gauss_newton._frame import Frame
from zoquasar.methods._gauss_newton._model import Curvature, Model, Trial
from zoquasar.methods._protocol import Progress, Space

TRY, PROBE = 0, 1  # the phases

_FIRST_RADIUS = 0.3  # along each direction


@dataclasses.dataclass(frozen=True)
class Setup:
    space: Space
    num_directions: int  # of the subspace; 0 if there is none
    has_full_space: bool

    @property
    def num_parameters(self) -> int:
        return len(self.space.start)

    @property
    def num_coefficients(self) -> int:
        return self.num_parameters if self.has_full_space else self.num_directions

    @property
    def block_size(self) -> int:
        """The directions in a batch. After a subspace, the full space takes several."""
        return self.num_directions or self.num_parameters

    @property
    def first_radius(self) -> float:
        return _FIRST_RADIUS * self.block_size**0.5

    @property
    def tol(self) -> Array:
        floor = 2 * xp.finfo(self.space.dtype).eps
        tol = 1e-12 if self.space.tol is None else self.space.tol
        return xp.maximum(xp.asarray(tol, self.space.dtype), floor)


class Probing(NamedTuple):
    """The round's batches so far. Their slopes are in the model."""

    block: Array
    is_mirror: Array  # the next batch probes the same block on the other side
    offsets: Array  # of that first side; zero where a probe failed
    has_centre: Array  # it also evaluated x
    best_x: Array  # the lowest probe
    best_decrease: Array


class Search(NamedTuple):
    """The trials of one step."""

    num_bends: Array
    best: Trial
    coefficients: Array  # of the next trial, if it is a bent one
    length: Array


class State(NamedTuple):
    progress: Progress
    x: Array  # the model's centre. Under noise, `progress.x` is its running average
    residuals: Array
    is_measured: Array  # they are those of x, under this step's key
    first_misfit: Array  # the norm of the start's residuals
    radius: Array
    frame: Frame
    model: Model
    curvature: Curvature
    is_slow: Array  # the last round gained little, as large residuals make it do
    recent: Array  # the last rounds' moves, newest first
    probing: Probing
    search: Search
    round: Round
    course: Course

    @classmethod
    def at_start(cls, setup: Setup) -> "State":
        space, n, count = setup.space, setup.num_parameters, setup.num_coefficients
        x, dtype = space.start, space.dtype
        zero, no = xp.zeros((), dtype), xp.asarray(False)
        residuals, s = xp.zeros(space.num_residuals, dtype), xp.zeros(count, dtype)
        gram = xp.zeros((count, count), dtype)
        return cls(
            progress=Progress.at_start(space, TRY),
            x=x,
            residuals=residuals,
            is_measured=no,
            first_misfit=zero,
            radius=zero + setup.first_radius,
            frame=Frame.at_start(space, setup.num_directions),
            model=Model(xp.zeros((count, len(residuals)), dtype), s, gram, gram),
            curvature=Curvature.zero(n if setup.has_full_space else 0, dtype),
            is_slow=no,
            recent=xp.zeros((max(setup.num_directions // 4, 1), n), dtype),
            probing=Probing(xp.int32(0), no, s[: setup.block_size], no, x, zero),
            search=Search(xp.int32(0), Trial(x, s, zero, residuals, zero), s, zero),
            round=Round.at(x, count),
            course=Course.at_start(count, dtype),
        )
