"""Evaluating a batch of points: at once, in chunks, or across devices."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_CPU_BATCH_BYTES = 2**28
_PROBE_AXIS = "probes"


def evaluate(
    function: Callable[[jax.Array], Any],
    count: int,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """Stack function(i) for i = 0 … count - 1."""
    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jnp.int32(0)))
    if chunk_size is None:
        chunk_size = chunk_for(None, _footprint(function))
    if mesh is None:
        return _in_chunks(function, jnp.arange(count, dtype=jnp.int32), int(chunk_size))
    return _across_devices(function, count, int(chunk_size), mesh)


def chunk_for(chunk_size: int | None, bytes_each: int) -> int:
    """The user's chunk size, or as many points as sit easily in memory."""
    if chunk_size is not None:
        return int(chunk_size)
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    budget = memory // 8 if memory else _CPU_BATCH_BYTES
    return max(budget // max(bytes_each, 1), 1)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _footprint(function: Callable[[jax.Array], Any]) -> int:
    """Roughly the bytes that one evaluation holds alone: its largest few arrays."""
    return 2 * _largest_varying(jax.make_jaxpr(function)(jnp.int32(0)).jaxpr, [True])


def _largest_varying(jaxpr: Any, inputs_vary: list[bool]) -> int:
    """Leaves out what all points share, such as a transposed weight."""
    # A loop or a branch takes the last of its equation's inputs.
    pairs = zip(jaxpr.invars[::-1], inputs_vary[::-1], strict=False)
    varying, sizes = {id(var) for var, varies in pairs if varies}, [0]
    for equation in jaxpr.eqns:
        varies = [id(var) in varying for var in equation.invars]
        if not any(varies):
            continue
        varying.update(map(id, equation.outvars))
        sizes += [
            math.prod(var.aval.shape) * var.aval.dtype.itemsize
            for var in equation.outvars
            if hasattr(var.aval, "dtype")
        ]
        for param in jax.tree.leaves(list(equation.params.values())):
            if hasattr(param, "eqns"):
                sizes.append(_largest_varying(getattr(param, "jaxpr", param), varies))
    return max(sizes)


def _in_chunks(
    function: Callable[..., Any], indices: jax.Array, chunk_size: int
) -> Any:
    if chunk_size >= len(indices):
        return jax.vmap(function)(indices)
    return jax.lax.map(
        function, indices, batch_size=chunk_size if chunk_size > 1 else None
    )


def _across_devices(
    function: Callable[[jax.Array], Any], count: int, chunk_size: int, mesh: Mesh
) -> Any:
    """Each device builds and evaluates its own share; only the outputs are gathered."""
    axes = (_PROBE_AXIS,) if _PROBE_AXIS in mesh.axis_names else mesh.axis_names
    num_devices = math.prod(mesh.shape[axis] for axis in axes)
    share = -(-count // num_devices)

    def on_device(rank: jax.Array) -> Any:
        indices = rank * share + jnp.arange(share, dtype=jnp.int32)
        # Spare places repeat the last point, which is known to be safe to evaluate.
        return _in_chunks(function, jnp.minimum(indices, count - 1), chunk_size)

    output = jax.make_jaxpr(function)(jnp.int32(0)).out_avals[0]
    if output.sharding.mesh.explicit_axes:
        # shard_map cannot close over arrays on an explicit mesh; vmap spreads as well.
        def place(tree: Any, *spec: Any) -> Any:
            sharding = NamedSharding(mesh.abstract_mesh, PartitionSpec(*spec))
            return jax.sharding.reshard(tree, sharding)

        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            ranks = place(jnp.arange(num_devices, dtype=jnp.int32), axes)
            shares = place(jax.vmap(on_device)(ranks))
    else:
        shares = jax.shard_map(
            lambda: jax.lax.all_gather(on_device(jax.lax.axis_index(axes)), axes),
            mesh=Mesh(mesh.devices, mesh.axis_names),
            in_specs=(),
            out_specs=PartitionSpec(),
            axis_names=set(axes),
            check_vma=False,
        )()
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], shares)
