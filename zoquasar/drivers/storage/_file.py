"""The checkpoint file: a zip of JSON and .npy members. docs/checkpoints.md has more."""

import contextlib
import json
import math
import os
import shutil
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FORMAT, VERSION = "zoquasar checkpoint", 3
_HEADER = "checkpoint.json"
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)  # seconds, between tries to replace the file


class MisfitError(Exception):
    """The file is of another problem. The text names the part that differs."""


class AnotherProblemError(ValueError):
    """The same, as the user sees it."""


def write(path: Path, identity: dict[str, str], content: dict[str, Any]) -> None:
    """Replace the file in one step, so that a crash leaves the old one or the new."""
    arrays: list[np.ndarray] = []
    header = {
        "format": FORMAT,
        "version": VERSION,
        "identity": identity,
        "content": {name: _encode(part, arrays) for name, part in content.items()},
    }
    path = path.resolve()  # write through a symbolic link, not over it
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with open(draft, "wb") as file:
            with contextlib.suppress(OSError):  # before it holds anything private
                shutil.copymode(path, draft)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, path)
    except OSError as error:
        error.add_note(
            f"The checkpoint {path} could not be written; any earlier one is intact. "
            "Check that its folder exists, is writable and has room."
        )
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)


def _replace(draft: Path, path: Path) -> None:
    for pause in _PAUSES:
        try:
            return os.replace(draft, path)
        except PermissionError:  # as on Windows, while a scanner has the file open
            time.sleep(pause)
    return os.replace(draft, path)


def read(path: Path) -> tuple[int, dict[str, str], dict[str, Any]]:
    """The version, the identity and the content."""
    with open(path, "rb") as file:
        began_as_zip = b"PK".startswith(file.read(2))
        try:
            with zipfile.ZipFile(file) as archive:
                header = _read_header(archive)
                parts = header["content"].items()
                content = {name: _decode(part, archive) for name, part in parts}
                return header["version"], dict(header["identity"]), content
        except _Unusable as reason:
            raise refusal(path, str(reason)) from None
        # A damaged zip can raise nearly anything, from KeyError to NotImplementedError.
        except Exception as error:
            why = "is truncated or damaged" if began_as_zip else f"is not a {FORMAT}"
            raise refusal(path, why) from error


def refusal(path: Path, reason: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} {reason}. It was left untouched. To start afresh, give "
        "another path or remove it."
    )


@contextlib.contextmanager
def refusing(
    path: Path, only_misfits: bool = False, can_force: bool = True
) -> Iterator[None]:
    """Turn the faults that show while the content is used into refusals."""
    try:
        yield
    except MisfitError as misfit:
        reason = f"belongs to another problem or method: it differs in the {misfit}"
        cure = " To go on from its best point regardless, pass `force_resume=True`."
        raise AnotherProblemError(
            f"{refusal(path, reason)}{cure * can_force}"
        ) from None
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        if only_misfits:
            raise
        raise refusal(path, f"is damaged, or lacks a field ({error!r:.80})") from error


class _Unusable(Exception):
    pass


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    header = (
        json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else None
    )
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _Unusable(f"is not a {FORMAT}")
    if header["version"] > VERSION:
        raise _Unusable(
            f"has format version {header['version']}, newer than the {VERSION} that "
            "this release reads: upgrade zoquasar"
        )
    return header


def by_name(tree: Any) -> dict[str, np.ndarray]:
    return {_name(at): np.asarray(leaf) for at, leaf in jax.tree.leaves_with_path(tree)}


def filled(
    template: Any, stored: dict[str, np.ndarray], prefix: str = "", cast: bool = False
) -> Any:
    """The template, with each leaf replaced by the stored one of its name."""
    used = set()

    def fill(at: Any, leaf: Any) -> Any:
        name = prefix + _name(at)
        if name not in stored:  # versions 1 and 2 did not escape a slash in a key
            name = prefix + _name(at, escapes=False)
        array = stored.get(name)
        if array is None:  # a tree of many small leaves, which is one vector today
            parts = [
                a.ravel() for key, a in stored.items() if key.startswith(f"{name}/")
            ]
            array = np.concatenate(parts) if parts else None
        if array is None and prefix:
            raise KeyError(name)
        fits = array is not None and array.shape == leaf.shape and name not in used
        if array is None or not (fits and (cast or array.dtype == leaf.dtype)):
            raise MisfitError(f"shape or type of {name or 'the start'}")
        used.add(name)
        return array.astype(leaf.dtype, copy=False)[()]

    return jax.tree.map_with_path(fill, template)


def _name(at: Any, escapes: bool = True) -> str:
    keys = [jax.tree_util.keystr((key,), simple=True) for key in at]
    if escapes:
        keys = [key.replace("%", "%25").replace("/", "%2F") for key in keys]
    return "/".join(keys)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else {"float": str(float(value))}
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is list:
        return [_encode(item, arrays) for item in value]
    if type(value) is tuple:
        return {"tuple": _encode(list(value), arrays)}
    if type(value) is dict:
        return {"dict": _encode([list(item) for item in value.items()], arrays)}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        entry = {"array": len(arrays), "scalar": isinstance(value, np.generic)}
        if array.dtype.isbuiltin == 2:  # such as bfloat16, which .npy cannot name
            entry["dtype"] = array.dtype.name  # type: ignore[assignment]
            array = array.view(f"u{array.itemsize}")
        if not array.dtype.hasobject:
            arrays.append(array)
            return entry
    raise TypeError(
        f"A checkpoint holds no pickle, so it cannot store the {type(value).__name__} "
        "in the objective's aux. Use numbers, strings, arrays, lists, tuples and dicts."
    )


def _decode(entry: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(entry, list):
        return [_decode(item, archive) for item in entry]
    if not isinstance(entry, dict):
        return entry
    if "float" in entry:
        return float(entry["float"])
    if "tuple" in entry:
        return tuple(_decode(entry["tuple"], archive))
    if "dict" in entry:
        return dict(_decode(entry["dict"], archive))
    with archive.open(f"{entry['array']}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # the checksum is verified at the member's end
    if "dtype" in entry:
        array = array.view(jnp.dtype(entry["dtype"]))
    return array[()] if entry["scalar"] else array
