"""Convergence plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from zoquasar import _checks


def plot(results: Any, *, ax: Any = None) -> Any:
    """Plot the best value so far against evaluations, for one result or several.

    Args:
        results: A result, a list of results, or a dict from labels to results. A result
            from `jax.vmap` gives one line for each solve, in one colour.
        ax: The matplotlib axes to draw on. By default, a new figure's.

    Returns:
        The axes. Both are logarithmic, unless a value is negative.

    Examples:
        >>> def loss(x):
        ...     return ((x - 2) ** 2).sum()
        >>> slow, fast = (
        ...     zq.minimize(loss, [0, 0], method=zq.methods.RM(h), max_steps=50)
        ...     for h in (0.01, 0.1)
        ... )
        >>> ax = zq.plot({"h = 0.01": slow, "h = 0.1": fast})
        >>> ax.figure.savefig("convergence.png")
    """
    labelled = _labelled(results)
    if ax is None:
        pyplot = _checks.optional_module("matplotlib.pyplot", "plots")
        _, ax = pyplot.subplots(figsize=(6, 4), layout="constrained")
    handles, values = [], []
    for result in labelled.values():
        length = np.shape(result.history.steps)[-1]
        evals = np.reshape(result.history.num_evals, (-1, length))
        best = np.asarray(result.history.best_value, float).reshape(-1, length)
        style = {"drawstyle": "steps-post", "alpha": 1 if len(best) == 1 else 0.5}
        (line,) = ax.plot(evals[0], best[0], **style)
        ax.plot(evals[1:].T, best[1:].T, color=line.get_color(), **style)
        handles.append(line)
        values.extend(best[np.isfinite(best)])
    logarithmic = bool(values) and min(values) >= 0 and max(values) > 0
    ax.set(xscale="log", yscale="log" if logarithmic else "linear")
    ax.set(xlabel="evaluations", ylabel="best value so far")
    ax.grid(alpha=0.3)
    if isinstance(results, Mapping) or len(handles) > 1:
        for text in ax.legend(handles, list(labelled)).get_texts():
            text.set_parse_math(False)  # a label with dollar signs stays as typed
    return ax


def _labelled(results: Any) -> dict[str, Any]:
    if isinstance(results, Mapping):
        labelled = {str(label): result for label, result in results.items()}
    else:
        listed = results if isinstance(results, Sequence) else [results]
        labelled = {f"result {i}": result for i, result in enumerate(listed, start=1)}
    if not labelled or not all(hasattr(r, "history") for r in labelled.values()):
        raise TypeError(
            "`results` must be a result of a solve, or a list or dict of them, but got "
            f"{results!r:.80}."
        )
    return labelled
