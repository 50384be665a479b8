"""From a call's arguments to a batch of problems, which is read in pieces."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._pytree import Tree
from zoquasar.batch._functions import Call, OnHost, traced
from zoquasar.batch._setup import Own, Setup
from zoquasar.constraints._limits import check_order, round_towards
from zoquasar.drivers.task import _variables
from zoquasar.drivers.task._bounds import read_bounds
from zoquasar.drivers.task._objective import Form
from zoquasar.oracle import check_evaluation, fit_mask, wants_key

_MAX_FREE = 100  # each lane holds several matrices of that order


class Problems:
    """Checks the arguments that the three functions share, and copies no data.

    A leaf of the start or of a limit has a row for each problem if it has one axis more
    than that leaf of one problem's x.
    """

    def __init__(
        self,
        function: Any,
        x0: Any,
        args: Any,
        form: Form,
        *,
        is_fitted: bool = False,
        in_axes: Any,
        bounds: Any,
        mask: Any,
        scale: Any = None,
        log_scale: Any = None,
        jit: bool,
        vectorized: bool,
        mesh: Any,
        unsupported: dict[str, Any],
    ) -> None:
        args = args if type(args) is tuple else (args,)
        self.jit, self.mesh, self._is_fitted = jit, mesh, is_fitted
        self.is_traced = _checks.under_jit() or _checks.is_traced((x0, args, bounds))
        self._check_evaluation(
            wants_key(function, 1 + len(args)), vectorized, unsupported
        )
        self._name = "x" if is_fitted else "x0"
        given = {self._name: x0} | {f"args[{i}]": arg for i, arg in enumerate(args)}
        trees, flags, self.count = _read_axes(in_axes, given, 0 if is_fitted else None)

        with contextlib.nullcontext() if jit else jax.enable_x64(True):
            self._start = jax.tree.map(_as_array, trees[0])
            self.like = jax.tree.map(self._one_like, self._start, flags[0])
            self.dtype = _pytree.working_dtype(self.like)
            eps = _pytree.rounding(self.like)
            self._limits = () if bounds is None else self._read_bounds(bounds)
            entries = self._read_entries(mask, scale, log_scale)

        leaves, structure = jax.tree.flatten(tuple(trees[1:]))
        pairs = list(zip(leaves, jax.tree.leaves(flags[1:]), strict=True))
        self._args = [_as_array(leaf) for leaf, is_own in pairs if is_own]
        shared = [None if is_own else _unmasked(leaf) for leaf, is_own in pairs]
        self.call = Call(function, self.like, shared, structure, form)
        if jit:
            row = [jax.ShapeDtypeStruct(a.shape[1:], _type(a)) for a in self._args]
            function, rounding = traced(self.call, row)
            self.dtype = _pytree.working_dtype((self.like, function.graph.outputs[0]))
            eps = max(eps, rounding)
        else:
            function = OnHost(self.call, vectorized)
        has_masks = any(isinstance(leaf, np.ma.MaskedArray) for leaf in leaves)
        omits_nan = form.gives_residuals and (form.omits_nan or has_masks)
        precision = round(-math.log2(eps))
        self.setup = Setup(
            function, form.gives_residuals, omits_nan, *entries, precision
        )

    def _check_evaluation(self, is_keyed: bool, vectorized: bool, others: Any) -> None:
        if others:
            raise TypeError(
                f"A batch does not take `{next(iter(others))}`. If a single solve "
                "does, call that for each problem, in a loop or under jax.vmap."
            )
        if is_keyed:
            raise TypeError(
                "A batch draws no `key` for its function. Pass each problem's random "
                "numbers or seed in `args`."
            )
        check_evaluation(None, self.mesh)
        if vectorized and self.jit:
            raise ValueError("`vectorized=True` is for NumPy: pass `jit=False` too.")
        if not self.jit and (self.mesh is not None or self.is_traced):
            raise ValueError("`jit=False` can neither use a `mesh` nor be traced.")
        if self.is_traced and self.mesh is not None:
            raise ValueError("With a `mesh`, call this outside jax.jit and jax.vmap.")

    def _one_like(self, leaf: Any, is_own: bool) -> np.ndarray:
        """Ones in the shape and type of one problem's leaf."""
        if not any(jnp.issubdtype(leaf.dtype, k) for k in (jnp.floating, jnp.integer)):
            raise TypeError(f"`{self._name}` must hold real numbers, not {leaf!r:.80}.")
        if not (is_own or _checks.is_traced(leaf) or np.isfinite(leaf).all()):
            raise ValueError(f"`{self._name}` holds NaN or an infinity.")
        dtype = _pytree.dtype_of(leaf if _pytree.is_float(leaf) else 0.0)
        return np.ones(leaf.shape[is_own:], dtype)

    def _read_bounds(self, bounds: Any) -> Any:
        try:
            return read_bounds("bounds", bounds, self.like)
        except ValueError as error:
            refusal = error
        rows = jax.tree.map(
            lambda x: np.broadcast_to(x, (self.count, *x.shape)), self.like
        )
        limits = []
        with contextlib.suppress(ValueError, TypeError):
            limits = [
                _pytree.spread("bounds", _side(bounds, i), rows, default)
                for i, default in enumerate((-np.inf, np.inf))
            ]
        if not self._has_rows(*limits):
            refusal.add_note(f"Bounds for each problem need {self.count:,} rows.")
            raise refusal
        for part in () if self.is_traced else self.slices():
            lower, upper = np.broadcast_arrays(*(self._table(a, part) for a in limits))
            is_known = ~np.isnan(lower) & ~np.isnan(upper)  # NaN fails one problem only
            check_order("bounds", lower[is_known], upper[is_known])
        return limits

    def _read_entries(
        self, mask: Any, scale: Any, log_scale: Any
    ) -> tuple[Any, Any, Any]:
        """For each entry of x: whether it is free, is in `log_scale`, and its scale."""
        like, name = self.like, self._name
        free = fit_mask(True if mask is None else mask, like)
        if self._limits and not (self._has_rows(*self._limits) or self.is_traced):
            free = jax.tree.map(lambda f, a, b: f & (a != b), free, *self._limits)
        is_free = (
            _pytree.flat_setting(free, like)
            if _pytree.size(like)
            else np.zeros(0, bool)
        )
        if not 0 < is_free.sum() <= _MAX_FREE:
            raise ValueError(
                f"`{name}` has {is_free.sum():,} free entries in each problem, but a "
                f"batch takes 1 to {_MAX_FREE}. Check `mask` and `bounds`. If `{name}` "
                "has a row for each problem, say so with `in_axes`."
            )
        is_log = np.zeros_like(is_free)
        if (logs := _variables.read_flags("log_scale", log_scale, like)) is not None:
            logs = jax.tree.map(np.logical_and, logs, free)
            # A problem's own start that is not positive fails that problem only.
            start = like if self._has_rows(self._start) else self._start
            _variables.check_positive(logs, start, self._limits or None)
            is_log = _pytree.flat_setting(logs, like)
        unknown = jax.tree.map(lambda leaf: leaf * np.nan, like)
        sizes = _variables.read_scale(scale, unknown, guess=True)
        sizes = None if sizes is None else _pytree.flat_setting(sizes, like)
        return tuple(is_free.tolist()), tuple(is_log.tolist()), sizes

    def _has_rows(self, *trees: Tree) -> bool:
        more = [jax.tree.map(lambda a, x: a.ndim > x.ndim, t, self.like) for t in trees]
        return any(jax.tree.leaves(more))

    def _table(self, tree: Tree, rows: slice, towards: Tree = None) -> Any:
        """Those rows of the start or of a limit, flat; a single row if all are alike.

        A limit is rounded to its parameter's type, `towards` the other limit.
        """
        on: Any = jnp if self.is_traced else np
        trees = (tree,) if towards is None else (tree, towards)
        height = rows.stop - rows.start if self._has_rows(*trees) else 1

        def columns(x: Any, *parts: Any) -> Any:
            part, *other = (
                _unmasked(a[rows] if a.ndim > x.ndim and len(a) > 1 else a)
                for a in parts
            )
            if other and not self.is_traced and x.dtype.itemsize < 8:
                part = round_towards(part, other[0], x)
            return on.broadcast_to(part, (height, *x.shape)).reshape(height, x.size)

        return on.concatenate(
            jax.tree.leaves(jax.tree.map(columns, self.like, *trees)), 1
        )

    @property
    def bytes_in_a_row(self) -> int:
        row = sum(math.prod(a.shape[1:]) * a.dtype.itemsize for a in self._args)
        return row + 4 * len(self.setup.is_free) * self.dtype.itemsize

    def slices(self, size: int = 2**14) -> Iterator[slice]:
        for first in range(0, self.count, size):
            yield slice(first, min(first + size, self.count))

    def starts(self, rows: slice) -> tuple[Own, Any]:
        """Those problems without their `args`, and whether each has a usable start."""
        on: Any = jnp if self.is_traced else np
        x = given = self._table(self._start, rows).astype(self.dtype)
        lower = upper = None
        if self._limits:
            low, high = self._limits
            lower = self._table(low, rows, towards=high).astype(self.dtype)
            upper = self._table(high, rows, towards=low).astype(self.dtype)
            x = on.clip(given, lower, upper)
        is_usable = on.isfinite(given) & on.isfinite(x)
        is_usable &= (x > 0) | ~np.array(self.setup.is_log)
        if self._is_fitted:  # a start is moved within the bounds, but not a fit
            is_usable &= x == given
        is_usable = on.broadcast_to(is_usable.all(1), (rows.stop - rows.start,))
        return Own(x, lower, upper, []), is_usable

    def piece(self, rows: slice, capacity: int = 0) -> tuple[Own, Any]:
        """Likewise with their `args`. Padded to `capacity`, all have one shape."""
        own, is_usable = self.starts(rows)
        args = [_unmasked(leaf[rows]) for leaf in self._args]
        if not capacity:
            return own._replace(args=args), is_usable

        def padded(array: Any) -> np.ndarray:
            whole = np.zeros((capacity, *array.shape[1:]), _type(array))
            whole[: len(array)] = array
            return whole

        if self._has_rows(*self._limits):
            own = own._replace(lower=padded(own.lower), upper=padded(own.upper))
        if self._has_rows(self._start, *self._limits):
            own = own._replace(start=padded(own.start))
        return own._replace(args=list(map(padded, args))), is_usable


