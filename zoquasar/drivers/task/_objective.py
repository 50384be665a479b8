"""The user's objective, and reading what it returns."""

import contextlib
import copy
import dataclasses
import inspect
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from zoquasar import _checks, _pytree
from zoquasar._programs import bind
from zoquasar._pytree import Tree
from zoquasar._tracing import Traced, as_pytree, trace
from zoquasar.drivers.task import _residuals
from zoquasar.drivers.task._gaps import Gaps, missing_at_start, missing_in_region
from zoquasar.drivers.task._losses import Loss, check_loss, soften
from zoquasar.drivers.task._task import Task
from zoquasar.oracle import (
    as_scalar,
    check_scalar,
    describe,
    objective_key,
    split_aux,
)


class Form(NamedTuple):
    """What the objective returns, and what the method wants of it."""

    has_aux: bool
    gives_residuals: bool
    wants_residuals: bool
    loss: Loss = "linear"
    f_scale: Any = 1.0
    omits_nan: bool = False


def read_treatment(
    residual_fn: Any, loss: Loss, f_scale: Any, nan_policy: str
) -> tuple[Loss, Any, bool]:
    """The last three fields of a `Form`, checked."""
    check_loss(loss, f_scale)
    _checks.one_of("nan_policy", nan_policy, ("fail", "omit"))
    owner = getattr(residual_fn, "__self__", residual_fn)
    if loss != "linear" and getattr(owner, "_mixes_samples", False):
        raise ValueError(
            "A robust `loss` weighs each sample, but `linear_loss` mixes them. Return "
            "`system.simulate(inputs) - outputs` from a function of your own."
        )
    f_scale = f_scale if _checks.is_traced(f_scale) else float(f_scale)
    return loss, f_scale, nan_policy == "omit"


