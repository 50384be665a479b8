"""Pieces of a batch, sent through one compiled program on every core or device."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from zoquasar import _pytree
from zoquasar._programs import Options, bind, jax_settings
from zoquasar.batch._problems import Problems
from zoquasar.batch._setup import Own
from zoquasar.drivers.engine._supervisor import open_bar
from zoquasar.drivers.evaluators._cost import has_lapack_call
from zoquasar.drivers.evaluators._remote import portable, under
from zoquasar.drivers.evaluators._traced import num_cores

# On a CPU, XLA's own threads and library calls cost more than they save on arrays this
# small. Its older emitters compile in half the time, for code that is as fast.
_CPU_OPTIONS = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_prefer_vector_width", 512),
)
_HOST_BYTES = 2**19  # of the lanes' data on NumPy, so that temporaries stay in cache
_PIECE_BYTES, _PIECE_SECONDS = 2**22, 0.2  # short enough for Ctrl-C and for the bar

# ((setup, lanes, capacity, ...), a piece, its count) -> a row for each problem
Kernel = Callable[[Any, Own, Any], Any]
Store = Callable[[Any, Any], None]


def _on_cpu(mesh: Mesh | None) -> bool:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    device = device if mesh is None else mesh.devices.flat[0]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


@functools.cache
def _cpu_options() -> Options:
    """XLA drops the barriers of `once` before they act, unless it is told not to."""
    name, passes = "xla_disable_hlo_passes", "cpu-parallel-task-assigner"
    keeping = f"{passes},cse_barrier_expander"
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0.0).compile({name: keeping})
    except jax.errors.JaxRuntimeError:
        keeping = passes
    return (name, keeping), *_CPU_OPTIONS


def num_lanes(problems: Problems) -> int:
    """An iteration's outputs should fit a CPU's cache. An accelerator wants more."""
    setup = problems.setup
    most, numbers = (128, 2**16) if _on_cpu(problems.mesh) else (2**15, 2**24)
    outputs = setup.function.graph.outputs[0].size
    fitting = numbers / (setup.num_points * (outputs + setup.num_points))
    return min(2 ** math.floor(math.log2(max(fitting, 8))), most)


def _rows_in_a_piece(problems: Problems, lanes: int, more_bytes: int) -> int:
    """Many for each lane, since lanes stand idle at the end of a piece."""
    fitting = _PIECE_BYTES // (problems.bytes_in_a_row + more_bytes) // lanes
    return lanes * min(max(fitting, 8), 256)


def run(
    problems: Problems,
    kernel: Kernel,
    store: Store,
    *more: Any,
    more_bytes: int = 0,
    calls_lapack: bool = False,
) -> None:
    """Call `store(rows, outputs)` for each piece, without the unusable starts."""
    lanes, mesh = num_lanes(problems), problems.mesh
    aux = problems.setup.function.graph.outputs[1]
    capacity = _rows_in_a_piece(problems, lanes, more_bytes + _pytree.num_bytes(aux))
    bound = problems.setup, lanes, capacity, *more
    options = _cpu_options() if _on_cpu(mesh) else ()
    if mesh is not None:
        return _run_on_mesh(problems, kernel, store, bound, options)
    program, settings = bind(kernel, bound, options), portable(jax_settings())

    def work(rows: slice) -> Any:
        began = time.perf_counter()
        with under(settings):
            piece, is_usable = problems.piece(rows, capacity)
            outputs = jax.device_get(program(piece, np.int32(len(is_usable))))
        return rows, is_usable, outputs, time.perf_counter() - began

    def deliver(rows: slice, is_usable: Any, outputs: Any, seconds: float) -> int:
        _store_usable(store, rows, is_usable, outputs)
        return int(len(is_usable) * _PIECE_SECONDS / seconds)

    calls_lapack |= has_lapack_call(problems.setup.function.graph.jaxpr)
    total, threads = problems.count, 1 if calls_lapack else num_cores()
    # The first piece compiles the program, once. The clock then sizes the others, which
    # changes no result.
    first = min(lanes, total)
    wanted = deliver(*work(slice(0, first))) if total else 0
    pending: set[Future[Any]] = set()
    with ThreadPoolExecutor(threads, "zoquasar") as pool:
        try:
            while first < total or pending:
                while first < total and len(pending) < threads:
                    share = min(wanted, -(-(total - first) // threads), capacity)
                    rows = slice(first, min(first + max(share, 4 * lanes), total))
                    pending.add(pool.submit(work, rows))
                    first = rows.stop
                done, pending = wait(pending, return_when=FIRST_COMPLETED)
                wanted = min(deliver(*future.result()) for future in done)
        finally:
            for future in pending:  # they cannot be stopped, so keep their work
                if future.exception() is None:
                    deliver(*future.result())


def on_host(problems: Problems) -> Iterator[tuple[int, int, Own, Any]]:
    """For NumPy: each piece's first row, the lanes, the piece, and its usable rows."""
    fitting = _HOST_BYTES // problems.bytes_in_a_row
    # A function that takes one problem a call is slow, so few are begun at a time.
    lanes = min(max(fitting, 8), 2048 if problems.setup.function.vectorized else 128)
    for rows in problems.slices(16 * lanes):
        piece, is_usable = problems.piece(rows)
        yield rows.start, lanes, piece, np.flatnonzero(is_usable)


