"""What runs in other processes: one guarded call, a worker, and the worker's keeper.

Importing any part of zoquasar imports JAX. So this module travels by value, inside
pickles, and must import nothing from the package.
"""

import contextlib
import contextvars
import functools
import gc
import io
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

# ("returned", what the objective returned), ("error", an exception to raise),
# ("skipped", None), or a kind of failure and its description.
Outcome = tuple[str, Any]
Catch = tuple[type[BaseException], ...]
Settings = dict[str, Any]  # JAX's, by their names without the prefix

_LONGEST_DESCRIPTION = 500
_PR_SET_CHILD_SUBREAPER = 36


def describe_exception(error: BaseException) -> str:
    text = "".join(traceback.format_exception_only(error)).strip()
    return text[:_LONGEST_DESCRIPTION]


def timed_out(timeout: float) -> Outcome:
    return "timed_out", f"no answer within {timeout:g} s"


def portable(settings: Settings) -> Settings:
    """In types that unpickle without JAX. A device is its platform and its number."""
    plain = {name: getattr(value, "value", value) for name, value in settings.items()}
    device: Any = plain["default_device"]
    if hasattr(device, "platform"):
        plain["default_device"] = device.platform, device.id
    return plain


def environment(settings: Settings) -> dict[str, str]:
    """The variables from which JAX reads those settings when it is imported."""
    plain = {name: v for name, v in settings.items() if isinstance(v, str | int)}
    return {f"JAX_{name.upper()}": str(value) for name, value in plain.items()}


@contextlib.contextmanager
def under(settings: Settings) -> Iterator[None]:
    """Give this thread the caller's JAX settings, without importing JAX."""
    with contextlib.ExitStack() as stack:
        jax: Any = sys.modules.get("jax")
        if not hasattr(jax, "enable_x64"):  # in case the objective comes to import it
            for name in settings:  # an earlier solve may have set it
                os.environ.pop(f"JAX_{name.upper()}", None)
            os.environ.update(environment(settings))
            settings = {}
        for name, value in settings.items():
            if isinstance(value, tuple):
                value = _device(jax, *value)
            # Some settings are only read at the start, and have no context manager.
            if hasattr(jax, name) and getattr(jax.config, f"jax_{name}") != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


def _device(jax: Any, platform: str, number: int) -> Any:
    """That one, or the nearest that this machine has."""
    try:
        devices = jax.local_devices(backend=platform)
    except RuntimeError:
        return None
    return next((device for device in devices if device.id == number), devices[0])


def attempt(
    settings: Settings,
    catch: Catch,
    timeout: float | None,
    function: Callable[..., Any] | bytes,
    *args: Any,
) -> Outcome:
    """Make one call. Its time starts here, so no executor's queue counts.

    A call with a timeout gets a thread of its own. Abandoning that frees the
    executor's slot, which a few hung calls would otherwise take for good. The
    function may come pickled, in one tuple with its arguments.
    """
    if isinstance(function, bytes):
        with under(settings):
            call = pickle.loads(function)
        return attempt(settings, catch, timeout, *call)
    if timeout is None:
        try:
            with under(settings):
                return "returned", function(*args)
        except catch as error:
            return "raised", describe_exception(error)
    ended: list[Outcome] = []
    deadline = time.monotonic() + timeout

    def timed_call() -> None:
        try:
            outcome = attempt(settings, catch, None, function, *args)
        except BaseException as error:
            outcome = "error", error
        if time.monotonic() <= deadline:  # if it held the GIL, `join` returns late
            ended.append(outcome)

    context = contextvars.copy_context()
    thread = threading.Thread(target=context.run, args=(timed_call,), daemon=True)
    thread.start()
    thread.join(timeout)
    if ended and ended[0][0] == "error":
        raise ended[0][1]
    return ended[0] if ended else timed_out(timeout)


