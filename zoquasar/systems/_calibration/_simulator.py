"""A user's simulator, run over records, compiled or on the host.

Complex outputs, such as an impedance, count as two real channels each.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar._pytree import Tree, copied, unmasked
from zoquasar.drivers.task._gaps import CutShortError
from zoquasar.drivers.task._residuals import as_pairs
from zoquasar.oracle import describe
from zoquasar.systems._records import Records, Signal, lists_records

_FEW_OPERATIONS = 200
_GAVE_UP = "If an integrator gave up early, start from other parameters."


class Group(NamedTuple):
    """The records of one length, each shaped as the user gave it."""

    indices: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray  # zero where not scored
    weights: np.ndarray  # likewise


def as_given(signal: Signal) -> list[np.ndarray]:
    """Each record, with a channel axis only if the user gave one."""
    pairs = zip(signal.samples, signal.lengths, strict=True)
    return [record[:length] for record, length in pairs]


def group(records: Records, weights: np.ndarray) -> list[Group]:
    """Sort records by length. None is padded: a simulator may look ahead."""
    u, y, scored = records[:3]
    arrays = (
        u.samples,
        y._replace(values=np.where(scored, y.values, 0)).samples,
        y._replace(values=scored * weights).samples,
    )
    groups = []
    for length in dict.fromkeys(u.lengths):
        indices = np.flatnonzero(np.equal(u.lengths, length))
        groups.append(Group(indices, *(x[indices, :length] for x in arrays)))
    return groups


def ungroup(groups: Sequence[Group], simulated: Sequence[Any]) -> list[np.ndarray]:
    """Float64 records of shape (time, outputs), in the user's order."""
    by_index = {
        index: np.asarray(record, np.float64).reshape(len(record), -1)
        for members, batch in zip(groups, simulated, strict=True)
        for index, record in zip(members.indices, np.asarray(batch), strict=True)
    }
    return [by_index[index] for index in sorted(by_index)]


def on_params(
    constraints: Any, params: Tree, groups: Sequence[Group], has_states: bool
) -> list[Any]:
    """Constraints that see the parameters alone, and the records in their order."""
    if constraints in (None, (), []):
        return []
    from zoquasar.constraints._functions import read_constraints

    places = sorted(
        (index, number, row)
        for number, members in enumerate(groups)
        for row, index in enumerate(members.indices)
    )

    def view(x: Tree, simulated: Any) -> tuple[Tree, Any]:
        records = simulated and [simulated[number][row] for _, number, row in places]
        return x["params"] if has_states else x, records

    each = read_constraints(constraints, params, has_aux=True)
    return [one._replace(view=view) for one in each]


def pick(states: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], states)


def _call(simulate: Callable[..., Any], params: Tree, state: Tree, inputs: Any) -> Any:
    if state is None:
        return simulate(params, inputs)
    return simulate(params, state, inputs)


def as_outputs(returned: Any, convert: Callable[[Any], Any]) -> Any:
    if returned is None or isinstance(returned, tuple | dict):
        raise TypeError(
            "`simulate` must return the outputs alone, as one array, but it returned "
            f"{describe(returned)}."
        )
    return convert(returned)


def check_shape(simulated: tuple[int, ...], measured: tuple[int, ...]) -> None:
    if simulated != measured:
        raise ValueError(
            f"`simulate` returned shape {simulated} for a record whose `outputs` has "
            f"shape {measured}. They must be equal, with time first: reshape one."
        )


def run_on_host(
    simulate: Callable[..., Any], params: Tree, state: Tree, inputs: np.ndarray
) -> np.ndarray:
    """One record. The simulator gets its own copies, and may overwrite them."""
    copies = copied((params, state, inputs))
    return as_outputs(_call(simulate, *copies), lambda y: np.array(unmasked(y), float))


def _split(x: Tree, has_states: bool) -> tuple[Tree, Tree]:
    return (x["params"], x["states"]) if has_states else (x, None)


def misfit(members: Group, simulated: Any, xp: Any = np) -> Any:
    with np.errstate(over="ignore", invalid="ignore"):
        errors = (simulated - members.outputs) * members.weights
    return xp.where(members.weights > 0, errors, 0)


