"""What is fixed before a solve: which spaces it models, and in what batches."""

import math
import os

import jax
from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._protocol import Space

_SUBSPACE = 16
_ALWAYS_FULL = 32  # parameters
_MAX_FULL, _MAX_FULL_SLOPES = 512, 2**22
_FIRST_RADIUS = 0.3  # along each direction
_SURELY_FITS = 2**26  # bytes; asking the device would start JAX's backend
_COPIES = 4  # of the model's arrays that exist at once


class Setup:
    def __init__(self, space: Space, num_directions: int | None) -> None:
        self.space, n = space, len(space.start)
        self.num_parameters = n
        fits = n <= _MAX_FULL and n * space.num_residuals <= _MAX_FULL_SLOPES
        # The directions of the subspace, or 0, and whether the full space follows.
        if n <= (num_directions or _ALWAYS_FULL):
            self.num_directions, self.has_full_space = 0, True
        elif num_directions or not fits:
            self.num_directions, self.has_full_space = (
                num_directions or _SUBSPACE,
                False,
            )
        elif space.has_projection:  # few random directions stay on a set's corners
            self.num_directions, self.has_full_space = 0, True
        else:
            even = math.ceil(n / math.ceil(n / _SUBSPACE))
            self.num_directions, self.has_full_space = even, True
        self.num_coefficients = n if self.has_full_space else self.num_directions
        # The directions in a batch. After a subspace, the full space takes several.
        self.batch = self.num_directions or n
        self.first_radius = _FIRST_RADIUS * self.batch**0.5

        tol = xp.asarray(1e-12 if space.tol is None else space.tol, space.dtype)
        self.tol: Array = xp.maximum(tol, 2 * xp.finfo(space.dtype).eps)
        self._check_memory()

    def _check_memory(self) -> None:
        n, m = self.num_parameters, self.space.num_residuals
        count = self.num_coefficients
        entries = count * (m + 2 * count) + self.num_directions * n
        needed = _COPIES * entries * xp.dtype(self.space.dtype).itemsize
        available = _memory_bytes() if needed > _SURELY_FITS else needed
        if needed > available:
            raise ValueError(
                f"A Gauss-Newton model of {m:,} residuals and {n:,} parameters along "
                f"{count:,} directions needs about {needed / 1e9:,.1f} GB, but the "
                f"device has {available / 1e9:,.1f} GB. Pass "
                "GaussNewton(num_directions=...) with fewer directions, or use "
                "`minimize` on the sum of squares."
            )


def _memory_bytes() -> float:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit or not hasattr(os, "sysconf"):
        return limit or float("inf")
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
