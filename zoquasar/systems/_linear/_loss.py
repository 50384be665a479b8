"""The simulation error of a linear system, in whichever form suits the records."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from zoquasar._checks import is_traced
from zoquasar.systems._linear._response import impulse_response
from zoquasar.systems._linear._system import (
    HIGHEST,
    LinearSystem,
    as_matrices,
    simulate,
)
from zoquasar.systems._linear._triangle import Triangle, compress, cost_to_compress
from zoquasar.systems._records import Records, as_array, read_records
from zoquasar.systems._simulation._batching import call_in_turns

# Of samples times inputs: the most for many outputs, and for one.
_SMALL_TRIANGLE, _LARGEST_TRIANGLE = 1024, 4096
_MAX_COMPRESSION_FLOPS = 1e11  # a few seconds
_PANEL_WIDTH, _MAX_PANELS = 128, 8
_TURNS_FROM = 2**15  # samples, from which the FFTs of many probes outgrow the cache


def linear_loss(inputs: Any, outputs: Any, burn_in: int = 0) -> "LinearLoss":
    """The mean squared error of a `LinearSystem`, simulated from a zero state.

    The outputs are linear in the system's impulse response. So many records of up to
    4096 samples are compressed once, to a triangular matrix, and an evaluation then
    costs the same for any number of them. Other records, and inputs too poor to
    compress accurately, go through an FFT. A few records of many channels are simulated
    step by step.

    Args:
        inputs: (time,), (time, channels) or (records, time, channels); or a list of
            arrays, one for each record. They must be finite.
        outputs: What was measured, in any of these layouts. NaN marks a missing
            sample, which is left out.
        burn_in: How many samples at the start of each record are not scored.

    Returns:
        A callable pytree, `loss(system)`, which `jax.grad` can differentiate.
        `loss.residuals(system)` is a vector whose squares sum to the loss; compressed
        records make it short. `loss.num_missing` counts the NaN outputs.

    Examples:
        >>> from zoquasar.systems import LinearSystem, linear_loss
        >>> loss = linear_loss([1.0, 0.0, 0.0, 0.0], [0.0, 2.0, 1.0, 0.5])
        >>> round(float(loss(LinearSystem(A=0.5, B=1.0, C=2.0, D=1.0))), 5)
        0.25
    """
    records = read_records(inputs, outputs, burn_in)
    return LinearLoss(
        form=_choose_form(records),
        num_missing=as_array(records.num_missing),
        channels=(records.outputs.values.shape[2], records.inputs.values.shape[2]),
        num_scored=as_array(records.scored.sum()),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LinearLoss:
    """What `linear_loss` returns."""

    form: "_Compressed | _Spectral | _Stepped"
    num_missing: jax.Array
    channels: tuple[int, int] = dataclasses.field(metadata={"static": True})
    num_scored: jax.Array | None = None  # unknown in a pickle of version 0.1

    _mixes_samples = True  # so its residuals do not suit a robust loss

    def __call__(self, system: LinearSystem) -> jax.Array:
        return _score(self.form, self._checked(system), summed=True)

    def residuals(self, system: LinearSystem) -> jax.Array:
        """A vector whose squares sum to the loss."""
        return _score(self.form, self._checked(system), summed=False)

    def _checked(self, system: LinearSystem) -> LinearSystem:
        system = as_matrices(system)
        if system.D.shape != self.channels:
            raise ValueError(
                f"The system's (outputs, inputs) are {system.D.shape}, from C of shape "
                f"{system.C.shape} and B of shape {system.B.shape}, but the records' "
                f"are {self.channels}."
            )
        return LinearSystem(*(matrix.astype(float) for matrix in system))


@functools.partial(jax.jit, static_argnames="summed")
def _score(form: Any, system: LinearSystem, summed: bool) -> jax.Array:
    def run() -> jax.Array:
        residuals = form.residuals(system)
        return jnp.sum(residuals**2) if summed else residuals

    large = isinstance(form, _Spectral) and form.outputs.size >= _TURNS_FROM
    return call_in_turns(run) if large else run()


def _choose_form(records: Records) -> "_Compressed | _Spectral | _Stepped":
    u, y, scored = records.inputs.values, records.outputs.values, records.scored
    (count, time, inputs), outputs = u.shape, y.shape[2]
    size = time * inputs
    # Beyond this, a product with the triangle costs more than the FFTs.
    largest = max(_SMALL_TRIANGLE, _LARGEST_TRIANGLE / outputs**0.5)
    if size <= min(largest, 50 * count / inputs) and not is_traced((u, y)):
        affordable = cost_to_compress(scored, size) <= _MAX_COMPRESSION_FLOPS
        if affordable and (triangle := compress(u, y, scored)) is not None:
            return _Compressed.of(triangle, scored.sum())

    xp: Any = jnp if is_traced((u, y)) else np
    u, y = u.astype(float), xp.where(scored, y, 0).astype(float)
    weights = scored.astype(float) / xp.sqrt(scored.sum().astype(float))
    # The impulse response has a sequence for each pair of an input and an output.
    if inputs * outputs > 16 * count:
        return _Stepped(*map(as_array, (u, y, weights)))
    period = 2 * scipy.fft.next_fast_len(time, real=True)
    spectra = xp.fft.rfft(u.swapaxes(1, 2), period)
    return _Spectral(*map(as_array, (spectra, *(x.mT for x in (y, weights)))))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Compressed:
    # The triangle's columns in a few groups, each without the zeros above it.
    panels: list[jax.Array]
    target: jax.Array
    floor: jax.Array

    @classmethod
    def of(cls, triangle: Triangle, num_scored: int) -> "_Compressed":
        factor, target, floor = (part / np.sqrt(num_scored) for part in triangle)
        size = target.shape[1]
        count = min(-(-size // _PANEL_WIDTH), _MAX_PANELS)
        edges = np.linspace(0, size, count + 1).astype(int)
        panels = [as_array(factor[:, a:, a:b]) for a, b in itertools.pairwise(edges)]
        return cls(panels, as_array(target), as_array(floor))

    def residuals(self, system: LinearSystem) -> jax.Array:
        outputs, size = self.target.shape
        response = impulse_response(system, size // system.B.shape[1])
        response = response.reshape(outputs, size)
        products = [
            jnp.einsum("ok,okw->ow", response[:, -p.shape[1] :], p, precision=HIGHEST)
            for p in self.panels
        ]
        errors = jnp.concatenate(products, axis=1) - self.target
        return jnp.concatenate([errors.ravel(), self.floor])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Spectral:
    spectra: jax.Array  # of the inputs, padded: (records, inputs, frequencies)
    outputs: jax.Array  # (records, outputs, time)
    weights: jax.Array  # 0 where not scored

    def residuals(self, system: LinearSystem) -> jax.Array:
        time, period = self.outputs.shape[2], 2 * (self.spectra.shape[2] - 1)
        gains = jnp.fft.rfft(impulse_response(system, time).mT, period)
        spectra = jnp.sum(gains[None] * self.spectra[:, None], axis=2)
        predicted = jnp.fft.irfft(spectra)[..., :time]
        return jnp.ravel(self.weights * (predicted - self.outputs))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class _Stepped:
    inputs: jax.Array  # all three are (records, time, channels)
    outputs: jax.Array
    weights: jax.Array

    def residuals(self, system: LinearSystem) -> jax.Array:
        predicted = simulate(system, jnp.zeros_like(system.A[0]), self.inputs)
        return jnp.ravel(self.weights * (predicted - self.outputs))
