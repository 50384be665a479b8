"""Complex outputs, such as an impedance, as two real channels each."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar.systems._calibration._simulator import as_outputs
from zoquasar.systems._records import lists_records


def is_complex(outputs: Any) -> bool:
    records = outputs if lists_records(outputs) else [outputs]
    return any(np.iscomplexobj(record) for record in records)


def in_parts(outputs: Any) -> Any:
    """Records with each channel followed by its imaginary part, if any has one."""
    if not is_complex(outputs):
        return outputs
    return [*map(_parts, outputs)] if lists_records(outputs) else _parts(outputs)


def _parts(values: Any) -> Any:
    xp: Any = jnp if isinstance(values, jax.Array) else np
    if xp is np:
        values = np.ma.filled(np.ma.array(values, complex), np.nan)
    pairs = xp.stack([values.real, values.imag], -1)
    pairs = xp.where(xp.isnan(values)[..., None], np.nan, pairs)
    return (
        pairs
        if values.ndim < 2
        else pairs.reshape(*values.shape[:-1], 2 * values.shape[-1])
    )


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
