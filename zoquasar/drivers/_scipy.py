"""zoquasar as a custom method of `scipy.optimize.minimize`."""

import functools
import inspect
import operator
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from zoquasar import _checks
from zoquasar._status import Status
from zoquasar.drivers._minimize import minimize
from zoquasar.drivers.report._result import Result
from zoquasar.drivers.task._bounds import read_bounds
from zoquasar.drivers.task._prepare import as_list, method_context

_SCIPY_NAMES = {"maxfev": "max_evals", "maxiter": "max_steps", "disp": "progress"}


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Any,
) -> Any:
    """Pass this as `method` to `scipy.optimize.minimize`. It runs the host loop.

    `args`, `bounds`, `constraints`, `tol` and `callback` mean what they do in SciPy.
    `options` takes `maxfev`, `maxiter` and `disp`, and any keyword of
    `zoquasar.minimize`. Derivatives are not used.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `success`, `message`, `nfev`, `nit`,
        `maxcv` (the violation) and `status`: 0 on success, else a `zoquasar.Status`.

    Examples:
        >>> from scipy.optimize import minimize, rosen
        >>> bounds = [(0, 0.5), (0, 0.5)]
        >>> found = minimize(rosen, [0, 0], method=zq.scipy_method, bounds=bounds)
        >>> found.x.round(3).tolist()
        [0.5, 0.25]
    """
    import scipy.optimize  # slow to import, and only needed here

    known = inspect.signature(minimize).parameters
    keywords: dict[str, Any] = {"jit": False}
    for name, setting in options.items():
        if name in known or name in _SCIPY_NAMES:
            keywords[_SCIPY_NAMES.get(name, name)] = setting
        else:  # SciPy may itself pass new keywords, so this cannot be an error
            message = f"Unknown solver option: {name}"
            warnings.warn(message, scipy.optimize.OptimizeWarning, stacklevel=3)

    def converted(result: Result) -> Any:
        return scipy.optimize.OptimizeResult(
            x=np.asarray(result.x),
            fun=float(result.value),
            success=result.success,
            status=0 if result.success else result.status,
            message=result.message,
            nfev=result.num_evals,
            nit=result.num_steps,
            maxcv=result.violation,
        )

    def after_step(result: Result) -> None:
        """As in SciPy, the callback's signature picks its argument."""
        assert callback is not None
        if set(_checks.parameters_of(callback)) == {"intermediate_result"}:
            callback(intermediate_result=converted(result))
        else:
            callback(np.array(result.x))

    # SciPy unpacks any sequence of arguments, where `minimize` unpacks a plain tuple.
    args, constraints = tuple(args), [*map(_with_tuple_of_args, as_list(constraints))]
    bounds = _as_limits(bounds, len(x0))
    with method_context(on_host=True):
        limits = read_bounds("bounds", bounds, np.asarray(x0, float))
    key = _checks.parameters_of(fun).get("key")
    if key is not None and key.default is not key.empty:
        fun = functools.partial(operator.call, fun)  # so that it keeps its default
    if limits is not None and np.all(limits[0] == limits[1]):
        x0 = np.broadcast_to(limits[0], len(x0))
        keywords.update(method=None, max_evals=1, mask=None, constraints=constraints)
        found = converted(minimize(fun, x0, args, **keywords))
        if np.isfinite(found.fun) and found.status != Status.INFEASIBLE:
            found.update(success=True, status=0, message="`bounds` fix every entry.")
        return found
    result = minimize(
        fun,
        x0,
        args,
        bounds=bounds,
        constraints=constraints,
        callback=None if callback is None else after_step,
        **keywords,
    )
    return converted(result)


def _with_tuple_of_args(constraint: Any) -> Any:
    if isinstance(constraint, Mapping) and np.iterable(constraint.get("args")):
        return {**constraint, "args": tuple(constraint["args"])}
    return constraint


def _as_limits(bounds: Any, size: int) -> Any:
    if bounds is None or hasattr(bounds, "lb"):
        return bounds
    pairs = [list(pair) if np.iterable(pair) else [] for pair in bounds]
    is_pair = [len(pair) == 2 and all(np.size(x) == 1 for x in pair) for pair in pairs]
    if len(pairs) not in (1, size) or not all(is_pair):
        raise ValueError(
            f"`bounds` must hold one (min, max) pair for each of the {size} entries, "
            f"but got {bounds!r:.80}."
        )
    lower = [-np.inf if low is None else np.ravel(low)[0] for low, _ in pairs]
    upper = [np.inf if high is None else np.ravel(high)[0] for _, high in pairs]
    return np.array(lower, float), np.array(upper, float)
