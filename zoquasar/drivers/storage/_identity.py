"""What makes two solves the same one, as far as a checkpoint can tell."""

import hashlib
import numbers
from pathlib import Path
from typing import Any

import jax
import numpy as np

from zoquasar._tracing import as_pytree
from zoquasar.drivers.storage._file import refusal
from zoquasar.drivers.task._objective import Form
from zoquasar.drivers.task._prepare import Prepared

_NO_EFFECT_ON_ITERATES = ("chunk_size", "mesh")


def identify(prepared: Prepared) -> dict[str, str]:
    """A word or a digest for each part. Checkpoints store these: never change one."""
    task, objective = prepared.given, prepared.objective
    constraints = prepared.constraints.each if prepared.constraints else ()
    settings = {
        f"method's {name}": setting if isinstance(setting, str) else _digest(setting)
        for name, setting in task.settings.items()
        if name not in _NO_EFFECT_ON_ITERATES
    }
    return {
        "driver": "host" if prepared.on_host else "compiled",
        "method": task.method_type.__name__,
        **settings,
        "bounds": _digest(task.limits),
        "constraints": _digest([(c.args, c.lower, c.upper) for c in constraints]),
        "mask": _digest(task.free),
        "projection": _kind(task.projection) + _digest(task.projection),
        "start": _digest(task.start),
        "scale": _digest(task.scale),
        "log_scale": _digest(task.log_scale),
        "integers": _digest(task.integers),
        "tol": _digest(task.tol),
        "key": _digest(task.key),
        "args": _digest(objective.args),
        "objective's data": _digest(
            jax.tree.leaves(as_pytree(objective.function)), callables=False
        ),
        "objective's form": f"aux {objective.form.has_aux}, key {task.keyed}, "
        f"residuals {objective.form.gives_residuals}",
        **_treatment(objective.form),
    }


def _treatment(form: Form) -> dict[str, str]:
    name = getattr(form.loss, "__qualname__", type(form.loss).__qualname__)
    return {
        "loss": form.loss if isinstance(form.loss, str) else f"function {name}",
        "f_scale": _digest(1.0 if form.loss == "linear" else form.f_scale),
        "nan_policy": "omit" if form.omits_nan else "fail",
    }


def check_identity(
    path: Path, stored: dict[str, str], identity: dict[str, str]
) -> None:
    # Only the stored parts are compared, so that a later release can add settings.
    # Version 1 stored no constraints or treatment of residuals, since it knew none.
    defaults = {"constraints": _digest([]), **_treatment(Form(False, False, False))}
    defaults |= dict.fromkeys(("log_scale", "integers"), _digest(None))
    for part, word in (defaults | stored).items():
        if identity.get(part) != word:
            named = part in ("driver", "method", "loss", "nan_policy")
            detail = f" ({word}, not {identity[part]})" if named else ""
            reason = f"it differs in the {part}{detail}"
            raise refusal(path, f"belongs to another problem or method: {reason}")


def is_digested(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Real) or hasattr(type(leaf), "__array__")


def _kind(projection: Any) -> str:
    """The name of one of our projections, whose arrays alone do not tell them apart."""
    function = getattr(projection, "func", None)
    ours = getattr(function, "__module__", "").startswith("zoquasar.")
    return f"{function.__name__.removeprefix('_onto_')} " if function and ours else ""


def _digest(tree: Any, callables: bool = True) -> str:
    """Of a tree's numbers and arrays, and of where it holds a function."""
    digest = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        content = _content(leaf) or (
            b"function" if callables and callable(leaf) else b""
        )
        if content:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            digest.update(name.encode() + content)
    return digest.hexdigest()[:32]


def _content(leaf: Any) -> bytes:
    if isinstance(leaf, numbers.Real):
        return repr(float(leaf)).encode()
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(
        leaf.dtype, jax.dtypes.prng_key
    ):
        leaf = jax.random.key_data(leaf)
    if not hasattr(leaf, "__array__") or isinstance(leaf, type):
        return b""
    array = np.asarray(leaf)
    if array.dtype.hasobject:  # its bytes are addresses
        return repr(
            [x for x in array.flat if isinstance(x, numbers.Real | str)]
        ).encode()
    return f"{array.dtype.name}{array.shape}".encode() + array.tobytes()
