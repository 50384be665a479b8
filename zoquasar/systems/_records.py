"""Reading records: the one place that knows the layouts they come in."""

import operator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar._checks import count, is_traced
from zoquasar.systems import _labels
from zoquasar.systems._labels import Labels, Names

LAYOUTS = (
    "Records are (time,), (time, channels) or (records, time, channels); "
    "or a list of arrays, one for each record."
)


class Signal(NamedTuple):
    """One quantity over all records, and how the user had laid it out."""

    # (records, time, channels): a NumPy copy, or a tracer. Float32 stays; all else
    # becomes float64. A short record is padded with its last sample.
    values: Any
    lengths: tuple[int, ...]
    container: Literal["single", "array", "list"]
    has_channel_axis: bool
    shape: str  # as it was given, for messages
    names: Names = None
    indexes: tuple[Any, ...] = ()  # each record's pandas index, or None

    @property
    def samples(self) -> Any:
        """`values`, without the channel axis if the user gave none."""
        return self.values if self.has_channel_axis else self.values[..., 0]

    def unstack(self, batch: Any) -> Any:
        """Lay a tree of (records, time, ...) arrays out as these records were."""
        if self.container == "array":
            return batch
        records = [
            jax.tree.map(operator.itemgetter((index, slice(length))), batch)
            for index, length in enumerate(self.lengths)
        ]
        return records if self.container == "list" else records[0]


class Records(NamedTuple):
    """Inputs, and the outputs that were measured for them."""

    inputs: Signal
    outputs: Signal  # NaN where a sample is missing
    # Like `outputs.values`: False in the burn-in, in padding and at missing samples.
    scored: Any
    num_missing: Any  # how many outputs are NaN
    labels: Labels


def split(signal: Signal) -> list[np.ndarray]:
    """Each record as a float64 array of shape (time, channels), without padding."""
    values = np.asarray(signal.values, np.float64)
    return [v[:length] for v, length in zip(values, signal.lengths, strict=True)]


def as_array(data: Any) -> jax.Array:
    """`jnp.asarray`, without the compilation that costs for each shape from NumPy."""
    return jax.device_put(data) if isinstance(data, np.ndarray) else jnp.asarray(data)


def read_inputs(inputs: Any, known: Labels | None = None) -> Signal:
    """Read inputs, which must be finite. Named channels take the `known` order."""
    signal = _read_inputs(inputs, known or Labels())
    _sample_time(signal, None, known or Labels())
    return signal


def _read_inputs(inputs: Any, known: Labels) -> Signal:
    signal = read_signal(inputs, "inputs", known.inputs)
    if not is_traced(signal.values):
        cure = "A simulation needs every input: interpolate it, or split the record."
        refuse(~np.isfinite(signal.values), signal, "inputs", cure)
    return signal


def _sample_time(u: Signal, y: Signal | None, known: Labels) -> float | None:
    name, indexes = "inputs", u.indexes
    if y is not None and all(index is None for index in indexes):
        name, indexes = "outputs", y.indexes
    values = None if is_traced(u.values) else u.values
    step = _labels.sample_time(indexes, name, values)
    _labels.check_rate(step, known)
    return step


def read_records(
    inputs: Any, outputs: Any, burn_in: int = 0, known: Labels | None = None
) -> Records:
    """Read inputs and outputs, and check that they belong together."""
    known = known or Labels()
    u, y = _read_inputs(inputs, known), read_signal(outputs, "outputs", known.outputs)
    shapes = f"`inputs` has shape {u.shape} and `outputs` has shape {y.shape}"
    if u.lengths != y.lengths:
        raise ValueError(
            f"{shapes}, but they must have the same records, of the same lengths. "
            f"{LAYOUTS} Transpose one that is (channels, time)."
        )
    _, time, _ = u.values.shape
    for signal in (u, y):
        if signal.container != "array" and signal.values.shape[2] > time:
            raise ValueError(
                f"{shapes}: more channels than samples. {LAYOUTS} Transpose one that "
                "is (channels, time). If this is meant, give all three axes."
            )
    if count("burn_in", burn_in, minimum=0) >= time:
        raise ValueError(
            f"`burn_in` is {burn_in}, which leaves none of the {time} samples to score."
        )

    if u.indexes and y.indexes:
        _labels.check_aligned(u.indexes, y.indexes)
    step = _sample_time(u, y, known)
    names = known.inputs or u.names, known.outputs or y.names
    labels = Labels(*names, known.dt or step, known.index_step or step)

    steps = np.arange(time)[:, None]
    recorded = steps < np.array(y.lengths)[:, None, None]
    missing = recorded & (y.values != y.values)
    scored = recorded & (steps >= burn_in) & ~missing
    if is_traced(y.values):
        return Records(u, y, scored, missing.sum(), labels)
    refuse(np.isinf(y.values), y, "outputs", "Mark a missing sample with NaN.")
    if not scored.any():
        raise ValueError(
            f"There is nothing to fit: after a `burn_in` of {burn_in} samples, "
            "all of `outputs` is NaN."
        )
    return Records(u, y, scored, int(missing.sum()), labels)