def _store_usable(store: Store, rows: slice, is_usable: Any, outputs: Any) -> None:
    if is_usable.all():
        store(rows, jax.tree.map(lambda leaf: leaf[: len(is_usable)], outputs))
    else:
        kept = np.flatnonzero(is_usable)
        store(rows.start + kept, jax.tree.map(lambda leaf: leaf[kept], outputs))


def _run_on_mesh(
    problems: Problems, kernel: Kernel, store: Store, bound: Any, options: Options
) -> None:
    """Each device takes a piece in each round, and every host gets all the results."""
    mesh = Mesh(problems.mesh.devices.reshape(-1), ("problems",))
    sharding, total = NamedSharding(mesh, PartitionSpec("problems")), problems.count
    # As NumPy arrays, the function's data can join a program that spans hosts.
    program: Any = bind(_on_each_device(kernel, mesh), bound, options)
    program = functools.partial(program.func, jax.device_get(program.args[0]))
    capacity = bound[2]
    for first in range(0, total, capacity * mesh.size):
        share = -(-min(total - first, capacity * mesh.size) // mesh.size)
        starts = [min(first + i * share, total - 1) for i in range(mesh.size)]
        slices = [slice(start, min(start + share, total)) for start in starts]
        pieces = [problems.piece(rows, capacity) for rows in slices]
        inputs = jax.tree.map(
            lambda *parts: jax.make_array_from_callback(
                (mesh.size, *parts[0].shape),
                sharding,
                lambda index: np.stack(parts[index[0]]),  # type: ignore[index]
            ),
            *[(piece, np.int32(len(is_usable))) for piece, is_usable in pieces],
        )
        outputs = jax.device_get(program(*inputs))
        for i in range(min(-(-(total - first) // share), mesh.size)):
            own = jax.tree.map(lambda leaf: leaf[i], outputs)  # noqa: B023
            _store_usable(store, slices[i], pieces[i][1], own)


@functools.lru_cache(maxsize=16)
def _on_each_device(kernel: Kernel, mesh: Mesh) -> Kernel:
    def sharded(bound: Any, *inputs: Any) -> Any:
        def on_device(*inputs: Any) -> Any:
            outputs = kernel(bound, *jax.tree.map(lambda leaf: leaf[0], inputs))
            return jax.lax.all_gather(outputs, "problems")

        split, whole = PartitionSpec("problems"), PartitionSpec()
        return jax.shard_map(
            on_device, mesh=mesh, in_specs=split, out_specs=whole, check_vma=False
        )(*inputs)

    return sharded


@contextlib.contextmanager
def watching(result: Any, total: int, progress: bool | None) -> Iterator[Any]:
    """Give a function that moves the bar, and keep the result however the work ends."""
    with contextlib.ExitStack() as stack:
        update: Any = int
        if (bar := open_bar(progress, total, "problems")) is not None:
            update = stack.enter_context(bar).update
        try:
            yield update
        except BaseException as error:
            error.partial_result = result()  # type: ignore[attr-defined]
            error.add_note("What has finished is in this exception's `partial_result`.")
            raise