def keep(calls: Any, lifeline: Any, parent: int) -> None:
    """Fork a worker, and end it and all that it started when either side goes.

    The keeper runs none of the user's code, so it can act even when the solve's
    process was killed while a hung call holds the worker's GIL.
    """
    if not hasattr(os, "fork"):  # Windows: one process plays both parts
        ends = lifeline, parent, os.getpid()
        threading.Thread(target=_watch, args=ends, daemon=True).start()
        _serve(calls)
    os.setsid()  # a group to kill, which the terminal's Ctrl-C does not reach
    if sys.platform == "linux":  # adopt orphans, even those that left the group
        with contextlib.suppress(ImportError, OSError):
            import ctypes

            flags = map(ctypes.c_ulong, (1, 0, 0, 0))
            _c_library().prctl(_PR_SET_CHILD_SUBREAPER, *flags)
    if (worker := os.fork()) == 0:
        lifeline.close()
        os.set_inheritable(calls.fileno(), False)
        _serve(calls)
    try:
        calls.close()
        threading.Thread(target=_watch, args=(lifeline, parent, worker)).start()
        while (ended := os.wait())[0] != worker:
            pass
        with contextlib.suppress(ChildProcessError):  # raised once none is left
            while True:
                if os.waitpid(-1, os.WNOHANG)[0] == 0:
                    _kill_descendants()
                    time.sleep(0.001)
        lifeline.send(os.waitstatus_to_exitcode(ended[1]))
    finally:
        os.killpg(0, signal.SIGKILL)


def _watch(lifeline: Any, parent: int, worker: int) -> None:
    # A fork of the parent can hold the line open, so look at the parent too.
    with contextlib.suppress(OSError):
        while not lifeline.poll(0.5) and (os.name != "posix" or os.getppid() == parent):
            pass
    try:
        _kill_descendants()
    finally:
        if worker == os.getpid():
            os._exit(1)


def _kill_descendants() -> None:
    import psutil

    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            process.kill()


def _serve(calls: Any) -> None:
    """Take the objective, then answer each request: "started", and an outcome.

    An empty request is the order to end.
    """
    import cloudpickle
    import numpy  # noqa: F401  (a spare worker should be ready when it is wanted)

    def reply(outcome: Outcome) -> None:
        _flush([sys.stdout, sys.stderr])  # since the next call may get it killed
        try:
            message = cloudpickle.dumps(outcome)
        except Exception as error:
            advice = f"With `workers` the objective's output must pickle ({error})."
            message = cloudpickle.dumps(("error", TypeError(advice)))
        calls.send_bytes(message)

    load = None
    try:
        objective = calls.recv_bytes()
        while request := calls.recv_bytes():
            try:
                if load is None:
                    load, objective = pickle.loads(objective), b""
                function, args, settings, catch = load
                point, keywords = pickle.loads(request)
                reply(("started", None))
                function = functools.partial(function, **keywords)
                outcome = attempt(settings, catch, None, function, point, *args)
            except Exception as error:
                outcome = "error", _portable(error)
            reply(outcome)
    except BaseException as error:
        code = error.code if isinstance(error, SystemExit) else 1
        os._exit(code if isinstance(code, int) else 1)
    _flush([x for x in gc.get_objects() if issubclass(type(x), io.IOBase)])
    sys.exit()  # which runs the objective's `atexit` functions


def _flush(files: list[Any]) -> None:
    """Those, and the C library's."""
    for file in files:
        with contextlib.suppress(Exception):
            file.flush()
    with contextlib.suppress(Exception):
        _c_library().fflush(None)


def _c_library() -> Any:
    import ctypes

    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)


def _portable(error: Exception) -> Any:
    """The exception with its traceback, or the nearest thing that can be pickled."""
    import cloudpickle

    note = "In the worker:\n" + "".join(traceback.format_exception(error)).rstrip()
    error.add_note(note)
    for candidate in (error, _WithoutInit(error)):
        with contextlib.suppress(Exception):
            copy = pickle.loads(cloudpickle.dumps(candidate))
            if str(copy) == str(error) and note in copy.__notes__:
                return candidate
    stand_in = RuntimeError(f"{type(error).__name__}: {error}")
    stand_in.add_note(note)
    return stand_in


class _WithoutInit:
    """Unpickles as an exception whose `__init__` does not take its own `args`."""

    def __init__(self, error: Exception) -> None:
        self._error = error

    def __reduce__(self) -> tuple[Any, ...]:
        return _new_exception, (type(self._error), self._error.args), vars(self._error)


def _new_exception(kind: type[Exception], args: tuple[Any, ...]) -> Exception:
    return kind.__new__(kind, *args)
