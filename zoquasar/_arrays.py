"""`xp`, the namespace that the methods compute with: JAX's, or for a while NumPy's.

Compiling a method takes far longer than a small solve does, so the engine begins by
running the same code on NumPy, inside `on_numpy`. Beside the names that `jax.numpy`
and NumPy share, `xp` has those of `_JAX` below. Code that uses it must mind four
things that NumPy does otherwise:

- `a += b` changes an array in place, and with it every alias.
- An index out of range raises, and is not clamped.
- `xp.cond` and `xp.switch` run one branch only, so they are the cheap way to skip work.
- `xp.vmap` is a Python loop. Where it matters, broadcast instead.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any  # NumPy's or JAX's, and either's scalars
Function = Callable[..., Any]


class _Namespace(threading.local):
    """Each thread's `__dict__` is empty for JAX, and full for NumPy."""

    def __getattr__(self, name: str) -> Any:
        if self.__dict__:
            found = self.__dict__[name] = _NUMPY[name] = getattr(np, name)
            return found
        return _JAX[name] if name in _JAX else getattr(jnp, name)


xp: Any = _Namespace()


class _Using:
    """A class, since a generator would take as long to enter as a step does to run."""

    def __init__(self, names: dict[str, Any], errors: Any) -> None:
        self._names, self._errors = names, errors

    def __enter__(self) -> None:
        self._was_numpy = bool(xp.__dict__)
        _fill(self._names)
        self._errors.__enter__()

    def __exit__(self, *raised: object) -> None:
        _fill(_NUMPY if self._was_numpy else {})
        self._errors.__exit__(*raised)


def _fill(names: dict[str, Any]) -> None:
    current = xp.__dict__
    current.clear()
    current.update(names)


def on_numpy() -> _Using:
    """Make `xp` NumPy in this thread, and as silent about NaN as JAX is."""
    return _Using(_NUMPY, np.errstate(all="ignore"))


def on_jax() -> _Using:
    """Make `xp` JAX again, for a trace or a user's function inside `on_numpy`."""
    return _Using({}, contextlib.nullcontext())


def _jax_solve_triangular(matrix: Any, right: Any, lower: bool = False) -> Any:
    from jax.scipy.linalg import solve_triangular  # slow to import

    return solve_triangular(matrix, right, lower=lower)


def _jax_inverse(matrix: Any) -> Any:
    """In a tenth of the equations of `jnp.linalg.inv`, which can be differentiated."""
    orthogonal, triangle = jax.lax.linalg.qr(matrix)
    return jax.lax.linalg.triangular_solve(triangle, orthogonal.T, left_side=True)


def _jax_where(condition: Any, a: Any, b: Any) -> Any:
    """`jnp.where` is a nested program of three or four equations, and slow to trace."""
    dtype, operands = jnp.result_type(a, b), (condition, a, b)
    if jax.sharding.get_abstract_mesh().explicit_axes or _has_typed_sharding(operands):
        return jnp.where(*operands)
    shape = np.broadcast_shapes(*map(np.shape, operands))

    def full(part: Any, dtype: Any) -> Any:
        part = (
            part.astype(dtype)
            if isinstance(part, jax.Array)
            else np.asarray(part, dtype)
        )
        return part if part.shape == shape else jnp.broadcast_to(part, shape)

    if np.ndim(condition):  # `select` takes a scalar as it is
        condition = full(condition, bool)
    return jax.lax.select(condition, full(a, dtype), full(b, dtype))


def _has_typed_sharding(operands: Sequence[Any]) -> bool:
    arrays = (part for part in operands if isinstance(part, jax.Array))
    return any(jax.typeof(array).sharding.mesh.explicit_axes for array in arrays)


_JAX: dict[str, Any] = {
    "is_numpy": False,
    "where": _jax_where,
    "clip": lambda array, low, high: jnp.minimum(jnp.maximum(array, low), high),
    "bitcast": jax.lax.bitcast_convert_type,
    # These two give NaN for a matrix that is indefinite, or singular.
    "cholesky": functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False),
    "solve_triangular": _jax_solve_triangular,
    "cond": jax.lax.cond,
    "dynamic_slice": jax.lax.dynamic_slice_in_dim,
    "dynamic_update": jax.lax.dynamic_update_slice_in_dim,
    "eigh": jnp.linalg.eigh,
    "fori_loop": jax.lax.fori_loop,
    # NVIDIA GPUs otherwise keep ten bits, which wipes out small differences.
    "matmul": functools.partial(jnp.matmul, precision="highest"),
    "tensordot": functools.partial(jnp.tensordot, precision="highest"),
    "qr": jnp.linalg.qr,
    "qr_triangle": functools.partial(jnp.linalg.qr, mode="r"),
    "inv": _jax_inverse,
    "rsqrt": jax.lax.rsqrt,
    "set_at": lambda array, index, entries: array.at[index].set(entries),
    "svd": functools.partial(jnp.linalg.svd, full_matrices=False),
    "switch": jax.lax.switch,
    "take_row": functools.partial(
        jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False
    ),
    "vmap": jax.vmap,
    "while_loop": jax.lax.while_loop,
}


