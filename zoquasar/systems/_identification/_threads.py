"""One BLAS thread, for as long as any fit runs.

A fit is many small products, for which waking threads costs about what they save on an
idle machine, and far more on a busy one. One thread also rounds alike on any machine.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_holders: list[Any] = []  # the first has the setting to go back to


@functools.cache
def _controller() -> Any:
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last fit to end lifts it."""
    with _lock:
        _holders.append(
            None if _holders else _controller().limit(limits=1, user_api="blas")
        )
    try:
        yield
    finally:
        with _lock:
            if (limit := _holders.pop()) is not None:
                limit.restore_original_limits()
