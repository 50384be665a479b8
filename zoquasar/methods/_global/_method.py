"""The settings of `Global`."""

import dataclasses
import math
from typing import ClassVar

import jax

from zoquasar import _checks
from zoquasar.methods._local import Adaptive, GaussNewton
from zoquasar.methods._protocol import Machine, Method, Space
from zoquasar.oracle import check_evaluation

_SMALLEST_BATCH, _LARGEST_BATCH = 5, 4096


@dataclasses.dataclass(frozen=True, eq=False)
class Global(Method):
    """A search among many minima. It needs finite `bounds`, or `scale`.

    It shares the budget among local solves from spread starts, a wide smoothing that
    sees the broad shape under ripples, and an evolution strategy with growing
    populations. The local method polishes each new best point, and the search stops
    when the rest of the budget would not pay for that. It takes `constraints` and
    `integers`, and its message lists the distinct minima that it met. It reports
    `CONVERGED` only if every entry is whole and it has tried every point.

    Args:
        batch_size: Points in an exploring batch, from 5 to 4096. By default 11 up to 5
            parameters, and 25 for 20.
        residuals: Use residuals, and `GaussNewton` in place of `Adaptive` as the local
            method. `least_squares` sets this; pass it to tell `AskTell` residuals.
        chunk_size: How many points are evaluated at once.
        mesh: A `jax.sharding.Mesh` to spread each batch over.

    Examples:
        >>> def rastrigin(x):
        ...     return (x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x)).sum()
        >>> search = zq.methods.Global()
        >>> result = zq.minimize(
        ...     rastrigin, [3, 4], method=search, bounds=(-5, 5), target=1e-6
        ... )
        >>> result.status.name, bool(abs(result.x).max() < 0.1)
        ('TARGET', True)
    """

    batch_size: int | None = None
    residuals: bool = False
    chunk_size: int | None = None
    mesh: jax.sharding.Mesh | None = None

    on_vectors: ClassVar[bool] = True
    takes_constraints: ClassVar[bool] = True
    explores: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.batch_size is not None:
            size = _checks.count("batch_size", self.batch_size, _SMALLEST_BATCH)
            if size > _LARGEST_BATCH:
                raise ValueError(
                    f"`batch_size` must be at most {_LARGEST_BATCH}, but got {size}. "
                    "Populations grow past it by themselves, as several batches."
                )
            object.__setattr__(self, "batch_size", size)
        if not isinstance(self.residuals, bool):
            raise TypeError(
                f"`residuals` must be True or False, but got {self.residuals!r:.80}. "
                "Pass a function that returns residuals to `least_squares`."
            )
        check_evaluation(self.chunk_size, self.mesh)

    @property
    def on_residuals(self) -> bool:  # type: ignore[override]
        """Whether the search is told residuals, and not values."""
        return self.residuals

    def _for_residuals(self) -> "Global":
        return dataclasses.replace(self, residuals=True)

    def _build(self, space: Space) -> Machine:
        from zoquasar.methods._global._problem import Problem
        from zoquasar.methods._global._search import machine  # few solves need it

        local = GaussNewton() if self.residuals else Adaptive()
        # Chosen on BBOB's first instances. Small problems are given short budgets.
        n = len(space.start)
        batch_size = self.batch_size or (11 if n <= 5 else 9 + 2 * int(3 * math.log(n)))
        built = machine(Problem(space, local, batch_size))
        return built._replace(chunk_size=self.chunk_size, mesh=self.mesh)
