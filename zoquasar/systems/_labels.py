"""What data frames say beside their numbers: the channels' names, and the time."""

import contextlib
import datetime
import decimal
import functools
import numbers
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zoquasar._checks import warn

Names = tuple[str, ...] | None

_UNEVEN = 0.4  # how far a step may differ from the usual one, as a share of it
_OTHER_RATE = 0.05


class Labels(NamedTuple):
    """The names and the sampling of the records that a model came from."""

    inputs: Names = None
    outputs: Names = None
    dt: float | None = None
    index_step: float | None = None  # as the frames had it, whatever `dt` was given


def label(names: Names, kind: str, channel: int) -> str:
    return f"{kind} {channel}" if names is None else names[channel]


def names_of(record: Any) -> Names:
    """Columns that are merely numbered, or that repeat, have no names."""
    if len(getattr(record, "shape", ())) == 1:
        columns = [getattr(record, "name", None)]
    else:
        columns = list(getattr(record, "columns", [None]))
    if any(c is None or isinstance(c, int | np.integer) for c in columns):
        return None
    names = tuple(map(str, columns))
    return names if len(set(names)) == len(names) else None


def positions(found: Names, expected: Names, name: str) -> list[int] | None:
    """Where each expected channel is; None if they are to be read as they stand."""
    if found is None or expected is None or found == expected:
        return None
    if set(expected) <= set(found):
        return [found.index(channel) for channel in expected]
    if len(found) == len(expected) > 1:
        warn(
            f"`{name}` has the columns {list(found)}, where {list(expected)} were "
            "expected, so they are read by position. Rename them, or pass an array."
        )
    return None


def index_of(record: Any) -> Any:
    """A pandas index, or None."""
    index = getattr(record, "index", None)
    return index if hasattr(index, "equals") else None


def _typed(index: Any) -> Any:
    """Python's dates, times and numbers in pandas' own types. Others stay objects."""
    pd = sys.modules["pandas"]  # the index came from it
    if isinstance(index, pd.MultiIndex):
        return index
    index = index.astype(object)
    present = index.dropna()
    for kind, convert in [
        (datetime.date, functools.partial(pd.to_datetime, utc=True)),
        (datetime.timedelta, pd.to_timedelta),
        (datetime.time, lambda times: pd.to_timedelta(times.map(str, "ignore"))),
        (numbers.Real | decimal.Decimal, lambda values: values.astype(float)),
    ]:
        if all(isinstance(entry, kind) for entry in present):
            with contextlib.suppress(ValueError):  # out of pandas' range
                return convert(index.where(~index.isna(), np.nan))
    return index


def _steps(index: Any) -> np.ndarray | None:
    """From each row to the next: in seconds, or in a numeric index's own unit."""
    if index is None or len(index) < 2:
        return None
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if getattr(index.dtype, "kind", "O") == "O":
        index = _typed(index)
    if getattr(index.dtype, "kind", "O") in "mM":
        return ((index[1:] - index[:-1]) / np.timedelta64(1, "s")).to_numpy(
            float, na_value=np.nan
        )
    if getattr(index.dtype, "kind", "O") in "iuf":
        return np.diff(index.to_numpy(float, na_value=np.nan))
    return None


def _counts_rows(index: Any, step: float) -> bool:
    return index.dtype.kind in "iu" and index.name is None and step == 1


def sample_time(
    indexes: Sequence[Any], name: str, inputs: np.ndarray | None
) -> float | None:
    """The usual step of the records' indexes, with a warning if it is not kept.

    Uneven times are fine if a channel of `inputs` holds them for a simulator.
    """
    found, problem = [], None
    for number, index in enumerate(indexes):
        where = f"[{number}]" * (len(indexes) > 1)
        if index is not None and index.nlevels == 1 and index.hasnans:
            problem = problem or (
                f"The index of `{name}{where}` has missing entries, the first in row "
                f"{index.isna().argmax()}, so its gaps cannot all be seen. Rows are "
                "taken as evenly spaced. Fill them in, or reindex to an even grid."
            )
        if (steps := _steps(index)) is None or not np.isfinite(steps).any():
            continue
        usual = np.nanquantile(steps, 0.5, method="lower")
        even = (np.abs(steps - usual) <= _UNEVEN * usual) & (usual > 0)
        if even.any() and not _counts_rows(index, usual):
            found.append(float(f"{steps[even].mean():.12g}"))
        if even.all() or (inputs is not None and _holds(inputs[number], steps)):
            continue
        row = int(even.argmin())
        problem = problem or (
            f"The index of `{name}{where}` has gaps or uneven steps, {(~even).sum()} "
            f"in all. The first is from {index[row]} to {index[row + 1]}, after row "
            f"{row}. Rows are taken as evenly spaced, which distorts the dynamics. "
            "Sort and resample or reindex to an even grid: interpolate the inputs, and "
            "leave missing outputs NaN. Or split the record at its gaps."
        )
    if found and not problem and np.ptp(found) > _OTHER_RATE * min(found):
        problem = (
            f"The records of `{name}` are sampled at steps from {min(found):g} to "
            f"{max(found):g}, but one model has one step. Resample them alike."
        )
    if problem:
        warn(problem)
    return float(np.median(found)) if found else None


def _holds(record: np.ndarray, steps: np.ndarray) -> bool:
    """Is some channel the time, or its steps, in any unit?"""
    record = record[: len(steps) + 1]
    with np.errstate(all="ignore"):
        ratios = np.hstack([np.diff(record, axis=0), record[1:], record[:-1]])
        ratios = ratios / steps[:, None]
        return bool(np.any(np.ptp(ratios, axis=0) < 1e-3 * ratios[0]))


def _differ(a: Any, b: Any) -> bool:
    try:
        return bool(a != b)
    except TypeError:  # pandas' missing value has no truth
        return a is not b


def check_aligned(inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
    for u, y in zip(inputs, outputs, strict=True):
        if u is None or y is None or u.equals(y):
            continue
        pairs = enumerate(zip(u, y, strict=True))
        row = next((i for i, (a, b) in pairs if _differ(a, b)), -1)
        if row >= 0:
            return warn(
                f"The indexes of `inputs` and `outputs` differ: row {row} is at "
                f"{u[row]} in one and {y[row]} in the other. Rows are paired by "
                "position. Align the frames, or pass arrays if the shift is meant."
            )


def check_rate(step: float | None, labels: Labels) -> None:
    known = labels.index_step
    if step and known and abs(step / known - 1) > _OTHER_RATE:
        warn(
            f"These records are sampled every {step:g}, but those of the fit every "
            f"{known:g}. Resample them to that step."
        )
