"""Two measured plants: `calibrate` on cascaded tanks, `identify` on a mirror."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

from benchmarks._timing import table
from zoquasar import systems

Record = tuple[np.ndarray, np.ndarray]

BUDGET = 1000
BURN_IN = 50
FULL = 10.0  # the level at which a tank overflows, and the sensor's reading there
# Flows are in units of level a sample. The pump and the sensor start out ideal.
TANKS_START = {
    "pump": 0.2,
    "dead_zone": 0.0,
    "upper_drain": 0.2,
    "transfer": 1.0,
    "spill": 0.5,
    "lower_drain": 0.2,
    "sensor_slope": 1.0,
    "sensor_curve": 0.0,
}
LEVELS_START = np.array([5.0, 5.0])

ORDER = 28
PERIOD = 8192
BLOCK_ROWS = 40


def tanks(params: dict[str, Any], levels: jax.Array, voltages: jax.Array) -> jax.Array:
    """A pump fills the upper tank, which drains and overflows into the lower one."""

    def step(levels: jax.Array, voltage: jax.Array) -> tuple[jax.Array, jax.Array]:
        upper, lower = levels
        drained = params["upper_drain"] * jnp.sqrt(upper)
        upper += params["pump"] * jnp.maximum(voltage - params["dead_zone"], 0)
        upper -= drained
        overflow = jnp.maximum(upper - FULL, 0)
        change = params["transfer"] * drained + params["spill"] * overflow
        change -= params["lower_drain"] * jnp.sqrt(lower)
        return jnp.clip(jnp.stack([upper, lower + change]), 0, FULL), lower

    gap = FULL - jax.lax.scan(step, levels, voltages)[1]
    return FULL - params["sensor_slope"] * gap + params["sensor_curve"] * gap**2


def read_tanks(folder: Path) -> tuple[Record, Record]:
    """The estimation record and the test record."""
    path = folder / "cascaded_tanks" / "dataBenchmark.csv"
    u, u_test, y, y_test = np.loadtxt(
        path, delimiter=",", skiprows=1, usecols=range(4), unpack=True
    )
    return (u, y), (u_test, y_test)


def calibrate_tanks(
    u: np.ndarray, y: np.ndarray, **options: Any
) -> systems.Calibration:
    return systems.calibrate(
        tanks,
        TANKS_START,
        u,
        y,
        LEVELS_START,
        state_bounds=(0, FULL),
        max_evals=BUDGET,
        uncertainty=False,
        **options,
    )


def score_tanks(fit: systems.Calibration, u: np.ndarray, y: np.ndarray) -> float:
    """The test RMSE, from the initial state of the estimation record."""
    return fit.validate(u, y, fit.states, burn_in=BURN_IN).rmse[0]


def _rmse(error: Any) -> float:
    return float(np.sqrt(np.mean(np.square(error))))


def _scipy_on_tanks(estimation: Record, test: Record) -> tuple[int, float, float]:
    start, unravel = ravel_pytree((TANKS_START, LEVELS_START))
    simulate = jax.jit(lambda x, u: tanks(*unravel(x), u))
    calls = 0

    def residuals(x: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return np.asarray(simulate(x, estimation[0])) - estimation[1]

    is_level = np.arange(len(start)) >= len(TANKS_START)
    result = scipy.optimize.least_squares(
        residuals,
        start,
        bounds=(np.where(is_level, 0, -np.inf), np.where(is_level, FULL, np.inf)),
        x_scale="jac",
        max_nfev=BUDGET // (len(start) + 1),
    )
    error = simulate(result.x, test[0]) - test[1]
    return calls, _rmse(result.fun), _rmse(error[BURN_IN:])


def _tanks_table(folder: Path) -> str:
    estimation, test = read_tanks(folder)
    fit = calibrate_tanks(*estimation)
    ideal = calibrate_tanks(
        *estimation,
        mask={name: name not in ("dead_zone", "sensor_curve") for name in TANKS_START},
    )
    linear = systems.identify(*estimation, order=2)
    linear_test = linear.validate(*test, linear.states, burn_in=BURN_IN)

    def figures(fit: systems.Calibration) -> tuple[int, float, float]:
        return fit.result.num_evals, fit.score.rmse[0], score_tanks(fit, *test)

    rows = {
        "**`calibrate`**, physical model": figures(fit),
        "SciPy `least_squares`, same model": _scipy_on_tanks(estimation, test),
        "`calibrate`, no dead zone and a straight sensor": figures(ideal),
        "`identify`, order 2": ("", linear.score.rmse[0], linear_test.rmse[0]),
    }
    return table(
        ["cascaded tanks", "simulations", "estimation RMSE, V", "test RMSE, V"],
        [
            *([name, n, f"{a:.3f}", f"{b:.3f}"] for name, (n, a, b) in rows.items()),
            ["published: physical model", "", "", "0.18"],
            ["published: GRU; linear", "", "", "0.396; 0.588"],
        ],
    )


def read_mirror(folder: Path, part: str) -> Record:
    """Arrays of shape (realisations, both periods, channels); outputs in metres."""
    u, y = (
        np.load(folder / "fine_steering_mirror" / f"{signal}_100mV_{part}.npy")
        .transpose(2, 3, 0, 1)
        .reshape(-1, 2 * PERIOD, 3)
        for signal in "uy"
    )
    return u, y


def score_mirror(simulated: np.ndarray, measured: np.ndarray) -> float:
    """The RMSE over the second period, averaged over the outputs, in µm."""
    error = (simulated - measured)[:, PERIOD:]
    return 1e6 * float(np.sqrt(np.mean(error**2, axis=(0, 1))).mean())


def _identify(u: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], Any]:
    return systems.identify(u, y, ORDER).simulate


def _nfoursid(u: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], Any]:
    import pandas as pd
    from nfoursid.nfoursid import NFourSID

    # It takes one record, so the records are joined; and it does not scale them.
    u_size, y_size = u.std((0, 1)), y.std((0, 1))
    frame = pd.DataFrame(np.dstack([u / u_size, y / y_size]).reshape(-1, 6))
    solver = NFourSID(frame, [3, 4, 5], [0, 1, 2], num_block_rows=BLOCK_ROWS)
    solver.subspace_identification()
    found, _ = solver.system_identification(rank=ORDER)
    system = systems.LinearSystem(found.a, found.b, found.c, found.d)
    return lambda inputs: system.simulate(inputs / u_size) * y_size


def _mirror_table(folder: Path) -> str:
    (u, y), (u_test, y_test) = read_mirror(folder, "train"), read_mirror(folder, "test")
    few = u[:3, :PERIOD], y[:3, :PERIOD]
    entrants = {
        "**`identify`**, 3 records of one period": (_identify, few),
        f"nfoursid, the same data, {BLOCK_ROWS} block rows": (_nfoursid, few),
        "`identify`, all 6 records of two periods": (_identify, (u, y)),
    }
    rows = []
    for name, (method, records) in entrants.items():
        start = time.perf_counter()
        simulate = method(*records)
        seconds = time.perf_counter() - start
        error = score_mirror(np.asarray(simulate(u_test)), y_test)
        rows.append([name, f"{error:.4f}", f"{seconds:.1f}"])
    return table(
        [f"steering mirror, order {ORDER}", "test RMSE, µm", "seconds"],
        [
            *rows,
            ["published: linear", "0.114", ""],
        ],
    )


def run() -> str:
    heading = "## Measured plants"
    folder = Path(os.environ.get("ZOQUASAR_DATA", ""))
    names = "cascaded_tanks", "fine_steering_mirror"
    if not all((folder / name).is_dir() for name in names):
        return (
            f"{heading}\n\nNot run: set `ZOQUASAR_DATA` to a folder that holds "
            f"`{names[0]}` and `{names[1]}`. [Dynamical systems](systems.md) says "
            "where they are published.\n"
        )
    jax.config.update("jax_enable_x64", True)
    return f"""{heading}

Every figure is the error of a free-run simulation on records that no fit has seen.
[Dynamical systems](systems.md#two-measured-plants) has the data, the tank model and
the sources of the published figures.

The tanks' test record starts from the state fitted to the estimation record, and its
first {BURN_IN} samples are not scored.

{_tanks_table(folder)}

The mirror is simulated from rest for two periods, and scored on the second. Times are
of a first call.

{_mirror_table(folder)}
"""


if __name__ == "__main__":
    print(run())