def read_signal(data: Any, name: str, known: Names = None) -> Signal:
    """Read any quantity in the layouts of records, without checking its values."""
    if not lists_records(data):
        array, names = _by_name(data, name, known)
        if not 1 <= array.ndim <= 3 or array.size == 0:
            raise ValueError(f"`{name}` has shape {array.shape}. {LAYOUTS}")
        values = array if array.ndim == 3 else array.reshape(1, len(array), -1)
        return Signal(
            values,
            lengths=(values.shape[1],) * len(values),
            container="array" if array.ndim == 3 else "single",
            has_channel_axis=array.ndim > 1,
            shape=str(array.shape),
            names=names,
            indexes=() if array.ndim == 3 else (_labels.index_of(data),),
        )

    records, names = [], None
    for index, item in enumerate(data):
        record, own = _by_name(item, f"{name}[{index}]", known or names)
        records.append(record)
        names = names or own
    for index, record in enumerate(records):
        if record.ndim not in (1, 2) or record.size == 0:
            raise ValueError(
                f"`{name}[{index}]` has shape {record.shape}, but each record in a "
                "list is (time,) or (time, channels), and not empty."
            )
        if record[0].size != records[0][0].size:
            raise ValueError(
                f"`{name}[0]` has shape {records[0].shape} and `{name}[{index}]` has "
                f"shape {record.shape}, but all records need the same channels. "
                "Transpose those that are (channels, time)."
            )
    lengths = tuple(len(record) for record in records)
    xp: Any = jnp if is_traced(records) else np
    padded = [
        xp.pad(r.reshape(len(r), -1), ((0, max(lengths) - len(r)), (0, 0)), "edge")
        for r in records
    ]
    shapes = [str(record.shape) for record in records]
    if len(shapes) > 8:
        shapes[7:] = [f"and {len(shapes) - 7} more"]
    return Signal(
        xp.stack(padded),
        lengths,
        container="list",
        has_channel_axis=any(record.ndim == 2 for record in records),
        shape=f"[{', '.join(shapes)}]",
        names=names,
        indexes=tuple(map(_labels.index_of, data)),
    )


def _by_name(data: Any, name: str, known: Names) -> tuple[Any, Names]:
    """One array, and its channels' names. Those that are `known` are picked out."""
    names = _labels.names_of(data)
    columns = _labels.positions(names, known, name)
    if columns is None:
        return _as_floats(data, name), names
    picked = data[[data.columns[column] for column in columns]]
    return _as_floats(picked, name), known


def lists_records(data: Any) -> bool:
    """Is this a list of records, rather than one array spelled as nested lists?"""
    if not isinstance(data, list | tuple):
        return False
    if any(getattr(item, "ndim", 0) > 0 for item in data):
        return True
    return len({len(item) for item in data if isinstance(item, list | tuple)}) > 1


def _as_floats(data: Any, name: str) -> Any:
    try:
        if hasattr(data, "isna") and np.asarray(data).dtype.kind not in "fiub":
            # pandas, whose own missing value is no float
            data = data.astype(object).where(~data.isna(), np.nan)
        array = jnp.asarray(data) if is_traced(data) else np.asarray(data)
        if array.dtype.kind in "cmMSU":
            raise TypeError(f"its type is {array.dtype}")
        if is_traced(array):
            return array if array.dtype == np.float32 else array.astype(float)
        if data is None:
            raise TypeError("it is None")
        array = array.astype(np.float32 if array.dtype == np.float32 else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` is not an array of real numbers: {error}. {LAYOUTS}"
        ) from None
    if isinstance(data, np.ma.MaskedArray):
        array[np.ma.getmaskarray(data)] = np.nan
    return array


def refuse(bad: np.ndarray, signal: Signal, name: str, cure: str) -> None:
    """Raise if any entry is bad, with the position of the first."""
    if not bad.any():
        return
    record, sample, channel = np.argwhere(bad)[0]
    position = f"sample {sample}"
    if signal.has_channel_axis:
        position += f", channel {channel}"
    if signal.container != "single":
        position = f"record {record}, {position}"
    value = signal.values[record, sample, channel]
    raise ValueError(
        f"`{name}` is {'NaN' if np.isnan(value) else value} at {position} "
        f"(counting from 0). {cure}"
    )
