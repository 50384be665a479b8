"""The compiled lanes: against those on NumPy, in pieces, and under traces."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zoquasar as zq
from benchmarks._images import two_exponentials
from tests.test_cuda_lowering import faults, for_cuda
from zoquasar.batch import _parked, _solve, _stream
from zoquasar.drivers.evaluators._cost import has_lapack_call

T = np.linspace(0, 1, 8)


def line(slope, y):
    return slope * T - y


def test_compiled_lanes_agree_with_numpy():
    image = two_exponentials(700, seed=20, empty=0.1)
    image.data[::7, 5] = image.data[3] = np.nan
    start = {"p": np.tile(image.start, (700, 1)), "level": np.zeros(700)}
    start["p"][8] = np.nan
    shared = {"bounds": {"p": image.bounds}, "mask": {"level": False}, "has_aux": True}
    shared |= {"nan_policy": "omit", "loss": "soft_l1", "in_axes": 0}
    logs = {"p": [False, False, True, False]}

    def compiled(x, y):
        return image.model(jnp, x["p"]) + x["level"] - y, x["p"][0]

    def stacked(x, y):
        return image.stacked_residuals(x["p"], y), x["p"][:, 0]

    found = []
    for function, keywords in (
        (compiled, {}),
        (stacked, {"jit": False, "vectorized": True}),
    ):
        keywords |= shared
        fits = zq.batch.least_squares(
            function, start, image.data, log_scale=logs, **keywords
        )
        found.append(
            (fits, zq.batch.uncertainty(function, fits.x, image.data, **keywords))
        )
    (fits, errors), (peer, peer_errors) = found
    assert (fits.status[[3, 8]] == zq.Status.NON_FINITE).all()
    assert fits.success.mean() > 0.88
    assert np.mean(fits.status == peer.status) > 0.99
    good = fits.success & peer.success
    np.testing.assert_allclose(fits.value[good], peer.value[good], rtol=1e-7)
    np.testing.assert_allclose(
        errors.std["p"][good], peer_errors.std["p"][good], rtol=1e-2
    )
    np.testing.assert_array_equal(fits.aux[good], fits.x["p"][good, 0])


def test_any_number_streams_from_a_file(tmp_path, compilations, float32, monkeypatch):
    monkeypatch.setattr(_stream, "_PIECE_BYTES", 2**16)
    data = np.lib.format.open_memmap(tmp_path / "y.npy", "w+", "f8", (60_000, 8))
    data[:] = np.outer(slopes := np.linspace(1, 2, len(data)), T)
    zq.batch.least_squares(line, 1.0, data[:1])
    compilations.clear()
    tracemalloc.start()
    fits = zq.batch.least_squares(line, 3.0, data)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert not compilations
    assert peak - kept < data.nbytes / 4
    assert fits.x.dtype == np.float32
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, slopes, rtol=1e-5)


def test_an_interrupt_keeps_the_finished_pieces(float32, monkeypatch):
    def interrupt(*args, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr(_stream, "wait", interrupt)
    monkeypatch.setattr(_stream, "_PIECE_BYTES", 2**16)
    with pytest.raises(KeyboardInterrupt) as caught:
        zq.batch.least_squares(line, 1.0, np.tile(2 * T, (500_000, 1)))
    fits = caught.value.partial_result
    assert 128 < fits.success.sum() < 500_000
    np.testing.assert_array_equal(fits.success, fits.status != 0)
    np.testing.assert_allclose(fits.x[fits.success], 2, rtol=1e-5)


@pytest.mark.parametrize("bounds", [None, (0.1, 5)])
@pytest.mark.parametrize("has_residuals", [True, False])
def test_float32_stays_float32_beside_float64(bounds, has_residuals):
    def solve(y):
        function = lambda x, y: jnp.sum(x - y) ** (2 - has_residuals)
        batch = zq.batch.least_squares if has_residuals else zq.batch.minimize
        x = batch(function, np.float32(1), y, bounds=bounds, log_scale=True).x
        return x, zq.batch.uncertainty(function, x, y, bounds=bounds).covariance

    found = jax.eval_shape(solve, np.ones((3, 2), np.float32))
    assert {leaf.dtype.name for leaf in found} == {"float32"}


def test_many_parameters_need_no_unrolling():
    rng = np.random.default_rng(0)
    root, centres = (
        np.eye(10) + 0.2 * rng.normal(size=(10, 10)),
        rng.normal(size=(5, 10)),
    )
    bowl = lambda x, centre, root: 1 + jnp.sum((root @ (x - centre)) ** 2)
    fits = zq.batch.minimize(
        bowl, np.zeros(10), (centres, root), in_axes=(None, 0, None)
    )
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, centres, atol=1e-6)


def kinked(x, y):
    return jnp.abs(x - y) + (x - y) / 2


def test_many_parked_problems_compile_the_full_solver(monkeypatch):
    monkeypatch.setattr(_parked, "_WORTH_COMPILING", 2)
    centres = np.array([0.3, 2.0, -1.0])
    fits = zq.batch.minimize(kinked, 1.0, centres, max_evals=5000)
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, centres, atol=1e-6)


def test_a_trace_lowers_for_cuda_without_callbacks(float32):
    def fit(y):
        fits = zq.batch.least_squares(line, 1.0, y, bounds=(0, y[:, -1] * 2))
        return fits, zq.batch.uncertainty(line, fits.x, y)

    assert not faults(for_cuda(fit, jnp.ones((5, 8))))


def test_a_trace_gives_the_same_fits(monkeypatch):
    """The full solver, which would take long to compile again, is replaced."""
    marked = lambda _, own, row: row._replace(table=row.table.at[:].set(own.args[0][0]))
    monkeypatch.setattr(_solve._parked, "_finish", marked)
    # Probes above a slope of 1 fail in the second problem, so it is parked.
    function = lambda slope, y: jnp.where(
        (y[0] == 4) & (slope > 1), np.nan, line(slope, y)
    )
    y = np.array([2 * T, 4 + T, np.nan * T])
    fits = jax.jit(lambda y: zq.batch.least_squares(function, 1.0, y))(y)
    assert fits.status.tolist() == [zq.Status.CONVERGED, 4, zq.Status.NON_FINITE]
    np.testing.assert_allclose(fits.x[:2], [2, 4])


def test_a_model_that_calls_lapack_gets_one_thread():
    solves = lambda x: jax.lax.map(lambda a: jnp.linalg.solve(a, a), x)
    assert has_lapack_call(jax.make_jaxpr(solves)(np.ones((1, 2, 2))).jaxpr)
    assert not has_lapack_call(jax.make_jaxpr(line)(1.0, T).jaxpr)
