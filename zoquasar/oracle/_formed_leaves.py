"""Where a loss makes `rank=` slow."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import source_info_util

from zoquasar import _checks
from zoquasar._pytree import Tree
from zoquasar.oracle._directions import key_data, objective_key
from zoquasar.oracle._objective import split_model, traceable, wants_key
from zoquasar.oracle._options import OracleOptions
from zoquasar.oracle._probes import Oracle, fit_mask

_ENTRYWISE = ("add", "div", "mul", "sub")


def formed_leaves(
    loss: Callable[..., Any], params: Tree, /, *args: Any, **kwargs: Any
) -> dict[str, list[str]]:
    """The matrices that `rank=` has to form for each probe, and at which operations.

    A product with W + abᵀ needs no copy of W. An operation such as `tanh(W)` does,
    which is correct but slow for a large W. The loss is only traced.

    Args:
        loss: A function `loss(params, *args, **kwargs)`.
        params: The parameters.
        *args: For the loss.
        **kwargs: For the loss.

    Returns:
        For the path of each such leaf, the operations with their files and lines.

    Examples:
        >>> def loss(p, x):
        ...     return (x @ p["first"] @ jnp.tanh(p["second"])).sum()
        >>> params = {"first": jnp.eye(3), "second": jnp.eye(3)}
        >>> for leaf, places in zq.formed_leaves(loss, params, jnp.ones(3)).items():
        ...     print(leaf, places[0].split()[0])
        ['second'] tanh
    """
    _checks.function("loss", loss, "of the parameters")
    arrays, join = split_model(params)
    words = key_data(0)
    if "key" not in kwargs and wants_key(loss, 1 + len(args)):
        kwargs["key"] = objective_key(words, 0)
    found: dict[str, list[str]] = {}

    def note(value: Any, equations: list[Any]) -> None:
        operation, outputs = equations[0].primitive.name, equations[0].outvars
        if operation in _ENTRYWISE and outputs[0].aval.size > value.base.size:
            return  # a bias or a gain, which is smaller than the activations it meets
        # Inside a function of JAX's own, such as `round`, only the call has a line.
        lines = (source_info_util.summarize(e.source_info) for e in equations)
        place = f"{operation} at {next(filter(None, lines), 'an unknown line')}"
        for name in value.names:
            if place not in found.setdefault(name, []):
                found[name].append(place)

    def probe(x: Tree) -> None:
        oracle = Oracle(OracleOptions(rank=1), x, words, fit_mask(None, x))
        objective = traceable(lambda x: loss(join(x), *args, **kwargs))
        oracle.probes(x, 0).evaluate(objective, jax.numpy.int32(1), note)

    jax.eval_shape(probe, arrays)
    return found
