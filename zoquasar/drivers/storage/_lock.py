"""One writer for each checkpoint.

The operating system holds the lock, so it ends with its process, however that ends.
"""

import contextlib
import errno
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from zoquasar import _checks

# A POSIX lock is not inherited, so no forked child can keep it. The price is that it
# does not exclude the threads of its own process. This does.
_held: set[tuple[int, Path]] = set()
_guard = threading.Lock()


@contextlib.contextmanager
def locked(checkpoint: Path) -> Iterator[None]:
    target = checkpoint.resolve()
    path = target.with_name(f".{target.name}.lock")
    with contextlib.ExitStack() as undo:
        with _guard:
            if (entry := (os.getpid(), path)) in _held:
                raise _in_use(checkpoint)
            _held.add(entry)
            undo.callback(_held.remove, entry)
        if (descriptor := _acquire(path, checkpoint)) is not None:
            undo.callback(os.close, descriptor)
            undo.callback(_remove, path)
        yield


def _acquire(path: Path, checkpoint: Path) -> int | None:
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            if os.path.exists(path):
                raise
            return None  # the folder takes no files, as the first save will explain
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                raise _in_use(checkpoint) from None
            _checks.warn(
                f"The file system cannot lock the checkpoint {checkpoint} ({error}). "
                "See to it that no other solve uses that path."
            )
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        os.close(descriptor)  # its last holder has just removed that file


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # Windows keeps an open file, which is harmless
        path.unlink()


def _in_use(checkpoint: Path) -> ValueError:
    return ValueError(
        f"The checkpoint {checkpoint} is in use by another solve, which holds its "
        "lock. Wait for that to end, or give another path."
    )
