"""Reading SciPy's constraint objects and dicts, without importing SciPy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from zoquasar import _checks, _pytree
from zoquasar._arrays import xp
from zoquasar._pytree import Tree
from zoquasar.constraints._feasibility import Limits
from zoquasar.constraints._limits import check_order

_DICT_KEYS = {"type", "fun", "jac", "args"}
_DICT_UPPER_LIMITS = {"eq": 0.0, "ineq": np.inf}


class Constraint(NamedTuple):
    """lower ≤ function(x, *args) ≤ upper, for each of the values that it returns."""

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    lower: Any
    upper: Any
    aux_position: int | None  # among the arguments; -1 to pass it by name
    # `(x, aux) -> (x, aux)`, where the solve's own are not the user's.
    view: Callable[[Tree, Any], tuple[Tree, Any]] = lambda x, aux: (x, aux)

    @property
    def is_linear(self) -> bool:
        return self.function is _linear

    def __call__(self, x: Tree, aux: Any) -> Any:
        x, aux = self.view(x, aux)
        given, position = [x, *self.args], self.aux_position
        if position is None:
            return self.function(*given)
        if position < 0:
            return self.function(*given, aux=aux)
        return self.function(*given[:position], aux, *given[max(position, 1) :])


def read_constraints(given: Any, start: Tree, has_aux: bool) -> tuple[Constraint, ...]:
    if not isinstance(given, list | tuple):
        given = [given]
    return tuple(
        _read(f"constraints[{index}]", one, start, has_aux)
        for index, one in enumerate(given)
    )


def limits_of(constraints: Sequence[Constraint], sizes: Sequence[int]) -> Limits:
    """The limits of all values, once it is known how many each function returns."""
    if not sum(sizes):
        raise ValueError("`constraints` returned no values. Leave the keyword out.")
    module: Any = xp if _checks.is_traced([c[3:5] for c in constraints]) else np
    sides: tuple[list[Any], list[Any]] = [], []
    for constraint, size in zip(constraints, sizes, strict=True):
        for side, limit in zip(
            sides, (constraint.lower, constraint.upper), strict=True
        ):
            if limit.size not in (1, size):
                raise ValueError(
                    f"`{constraint.name}` returned {size} values, but has {limit.size} "
                    "limits. Give one limit for all of them, or one for each."
                )
            side.append(module.broadcast_to(limit, (size,)))
    return Limits(*map(module.concatenate, sides))


def _read(name: str, given: Any, start: Tree, has_aux: bool) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, Mapping):
        function, args, *limits = _read_dict(name, given)
    elif all(hasattr(given, part) for part in ("A", "lb", "ub")):
        function, args = _linear, (_read_matrix(name, given.A, start),)
        limits = [given.lb, given.ub]
    elif all(hasattr(given, part) for part in ("fun", "lb", "ub")):
        function, args, limits = given.fun, (), [given.lb, given.ub]
    else:
        raise TypeError(
            f"`{name}` must be SciPy's NonlinearConstraint or LinearConstraint, or a "
            "dict such as {'type': 'ineq', 'fun': g} for g(x) ≥ 0, but got "
            f"{given!r:.80}. Limits on single entries go in `bounds`, and the sets of "
            "zoquasar.constraints in `projection`."
        )
    _checks.function(f"{name}.fun", function, "of the parameters")
    if np.any(getattr(given, "keep_feasible", False)):
        _checks.warn(
            f"`keep_feasible` of `{name}` is ignored: only `bounds` hold at every "
            "point that is evaluated."
        )
    position = _aux_position(name, function, 1 + len(args), has_aux)
    return Constraint(name, function, args, *_read_limits(name, *limits), position)


def _read_dict(name: str, given: Mapping[str, Any]) -> tuple[Any, ...]:
    kind = str(given.get("type")).lower()
    if (
        kind not in _DICT_UPPER_LIMITS
        or "fun" not in given
        or given.keys() - _DICT_KEYS
    ):
        raise ValueError(
            f"`{name}` must have a 'fun', a 'type' of 'eq' (fun = 0) or 'ineq' "
            f"(fun ≥ 0), and at most 'args' and 'jac' besides, but got {given!r:.120}."
        )
    args = given.get("args", ())
    args = tuple(args) if isinstance(args, list | tuple) else (args,)
    return given["fun"], args, 0.0, _DICT_UPPER_LIMITS[kind]


def _read_matrix(name: str, matrix: Any, start: Tree) -> np.ndarray:
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    matrix, size = np.atleast_2d(np.array(matrix, float)), _pytree.size(start)
    if matrix.shape[1:] != (size,) or not np.isfinite(matrix).all():
        raise ValueError(
            f"The matrix of `{name}` must be finite, with a column for each of the "
            f"{size} entries of `x0`, but has shape {matrix.shape}."
        )
    return matrix


def _linear(x: Tree, matrix: Any) -> jax.Array:
    dtype = np.float64 if xp.is_numpy else _pytree.working_dtype(x)
    return xp.matmul(xp.asarray(matrix, dtype), _pytree.flatten(x, dtype))


def _read_limits(name: str, lower: Any, upper: Any) -> tuple[Any, Any]:
    lower = -np.inf if lower is None else lower
    upper = np.inf if upper is None else upper
    if _checks.is_traced((lower, upper)):
        return xp.ravel(xp.asarray(lower)), xp.ravel(xp.asarray(upper))
    try:
        lower, upper = np.broadcast_arrays(
            *(np.array(a, float) for a in (lower, upper))
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"The limits of `{name}` must be numbers, or arrays of one shape, but are "
            f"{lower!r:.60} and {upper!r:.60}."
        ) from None
    check_order(name, lower, upper)
    return lower.flatten(), upper.flatten()


def _aux_position(
    name: str, function: Callable[..., Any], num_given: int, has_aux: bool
) -> int | None:
    parameters = _checks.parameters_of(function)
    if (aux := parameters.get("aux")) is None:
        return None
    if not has_aux:
        if aux.default is not aux.empty:
            return None
        raise ValueError(
            f"`{name}` names a parameter `aux`, but the objective has none. Return "
            "`(value, aux)` from it, and pass `has_aux=True`."
        )
    position = list(parameters).index("aux")
    return -1 if aux.kind is aux.KEYWORD_ONLY or position > num_given else position
