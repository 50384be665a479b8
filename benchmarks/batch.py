"""Many small fits in one call, against a loop over SciPy and `vmap` of optimistix."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import scipy.stats

import zoquasar as zq
from benchmarks._images import Image, gaussian_spot, two_exponentials
from benchmarks._timing import race, table
from zoquasar.batch._stream import _cpu_options

COUNT, FEW, NUMPY, PEERS = 200_000, 50_000, 20_000, 1024
CHUNK = 32  # problems under one vmap: from 8 to 1,024, none was faster for optimistix
SEED = 100  # development used lower seeds


def _scipy(image: Image, count: int) -> np.ndarray:
    residuals, solve = image.residuals(np), scipy.optimize.least_squares
    fits = (
        solve(residuals, image.start, args=(y,), method="lm")
        for y in image.data[:count]
    )
    return np.array([2 * fit.cost for fit in fits])


def _optimistix(image: Image) -> Callable[[Any], Any]:
    solver, residuals = optimistix.LevenbergMarquardt(1e-5, 1e-5), image.residuals(jnp)

    def fit(y: Any) -> Any:
        start = jnp.asarray(image.start)
        return optimistix.least_squares(residuals, solver, start, y, throw=False).value

    return jax.jit(lambda data: jax.lax.map(fit, data, batch_size=CHUNK))


def _cpu_seconds(work: Callable[[], Any]) -> float:
    def once() -> float:
        began = time.process_time()
        jax.block_until_ready(work())
        return time.process_time() - began

    once()
    return float(np.median([once() for _ in range(3)]))


def _bare_evaluation(image: Image) -> float:
    """CPU seconds for one evaluation, compiled as the lanes are, with data in cache."""
    residuals = jax.vmap(jax.vmap(image.residuals(jnp)), (0, None))
    points, data = image.truth[:640].reshape(5, 128, -1), image.data[:128]

    def loop(points: Any, data: Any) -> Any:
        def body(_: Any, last: Any) -> Any:
            return last[0] + 1e-9, residuals(last[0], data)

        return jax.lax.fori_loop(0, 2000, body, (points, residuals(points, data)))

    compiled = jax.jit(loop, compiler_options=dict(_cpu_options()))
    return _cpu_seconds(lambda: compiled(points, data)) / 2000 / 640


def _column(draw: Callable[..., Image]) -> dict[str, str]:
    image, noisy = draw(COUNT, SEED), draw(COUNT, SEED, empty=1 / 3)
    residuals, peer = image.residuals(jnp), _optimistix(image)
    stacked = {"jit": False, "vectorized": True}

    def fit(data: Any, function: Any = residuals, **keywords: Any) -> Any:
        return zq.batch.least_squares(function, image.start, data, **keywords)

    def single() -> None:
        for y in image.data[:20]:
            zq.least_squares(image.residuals(np), image.start, y, jit=False)

    entrants = {
        "batch": (COUNT, lambda: fit(image.data)),
        "noisy": (COUNT, lambda: fit(noisy.data)),
        "bounded": (FEW, lambda: fit(image.data[:FEW], bounds=image.bounds)),
        "noisy, bounded": (FEW, lambda: fit(noisy.data[:FEW], bounds=image.bounds)),
        "errors": (
            NUMPY,
            lambda: zq.batch.uncertainty(
                residuals, image.truth[:NUMPY], image.data[:NUMPY]
            ),
        ),
        "numpy": (
            NUMPY,
            lambda: fit(image.data[:NUMPY], image.stacked_residuals, **stacked),
        ),
        "in turn": (256, lambda: fit(image.data[:256], image.residuals(np), jit=False)),
        "single": (20, single),
        "scipy": (256, lambda: _scipy(image, 256)),
        "optimistix": (PEERS, lambda: peer(image.data[:PEERS])),
    }
    timings = race({name: work for name, (_, work) in entrants.items()}, repeats=3)
    each = {name: timings[name].seconds / n for name, (n, _) in entrants.items()}
    fits, first = fit(image.data), timings["batch"]
    bare = _bare_evaluation(image) * fits.num_evals.sum()
    overhead = _cpu_seconds(lambda: fit(image.data)) / bare
    as_low = fits.value[:2000] <= _scipy(image, 2000) * (1 + 1e-5)
    std = zq.batch.uncertainty(residuals, fits.x[:NUMPY], image.data[:NUMPY]).std
    quantile = scipy.stats.t.ppf(0.975, image.data.shape[1] - len(image.start))
    held = np.mean(np.abs(fits.x - image.truth)[:NUMPY] < quantile * std, 0)

    def times(slower: str, faster: str = "batch") -> str:
        ratio = each[slower] / each[faster]
        return f"{ratio:,.{int(ratio < 10)}f}×"

    def pays_from(loop: str) -> str:
        return f"{first.compile_seconds / (each[loop] - each['batch']):,.0f} fits"

    return {
        "fits a second, in later calls": f"{round(1 / each['batch'], -3):,.0f}",
        "speed against SciPy's loop": times("scipy"),
        "speed against `vmap` of optimistix": times("optimistix"),
        "a first call, compiling included": f"{first.first:.1f} s",
        "its speed against SciPy's loop": f"{each['scipy'] * COUNT / first.first:.0f}×",
        "compiling pays against SciPy's loop from": pays_from("scipy"),
        "against a loop over `zq.least_squares` on NumPy, from": pays_from("single"),
        "CPU time over that of the bare evaluations": f"{overhead:.1f}",
        "end as low as SciPy's, to 1e-5, of 2,000": f"{as_low.mean():.2%}",
        "time with a third of pure noise, over a clean image": times("noisy"),
        "the same within bounds": times("noisy, bounded", "bounded"),
        "vectorised NumPy: speed against SciPy's loop": times("scipy", "numpy"),
        "NumPy, one problem a call: the same": times("scipy", "in turn"),
        "time of `uncertainty`, over that of the fit": times("errors"),
        "coverage of 95% intervals (t)": f"{held.min():.1%} to {held.max():.1%}",
    }


def _growth(count: int, samples: int, size: int) -> list[str]:
    """The exponential of a sum of cosines."""
    rng, t = np.random.default_rng(SEED), (np.arange(samples) + 0.5) / samples
    waves = np.cos(np.pi * np.outer(np.arange(size), t))
    truth = rng.normal(0.1, 0.3, (count, size)) / size**0.5
    data = np.exp(truth @ waves) + 0.01 * rng.normal(size=(count, samples))

    def fit() -> Any:
        residuals = lambda p, y: jnp.exp(p @ waves) - y  # noqa: E731
        return zq.batch.least_squares(residuals, np.zeros(size), data)

    def loop() -> None:
        for y in data[:50]:
            residuals = lambda p, y: np.exp(p @ waves) - y  # noqa: E731
            scipy.optimize.least_squares(
                residuals, np.zeros(size), args=(y,), method="lm"
            )

    timings = race({"batch": fit, "scipy": loop}, repeats=3)
    tracemalloc.start()
    fits = fit()
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    each = timings["batch"].seconds / count
    return [
        *(f"{count:,}", str(samples), str(size), f"{1e6 * each:.1f}"),
        f"{timings['scipy'].seconds / 50 / each:.0f}×",
        *(f"{(peak - kept) / 1e6:.0f}", f"{fits.success.mean():.1%}"),
    ]


def run() -> str:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # of overflow in trials
    first, second = _column(two_exponentials), _column(gaussian_spot)
    rows = [[name, first[name], second[name]] for name in first]
    sizes = (50_000, 64, 4), (500_000, 64, 4), (10_000, 640, 4), (2_000, 64, 40)
    header = ["problems", "samples", "parameters", "µs a fit", "against SciPy's loop"]
    header += ["NumPy's working memory, MB", "converged"]
    return f"""## Many fits

`zq.batch.least_squares` fits {COUNT:,} simulated pixels in float64, by wall time on all
cores. The two exponentials have 4 parameters and 16 samples, and the Gaussian spot has
5 and 7 × 7. The peers fit the first few hundred pixels: SciPy with `method="lm"`, and
optimistix's Levenberg-Marquardt with exact derivatives, {CHUNK} problems at a time.

{table(["", "two exponentials", "Gaussian spot"], rows)}

Growth, for the exponential of a sum of cosines, in later calls. Working memory leaves
out the data and the results.

{table(header, [_growth(*size) for size in sizes])}"""


if __name__ == "__main__":
    print(run())