_WEAK: set[tuple[type, type]] = {(np.int32, int), (np.bool_, bool)}
_WEAK |= {(wide, weak) for wide in (np.float32, np.float64) for weak in (int, float)}


def _where(condition: Any, a: Any, b: Any) -> Any:
    """Most choices are between scalars, which Python makes five times faster."""
    if type(condition) is np.bool_:
        first, second = type(a), type(b)
        if first is second and issubclass(first, np.generic):
            return a if condition else b
        if (first, second) in _WEAK:
            return a if condition else first(b)
        if (second, first) in _WEAK:
            return second(a) if condition else b
    return np.where(condition, a, b)[()]


def _scalar_if_possible(make: Function) -> Function:
    """Scalars compute ten times faster than arrays of no axes, and never change."""
    return lambda *args, **keywords: make(*args, **keywords)[()]


def _while_loop(goes_on: Function, body: Function, carry: Any) -> Any:
    while goes_on(carry):
        carry = body(carry)
    return carry


def _fori_loop(first: Any, end: Any, body: Function, carry: Any) -> Any:
    for index in np.arange(first, end, dtype=np.int32):
        carry = body(index, carry)
    return carry


def _switch(index: Any, branches: Sequence[Function], *operands: Any) -> Any:
    return branches[min(max(int(index), 0), len(branches) - 1)](*operands)


def _vmap(function: Function) -> Function:
    def mapped(*arrays: Any) -> Any:
        return jax.tree.map(lambda *rows: np.array(rows), *map(function, *arrays))

    return mapped


def _set_at(array: Any, index: Any, entries: Any) -> Any:
    copy = np.array(array)
    copy[index] = entries
    return copy


def _window(array: Any, first: Any, size: int, axis: int) -> tuple[slice, ...]:
    first = min(max(int(first), 0), array.shape[axis] - size)
    return (slice(None),) * axis + (slice(first, first + size),)


def _or_nan(function: Function, matrix: Any, *others: Any) -> Any:
    """NumPy raises where JAX gives NaN. The identity shows the shapes to fill."""
    try:
        return function(matrix, *others)
    except np.linalg.LinAlgError:
        shapes = function(np.eye(*matrix.shape, dtype=matrix.dtype), *others)
        return jax.tree.map(lambda part: np.full_like(part, np.nan), shapes)


def _svd(matrix: Any) -> Any:
    if not np.isfinite(matrix).all():  # LAPACK may print, or never return
        raise np.linalg.LinAlgError
    return np.linalg.svd(matrix, full_matrices=False)


def _solve_triangular(matrix: Any, right: Any, lower: bool = False) -> Any:
    """SciPy is slow to import. LU finds no row to swap in an upper triangle."""
    if lower:
        return _or_nan(np.linalg.solve, matrix[::-1, ::-1], right[::-1])[::-1]
    return _or_nan(np.linalg.solve, matrix, right)


def _reduction(ufunc: np.ufunc) -> Function:
    return lambda array, axis=None, **keywords: ufunc.reduce(array, axis, **keywords)


_NUMPY: dict[str, Any] = {
    "is_numpy": True,
    "bitcast": lambda array, dtype: array.view(dtype),
    "cholesky": functools.partial(_or_nan, np.linalg.cholesky),
    "solve_triangular": _solve_triangular,
    "cond": lambda holds, yes, no, *operands: (yes if holds else no)(*operands),
    "dynamic_slice": lambda a, first, size, axis=0: a[_window(a, first, size, axis)],
    "dynamic_update": lambda a, part, first, axis: _set_at(
        a, _window(a, first, part.shape[axis], axis), part
    ),
    "eigh": functools.partial(_or_nan, np.linalg.eigh),
    "fori_loop": _fori_loop,
    "qr": np.linalg.qr,
    "qr_triangle": functools.partial(np.linalg.qr, mode="r"),
    "inv": functools.partial(_or_nan, np.linalg.inv),
    "rsqrt": lambda array: 1 / np.sqrt(array),
    "set_at": _set_at,
    "svd": functools.partial(_or_nan, _svd),
    "switch": _switch,
    "take_row": lambda array, index: array[index],
    "vmap": _vmap,
    "while_loop": _while_loop,
    "finfo": jnp.finfo,  # which knows bfloat16
    # The rest are NumPy's own, with less Python round them.
    "where": _where,
    "clip": lambda array, low, high: np.minimum(np.maximum(array, low), high),
    "all": _reduction(np.logical_and),
    "any": _reduction(np.logical_or),
    "max": _reduction(np.maximum),
    "min": _reduction(np.minimum),
    "sum": _reduction(np.add),
    **{
        name: _scalar_if_possible(getattr(np, name))
        for name in ("array", "asarray", "full", "full_like", "ones", "zeros")
    },
    "zeros_like": _scalar_if_possible(np.zeros_like),
}
