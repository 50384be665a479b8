"""The settings of `Adaptive`."""

import dataclasses
from functools import partial
from typing import ClassVar

import jax

from zoquasar import _checks
from zoquasar.methods._adaptive._phases import measure, probe, search, survey
from zoquasar.methods._adaptive._setup import Setup
from zoquasar.methods._adaptive._state import MEASURE, SURVEY, State
from zoquasar.methods._adaptive._surveys import remarks
from zoquasar.methods._protocol import Machine, Method, Space
from zoquasar.oracle import check_evaluation


@dataclasses.dataclass(frozen=True, eq=False)
class Adaptive(Method):
    """A quasi-Newton method that sets its own step, smoothing and metric.

    Each step probes along random directions u with covariance B⁻¹, searches along
    -B⁻¹g, and updates the metric B from what it saw. The probes widen on plateaus,
    jumps and noise. The paper's theorems do not cover this method.

    Args:
        num_directions: Directions in one batch, at most the number of parameters. A
            step takes as many batches as it needs. By default, all of them up to 64
            parameters, and 16 to 32 beyond.
        chunk_size: How many probes exist at once.
        mesh: A `jax.sharding.Mesh` to spread the probes over.

    Examples:
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = zq.minimize(rosenbrock, [-1.2, 1], method=zq.methods.Adaptive())
        >>> result.x.round(2).tolist(), result.status.name
        ([1.0, 1.0], 'CONVERGED')
    """

    num_directions: int | None = None
    chunk_size: int | None = None
    mesh: jax.sharding.Mesh | None = None

    on_vectors: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.num_directions is not None:
            count = _checks.count("num_directions", self.num_directions)
            object.__setattr__(self, "num_directions", count)
        check_evaluation(self.chunk_size, self.mesh)

    def _build(self, space: Space) -> Machine:
        if space.constraints is not None:
            from zoquasar.methods import _constrained

            return _constrained.build(space, self.chunk_size, self.mesh)
        setup = Setup(space, self.num_directions)
        return Machine(
            init=partial(State.at_start, setup),
            phases=[
                partial(phase, setup) for phase in (measure, probe, search, survey)
            ],
            chunk_size=self.chunk_size,
            mesh=self.mesh,
            rare_phases=[SURVEY] if space.keyed else [MEASURE, SURVEY],
            remarks=partial(remarks, setup),
        )
