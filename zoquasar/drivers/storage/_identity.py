"""What a call was given, as far as a checkpoint can compare it.

Numbers and arrays are compared by digest, and functions by their values. The objective
and the constraints are dear, so `_recheck.py` asks them.
"""

import contextlib
import hashlib
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from zoquasar import _pytree
from zoquasar._arrays import on_numpy
from zoquasar._tracing import as_pytree
from zoquasar.drivers.storage._file import VERSION, MisfitError
from zoquasar.drivers.task._losses import soften
from zoquasar.drivers.task._objective import Form
from zoquasar.drivers.task._prepare import PreparedCall, method_context
from zoquasar.oracle import as_count

_NO_EFFECT_ON_ITERATES = ("chunk_size", "mesh")
_STEPS = (0, 1, 2, 3, 5, *(k * 10**power for power in range(1, 7) for k in (1, 2, 5)))
_DISTANCES = (0.1, -1.0, 1.0, -30.0, 30.0, -1e4, 1e4)  # of points to project
_ROUNDINGS = 100  # by which another machine's values may differ


class Identity:
    def __init__(self, prepared: PreparedCall) -> None:
        self._prepared = prepared
        self.digests = _settings(prepared) | _data(prepared)
        self.knows_start_value = True  # False once a changed problem has been forced on
        with method_context(prepared.on_host), on_numpy():
            self._probes = _probes(prepared)

    def content(self) -> dict[str, Any]:
        return {"probes": self._probes, "knows_start_value": self.knows_start_value}

    def drop_what_changed(self) -> None:
        """What the objective itself changes, such as a log, is not compared."""
        for part, digest in _data(self._prepared).items():
            if self.digests.get(part) != digest:
                self.digests[part] = ""

    def check(self, version: int, digests: dict[str, str], stored: Any) -> None:
        """Only the stored parts are compared, so that a later release can add more."""
        own = self.digests
        if version < VERSION:
            own, digests = _of_older_file(self._prepared, own, digests, stored)
            stored = {"probes": {}, "knows_start_value": True}
        for part, word in digests.items():
            if not word:
                self.digests[part] = ""
            elif own.get(part) != word:
                named = part in ("driver", "method", "loss", "nan_policy")
                raise MisfitError(
                    f"{part} ({word}, not {own[part]})" if named else part
                )
        tolerance = _ROUNDINGS * min(_pytree.rounding(self._prepared.task.start), 1e-7)
        for part, then in stored["probes"].items():
            now = self._probes.get(part)
            if now is None or now.shape != then.shape:
                raise MisfitError(part)
            slack = tolerance * np.abs(then).max(axis=1, keepdims=True)
            if not np.isclose(now, then, 0, np.nan_to_num(slack), equal_nan=True).all():
                raise MisfitError(f"{part}, which gives other values")
        self.knows_start_value = stored["knows_start_value"]


def _settings(prepared: PreparedCall) -> dict[str, str]:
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
        "log_scale": _digest(task.log_scale),
        "integers": _digest(task.integers),
        "bounds": _digest(task.limits),
        "constraints": _digest([(c.args, c.lower, c.upper) for c in constraints]),
        "mask": _digest(task.free),
        "projection": _kind(task.projection) + _digest(task.projection),
        "start": _digest(task.start),
        "scale": _digest(task.scale),
        "tol": _digest(task.tol),
        "key": _digest(task.key),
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


def _data(prepared: PreparedCall) -> dict[str, str]:
    """The numbers and arrays among the leaves of the objective and of its arguments."""
    function, args, _ = prepared.objective
    leaves = jax.tree.leaves(as_pytree(function))
    return {
        **{f"args[{index}]": _digest(arg) for index, arg in enumerate(args)},
        "objective's data": _digest(leaves, callables=False),
    }


def _of_older_file(
    prepared: PreparedCall, own: dict[str, str], digests: dict[str, str], stored: Any
) -> tuple[dict[str, str], dict[str, str]]:
    """It had one digest of all `args`, and none of what its release did not know."""
    defaults = {"constraints": _digest([]), **_treatment(Form(False, False, False))}
    defaults |= dict.fromkeys(("log_scale", "integers"), _digest(None))
    digests = defaults | digests
    for path in stored.get("data", {}).get("state", ()):  # what changed during that run
        digests.pop("args" if path.startswith("args") else "objective's data", None)
    return own | {"args": _digest(prepared.objective.args)}, digests


def _probes(prepared: PreparedCall) -> dict[str, np.ndarray]:
    """For each function but the objective and constraints, a row for each input."""
    task, form, dtype = prepared.task, prepared.objective.form, prepared.dtype
    probes: dict[str, np.ndarray] = {}

    def probe(part: str, function: Callable[[Any], Any], inputs: Any) -> None:
        rows = np.full((len(inputs), 2), np.nan)
        for row, given in zip(rows, inputs, strict=True):
            with contextlib.suppress(Exception):  # it need not take every input
                output = _pytree.flatten(
                    jax.tree.map(np.asarray, function(given)), float
                )
                row[:] = output @ np.cos(np.arange(len(output))), np.abs(output).sum()
        probes[part] = rows

    def far_from_start(distance: float) -> Any:
        def moved(leaf: Any) -> Any:
            # Most entries go one way, and each by its own amount.
            wave = 0.5 + np.sin(1 + np.arange(leaf.size)).reshape(leaf.shape)
            return (np.asarray(leaf) + distance * wave).astype(leaf.dtype)

        return jax.tree.map(moved, task.start)

    if task.projection is not None:
        probe("projection", lambda d: task.projection(far_from_start(d)), _DISTANCES)
    if callable(form.loss):
        sizes = np.geomspace(1e-2, 1e4, 7)[:, None] * form.f_scale
        probe("loss", lambda r: soften(r, form.loss, form.f_scale), sizes)
    if (prox := task.settings.get("prox")) is not None:
        rate = np.full((), 0.1, dtype)
        probe("method's prox", lambda d: prox(far_from_start(d), rate), _DISTANCES)
    steps = as_count(np.array(_STEPS, np.int32), dtype)
    for name, schedule in task.settings.items():
        if callable(schedule) and name not in ("prox", "mesh"):
            probe(f"method's {name}", schedule, steps)
    return probes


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
