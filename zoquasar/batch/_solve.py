"""`least_squares` and `minimize`, for many problems at once."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks
from zoquasar._status import RUNNING, Status
from zoquasar.batch import _parked, _stream
from zoquasar.batch._iteration import PARKED
from zoquasar.batch._lanes import Solved, solve_compiled, solve_on_numpy
from zoquasar.batch._problems import Problems
from zoquasar.batch._results import Fits, blank, fill
from zoquasar.drivers.task._losses import Loss
from zoquasar.drivers.task._objective import Form, read_treatment, residuals_of

_MAX_EVALS = 2**24  # float32 counts exactly this far


def least_squares(
    residual_fn: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = None,
    bounds: Any = None,
    loss: Loss = "linear",
    f_scale: float = 1.0,
    nan_policy: str = "fail",
    scale: Any = None,
    mask: Any = None,
    log_scale: Any = None,
    max_evals: int | None = None,
    tol: float | None = None,
    has_aux: bool = False,
    progress: bool | None = None,
    jit: bool = True,
    vectorized: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    **unsupported: Any,
) -> Fits:
    """Minimise the sum of squares of `residual_fn(x, *args)`, for many problems.

    The function is written for one problem. Keywords that are not described here are
    those of `zoquasar.least_squares`, and all problems share them. If an exception or
    Ctrl-C ends the call, its attribute `partial_result` holds the finished fits.

    Args:
        residual_fn: Returns one problem's residuals.
        x0: The start, with up to 100 free entries.
        args: More arguments. Those with a row for each problem are read in pieces, so
            they may be memory maps.
        in_axes: For each of `(x0, *args)`, 0 if it has a first axis of problems, and
            None if all share it, as in `jax.vmap`. By default only `x0` is shared.
        bounds: In any form that a single fit takes. A limit that has one axis more than
            its parameter has a row for each problem.
        max_evals: A hard cap on each problem's evaluations.
        jit: False for a function that JAX cannot trace.
        vectorized: With `jit=False`, call the function on many problems at once. Then x
            and each problem's own `args` have a first axis, and so must the output.
        mesh: Spread the problems over these devices. By default they are spread over
            the cores of the CPU, or run on the default accelerator.
        **unsupported: Any other keyword raises an error.

    Returns:
        `x`, `value`, `status`, `success`, `num_evals` and `aux`, each with a first axis
        of problems. The print counts each status.

    Examples:
        >>> t = np.linspace(0, 1, 20)
        >>> def misfit(p, y):
        ...     return p["gain"] * jnp.exp(-p["rate"] * t) - y
        >>> curves = 2 * np.exp(-np.outer([1, 2, 3], t))
        >>> fits = zq.batch.least_squares(misfit, {"gain": 1, "rate": 1}, (curves,))
        >>> fits.x["rate"].round(2).tolist(), bool(fits.success.all())
        ([1.0, 2.0, 3.0], True)
    """
    keywords = dict(locals())
    _checks.function("residual_fn", keywords.pop("residual_fn"), "of the parameters")
    given = [keywords.pop(name) for name in ("loss", "f_scale", "nan_policy")]
    form = Form(
        keywords.pop("has_aux"), True, True, *read_treatment(residual_fn, *given)
    )
    return _solve(residuals_of(residual_fn, has_aux), form=form, **keywords)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = None,
    bounds: Any = None,
    scale: Any = None,
    mask: Any = None,
    log_scale: Any = None,
    max_evals: int | None = None,
    tol: float | None = None,
    has_aux: bool = False,
    progress: bool | None = None,
    jit: bool = True,
    vectorized: bool = False,
    mesh: jax.sharding.Mesh | None = None,
    **unsupported: Any,
) -> Fits:
    """Minimise `fun(x, *args)`, for each of many problems.

    The function returns one number for one problem. All else is as for
    `zoquasar.batch.least_squares`, which is several times faster on a sum of squares.

    Examples:
        >>> def poisson(rate, counts):
        ...     return jnp.sum(rate - counts * jnp.log(rate))
        >>> counts = np.array([[1, 2, 3], [10, 20, 60]])
        >>> fits = zq.batch.minimize(poisson, 1.0, (counts,), log_scale=True)
        >>> fits.x.round().tolist()
        [2.0, 30.0]
    """
    keywords = dict(locals())
    _checks.function("fun", keywords.pop("fun"), "of the parameters")
    return _solve(fun, form=Form(keywords.pop("has_aux"), False, False), **keywords)


def _solve(
    function: Any,
    max_evals: Any,
    tol: Any,
    progress: bool | None,
    **keywords: Any,
) -> Fits:
    if tol is not None:
        _checks.positive("tol", tol, allow_zero=True)
    if max_evals is not None:
        max_evals = np.int32(min(_checks.count("max_evals", max_evals), _MAX_EVALS))
    problems = Problems(function, **keywords)
    tol = tol if tol is None else problems.dtype.type(tol)
    problems.setup = setup = problems.setup._replace(tol=tol, max_evals=max_evals)
    # With too small a budget for one iteration, only the full solver can do anything.
    has_lanes = max_evals is None or max_evals >= setup.num_points
    if problems.is_traced:
        return _solve_traced(problems, has_lanes)

    table = _Table(problems)
    with _stream.watching(table.fits, problems.count, progress) as table.update:
        if has_lanes and problems.jit:
            _stream.run(problems, solve_compiled, table.store)
        elif has_lanes:
            for first, lanes, piece, rows in _stream.on_host(problems):

                def store(rows: Any, solved: Solved, first: int = first) -> None:
                    table.store(first + rows, solved)

                solve_on_numpy(setup, lanes, piece, rows, store)
        table.finish()
    return table.fits()


def _as_fits(problems: Problems, solved: Solved) -> Fits:
    value, status, num_evals = (solved.table[..., i] for i in range(3))
    counts = status.astype(np.int32), num_evals.astype(np.int32)
    x = problems.call.unflatten(solved.table[..., 3:])
    return Fits(x, value, *counts, solved.aux)


def _solve_traced(problems: Problems, has_lanes: bool) -> Fits:
    """One piece holds all the problems."""
    setup, count = problems.setup, problems.count
    piece, is_usable = problems.piece(slice(0, count))
    piece = jax.tree.map(jnp.asarray, piece)
    solved = solve_compiled((setup, _stream.num_lanes(problems), count), piece, count)
    table = solved.table
    if not has_lanes:
        table = table.at[:, :3].set(np.array([np.inf, PARKED, 0], table.dtype))
    failed = np.array([np.inf, Status.NON_FINITE, 0], table.dtype)
    table = table.at[:, :3].set(jnp.where(is_usable[:, None], table[:, :3], failed))
    return _as_fits(
        problems, _parked.finish_traced(setup, piece, Solved(table, solved.aux))
    )


class _Table:
    """The fits so far, and the bar that counts them."""

    update: Callable[[Any], Any]

    def __init__(self, problems: Problems) -> None:
        self._problems, count = problems, problems.count
        aux = problems.setup.function.graph.outputs[1] if problems.jit else None
        x, aux = blank((problems.like, aux), count)
        value = np.full(count, np.inf, problems.dtype)
        status = np.zeros(count, np.int32)
        self._fits = Fits(x, value, status, status.copy(), aux)

    def fits(self) -> Fits:
        status = self._fits.status
        np.maximum(status, RUNNING, out=status)  # a parked problem has not finished
        return self._fits

    def store(self, rows: Any, solved: Solved) -> None:
        new = _as_fits(self._problems, solved)
        if self._fits.aux is None and new.aux is not None:  # on the host, its first
            like = jax.tree.map(lambda leaf: leaf[0, ...], new.aux)
            self._fits = dataclasses.replace(
                self._fits, aux=blank(like, self._problems.count)
            )
        fill(self._fits, rows, new)
        self.update(np.count_nonzero(new.status != PARKED))

    def finish(self) -> None:
        """Settle what the lanes have parked, or have never begun."""
        problems, status = self._problems, self._fits.status
        left = []
        for rows in problems.slices():
            if len(open_rows := np.flatnonzero(status[rows] <= RUNNING)):
                is_usable = problems.starts(rows)[1][open_rows]
                status[rows.start + open_rows[~is_usable]] = Status.NON_FINITE
                self.update(np.count_nonzero(~is_usable))
                left.append(rows.start + open_rows[is_usable])
        finish = _parked.finisher(problems.setup, problems.jit, sum(map(len, left)))
        for row in (row for rows in left for row in rows):
            own = jax.tree.map(
                operator.itemgetter(0), problems.piece(slice(row, row + 1))[0]
            )
            old = jax.tree.map(operator.itemgetter(row), self._fits)
            flat = [
                np.ravel(a)
                for a in (old.value, PARKED, old.num_evals, *jax.tree.leaves(old.x))
            ]
            parked = Solved(np.concatenate(flat).astype(problems.dtype), old.aux)
            found = jax.device_get(finish(own, parked))
            self.store([row], jax.tree.map(lambda leaf: np.asarray(leaf)[None], found))