def host_residuals(
    x: Tree, simulate: Callable[..., Any], groups: Sequence[Group], has_states: bool
) -> tuple[Any, list[np.ndarray] | None]:
    """The weighted errors and the simulated outputs, by group."""
    params, states = _split(x, has_states)
    simulated = [np.empty(members.outputs.shape) for members in groups]
    for members, batch in zip(groups, simulated, strict=True):
        for row, index in enumerate(members.indices):
            y = run_on_host(simulate, params, pick(states, index), members.inputs[row])
            try:
                check_shape(y.shape, batch.shape[1:])
            except ValueError as error:
                if y.size >= batch[row].size:
                    raise
                return CutShortError(f"{error} {_GAVE_UP}"), None
            batch[row] = y
    return list(map(misfit, groups, simulated)), simulated


def traced_residuals(
    x: Tree, simulate: Callable[..., Any], groups: Sequence[Group], has_states: bool
) -> tuple[list[jax.Array], list[jax.Array]]:
    """The same in JAX, with the records of a group side by side."""
    params, states = _split(x, has_states)

    def run(state: Tree, inputs: Any) -> jax.Array:
        return as_outputs(_call(simulate, params, state, inputs), jnp.asarray)

    residuals, simulated = [], []
    for members in groups:
        batch = jax.vmap(run)(pick(states, members.indices), members.inputs)
        check_shape(batch.shape[1:], members.outputs.shape[1:])
        residuals.append(misfit(members, batch, jnp))
        simulated.append(batch)
    return residuals, simulated


def is_written_in_jax(
    simulate: Callable[..., Any], params: Tree, states: Tree, members: Group
) -> bool:
    """Is the simulator one that its author would expect to be compiled?"""
    state, inputs = pick(states, members.indices[0]), members.inputs[0]
    try:
        traced = jax.make_jaxpr(functools.partial(_call, simulate))(
            params, state, inputs
        )
    except Exception:  # a real fault shows again, in the first call with numbers
        return False
    # A Python loop over the samples is unrolled, and takes minutes to compile.
    if (
        len(traced.eqns) > max(len(inputs), _FEW_OPERATIONS)
        or len(traced.out_avals) > 1
    ):
        return False

    # Plain arithmetic can be traced too, but compiling would cost it its float64.
    def uses_jax() -> None:
        copies = copied((params, state, inputs))
        found.append(isinstance(_call(simulate, *copies), jax.Array))

    found: list[bool] = []
    with contextlib.suppress(Exception):  # it needs JAX's own methods
        jax.eval_shape(uses_jax)
    return all(found)


def has_complex(outputs: Any) -> bool:
    records = outputs if lists_records(outputs) else [outputs]
    return any(np.iscomplexobj(record) for record in records)


def in_parts(outputs: Any) -> Any:
    """Records with each channel followed by its imaginary part, if any has one."""
    if not has_complex(outputs):
        return outputs
    return [*map(_parts, outputs)] if lists_records(outputs) else _parts(outputs)


def _parts(values: Any) -> Any:
    xp: Any = jnp if isinstance(values, jax.Array) else np
    if xp is np:
        values = np.ma.filled(np.ma.array(values, complex), np.nan)
    pairs = as_pairs(values, xp)
    if values.ndim < 2:
        return pairs
    return pairs.reshape(*values.shape[:-1], 2 * values.shape[-1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class InParts:
    """A simulator of complex outputs, made to return them as `in_parts` does."""

    simulate: Callable[..., Any]
    has_channel_axis: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, simulate: Callable[..., Any], outputs: Any) -> "InParts":
        return cls(
            simulate, np.ndim(outputs[0] if lists_records(outputs) else outputs) > 1
        )

    def __call__(self, *args: Any) -> Any:
        return as_outputs(self.simulate(*args), _parts)

    def joined(self, record: np.ndarray) -> np.ndarray:
        values = record[:, ::2] + 1j * record[:, 1::2]
        return values if self.has_channel_axis else values[:, 0]