def _as_array(leaf: Any) -> Any:
    """Memory maps, and the like of HDF5's data sets, stay on disk."""
    is_lazy = isinstance(getattr(leaf, "dtype", None), np.dtype) and not (
        isinstance(leaf, jax.Array) or hasattr(leaf, "to_numpy")
    )
    return leaf if is_lazy or _checks.is_traced(leaf) else np.asarray(leaf)


def _unmasked(leaf: Any) -> Any:
    if not isinstance(leaf, np.ma.MaskedArray):
        return leaf
    return np.where(np.ma.getmaskarray(leaf), np.nan, leaf.data)


def _type(leaf: Any) -> Any:
    """In a compiled function. Some image formats have the other byte order."""
    return jax.dtypes.canonicalize_dtype(_unmasked(leaf[:0]).dtype.newbyteorder("="))


def _side(bounds: Any, index: int) -> Any:
    if isinstance(bounds, Mapping):
        return {key: _side(pair, index) for key, pair in bounds.items()}
    if bounds is None:
        return None
    lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    return (lower, upper)[index]


def _read_axes(
    in_axes: Any, given: dict[str, Tree], default: int | None
) -> tuple[list[Tree], list[Tree], int]:
    """The arguments, whether each of their leaves has that axis, and its length.

    Args:
        in_axes: As for `jax.vmap`, but with 0 and None only.
        given: The parameters and then each of `args`, by their names in messages.
        default: The axis of the parameters, if `in_axes` is None.
    """
    if in_axes is None:
        in_axes = [default] + [0] * (len(given) - 1)
    elif not isinstance(in_axes, tuple | list):
        in_axes = [in_axes] * len(given)
    if len(in_axes) != len(given):
        raise ValueError(
            f"`in_axes` has {len(in_axes)} entries, but needs {len(given)}: one for "
            f"`{next(iter(given))}`, and one for each of `args`."
        )
    trees: list[Tree] = []
    flags, shapes = [], {}
    for axes, (name, tree) in zip(in_axes, given.items(), strict=True):
        # A shared argument reaches the function just as it came.
        trees.append(tree if trees and axes is None else _with_arrays(tree))
        try:
            flags.append(jax.tree.map(_flags, axes, trees[-1], is_leaf=_is_none))
        except ValueError as error:
            raise ValueError(f"`in_axes` does not suit `{name}`. {error}") from None
        leaves = jax.tree.leaves_with_path(trees[-1]), jax.tree.leaves(flags[-1])
        for (path, leaf), is_own in zip(*leaves, strict=True):
            if is_own:
                shapes[f"`{name}{jax.tree_util.keystr(path)}`"] = np.shape(leaf)
    return trees, flags, _count(shapes)


