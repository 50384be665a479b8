"""A linear model's file: a zip of one JSON header and .npy arrays in float64.

`model.json` has "format", "version", and the entries that `write` lists.
The arrays are those in `_shapes`; the records among them are joined along time, and
"lengths" cuts them apart. "inputs" is absent for a model that was pickled without
them. The zip's checksums reveal damage.

Version 2 adds "output_delay", whose values in transit lengthen each state. A model that
has none is still written as version 1, which earlier releases can read.
"""

import contextlib
import io
import json
import os
import secrets
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from zoquasar.systems._labels import Labels
from zoquasar.systems._linear._system import LinearSystem
from zoquasar.systems._score import Score

FORMAT, VERSION = "zoquasar linear model", 2
_HEADER = "model.json"
_PLAIN = "input_offset", "output_offset", "drift", "states"


def write(path: str | os.PathLike[str], model: Any) -> None:
    score = model.score
    header = {
        "format": FORMAT,
        "version": VERSION if model.output_delay.any() else 1,
        "order": model.order,
        "num_outputs": len(model.output_offset),
        "delay": model.delay.tolist(),
        "output_delay": model.output_delay.tolist(),
        "dt": model.dt,
        "index_step": model._labels.index_step,
        "input_names": model.input_names,
        "output_names": model.output_names,
        "converged": bool(model.converged),
        "lengths": [len(record) for record in score.measured],
        "has_inputs": score._inputs is not None,
        "comparison": model._comparison,
        "notes": model._notes,
    }
    records = {"measured": score.measured, "simulated": score.simulated}
    if score._inputs is not None:
        records["inputs"] = score._inputs
    arrays = {
        **model.system._asdict(),
        **{name: getattr(model, name) for name in _PLAIN},
        **{name: np.concatenate(parts) for name, parts in records.items()},
        "state_spread": model._state_spread,
        "noise": model._noise,
        "rmse": score.rmse,
        "percent": score.percent,
    }
    target = Path(path).resolve()  # write through a symbolic link, not over it
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_HEADER, json.dumps(header, indent=1))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array, "<f8"))
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # a private file stays private
            draft.chmod(target.stat().st_mode & 0o777)
        os.replace(draft, target)
    except OSError as error:
        error.add_note(
            f"The model could not be written to {path}; any earlier file is intact. "
            "Check that its folder exists, is writable and has room."
        )
        raise
    finally:
        with contextlib.suppress(OSError):
            draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The fields of a `LinearModel`."""
    content = io.BytesIO(Path(path).read_bytes())
    try:
        with zipfile.ZipFile(content) as archive:
            header = json.loads(_member(archive, _HEADER))
            if header["format"] != FORMAT:
                raise ValueError(f"its format is {header['format']!r:.40}")
            if header["version"] == 1:
                header["output_delay"] = []
            if header["version"] in (1, VERSION):
                shapes = _shapes(header).items()
                arrays = {name: _array(archive, name, shape) for name, shape in shapes}
                return _fields(header, arrays)
            version = int(header["version"])
    except Exception as error:  # the zip, JSON and .npy readers each have their own
        raise ValueError(
            f"{path} is damaged, or is not a model that `save` wrote ({error}). "
            "Restore it from a copy, or fit the model again."
        ) from error
    raise ValueError(
        f"{path} has version {version} of the model format, and this zoquasar reads "
        f"up to version {VERSION}. Upgrade zoquasar."
    )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).file_size > 2**32:
        raise ValueError(f"{name} claims to be over 4 GB")
    return archive.read(name)


def _shapes(header: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    counts = [
        header["order"],
        header["num_outputs"],
        *header["delay"],
        *header["output_delay"],
        *header["lengths"],
    ]
    if not all(type(count) is int and count >= 0 for count in counts):
        raise ValueError("a size in its header is not a whole number")
    n, p, m = header["order"], header["num_outputs"], len(header["delay"])
    if len(header["output_delay"]) != p * (header["version"] > 1):
        raise ValueError("it does not have one delay for each output")
    size = n + sum(header["delay"] + header["output_delay"])
    time = sum(header["lengths"])
    return {
        **{"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)},
        **{"input_offset": (m,), "output_offset": (p,), "drift": (n,)},
        **{"states": (len(header["lengths"]), size), "state_spread": (size, size)},
        **{"noise": (p,), "rmse": (p,), "percent": (p,)},
        **{"measured": (time, p), "simulated": (time, p)},
        **({"inputs": (time, m)} if header["has_inputs"] else {}),
    }


def _array(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> np.ndarray:
    content = io.BytesIO(_member(archive, f"{name}.npy"))
    array = np.lib.format.read_array(content, allow_pickle=False)
    if array.shape != shape or array.dtype != "<f8":
        raise ValueError(f"{name} is {array.dtype} {array.shape}, not float64 {shape}")
    if name in (*LinearSystem._fields, *_PLAIN) and not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return array


def _fields(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    def names(kind: str) -> tuple[str, ...] | None:
        given = header[f"{kind}_names"]
        if given is not None and len(given) != len(arrays[f"{kind}_offset"]):
            raise ValueError(f"it has {len(given)} {kind} names")
        return None if given is None else tuple(map(str, given))

    def step(name: str) -> float | None:
        if header[name] is not None and not 0 < header[name] < np.inf:
            raise ValueError(f"its {name} is {header[name]}")
        return header[name]

    def records(name: str) -> list[np.ndarray]:
        return np.split(arrays[name], np.cumsum(header["lengths"])[:-1])

    labels = Labels(names("input"), names("output"), step("dt"), step("index_step"))
    score = Score(
        arrays["rmse"],
        arrays["percent"],
        num_missing=int(np.isnan(arrays["measured"]).sum()),
        burn_in=0,
        measured=records("measured"),
        simulated=records("simulated"),
        _inputs=records("inputs") if header["has_inputs"] else None,
        _labels=labels,
    )
    return {
        "system": LinearSystem(*(arrays[name] for name in LinearSystem._fields)),
        **{name: arrays[name] for name in _PLAIN},
        "score": score,
        "converged": bool(header["converged"]),
        "_state_spread": arrays["state_spread"],
        "_noise": arrays["noise"],
        "_delay": tuple(header["delay"]),
        "_output_delay": tuple(header["output_delay"]),
        "_labels": labels,
        "_comparison": tuple(
            (int(order), tuple(delay), float(fitted), float(held_out))
            for order, delay, fitted, held_out in header["comparison"]
        ),
        "_notes": tuple(map(str, header["notes"])),
    }
