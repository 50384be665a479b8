"""What happens outside the loop: the clock, the callback, the bar and checkpoints."""

import contextlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from zoquasar import _checks
from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.evaluators._batch import Evaluator
from zoquasar.drivers.report._stopping import MAX_COUNT, Budget

if TYPE_CHECKING:
    from zoquasar.drivers.storage._checkpoint import Checkpoint


class Supervisor:
    def __init__(
        self,
        max_seconds: Any,
        callback: Any,
        progress: bool | None,
        checkpoint: Any,
        force_resume: bool,
    ) -> None:
        if max_seconds is not None and max_seconds != float("inf"):
            _checks.positive("max_seconds", max_seconds, allow_zero=True)
        if callback is not None:
            _checks.function("callback", callback, "of the result so far")
        if not (checkpoint is None or isinstance(checkpoint, str | os.PathLike)):
            raise TypeError(f"`checkpoint` must be a path, but got {checkpoint!r}.")
        self.max_seconds, self.callback, self.progress = max_seconds, callback, progress
        # As it is now, since the objective may change the working directory.
        self.path = None if checkpoint is None else Path(checkpoint).absolute()
        self._force_resume = _checks.flag("force_resume", force_resume)
        self._started = time.monotonic()
        self._checkpoint: Checkpoint | None = None
        self._bar: Any = None
        self._bar_counts_steps = False

    @property
    def host_keywords(self) -> list[str]:
        """Those in use that cannot work under a trace."""
        used = {
            "max_seconds": self.max_seconds is not None,
            "callback": self.callback is not None,
            "progress": bool(self.progress),
            "checkpoint": self.path is not None,
        }
        return [name for name in used if used[name]]

    def seconds_left(self) -> float:
        if self.max_seconds is None:
            return float("inf")
        return self._started + float(self.max_seconds) - time.monotonic()

    def callback_stops(self, run: Run) -> bool:
        if self.callback is None:
            return False
        try:
            return bool(self.callback(run.result()))
        except StopIteration:
            return True

    def attend(self, run: Run) -> None:
        """Move the bar, and save if that is due."""
        if self._bar is not None:
            self._bar.set_postfix_str(
                f"best {run.ledger.best_value:.6g}", refresh=False
            )
            done = run.at.counters.step if self._bar_counts_steps else run.num_evals
            self._bar.update(done - self._bar.n)
        if self._checkpoint:
            self._checkpoint.save_if_due()

    @contextlib.contextmanager
    def watching(self, run: Run, evaluate: Evaluator) -> Iterator[None]:
        """Resume if there is a file, and keep the work however the loop ends."""
        with contextlib.ExitStack() as stack:
            if self.path is not None:
                from zoquasar.drivers.storage._checkpoint import Checkpoint, locked

                stack.enter_context(locked(self.path))
                self._checkpoint = Checkpoint(self.path, run)
                if self.path.exists():
                    self._checkpoint.restore(evaluate, self._force_resume)
            self._open_bar(run.prepared.budget)
            try:
                self._save()  # so that a path that cannot be written fails at once
                yield
                self._save()
            except BaseException as error:
                self._rescue(error, run)
                raise
            finally:
                if self._bar is not None:
                    self._bar.close()

    def _save(self) -> None:
        if self._checkpoint:
            self._checkpoint.save()

    def _rescue(self, error: BaseException, run: Run) -> None:
        # Nothing that goes wrong here may hide the user's own exception.
        try:
            self._save()
        except Exception as failure:
            error.add_note(f"The checkpoint is not up to date: {failure}")
        with contextlib.suppress(Exception):
            error.partial_result = run.result()  # type: ignore[attr-defined]
            error.add_note(
                "The best point so far is in this exception's `partial_result`."
            )

    def _open_bar(self, budget: Budget) -> None:
        self._bar_counts_steps = budget.max_steps < MAX_COUNT
        total = int(budget.max_steps if self._bar_counts_steps else budget.max_evals)
        unit = "steps" if self._bar_counts_steps else "evals"
        self._bar = open_bar(self.progress, total if total < MAX_COUNT else None, unit)


def open_bar(progress: bool | None, total: int | None, unit: str) -> Any:
    """A tqdm bar, or None. Unasked, it shows only in a terminal and on a long run."""
    if not (getattr(sys.stderr, "isatty", bool)() if progress is None else progress):
        return None
    from tqdm import tqdm  # slow to import

    delay = 0 if progress else 2
    return tqdm(total=total, unit=f" {unit}", delay=delay, leave=bool(progress))
