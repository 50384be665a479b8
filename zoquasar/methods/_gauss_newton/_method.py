"""Gauss-Newton on probed slopes: the default of `least_squares`."""

import dataclasses
import math
import os
from functools import partial
from typing import ClassVar

import jax

from zoquasar import _checks
from zoquasar._arrays import xp
from zoquasar.methods._gauss_newton._probes import probe
from zoquasar.methods._gauss_newton._state import Setup, State
from zoquasar.methods._gauss_newton._trials import try_step
from zoquasar.methods._protocol import Machine, Method, Space
from zoquasar.oracle import check_evaluation

_SUBSPACE = 16
_ALWAYS_FULL = 32  # parameters
_MAX_FULL, _MAX_FULL_SLOPES = 512, 2**22
_SURELY_FITS = 2**26  # bytes; asking the device would start JAX's backend
_COPIES = 4  # of the model's arrays that exist at once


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
        setup = self._set_up(space)
        _check_memory(setup)
        phases = [partial(try_step, setup), partial(probe, setup)]
        init = partial(State.at_start, setup)
        return Machine(init, phases, self.chunk_size, self.mesh)

    def _set_up(self, space: Space) -> Setup:
        n = len(space.start)
        if n <= (self.num_directions or _ALWAYS_FULL):
            return Setup(space, 0, has_full_space=True)
        if self.num_directions:
            return Setup(space, self.num_directions, has_full_space=False)
        fits = n <= _MAX_FULL and n * space.num_residuals <= _MAX_FULL_SLOPES
        if not fits:
            return Setup(space, _SUBSPACE, has_full_space=False)
        if space.has_projection:  # few random directions stay on a set's corners
            return Setup(space, 0, has_full_space=True)
        num_blocks = math.ceil(n / _SUBSPACE)
        return Setup(space, math.ceil(n / num_blocks), has_full_space=True)


def _check_memory(setup: Setup) -> None:
    n, m, count = (
        setup.num_parameters,
        setup.space.num_residuals,
        setup.num_coefficients,
    )
    entries = count * (m + 2 * count) + setup.num_directions * n
    needed = _COPIES * entries * xp.dtype(setup.space.dtype).itemsize
    available = _memory_bytes() if needed > _SURELY_FITS else needed
    if needed > available:
        raise ValueError(
            f"A Gauss-Newton model of {m:,} residuals and {n:,} parameters along "
            f"{count:,} directions needs about {needed / 1e9:,.1f} GB, but the device "
            f"has {available / 1e9:,.1f} GB. Pass GaussNewton(num_directions=...) with "
            "fewer directions, or use `minimize` on the sum of squares."
        )


def _memory_bytes() -> float:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit or not hasattr(os, "sysconf"):
        return limit or float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
