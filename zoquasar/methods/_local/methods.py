"""`Adaptive` and `GaussNewton`: the settings of the local solver, and its size."""

import dataclasses
import math
import os
from typing import ClassVar

import jax

from zoquasar import _checks
from zoquasar._arrays import xp
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.problem import Problem
from zoquasar.methods._local.solver import machine
from zoquasar.methods._protocol import Machine, Method, Space
from zoquasar.oracle import check_evaluation

_SURELY_FITS = 2**26  # bytes; asking the device would start JAX's backend
_COPIES = 8  # of the Jacobian that exist at once


@dataclasses.dataclass(frozen=True, eq=False)
class _Local(Method):
    num_directions: int | None = None
    chunk_size: int | None = None
    mesh: jax.sharding.Mesh | None = None
    speculate: bool = False

    on_vectors: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    state_version: ClassVar[int] = 3

    def __post_init__(self) -> None:
        if self.num_directions is not None:
            count = _checks.count("num_directions", self.num_directions)
            object.__setattr__(self, "num_directions", count)
        check_evaluation(self.chunk_size, self.mesh)
        if not isinstance(self.speculate, bool):
            raise TypeError(
                f"`speculate` must be True or False, but got {self.speculate!r:.80}."
            )

    def _build(self, space: Space) -> Machine:
        n, width = len(space.start), max(space.num_residuals, 1)
        if space.constraints is not None:
            _check_constrained(n, width + len(space.constraints.lower))
        fits = n <= c.MAX_FULL and n * width <= c.MAX_JACOBIAN
        always_full = c.ALWAYS_FULL[self.on_residuals]
        effort, dimension = c.SUBSPACE_EFFORT[self.on_residuals], c.SUBSPACE
        if not self.on_residuals:  # whose few kept steps would take too many probes
            dimension = min(max(dimension, n // 12), c.LARGEST_SUBSPACE)
        # In a large space, the directions themselves must fit in memory.
        dimension = max(min(dimension, c.MAX_JACOBIAN // n), c.SMALLEST_SUBSPACE)
        is_fixed = self.on_residuals and self.num_directions is not None
        if is_fixed:
            always_full = dimension = self.num_directions or n

        def problem(dimension: int) -> Problem:
            _check_memory(space, dimension)
            batch = min(self.num_directions or dimension, dimension)
            return Problem(space, dimension, batch, self.speculate)

        # Few random directions keep to the edge of a constraint or a set.
        if (
            n <= always_full
            or space.constraints is not None
            or (space.has_projection and fits and not is_fixed)
        ):
            built = machine(problem(n))
        elif is_fixed or not fits:
            built = machine(problem(dimension))
        else:
            from zoquasar.methods._local.staged import staged

            built = staged(
                problem(dimension), problem(n), math.ceil(effort * n / dimension)
            )
        return built._replace(chunk_size=self.chunk_size, mesh=self.mesh)


@dataclasses.dataclass(frozen=True, eq=False)
class Adaptive(_Local):
    """BFGS on finite differences, with nothing to tune. The default of `minimize`.

    It sets its own sizes, intervals and steps. Its differences widen on plateaus,
    kinks and noise, and with `constraints` it is sequential quadratic programming. It
    is a local method, and the paper's theorems do not cover it.

    Args:
        num_directions: Probes in one batch, at most the number of parameters. A step
            takes as many batches as it needs, and by default one.
        chunk_size: How many probes are evaluated at once.
        mesh: A `jax.sharding.Mesh` to spread the probes over.
        speculate: Send each trial point in one batch with the probes round it. That
            takes more evaluations but fewer rounds of them, so it pays with more
            workers than parameters.

    Examples:
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = zq.minimize(rosenbrock, [-1.2, 1], method=zq.methods.Adaptive())
        >>> result.x.round(2).tolist(), result.status.name
        ([1.0, 1.0], 'CONVERGED')
    """


@dataclasses.dataclass(frozen=True, eq=False)
class GaussNewton(_Local):
    """Levenberg-Marquardt on finite differences. The default of `least_squares`.

    Each step probes the residuals r for their Jacobian J, and minimises ‖r + Js‖²
    within a trust region. In all else it is the same solver as `Adaptive`.

    Args:
        num_directions: The directions of a random subspace that each step keeps to.
            The number of parameters, or more, means the full space. By default up to
            32 parameters get the full space; more start with 16 directions, and change
            to the full space if it fits. With `constraints`, which need the full
            space, it is the number of probes in one batch.
        chunk_size: How many probes are evaluated at once.
        mesh: A `jax.sharding.Mesh` to spread the probes over.
        speculate: As for `Adaptive`.

    Examples:
        >>> import jax.numpy as jnp
        >>> def rosenbrock(x):
        ...     return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> method = zq.methods.GaussNewton()
        >>> zq.least_squares(rosenbrock, [-1.2, 1], method=method).x.round(3).tolist()
        [1.0, 1.0]
    """

    on_residuals: ClassVar[bool] = True


def _check_constrained(n: int, width: int) -> None:
    if n > c.MAX_FULL or n * width > c.MAX_CONSTRAINED_JACOBIAN:
        raise ValueError(
            f"`constraints` take at most {c.MAX_FULL:,} free parameters and a Jacobian "
            f"of {c.MAX_CONSTRAINED_JACOBIAN:,} entries, but there are {n:,} "
            f"parameters and {width:,} values for each. Freeze some with `mask`, or "
            "use a `projection`."
        )


def _check_memory(space: Space, dimension: int) -> None:
    n, m = len(space.start), space.num_residuals
    needed = _COPIES * dimension * (m + n) * xp.dtype(space.dtype).itemsize
    if m and needed > _SURELY_FITS and needed > (available := _memory_bytes()):
        raise ValueError(
            f"A Gauss-Newton model of {m:,} residuals and {n:,} parameters along "
            f"{dimension:,} directions needs about {needed / 1e9:,.1f} GB, but the "
            f"device has {available / 1e9:,.1f} GB. Pass "
            "GaussNewton(num_directions=...) with fewer directions, or use "
            "`minimize` on the sum of squares."
        )


def _memory_bytes() -> float:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit or not hasattr(os, "sysconf"):
        return limit or math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
