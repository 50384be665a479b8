"""A solve whose loop belongs to the user."""

import copy
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from zoquasar._pytree import Tree
from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.report._result import Result
from zoquasar.drivers.task._objective import Form, Objective, read_on_host
from zoquasar.drivers.task._prepare import prepare
from zoquasar.methods import Adaptive
from zoquasar.methods._protocol import Method


class AskTell:
    """A solve that hands out points and takes back their values.

    The keywords are those of `minimize`, and the iterates those of `jit=False`. With
    `methods.GaussNewton`, tell residuals instead of values. `tell` calls the functions
    in `constraints`; to report their values yourself, pass them in the aux.

    Examples:
        >>> run = zq.AskTell([0.0, 0.0], max_evals=200)
        >>> while not run.done:
        ...     run.tell([((x - 2) ** 2).sum() for x in run.ask()])
        >>> run.result.x.round(3).tolist()
        [2.0, 2.0]
    """

    def __init__(
        self,
        x0: Any,
        method: Method | None = None,
        *,
        bounds: Any = None,
        constraints: Any = (),
        projection: Callable[[Tree], Tree] | None = None,
        scale: Any = None,
        mask: Any = None,
        log_scale: Any = None,
        integers: Any = None,
        max_evals: int | None = None,
        max_steps: int | None = None,
        target: float | None = None,
        tol: float | None = None,
        key: Any = 0,
        has_aux: bool = False,
    ) -> None:
        keywords = {n: v for n, v in locals().items() if n not in ("self", "has_aux")}
        if method is None:
            keywords["method"] = Adaptive()
        residuals = getattr(method, "on_residuals", False)
        self._form = Form(has_aux, residuals, residuals)
        objective = Objective(self.tell, (), self._form)
        self._run = Run(prepare(objective, on_host=True, keyed=False, **keywords))
        self._asked: list[int] = []

    @property
    def done(self) -> bool:
        """Whether the solve has ended."""
        return not self._run.wanted()

    @property
    def result(self) -> Result:
        """The result so far. Its `status` is None until the solve has ended."""
        return self._run.result()

    def ask(self) -> list[Tree]:
        """The points to evaluate, as NumPy copies. Asking again repeats them."""
        if self.done:
            raise RuntimeError("The solve has ended. Check `done`, and read `result`.")
        self._asked = self._run.wanted()
        return [self._run.point(index) for index in self._asked]

    def tell(self, values: Iterable[Any]) -> None:
        """Report the values of the points asked for, in order; NaN for a failure.

        If anything is wrong with them, this raises and the run is unchanged.
        """
        if not self._asked:
            raise RuntimeError("No points are waiting for values. Call `ask` first.")
        try:
            returned = iter(values)
        except TypeError:
            raise TypeError(
                f"`values` must be a list with one entry a point, but got {values!r}."
            ) from None
        gaps = copy.copy(self._run.prepared.gaps)
        evaluations = [read_on_host(self._form, gaps, value) for value in returned]
        if len(evaluations) != len(self._asked):
            raise ValueError(
                f"`values` has {len(evaluations)} entries for {len(self._asked)} "
                "points. Tell one for each, with NaN where an evaluation failed."
            )
        evaluations = list(map(self._run.checked, self._asked, evaluations))
        for index, evaluation in zip(self._asked, evaluations, strict=True):
            self._run.record(index, evaluation)
        self._run.prepared = self._run.prepared._replace(gaps=gaps)
        self._asked = []
        self._run.settle()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to a checkpoint file, atomically. Allowed between any calls."""
        from zoquasar.drivers.storage._checkpoint import Checkpoint

        with (checkpoint := Checkpoint(Path(path))).taken_for(self._run):
            checkpoint.save(self._run, asked=bool(self._asked))

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Continue a saved run that had the same arguments. The budget may differ."""
        from zoquasar.drivers.storage._checkpoint import Checkpoint

        asked = Checkpoint(Path(path)).restore(self._run)
        self._asked = asked if asked == self._run.wanted() else []