def _is_none(axis: Any) -> bool:
    return axis is None


def _with_arrays(tree: Tree) -> Tree:
    """A list of numbers is one array."""
    return jax.tree.map(
        lambda leaf: np.array(leaf) if isinstance(leaf, list) else leaf,
        tree,
        is_leaf=_pytree.is_number_list,
    )


def _flags(axis: Any, tree: Tree) -> Tree:
    if axis is not None and (isinstance(axis, bool) or axis != 0):
        raise ValueError(
            f"Give 0 or None, not {axis!r}. To put the problems on the first axis, use "
            "np.moveaxis."
        )
    return jax.tree.map(lambda _: axis is not None, tree)


def _count(shapes: dict[str, tuple[int, ...]]) -> int:
    if not shapes:
        raise ValueError(
            "No argument has an axis of problems. Pass the data in `args`, with a row "
            "for each problem, or set `in_axes`."
        )
    first, expected = next((item for item in shapes.items() if item[1]), ("", ()))
    for name, shape in shapes.items():
        if not shape or shape[0] != expected[0]:
            other = f", but {first} has shape {expected}" if first else ""
            raise ValueError(
                f"{name} has shape {shape}{other}. Each needs a row for each problem. "
                "Give None in `in_axes` for an argument that all problems share."
            )
    return expected[0]
