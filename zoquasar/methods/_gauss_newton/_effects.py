"""What each parameter does to the residuals, and whether it has ceased to."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from zoquasar._arrays import xp
from zoquasar.methods._shared._vectors import finite_or

CLEAR, FAINT = 1e-2, 1e-5  # effects


class Effects(NamedTuple):
    """From the latest model of the full space by narrow probes."""

    # What a move by its own size or magnitude does, as a share of the residuals.
    latest: Array
    was_clear: Array  # in some model
    is_level: Array  # no parameter alone promises a gain
    # The cosines between the parameters' slopes, and each slope's relative error.
    # A parameter that a bound holds is given a direction of its own.
    cosines: Array
    errors: Array

    @classmethod
    def none(cls, n: int, dtype: Any) -> "Effects":
        zeros, no = xp.zeros(n, dtype), xp.asarray(False)
        return cls(zeros, xp.zeros(n, bool), no, xp.eye(n, dtype=dtype), zeros)

    def updated(
        self,
        gram: Array,
        gradient: Array,
        *,
        value: Array,
        extents: Array,
        is_held: Any,
        errors: Array,
        tol: Array,
    ) -> "Effects":
        slopes, misfit = xp.sqrt(xp.diag(gram)), xp.sqrt(value)
        latest = xp.where(slopes > 0, finite_or(slopes * extents / misfit, 1), 0)
        promises = finite_or(gradient / slopes / misfit) ** 2
        cosines = finite_or(gram / slopes / slopes[:, None]) + xp.diag(slopes == 0)
        apart = is_held | is_held[:, None]
        return Effects(
            latest=latest,
            was_clear=self.was_clear | (latest > CLEAR),
            is_level=xp.all(is_held | (promises <= 100 * tol)),
            cosines=xp.where(apart, xp.eye(len(gram), dtype=gram.dtype), cosines),
            errors=errors,
        )

    def undetermined(self) -> np.ndarray:
        """The parameters in combinations whose effect is within the slopes' errors."""
        squares, combinations = np.linalg.eigh(np.asarray(self.cosines, float))
        errors = self.errors.astype(float) ** 2 @ combinations**2
        is_null = squares <= 10 * errors
        return np.linalg.norm(combinations[:, is_null], axis=1) > 0.01


class Retreat(NamedTuple):
    """The lowest plateau that the solve has gone back from."""

    num_made: Array
    point: Array
    misfit: Array  # the norm of the residuals there
    is_lost: Array  # the parameters that had lost their effect

    @classmethod
    def none(cls, x: Array) -> "Retreat":
        highest = xp.full((), xp.finfo(x.dtype).max, x.dtype)
        return cls(xp.int32(0), x, highest, xp.zeros(len(x), bool))
