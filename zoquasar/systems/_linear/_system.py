"""Linear state-space systems."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from zoquasar.systems._records import LAYOUTS, as_array, read_inputs

HIGHEST = jax.lax.Precision.HIGHEST


class LinearSystem(NamedTuple):
    """The discrete-time system x⁺ = Ax + Bu, y = Cx + Du.

    It is a pytree, so it can be the parameters of a solve.

    Attributes:
        A: (states, states).
        B: (states, inputs), or (states,) for one input.
        C: (outputs, states), or (states,) for one output.
        D: (outputs, inputs). A number will do for one of each.

    Examples:
        >>> from zoquasar.systems import LinearSystem
        >>> system = LinearSystem(A=[[0.5]], B=[1.0], C=[2.0], D=0.0)
        >>> system.simulate([1.0, 0.0, 0.0, 0.0]).tolist()
        [0.0, 2.0, 1.0, 0.5]
    """

    A: Any
    B: Any
    C: Any
    D: Any

    def simulate(self, inputs: Any, state0: Any = None) -> Any:
        """The outputs for these inputs.

        Args:
            inputs: (time,), (time, inputs) or (records, time, inputs); or a list of
                arrays, one for each record.
            state0: The state at time 0: (states,), or (records, states) for a start
                to each record. Zero by default.

        Returns:
            The outputs, laid out as the inputs are. They have a channel axis unless
            the inputs have none and the system has one output.
        """
        system, signal = as_matrices(self), read_inputs(inputs)
        records, _, channels = signal.values.shape
        if channels != system.B.shape[1]:
            raise ValueError(
                f"`inputs` has shape {signal.shape}, so {channels} channels, but `B` "
                f"has shape {system.B.shape}, so {system.B.shape[1]}. {LAYOUTS}"
            )
        order = len(system.A)
        start = np.zeros(order, system.A.dtype) if state0 is None else as_array(state0)
        if start.shape not in ((order,), (records, order)):
            raise ValueError(
                f"`state0` has shape {start.shape}, but for {records} records and "
                f"{order} states it must be {(order,)} or {(records, order)}."
            )
        outputs = simulate(system, start, signal.values)
        if not signal.has_channel_axis and len(system.C) == 1:
            outputs = outputs[..., 0]
        return signal.unstack(outputs)


def as_matrices(system: LinearSystem) -> LinearSystem:
    """The same system as four matrices of one type, with their shapes checked."""
    if not isinstance(system, tuple) or len(system) != 4:
        raise TypeError(
            f"Expected a LinearSystem(A, B, C, D), but got a {type(system).__name__}."
        )
    given = a, b, c, d = [as_array(matrix) for matrix in system]
    a = a.reshape(1, 1) if a.size == 1 else a
    b = b.reshape(-1, 1) if b.ndim < 2 else b
    c = c.reshape(1, -1) if c.ndim < 2 else c
    direct = (len(c), b.shape[1])
    if d.ndim < 2 and d.size == direct[0] * direct[1] and 1 in direct:
        d = d.reshape(direct)
    order = len(b)
    expected = [(order, order), (order, direct[1]), (direct[0], order), direct]
    if [matrix.shape for matrix in (a, b, c, d)] != expected:
        shapes = ", ".join(str(matrix.shape) for matrix in given)
        raise ValueError(
            f"A, B, C and D have shapes {shapes}, but must be (states, states), "
            "(states, inputs), (outputs, states) and (outputs, inputs)."
        )
    dtype = jnp.result_type(a, b, c, d, float)
    return LinearSystem(*(matrix.astype(dtype) for matrix in (a, b, c, d)))


@jax.jit
def simulate(system: LinearSystem, start: jax.Array, inputs: jax.Array) -> jax.Array:
    """Map (records, time, inputs) to (records, time, outputs)."""
    a, b, c, d = system

    def step(x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        with jax.default_matmul_precision("highest"):
            return x @ a.T + u @ b.T, x @ c.T + u @ d.T

    start = start.astype(jnp.result_type(a, start, inputs))
    start = jnp.broadcast_to(start, (len(inputs), len(a)))
    return jax.lax.scan(step, start, inputs.swapaxes(0, 1))[1].swapaxes(0, 1)
