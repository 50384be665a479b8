"""A solve's arguments, checked and put in one form."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._arrays import on_jax
from zoquasar._pytree import Tree
from zoquasar.drivers.task._bounds import read_bounds
from zoquasar.drivers.task._variables import (
    check_positive,
    read_flags,
    read_scale,
    whole_numbers,
)
from zoquasar.methods._protocol import Method
from zoquasar.oracle import fit_mask, is_real, key_data


class Untraced:
    """A projection or the like that JAX cannot trace. The method stays on NumPy."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        with on_jax():
            return jax.device_get(self.function(*jax.tree.map(np.array, args)))


class Task(NamedTuple):
    """What is to be solved, and how. A pytree, in the user's units."""

    start: Tree
    limits: tuple[Tree, Tree] | None
    scale: Tree | None
    free: Tree | None  # False where masked, or where the limits are equal
    free_positions: Any  # in the flat vector; None if all, or if `free` is traced
    projection: Any
    key: Any
    tol: Any
    method_type: type[Method]
    settings: dict[str, Any]  # the method's fields
    open_ended: bool
    keyed: bool
    log_scale: Tree | None = None  # True at free entries that are searched that way
    integers: Tree | None = None  # True at free entries that are whole numbers
    integer_positions: Any = None  # of those, in the method's vector

    @property
    def method(self) -> Method:
        return self.method_type(**self.settings)


def make_task(
    x0: Any,
    method: Any,
    on_host: bool,
    *,
    bounds: Any,
    projection: Any,
    scale: Any,
    mask: Any,
    tol: Any,
    key: Any,
    open_ended: bool,
    keyed: bool,
    log_scale: Any = None,
    integers: Any = None,
) -> Task:
    if not isinstance(method, Method):
        raise TypeError(
            "`method` must be made by zoquasar.methods, as in `methods.Adaptive()` or "
            f"`methods.RM(0.01)`, but got {method!r:.80}."
        )
    if projection is not None:
        _checks.function("projection", projection, "params -> params")
    if tol is not None:
        _checks.positive("tol", tol, allow_zero=True)
        tol = tol if _checks.is_traced(tol) else float(tol)
    start = _read_start(x0, on_host)
    limits = read_bounds("bounds", bounds, start)
    integers = read_flags("integers", integers, start)
    log_scale = read_flags("log_scale", log_scale, start)
    if integers is not None:
        _check_integers(method, projection, integers)
        start, limits = whole_numbers(integers, start, limits)
    fields = dataclasses.fields(method)  # type: ignore[arg-type]
    settings = {field.name: getattr(method, field.name) for field in fields}
    for name in ("num_directions", "chunk_size"):
        if settings.get(name) is not None:
            settings[name] = int(settings[name])
    free = _free_entries(start, limits, [mask, settings.pop("mask", None)])
    if method.explores and scale is None:
        _check_region(type(method).__name__, start, limits, free)
    log_scale, integers = _where_free(log_scale, free), _where_free(integers, free)
    if log_scale is not None:
        _check_log_scale(projection, settings.get("prox"))
        check_positive(log_scale, start, limits)
    positions = _free_positions(free, start) if method.on_vectors else None
    return Task(
        start=start,
        limits=limits,
        scale=read_scale(scale, start, guess=method.on_vectors),
        free=free,
        free_positions=positions,
        projection=projection,
        key=key_data(key),
        tol=tol,
        method_type=type(method),
        settings=settings,
        open_ended=open_ended,
        keyed=keyed,
        log_scale=log_scale,
        integers=integers,
        integer_positions=_integer_positions(integers, start, positions),
    )


def _read_start(x0: Any, on_host: bool) -> Tree:
    """Floating-point arrays. A list of numbers is one array, not a tree."""
    read = functools.partial(_read_leaf, on_host)
    start = jax.tree.map_with_path(read, x0, is_leaf=_pytree.is_number_list)
    if _pytree.size(start) == 0:
        raise ValueError(f"`x0` must hold at least one number, but got {x0!r}.")
    return start


def _is_placed(array: jax.Array) -> bool:
    """Whether the solve must stay where this array is, and so cannot use NumPy."""
    return array.committed or any(
        device.platform != "cpu" for device in array.devices()
    )


def _aligned_copy(array: Any, dtype: Any) -> np.ndarray:
    """JAX shares the memory of an array that starts at a multiple of 64 bytes."""
    if (size := array.size * dtype.itemsize) < 2**20:
        return array.astype(dtype)
    room = np.empty(size + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][:size].view(dtype).reshape(array.shape)
    copy[...] = array
    return copy


