"""The checkpoint file: a zip of JSON and .npy members. docs/checkpoints.md has more."""

import contextlib
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FORMAT, VERSION = "zoquasar checkpoint", 2
_HEADER = "checkpoint.json"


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
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header, allow_nan=False))
                for number, array in enumerate(arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        error.add_note(
            f"The checkpoint {path} could not be written; any earlier one is intact. "
            "Check that its folder exists, is writable and has room."
        )
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)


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


def filled(path: Path, template: Any, stored: dict[str, np.ndarray]) -> Any:
    """The template, with each leaf replaced by the stored one of its name."""

    def fill(at: Any, leaf: Any) -> Any:
        array = stored.get(_name(at))
        if array is None or (array.shape, array.dtype) != (leaf.shape, leaf.dtype):
            raise refusal(path, f"belongs to another problem: {_name(at)} does not fit")
        return array

    return jax.tree.map_with_path(fill, template)


def _name(at: Any) -> str:
    return jax.tree_util.keystr(at, simple=True, separator="/")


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
