"""A user's own functions, which the samples of pickles refer to by name."""

import jax.numpy as jnp
import numpy as np

INPUTS = np.sin(np.arange(40.0) ** 2)


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def tank(leak, level, inflow):
    return (1 - leak) * level + inflow, level


def lag(params, state0, inputs):
    outputs = [float(state0)]
    for u in inputs[:-1]:
        outputs.append(params["pole"] * outputs[-1] + params["gain"] * u)
    return np.array(outputs)


def saturation(params, inputs):
    return params["gain"] * jnp.tanh(inputs)
