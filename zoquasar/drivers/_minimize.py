"""Whole solves: `minimize` and `least_squares`."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.drivers.engine._loop import solve
from zoquasar.drivers.engine._supervisor import Supervisor
from zoquasar.drivers.evaluators._choice import EvaluationOptions
from zoquasar.drivers.report._advice import explaining_errors
from zoquasar.drivers.report._result import Result
from zoquasar.drivers.task._losses import Loss
from zoquasar.drivers.task._objective import (
    Form,
    Objective,
    read_treatment,
    residuals_of,
)
from zoquasar.drivers.task._prepare import prepare
from zoquasar.methods import Adaptive, GaussNewton
from zoquasar.methods._protocol import Method
from zoquasar.oracle import wants_key

_TOO_MANY_FOR_DEFAULT = 100_000


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method | None = None,
    bounds: Any = None,
    constraints: Any = (),
    projection: Callable[[Tree], Tree] | None = None,
    scale: Any = None,
    mask: Any = None,
    log_scale: Any = None,
    integers: Any = None,
    max_evals: int | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    target: float | None = None,
    tol: float | None = None,
    key: Any = 0,
    has_aux: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    jit: bool = True,
    vectorized: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    force_resume: bool = False,
    record: bool = False,
) -> Result:
    """Minimise `fun(x, *args)` from its values alone.

    A solve runs under `jax.jit` and `jax.vmap`, unless it uses `max_seconds`,
    `callback`, `progress=True`, `jit=False` or `checkpoint`. If an exception or Ctrl-C
    ends it, the exception's attribute `partial_result` holds the result so far.

    Args:
        fun: Returns one real number. NaN and infinities count as failed evaluations,
            and are survived. If it names a parameter `key`, it gets a new JAX key at
            each step, the same for all evaluations of that step.
        x0: The start: any pytree of real arrays. A list of numbers is one array.
        args: More arguments for `fun`. Their floats are traced, like any array that
            `fun` reads, so new ones compile nothing. Ints and strings are compiled in.
        method: One of `zoquasar.methods`. By default, `Adaptive()`.
        bounds: `(lower, upper)`, each a scalar or a tree like `x0`, with None for no
            limit; a `scipy.optimize.Bounds`; or `{name: (lower, upper)}` for some keys
            of a dict. No evaluation lies outside. Equal bounds freeze an entry.
        constraints: SciPy's `NonlinearConstraint`, `LinearConstraint` or dicts; one, or
            a list. A function that names a parameter `aux` gets the objective's aux at
            that point. The result meets them, or is `INFEASIBLE`; probes may not.
        projection: A function `params -> params` onto a convex set, such as those in
            `zoquasar.constraints`. The result lies in the set; probes may not.
        scale: The typical size of each entry. The method works on x / scale. This and
            the next three may be `{name: ...}` for some keys of a dict.
        mask: A tree of booleans, or a prefix of one. False entries are frozen.
        log_scale: Likewise. True entries are positive, and are searched in their
            logarithm, without `scale`. Everything else stays in your own units.
        integers: Likewise. True entries are whole numbers, held in floats, in every
            call. Only `Global` takes them.
        max_evals: A hard cap on evaluations. The solve stops when the next batch would
            exceed it. With no limit of any kind it is 1000(n + 10), at most a million.
        max_steps: A cap on steps. Neither count can pass 2³¹ - 1.
        max_seconds: A limit on wall time, compilation included. It is checked between
            evaluations on the host, and ten times a second in a compiled solve.
        target: Stop once the value is this low.
        tol: The relative accuracy of the value at which to report convergence. `RM` and
            `ArmijoRM` use a given budget in full unless this is set.
        key: An int or a JAX key. The same key gives the same iterates in every driver.
        has_aux: Whether `fun` returns a pair `(value, aux)`.
        callback: Called after each step with the result so far. Return True to stop.
        progress: Show a progress bar. By default, on long runs in a terminal.
        jit: False runs a Python loop for an objective that JAX cannot trace. Each call
            then gets its own NumPy copy of one point, in float64 unless `x0` is not.
        vectorized: With `jit=False`, call `fun` on a batch of points stacked along a
            new first axis. It returns one value for each.
        executor: With `jit=False`, a `concurrent.futures.Executor` for each batch. The
            result is the same as without it.
        workers: With `jit=False`, evaluate in this many processes, which the solve
            starts and ends; -1 for one a core. If one dies, its point has failed.
        timeout: Seconds after which a call has failed, not counting time in a queue.
            With `workers` it is killed. With an `executor` it is abandoned to run on.
        catch: With `jit=False`, exception types that count as a failed evaluation.
        checkpoint: A file to keep the state in. The same call again resumes from it,
            after up to two evaluations that check that the problem is the same.
        force_resume: If it is not, go on from the checkpoint's best point regardless.
        record: Keep every evaluation in `result.evaluations`, up to 2²⁷ numbers.

    Examples:
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = zq.minimize(rosenbrock, [-1.2, 1.0], target=1e-6)
        >>> result.success, result.x.round(1).tolist()
        (True, [1.0, 1.0])
    """
    keywords = dict(locals())
    _checks.function("fun", keywords.pop("fun"), "of the parameters")
    if method is None:
        keywords["method"] = Adaptive()
        _warn_if_huge(x0)
    if not (isinstance(method, Method) and method.on_residuals):
        return _solve(fun, gives_residuals=False, **keywords)
    if not hasattr(fun, "residuals"):
        raise ValueError(
            f"`method` {type(method).__name__} needs residuals, not one value. Pass a "
            "function that returns them to `least_squares`."
        )
    return _solve(fun.residuals, gives_residuals=True, **keywords)


def least_squares(
    residual_fn: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method | None = None,
    bounds: Any = None,
    constraints: Any = (),
    projection: Callable[[Tree], Tree] | None = None,
    scale: Any = None,
    mask: Any = None,
    log_scale: Any = None,
    integers: Any = None,
    max_evals: int | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    target: float | None = None,
    tol: float | None = None,
    key: Any = 0,
    has_aux: bool = False,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    jit: bool = True,
    vectorized: bool = False,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    catch: type[BaseException] | tuple[type[BaseException], ...] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    force_resume: bool = False,
    record: bool = False,
    loss: Loss = "linear",
    f_scale: float = 1.0,
    nan_policy: str = "fail",
) -> Result:
    """Minimise the sum of squares of `residual_fn(x, *args)`, without derivatives.

    The function returns an array or a tree of arrays, of the same size each time. The
    result's `value` is the sum of squares, with no factor ½. The default method is
    `GaussNewton()`, and the other keywords are those of `minimize`. For an object
    whose call gives one number, such as our losses, its `.residuals` is used.

    A complex residual counts as two, its real and its imaginary part. The masked
    entries of a NumPy masked array are left out; with `jit`, pass it in `args`.

    Args:
        residual_fn: Returns the residuals r.
        loss: "linear", "soft_l1", "huber", "cauchy" or "arctan", or a function, as in
            SciPy. The value is then Σ f² ρ(r²/f²), which is twice SciPy's cost.
        f_scale: That f: the size beyond which a residual counts as an outlier.
        nan_policy: "omit" leaves out the residuals that are NaN at the start. Any other
            NaN is still a failed evaluation. With `jit`, finding them takes one more
            evaluation, which is not counted.

    Examples:
        >>> t = jnp.linspace(0, 1, 20)
        >>> def misfit(p, y):
        ...     return p["gain"] * jnp.exp(-p["rate"] * t) - y
        >>> start = {"gain": 1.0, "rate": 1.0}
        >>> result = zq.least_squares(misfit, start, args=(2 * jnp.exp(-3 * t),))
        >>> {name: round(float(p), 2) for name, p in result.x.items()}
        {'gain': 2.0, 'rate': 3.0}
    """
    keywords = dict(locals())
    _checks.function("residual_fn", keywords.pop("residual_fn"), "of the parameters")
    if method is None:
        keywords["method"] = GaussNewton()
    elif isinstance(method, Method):
        keywords["method"] = method._for_residuals()
    given = [keywords.pop(name) for name in ("loss", "f_scale", "nan_policy")]
    keywords["treatment"] = read_treatment(residual_fn, *given)
    return _solve(residuals_of(residual_fn, has_aux), gives_residuals=True, **keywords)


def _solve(
    function: Callable[..., Any],
    args: Any,
    gives_residuals: bool,
    has_aux: bool,
    record: bool,
    treatment: tuple[Any, ...] = (),
    **keywords: Any,
) -> Result:
    """Hand each keyword to the part that reads it. The rest describe the task."""

    def taken(*names: str) -> list[Any]:
        return [keywords.pop(name) for name in names]

    watching = taken("callback", "progress", "checkpoint", "force_resume")
    supervisor = Supervisor(keywords["max_seconds"], *watching)
    ways = dataclasses.fields(EvaluationOptions)
    how = EvaluationOptions(*taken(*(field.name for field in ways)))
    args = args if type(args) is tuple else (args,)
    wants_residuals = getattr(keywords["method"], "on_residuals", False)
    form = Form(bool(has_aux), gives_residuals, wants_residuals, *treatment)
    objective = Objective(function, args, form)
    with explaining_errors(keywords["x0"]):
        prepared = prepare(
            objective,
            on_host=not how.jit,
            keyed=wants_key(function, 1 + len(args)),
            **keywords,
        )
        result = solve(prepared, how, supervisor, _checks.flag("record", record))
    if not gives_residuals or _checks.is_traced(result):
        return result
    remark = prepared.gaps.remark(has_best=math.isfinite(result.value))
    return dataclasses.replace(result, _remarks=f"{result._remarks} {remark}".strip())


def _warn_if_huge(x0: Any) -> None:
    if (size := _pytree.size(x0)) >= _TOO_MANY_FOR_DEFAULT:
        warnings.warn(
            f"With {size:,} parameters the default method is very slow, and may need "
            "hours or days. Use `zq.rm` in a training loop, or pass `methods.RM`; or "
            "pass `method=methods.Adaptive()` to go on without this warning.",
            stacklevel=3,
        )
