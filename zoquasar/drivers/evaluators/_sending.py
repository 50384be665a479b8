"""Pickling for other processes: lambdas, closures, and our own code without JAX."""

import pickle
from collections.abc import Callable
from typing import Any

from zoquasar.drivers.evaluators import _remote
from zoquasar.drivers.task import _objective


def dumps(thing: Any, keyword: str) -> bytes:
    import cloudpickle

    for module in (_remote, _objective):
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(thing)
    except Exception as error:
        raise TypeError(
            f"The objective or its `args` cannot be pickled for `{keyword}` ({error}). "
            "Open files, locks and connections inside the objective, or pass a "
            "ThreadPoolExecutor as `executor`."
        ) from error


class ByValue:
    """A function of ours that any pickler sends whole, and not as a name to import."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._pickled = function, b""
        self.__name__ = function.__name__  # Dask names its tasks by this

    def __call__(self, *args: Any) -> Any:
        return self._function(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        self._pickled = self._pickled or dumps(self._function, "executor")
        return pickle.loads, (self._pickled,)
