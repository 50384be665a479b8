"""A solve whose loop belongs to the user."""

import copy
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from zoquasar import _checks
from zoquasar._pytree import Tree
from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.evaluators._batch import Evaluation, deliver
from zoquasar.drivers.report._result import Result
from zoquasar.drivers.task._objective import Form, Objective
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
        record: bool = False,
    ) -> None:
        keywords = dict(locals())
        del keywords["self"], keywords["has_aux"], keywords["record"]
        if method is None:
            keywords["method"] = Adaptive()
        residuals = getattr(method, "on_residuals", False)
        objective = Objective(self.tell, (), Form(has_aux, residuals, residuals))
        prepared = prepare(objective, on_host=True, keyed=False, **keywords)
        self._run = Run(prepared, _checks.flag("record", record))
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
            iter(values)
        except TypeError:
            raise TypeError(
                f"`values` must be a list with one entry a point, but got {values!r}."
            ) from None
        if len(values := list(values)) != len(self._asked):
            raise ValueError(
                f"`values` has {len(values)} entries for {len(self._asked)} "
                "points. Tell one for each, with NaN where an evaluation failed."
            )
        run, found = self._run, dict[int, Evaluation]()
        prepared = run.prepared._replace(gaps=copy.copy(run.prepared.gaps))
        batch = run.batch(self._asked, bool)._replace(receive=found.__setitem__)
        for index, value in zip(self._asked, values, strict=True):
            deliver(prepared, (), batch, index, ("returned", value))
            run.check_sizes(found[index])
        run.at.journal.update(found)
        run.prepared, self._asked = prepared, []
        run.settle()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to a checkpoint file, atomically. Allowed between any calls."""
        from zoquasar.drivers.storage._checkpoint import Checkpoint, locked

        with locked(Path(path)):
            Checkpoint(Path(path), self._run).save(self._asked)

    def restore(
        self, path: str | os.PathLike[str], *, force_resume: bool = False
    ) -> None:
        """Continue a saved run that had the same arguments. The budget may differ.

        With `force_resume`, a run with other arguments goes on from its best point.
        """
        from zoquasar.drivers.storage._checkpoint import Checkpoint

        run = copy.copy(self._run)  # so that a refusal changes nothing
        run.prepared = run.prepared._replace(gaps=copy.copy(run.prepared.gaps))
        asked = Checkpoint(Path(path), run).restore(None, force_resume)
        self._run, self._asked = run, asked if asked == run.wanted() else []
