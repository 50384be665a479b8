"""Residuals that are missing, as against those that have failed.

What is missing is settled at the start. Otherwise a solve could lower its sum by moving
to where the model gives NaN.
"""

from typing import Any

import jax
import numpy as np

from zoquasar.drivers.task import _residuals


class CutShortError(ValueError):
    """Returned in place of residuals: a failure if some have come whole before."""


class Gaps:
    """What one solve has seen of its residuals."""

    def __init__(self) -> None:
        self.missing: Any = None  # for each residual; None until some were usable
        self.layout: Any = None  # shaped like the function's output, to name an entry
        self._first: np.ndarray | None = None
        self._came_back = False

    def filled(self, output: Any, omit: bool) -> np.ndarray:
        """What came back on the host as a vector, with zeros for what is missing."""
        if isinstance(output, CutShortError):
            if self.missing is None:
                raise ValueError(*output.args)
            return np.full(1, np.nan)
        residuals = _residuals.host_vector(output)
        if self.missing is None:
            missing = np.isnan(residuals) if omit else _residuals.masked(output)
            if self._first is None:
                self.layout = _residuals.layout(output)
                self.note(np.where(missing & ~missing.all(), 0, residuals))
            if missing.all() or not np.isfinite(residuals[~missing]).all():
                return residuals
            self.missing = missing
        if len(self.missing) == len(residuals) and self.missing.any():
            self._came_back |= bool(np.isfinite(residuals[self.missing]).any())
            residuals[self.missing] = 0
        return residuals

    def note(self, residuals: np.ndarray) -> None:
        if self._first is None and self.layout is not None:
            self._first = residuals[: _residuals.length(self.layout)]

    def remark(self, has_best: bool) -> str:
        """For the result's message."""
        if not has_best:
            return self._blame()
        if not (count := np.count_nonzero(jax.device_get(self.missing))):
            return ""
        remark = f"Left out, as missing at the start: {count:,} of the residuals."
        if self._came_back:
            remark += (
                " Some were finite elsewhere, so the model fails at the start. To "
                "include them, solve again from `x`."
            )
        return remark

    def _blame(self) -> str:
        if self._first is None or not 0 < np.isfinite(self._first).mean() < 1:
            return ""
        first, *others = np.flatnonzero(~np.isfinite(self._first))
        more = f", and {len(others):,} more are not finite" if others else ""
        cure = (
            ' To leave out data that NaN marks as missing, pass `nan_policy="omit"`.'
            if np.isnan(self._first).any()
            else ""
        )
        name = _residuals.name_entry(self.layout, int(first))
        return f"At the start, {name} is {self._first[first]}{more}.{cure}"