class Objective(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    form: Form


@jax.tree_util.register_pytree_node_class
class CallOrResiduals:
    """An object that has `.residuals`, given to a fit.

    Its own call is used, unless that gives one number, as a loss does. On the host it
    takes one call, which is not counted, to find that out. The class travels to workers
    by value, so it uses nothing else from the package, nor JAX.
    """

    def __init__(self, given: Any, has_aux: bool) -> None:
        self.given, self._has_aux = given, has_aux
        self._is_loss = type(given).__module__.startswith("zoquasar.")

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        if not self._is_loss:
            returned = self.given(*args, **keywords)
            paired = self._has_aux and isinstance(returned, tuple)
            output = returned[0] if paired else returned
            # One NaN is also how residuals report a failure.
            failed = isinstance(output, float) and not np.isfinite(output)
            if failed or getattr(output, "size", isinstance(output, int | float)) != 1:
                return returned
            self._is_loss = True
        return self.given.residuals(*args, **keywords)

    @property
    def __signature__(self) -> inspect.Signature:
        """Tells whether it takes a `key`."""
        return inspect.signature(self.given.residuals)

    def tree_flatten(self) -> tuple[tuple[Any], bool]:
        return (self.given,), self._has_aux

    @classmethod
    def tree_unflatten(cls, has_aux: bool, children: Any) -> "CallOrResiduals":
        return cls(children[0], has_aux)


def residuals_of(given: Any, has_aux: bool) -> Callable[..., Any]:
    """The function to call for the residuals of what was given to a fit."""
    has_own = callable(getattr(given, "residuals", None))
    return CallOrResiduals(given, bool(has_aux)) if has_own else given


def traced_objective(objective: Objective, task: Task, gaps: Gaps) -> Traced:
    """`(x, step) -> (output, aux)`, where the output is a value or a vector."""
    objective = _unmasked(objective._replace(function=as_pytree(objective.function)))
    words, examples = task.key if task.keyed else None, (task.start, np.int32(0))
    call: Any = Partial(_traced_call, objective, words, gaps)
    if not objective.form.gives_residuals:
        return trace(call, *examples)
    if objective.form.omits_nan:
        call = trace(call, *examples)
        if task.method_type.explores:
            gaps.missing = bind(missing_in_region, (call, task))()
        else:
            gaps.missing = bind(missing_at_start, call)(*examples)
    return trace(Partial(_treated, call, objective.form, gaps.missing), *examples)


def _unmasked(objective: Objective) -> Objective:
    """JAX takes no masked arrays. In those among the arguments, NaN stands in."""
    leaves, form = jax.tree.leaves(objective.args), objective.form
    masked = [leaf for leaf in leaves if isinstance(leaf, np.ma.MaskedArray)]
    if not masked or not form.gives_residuals:
        return objective

    def filled(leaf: Any) -> Any:
        if not isinstance(leaf, np.ma.MaskedArray):
            return leaf
        return np.where(leaf.mask, np.nan, leaf.data) if leaf.mask.any() else leaf.data

    arrays = [x for x in leaves if isinstance(x, np.ndarray) and x.dtype.kind in "fc"]
    only_masks = not any(np.ma.filled(np.isnan(x), False).any() for x in arrays)
    omits_nan = form.omits_nan or (only_masks and any(map(np.ma.is_masked, masked)))
    return objective._replace(
        args=jax.tree.map(filled, objective.args),
        form=form._replace(omits_nan=omits_nan),
    )


def _treated(call: Any, form: Form, missing: Any, x: Tree, step: Any) -> Any:
    residuals, aux = call(x, step)
    if missing is not None:
        residuals = jnp.where(missing, 0, residuals)
    try:
        residuals = soften(residuals, form.loss, form.f_scale, jnp)
    except _checks.TRACING_ERRORS as error:
        raise _checks.untraceable("`loss`", error) from error
    return (residuals if form.wants_residuals else jnp.sum(residuals**2)), aux


def _traced_call(
    objective: Objective, words: Any, gaps: Gaps, x: Tree, step: Any
) -> Any:
    keywords = {} if words is None else {"key": objective_key(words, step)}
    try:
        returned = objective.function(x, *objective.args, **keywords)
    except _checks.TRACING_ERRORS as error:
        raise _checks.untraceable("the objective", error) from error
    except Exception as error:
        error.add_note(
            f"Raised while JAX was tracing the objective. {_checks.HOST_HINT}"
        )
        if objective.form.gives_residuals and type(error) is ValueError:
            error.add_note("JAX takes a NumPy masked array in `args` only.")
        raise
    output, aux = split_aux(returned, objective.form.has_aux)
    for leaf in jax.tree.leaves(aux):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
            raise TypeError(
                "A compiled objective's aux must hold arrays, but has "
                f"{describe(leaf)}. For other outputs, pass `jit=False`."
            )
    if not objective.form.gives_residuals:
        return as_scalar(output), aux
    gaps.layout = _residuals.layout(output)
    return _residuals.traced_vector(output), aux


def read_on_host(form: Form, gaps: Gaps, returned: Any) -> tuple[Any, Any]:
    """The value or the residual vector, and the aux, with every array copied."""
    if form.has_aux and isinstance(returned, float) and not np.isfinite(returned):
        returned = returned, None  # a failure has nothing to add
    output, aux = split_aux(returned, form.has_aux)
    if aux is not None:
        aux = jax.tree.map(_copied, aux)  # which copies the containers too
    if form.gives_residuals:
        residuals = soften(gaps.filled(output, form.omits_nan), form.loss, form.f_scale)
        return (residuals if form.wants_residuals else sum_of_squares(residuals)), aux
    if not isinstance(output, float):
        output = _as_number(_pytree.detached(output))
        check_scalar(output)
        output = np.asarray(_pytree.unmasked(output), float).item()
    return float(output), aux


def _copied(leaf: Any) -> Any:
    """The objective may fill the same object again at its next call."""
    is_record = isinstance(leaf, types.SimpleNamespace) or dataclasses.is_dataclass(
        leaf
    )
    if isinstance(leaf, jax.Array) or not (is_record or hasattr(leaf, "__array__")):
        return leaf
    try:
        return copy.deepcopy(leaf)
    except Exception:  # it holds a lock, say
        return leaf


def _as_number(output: Any) -> Any:
    """Take what `float` takes, such as a Decimal, and like SciPy a list of one item."""
    if type(output) is list and len(output) == 1:
        return output[0]
    if hasattr(output, "__float__") and not isinstance(
        getattr(output, "dtype", None), np.dtype
    ):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            return float(output)
    return output


def sum_of_squares(residuals: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.sum(residuals**2))