def _read_leaf(on_host: bool, path: Any, leaf: Any) -> Any:
    name = f"`x0{jax.tree_util.keystr(path)}`"
    stays = _checks.is_traced(leaf) or (
        isinstance(leaf, jax.Array) and not on_host and _is_placed(leaf)
    )
    array = leaf if stays else np.asarray(leaf)
    if not is_real(array):
        raise TypeError(
            f"{name} must hold real numbers, but got {leaf!r:.80}. Keep anything else "
            "out of `x0`, and pass it in `args`. A dataclass must be registered with "
            "jax.tree_util.register_dataclass."
        )
    dtype = _pytree.dtype_of(array if _pytree.is_float(array) else 0.0)
    with np.errstate(over="ignore"):
        array = array.astype(dtype) if stays else _aligned_copy(array, dtype)
    readable = not _checks.is_traced(array) and getattr(
        array, "is_fully_addressable", True
    )
    if readable and not np.isfinite(np.asarray(array)).all():
        raise ValueError(f"{name} holds NaN or an infinity. Start from finite numbers.")
    return array


def _check_integers(method: Method, projection: Any, integers: Tree) -> None:
    if not method.explores:
        raise ValueError(
            f"{type(method).__name__} cannot take `integers`. Pass "
            "`method=methods.Global()`, with finite `bounds`."
        )
    if projection is not None:
        raise ValueError(
            "`integers` cannot be combined with `projection`. Write that set as "
            "`constraints`, or as `bounds`."
        )
    if _checks.is_traced(integers):
        raise ValueError(
            "`integers` fixes the shape of the search, so it cannot be traced. Pass "
            "Python or NumPy booleans."
        )


def _check_log_scale(projection: Any, prox: Any) -> None:
    if projection is not None or prox is not None:
        name = "prox" if projection is None else "projection"
        raise ValueError(
            f"`log_scale` cannot be combined with `{name}`, which measures distance in "
            "the parameters' own units. Use `bounds`, `constraints` or a penalty."
        )


def _where_free(flags: Tree | None, free: Tree | None) -> Tree | None:
    """The flags of the entries that are known to be free; None if none is set."""
    if flags is None or free is None or _checks.is_traced((flags, free)):
        return flags
    flags = jax.tree.map(np.logical_and, flags, free)
    return flags if any(map(np.any, jax.tree.leaves(flags))) else None


def _free_entries(start: Tree, limits: Any, masks: list[Any]) -> Tree | None:
    conditions = [fit_mask(mask, start) for mask in masks if mask is not None]
    if limits is not None:
        conditions.append(jax.tree.map(lambda low, high: low != high, *limits))
    if not conditions:
        return None
    free = conditions[0]
    for condition in conditions[1:]:
        free = jax.tree.map(lambda a, b: a & b, free, condition)
    if _checks.is_traced(free):
        return free
    if not any(np.any(leaf) for leaf in jax.tree.leaves(free)):
        raise ValueError("`mask` and `bounds` freeze every entry. Leave one free.")
    return None if all(np.all(leaf) for leaf in jax.tree.leaves(free)) else free


def _check_region(method: str, start: Tree, limits: Any, free: Tree | None) -> None:
    cure = f"{method} needs a region to search: pass finite `bounds`, or `scale`."
    if limits is None:
        raise ValueError(cure)
    if _checks.is_traced((limits, free)):
        return
    free = jax.tree.map(lambda _: True, start) if free is None else free
    paths = [path for path, _ in jax.tree.leaves_with_path(start)]
    leaves = map(jax.tree.leaves, (*limits, free))
    for path, lower, upper, is_free in zip(paths, *leaves, strict=True):
        if np.any((np.isinf(lower) | np.isinf(upper)) & np.asarray(is_free)):
            raise ValueError(f"{cure} `x0{jax.tree_util.keystr(path)}` lacks a bound.")


def _free_positions(free: Tree | None, start: Tree) -> np.ndarray | None:
    if free is None or _checks.is_traced(free):
        return None
    return np.flatnonzero(_pytree.flat_setting(free, start))


def _integer_positions(integers: Tree | None, start: Tree, free_positions: Any) -> Any:
    if integers is None:
        return None
    flags = _pytree.flat_setting(integers, start)
    return np.flatnonzero(flags if free_positions is None else flags[free_positions])
