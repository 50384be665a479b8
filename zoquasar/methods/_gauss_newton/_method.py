"""Gauss-Newton on probed slopes: the default of `least_squares`."""

import dataclasses
from functools import partial
from typing import ClassVar

import jax

from zoquasar import _checks
from zoquasar.methods._gauss_newton._probes import probe
from zoquasar.methods._gauss_newton._rounds import measure
from zoquasar.methods._gauss_newton._search import search
from zoquasar.methods._gauss_newton._setup import Setup
from zoquasar.methods._gauss_newton._state import MEASURE, SURVEY, State
from zoquasar.methods._gauss_newton._surveys import remarks, survey
from zoquasar.methods._protocol import Machine, Method, Space
from zoquasar.oracle import check_evaluation


@dataclasses.dataclass(frozen=True, eq=False)
class GaussNewton(Method):
    """Trust-region Gauss-Newton from residuals alone, with nothing to tune.

    Each round probes the residuals r along some directions, which gives their slopes
    J, and takes the step s that minimises |r + Js|² within a trust region. Probes are
    narrow where the residuals are smooth, and widen on jumps, plateaus and noise. It
    is a local method, and the paper's theorems do not cover it.

    Args:
        num_directions: The directions in each model, a quarter of them recent steps
            and the rest random. The number of parameters, or more, means the full
            space. By default up to 32 parameters get the full space; more start with
            16 directions, and change to the full space if progress slows and it fits.
        chunk_size: How many probes are evaluated at once.
        mesh: Devices to spread the probes over.

    Examples:
        >>> import jax.numpy as jnp
        >>> def rosenbrock(x):
        ...     return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> method = zq.methods.GaussNewton()
        >>> zq.least_squares(rosenbrock, [-1.2, 1], method=method).x.round(3).tolist()
        [1.0, 1.0]
    """

    on_vectors: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    on_residuals: ClassVar[bool] = True

    num_directions: int | None = None
    chunk_size: int | None = None
    mesh: jax.sharding.Mesh | None = None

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
        phases = [measure, probe, search, *[survey] * setup.has_full_space]
        return Machine(
            init=partial(State.at_start, setup),
            phases=[partial(phase, setup) for phase in phases],
            chunk_size=self.chunk_size,
            mesh=self.mesh,
            rare_phases=[SURVEY] if space.keyed else [MEASURE, SURVEY],
            remarks=remarks,
        )
