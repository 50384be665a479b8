"""Saving a run, and continuing one from its file."""

import copy
from collections.abc import Sequence
from pathlib import Path
from time import monotonic

from zoquasar import _checks
from zoquasar._status import Status
from zoquasar.drivers.engine._run import Run
from zoquasar.drivers.evaluators._batch import Evaluator
from zoquasar.drivers.storage import _content, _file
from zoquasar.drivers.storage._identity import Identity
from zoquasar.drivers.storage._lock import locked as locked
from zoquasar.drivers.storage._recheck import Recheck

# In seconds. With the write itself, a kill then loses under half a second.
SAVE_INTERVAL = 0.3
# A growing record is written less often, so that its cost stays linear.
_RECORD_BYTES_A_SECOND = 1e7


class Checkpoint:
    """Make it before the objective is called, since a call may change its `args`."""

    def __init__(self, path: Path, run: Run) -> None:
        self._path, self._run, self._identity = path, run, Identity(run.prepared)
        self._next_save, self._saved_evals, self._num_saves = 0.0, 0, 0

    def save(self, asked: Sequence[int] = (), rereads: bool = True) -> None:
        if rereads:
            self._identity.drop_what_changed()
        content = _content.content_of(self._run, list(asked)) | self._identity.content()
        _file.write(self._path, self._identity.digests, content)
        size = 0 if content["record"] is None else content["record"].nbytes
        interval = max(SAVE_INTERVAL, size / _RECORD_BYTES_A_SECOND)
        self._next_save, self._saved_evals = monotonic() + interval, self._run.num_evals

    def save_if_due(self) -> None:
        if self._run.num_evals != self._saved_evals and monotonic() >= self._next_save:
            self._num_saves += 1
            # The data may be large, so it is read again at saves 1, 2, 4 and so on.
            self.save(rereads=self._num_saves.bit_count() == 1)

    def restore(self, evaluate: Evaluator | None, force: bool) -> list[int]:
        """Return the indices that were asked for and not told.

        Args:
            evaluate: How to ask the objective; None in `AskTell`, which has none.
            force: Go on from the best point if the problem differs.
        """
        version, digests, stored = _file.read(self._path)
        run, fresh, gaps = self._run, self._run.at, copy.copy(self._run.prepared.gaps)
        try:
            with _file.refusing(self._path):
                self._identity.check(version, digests, stored)
                asked, restarted = _content.resume(run, version, stored)
            with _file.refusing(self._path, only_misfits=True):
                recheck = Recheck(run, evaluate, self._identity.knows_start_value)
        except _file.AnotherProblemError:
            if not force:
                raise
            run.at, self._identity = fresh, Identity(run.prepared)
            vars(run.prepared.gaps).update(vars(gaps))
            with _file.refusing(self._path, can_force=False):
                _content.resume_regardless(run, version, stored)
            self._identity.knows_start_value = False
            return []
        if recheck.doubt:
            _checks.warn(
                f"Resuming from the checkpoint {self._path}, though the problem may "
                f"have changed: {recheck.doubt}. If it has, give another path."
            )
        if fresh.table is not None and stored.get("record") is None and run.num_evals:
            _checks.warn(
                f"The checkpoint {self._path} was written without `record=True`, so "
                "`evaluations` lacks the earlier ones."
            )
        if recheck.worked and run.status == Status.NON_FINITE:
            restarted |= _content.after_outage(run)
        at = run.at
        is_exact = at.counters.has_best and not (
            recheck.doubt or at.counters.trust_iterate
        )
        if restarted and is_exact and at.known is None:
            run.at = at._replace(known=recheck.worked)
        _content.reuse_closing(run)
        run.reuse_known()
        run.settle()
        return asked
