"""Compiled programs, for functions of a tree that mixes data with settings.

Arrays and floats are data, so new ones compile nothing. All other leaves are part of
the cache's key, and must compare by value: a user's function goes in as a `Traced`.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._arrays import on_jax

Options = tuple[tuple[str, Any], ...]

# Those that bear on what an objective computes, or where.
_SETTINGS = (
    *("enable_x64", "default_matmul_precision", "default_device", "num_cpu_devices"),
    *("default_prng_impl", "threefry_partitionable", "random_seed_offset"),
    *("legacy_prng_key", "numpy_dtype_promotion", "numpy_rank_promotion"),
    *("debug_nans", "debug_infs", "disable_jit"),
)
_IMPORTED_IN = os.getpid()
_used_in: set[int] = set()  # the process in which a program was first made


def jax_settings() -> dict[str, Any]:
    """This thread's, by their names without the prefix."""
    return {name: getattr(jax.config, f"jax_{name}", None) for name in _SETTINGS}


def can_compile_on_cpu() -> bool:
    """Not in a forked child, which would wait for ever for its parent's threads."""
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    return os.getpid() == _IMPORTED_IN and "cpu" in (platforms or "cpu")


class Code:
    """A user's computation, in the static part of a tree."""

    # Data that is built in, or that a callback keeps, lives as long as a program does.
    holds_data = False
    # Equal computations may still have different rules for their derivatives.
    has_custom_derivatives = False


class Skeleton(NamedTuple):
    """A tree without its data."""

    structure: Any
    settings: tuple[Any, ...]  # None for each leaf of data

    def filled(self, data: list[Any]) -> Any:
        given = iter(data)
        leaves = [next(given) if leaf is None else leaf for leaf in self.settings]
        return self.structure.unflatten(leaves)


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    """A tree's data, on a device, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    settings = tuple(None if _is_data(leaf) else leaf for leaf in leaves)
    data = [on_device(leaf) for leaf in leaves if _is_data(leaf)]
    return data, Skeleton(structure, settings)


def bind(
    function: Callable[..., Any], tree: Any, options: Options = ()
) -> functools.partial[Any]:
    """A compiled `functools.partial(function, tree)`.

    XLA's `options` come and go, so those that it does not know are left out.
    """
    if _used_in - {os.getpid()}:
        raise RuntimeError(
            "JAX cannot compile in a process that was forked after it had been used. "
            'Start processes with multiprocessing\'s "spawn", or pass `jit=False`.'
        )
    _used_in.add(os.getpid())
    data, skeleton = split(tree)
    codes = tuple(_codes_in(skeleton.structure))
    shelves = _few_shelves if any(code.holds_data for code in codes) else _shelves
    return functools.partial(shelves(codes)(function, skeleton, options), data)


def call(function: Callable[..., Any], tree: Any, *args: Any) -> Any:
    """`bind(function, tree)(*args)`, for a result that may be differentiated.

    A kept program has the derivative rules of the trace that it was made from.
    """
    codes = _codes_in(jax.tree.structure(tree))
    if any(code.has_custom_derivatives for code in codes):
        leaves = jax.tree.leaves((tree, args))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            data, skeleton = split(tree)
            return _jitted(function, skeleton, ())(data, *args)
    return bind(function, tree)(*args)


def on_device(leaf: Any) -> Any:
    is_there = isinstance(leaf, jax.Array | jax.core.Tracer | jax.Ref)
    return leaf if is_there else jax.device_put(leaf)


def with_data_on_device(tree: Any) -> Any:
    """Convert a tree's data once, before it is bound several times."""
    data, skeleton = split(tree)
    return skeleton.filled(data)


def on_mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """New arrays must be made on the mesh of explicitly sharded arguments."""
    mesh = _pytree.explicit_mesh(tree) or jax.sharding.get_abstract_mesh()
    return jax.sharding.use_abstract_mesh(mesh)


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OUSMm"
    return isinstance(leaf, jax.Array | jax.core.Tracer | jax.Ref | float)


def _codes_in(structure: Any) -> Iterator[Code]:
    _, static = structure.node_data() or (None, None)
    if isinstance(static, tuple):
        yield from (part for part in static if isinstance(part, Code))
    for child in structure.children():
        yield from _codes_in(child)


def _jitted(
    function: Callable[..., Any], skeleton: Skeleton, options: Options
) -> Callable[..., Any]:
    def program(data: list[Any], *args: Any) -> Any:
        with on_jax(), on_mesh_of((data, args)):
            return function(skeleton.filled(data), *args)

    program.__name__ = function.__name__
    return jax.jit(program, compiler_options=dict(filter(_is_known, options)))


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _new_shelf(codes: tuple[Code, ...]) -> Callable[..., Any]:
    """The programs that contain these computations, and are dropped with them."""
    return functools.lru_cache(maxsize=128)(_jitted)


_shelves = functools.lru_cache(maxsize=64)(_new_shelf)
_few_shelves = functools.lru_cache(maxsize=2)(_new_shelf)
