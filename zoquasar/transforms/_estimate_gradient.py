"""The gradient estimate, as the first link of a chain."""

import functools
from typing import Any

import jax
import optax

from zoquasar.oracle import OracleOptions
from zoquasar.transforms._base import transformation


# The keywords are spelled out, here and in the other transformations, because
# optax.inject_hyperparams cannot pass on a **kwargs.
def estimate_gradient(
    *,
    key: Any = 0,
    has_aux: bool = False,
    smoothing: optax.ScalarOrSchedule | None = None,
    num_directions: int = 1,
    difference: str = "forward",
    directions: str = "gaussian",
    rank: int | None = None,
    shaping: str | None = None,
    precision: Any = None,
    mask: Any = None,
    chunk_size: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Replace the incoming updates by a gradient estimated from values of the loss.

    With t directions uᵢ drawn from N(0, B⁻¹),

        g = (1/t) Σ (f(x + mu uᵢ) - f(x)) / mu · B uᵢ

    Its mean is the gradient of the smoothed loss E f(x + mu u), and its variance falls
    as 1/t. Probes with a non-finite value are left out.

    Put it first in a chain, and call `update(None, state, params, value_fn=loss)`.
    Other keywords of `update` go to the loss if it names them. A loss that names `key`
    gets a new one at each step, the same for all probes. The state's `loss` is f(x),
    and its `slopes` are the t differences, NaN where a probe failed.

    Args:
        key: An int or a JAX key. Direction i of step k depends only on (key, k, i).
        has_aux: Whether the loss returns a pair `(value, aux)`. The aux is dropped;
            `value_and_grad` returns it.
        smoothing: mu, a number or a schedule. None picks one that suits the type and
            size of the parameters.
        num_directions: t. A step costs t + 1 evaluations.
        difference: "forward", or "central" for (f(x + mu u) - f(x - mu u)) / 2mu, which
            costs 2t + 1 evaluations and is exact on a quadratic.
        directions: "gaussian", "orthogonal", "sphere" or "rademacher". All have
            E uuᵀ = B⁻¹, but the paper's theorems cover Gaussian ones only.
        rank: r, to probe each matrix along PQᵀ/√r, for random P and Q of r columns.
            Products with the matrix then need no copy of it, which is far faster for
            a network. Still E uuᵀ = B⁻¹, but the theorems do not cover it.
        shaping: "ranks" replaces each slope by the rank of its value within the step,
            scaled to variance 1, so that outliers do no harm. The mean of g then has a
            length of about 1, whatever the size of the loss, its slope and mu.
        precision: B, as a tree of diagonal entries or as one n × n matrix over the
            flattened leaves. It shapes the probes and does not precondition.
        mask: A tree of booleans, or a prefix of one. False entries are neither probed
            nor moved.
        chunk_size: How many probes exist at once. None keeps a batch to an eighth of
            a device's memory. On a CPU it allows 256 MB, but takes large probes of
            full rank one at a time, which is faster.
        mesh: Devices to spread the probes over: along its axis "probes" if it has one,
            else along all.

    Examples:
        >>> opt = optax.chain(zq.estimate_gradient(num_directions=4), optax.adam(0.1))
        >>> params = jnp.zeros(2)
        >>> state = opt.init(params)
        >>> updates, state = opt.update(None, state, params, value_fn=jnp.sum)
        >>> float(optax.tree.get(state, "loss"))
        0.0
        >>> [round(abs(float(u)), 2) for u in updates]
        [0.1, 0.1]
    """
    options = functools.partial(
        OracleOptions,
        smoothing=smoothing,
        difference=difference,
        directions=directions,
        rank=rank,
        shaping=shaping,
        precision=precision,
        mask=mask,
        chunk_size=chunk_size,
        mesh=mesh,
    )
    return transformation(
        options, num_directions, key, has_aux, lambda _, __, estimate: estimate.gradient
    )
