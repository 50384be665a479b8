"""The default methods' states in version 1, as today's fields.

The request at hand must stay the same points, since values may be on their way.
"""

from typing import Any

import numpy as np

from zoquasar.methods._protocol import Space

Fields = dict[str, Any]

_MEASURE, _PROBE, _SEARCH, _SURVEY = range(4)

# From the start of an old name to that of a new one. The first that fits applies.
_ADAPTIVE = {
    "radius/size": "course/width",
    "radius/wide": "course/is_wide",
    "radius/": "course/",
    "sweep/": "probes/",
    "survey/": "dropped/",
    "turn": "draw",
    "scale": "knowledge",
    "replaying": "is_replay",
}
_GAUSS_NEWTON = {
    "frame/size": "frame/sizes",
    "first_misfit": "frame/first_misfit",
    "is_slow": "course/is_slow",
    "course/left_since_sweep": "course/left_since_wide",
    "probing/block": "probes/num_batches",
    "probing/is_mirror": "probes/mirroring",
    "probing/best_x": "probes/best_point",
    "probing/": "probes/",
    "round/": "outcome/",
}


def _renamed(old: Fields, names: dict[str, str], fresh: Fields) -> Fields:
    """What version 1 did not have is as at the start of a solve."""
    new = dict(fresh)
    for name, array in old.items():
        start = next((start for start in names if name.startswith(start)), "")
        new[names.get(start, "") + name.removeprefix(start)] = array
    return new


def adaptive(old: Fields, fresh: Fields, space: Space) -> Fields:
    new = _renamed(old, _ADAPTIVE, fresh)
    new["largest_sizes"] = np.maximum(fresh["largest_sizes"], old["sizes"])
    # A stop that was waiting is dropped, so that today's check comes before it.
    new["course/fruitful"] = old["radius/fruitful"] | (old["verdict"] != 0)
    if old["progress/phase"] == 0:
        phase = _SURVEY if old["survey/rounds_left"] > 0 else _PROBE
    else:
        phase = _MEASURE if old["measuring"] else _SEARCH
    if phase == _MEASURE:
        new |= {name: fresh[name] for name in fresh if name.startswith("probes/tally")}
    if phase == _SURVEY:
        new |= _survey(old, space)
    return new | {"progress/phase": np.int32(phase)}


def _survey(old: Fields, space: Space) -> Fields:
    """A survey of the sizes, whose first batch is the bisection's next."""
    x, first, count = old["progress/x"], old["survey/first"], len(old["sweep/ahead"])
    distance = np.exp((old["survey/low"] + old["survey/high"]) / 2)
    move = distance if old["survey/rounds_left"] % 2 == 0 else -distance
    if space.lower is not None:
        inside = (space.lower <= x + move) & (x + move <= space.upper)
        move = np.where(inside, move, -move)
    # Places in the batch beyond the last parameter held x itself.
    place = np.arange(len(x)) - first
    mirror = np.where(place + len(x) - first < count, 0, -move)
    magnitude = np.maximum(abs(old["progress/value"]), np.finfo(x.dtype).tiny ** 0.5)
    return {
        "survey/entries/is_open": place >= 0,
        "survey/entries/distance": distance,
        "survey/offsets": np.stack([move, mirror]),
        "survey/sizes": old["sizes"],
        "survey/farthest": np.maximum(old["sizes"], distance),
        "survey/level": magnitude / 100 + 100 * old["noise/size"],
        "survey/rounding": space.eps * magnitude + old["noise/size"] / 10,
        "survey/magnitude": magnitude,
    }


def gauss_newton(old: Fields, fresh: Fields, space: Space) -> Fields:
    new, sizes = _renamed(old, _GAUSS_NEWTON, fresh), old["frame/size"]
    phase = _SEARCH if old["is_measured"] else _MEASURE
    if old["progress/phase"] == 1:
        phase = _PROBE
        if old["frame/is_full"]:  # as version 1 would have, to place these probes
            new["frame/sizes"] = sizes = np.maximum(sizes, old["frame/largest"])
    if len(old["curvature/move"]):  # which was in the parameters' own units
        new["curvature/matrix"] = old["curvature/matrix"] * sizes * sizes[:, None]
        new["curvature/move"] = old["curvature/move"] / sizes
        for name in ("curvature/old_gradient", "curvature/mixed_gradient"):
            new[name] = old[name] * sizes
    return new | {"progress/phase": np.int32(phase)}
