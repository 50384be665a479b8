"""Typical sizes: for each parameter, the distance over which it is expected to matter.

Models, intervals and trust regions all work in these units (Dennis and Schnabel, 1996,
section 7.1).
"""

from typing import Any, NamedTuple

import numpy as np

from zoquasar._arrays import Array, xp
from zoquasar.methods._local import constants as c
from zoquasar.methods._local.linalg import finite_or, safe_norm
from zoquasar.methods._local.problem import Problem, Sample
from zoquasar.methods._protocol import Space


def sizes_by_effect(
    largest: Array, x: Array, natural: Array, remaining: Array, is_unknown: Array
) -> tuple[Array, Array]:
    """Correct sizes whose effect on the residuals is negligible, or enormous.

    This lies between sizes by magnitude and the scaling by the Jacobian's columns of
    Moré (1978), which lets a parameter with no effect yet run away.

    Args:
        largest: The largest sizes that the start and the earlier iterates have shown.
        x: The iterate.
        natural: The move that changes the residuals by the norm of the start's.
        remaining: The move that changes them by their present norm.
        is_unknown: True where the start, being zero, said nothing of the size.

    Returns:
        The sizes, and the new `largest`.
    """
    magnitude = xp.abs(x)
    least = xp.minimum(xp.where(is_unknown, natural, c.LEAST_EFFECT * natural), 1)
    # A magnitude far above the natural size is an offset.
    most = xp.clip(magnitude, c.MOST_EFFECT * natural, c.MOST_OWN_EFFECT * natural)
    largest = xp.minimum(xp.maximum(largest, magnitude), most)
    sizes = xp.minimum(xp.maximum(largest, least), c.OUTGROWN * (magnitude + remaining))
    return sizes, largest


class Scaling(NamedTuple):
    sizes: Array
    # For residuals in the full space, whose sizes follow the Jacobian:
    largest: Any
    steepest: Any  # the largest slope measured along each parameter
    was_clear: Any  # its effect on the residuals, at some iterate

    @classmethod
    def at_start(cls, problem: Problem) -> "Scaling":
        space, width = problem.space, _box_width(problem.space)
        magnitude = xp.ones_like(space.start) if space.scaled else xp.abs(space.start)
        if problem.in_subspace:  # where no single slope will correct a small size
            least = safe_norm(magnitude) / len(magnitude) ** 0.5
            magnitude = xp.maximum(magnitude, least if problem.has_residuals else 1)
        sizes = xp.minimum(xp.where(magnitude > 0, magnitude, 1), width)
        if problem.in_subspace or not problem.has_residuals:
            return cls(sizes, None, None, None)
        zeros = xp.zeros_like(sizes)
        return cls(sizes, xp.minimum(magnitude, width), zeros, zeros > 0)

    def raised(self, space: Space, natural: Any) -> "Scaling":
        """A start may be small by chance. Raise its size to `natural`, at most 1."""
        most = xp.minimum(xp.fmin(natural, 1), _box_width(space))
        return self._replace(sizes=xp.maximum(self.sizes, most))

    def following(
        self, problem: Problem, here: Sample, slopes: Array, first_misfit: Array
    ) -> "Scaling":
        """After forward differences, which gave these norms of the Jacobian's rows."""
        space, slopes = problem.space, finite_or(slopes / self.sizes)
        steepest, misfit = xp.maximum(self.steepest, slopes), safe_norm(here.outputs)
        x, natural, is_unknown = here.x, first_misfit / steepest, space.start == 0
        if space.scaled:  # which is trusted, unless the start there is zero
            x, natural = x - space.start, xp.where(is_unknown, natural, np.inf)
        sizes, largest = sizes_by_effect(
            self.largest, x, natural, misfit / slopes, is_unknown
        )
        sizes = xp.minimum(sizes, _box_width(space))
        sizes = xp.where(sizes > problem.tiny / problem.eps**2, sizes, self.sizes)
        is_clear = slopes * xp.maximum(sizes, xp.abs(here.x)) > c.CLEAR_EFFECT * misfit
        return Scaling(sizes, finite_or(largest), steepest, self.was_clear | is_clear)

    def corrected(self, growth: Array) -> "Scaling":
        """By what a coordinate scan has found."""
        sizes = self.sizes * growth
        if self.largest is None:
            return self._replace(sizes=sizes)
        largest = xp.where(growth == 1, self.largest, sizes)
        # A size that was too small came from too steep a slope, as across a jump.
        steepest = self.steepest / xp.maximum(growth, 1)
        return Scaling(sizes, largest, steepest, self.was_clear)


def _box_width(space: Space) -> Any:
    """Infinite without bounds, and where equal bounds hold an entry still."""
    if space.lower is None or space.upper is None:
        return np.inf
    return xp.where(space.upper > space.lower, space.upper - space.lower, np.inf)
