import functools
import gc
import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoquasar as zq
from zoquasar import Status
from zoquasar.drivers.report._history import num_rows, row_of

RM = zq.methods.RM(0.05)
X0 = np.zeros(3)


def bowl(x, centre=2.0):
    return ((x - centre) ** 2).sum()


@pytest.mark.parametrize(
    ("transform", "method"),
    [(zq.rm, zq.methods.RM), (zq.rm_armijo, zq.methods.ArmijoRM)],
)
def test_one_key_gives_the_same_iterates_through_every_face(transform, method):
    def loss(p, key):
        return jnp.cos(p["a"]).sum() + (p["b"] - jax.random.normal(key)) ** 2

    x0 = {"a": jnp.array([0.5, 1.0, 2.0]), "b": jnp.array(1.0)}
    rate = optax.linear_schedule(0.3, 0.1, 10)
    ball = zq.constraints.l2_ball(3.0)
    oracle = {"num_directions": 3, "difference": "central", "smoothing": 1e-3}
    opt = transform(rate, projection=ball, key=5, **oracle)

    def step(carry, _):
        updates, state = opt.update(None, carry[1], carry[0], value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), None

    expected = jax.lax.scan(step, (x0, opt.init(x0)), length=20)[0][0]
    for jit in (True, False):
        chunked = method(rate, chunk_size=2, **oracle)
        result = zq.minimize(
            loss, x0, method=chunked, projection=ball, key=5, max_steps=20, jit=jit
        )
        for name in x0:
            np.testing.assert_allclose(result.last_x[name], expected[name], rtol=1e-9)


@pytest.mark.parametrize("method", [RM, zq.methods.ArmijoRM()])
def test_a_solve_runs_under_jit_and_vmap(method):
    def solve(key, centre):
        return zq.minimize(
            bowl, X0, (centre,), method=method, key=key, max_steps=80, target=1e-3
        )

    keys, centres = jnp.arange(3), jnp.array([0.1, 2.0, 1e6])
    batch = jax.jit(jax.vmap(solve))(keys, centres)
    assert batch.success.tolist() == [True, True, False]
    assert batch.message == "2 TARGET, 1 MAX_STEPS."
    assert str(batch).startswith("3 solves")
    for i in range(3):
        alone = solve(i, float(centres[i]))
        assert (batch.status[i], batch.num_evals[i]) == (alone.status, alone.num_evals)
        np.testing.assert_allclose(batch.x[i], alone.x, rtol=1e-4)
        assert batch.history.best_value[i, -1] == batch.value[i]


def test_traced_equal_bounds_freeze_an_entry():
    def solve(lower, upper):
        return zq.minimize(bowl, X0, bounds=(lower, upper), max_evals=500).x

    found = jax.jit(solve)(np.array([-5, 0.25, -5]), np.array([5, 0.25, 5]))
    assert found[1] == 0.25
    np.testing.assert_allclose(found, [2, 0.25, 2], atol=1e-5)


def test_vmap_over_what_the_objective_closes_over():
    def solve(centre):
        return zq.minimize(lambda x: bowl(x, centre), X0, method=RM, max_steps=300).x[0]

    np.testing.assert_allclose(
        jax.vmap(solve)(jnp.array([1.0, 3.0])), [1, 3], atol=1e-4
    )


def num_live_arrays():
    gc.collect()  # or the count would depend on when the collector last ran
    return len(jax.live_arrays())


def test_repeated_solves_compile_nothing_and_see_new_data(compilations):
    traces = []

    def loss(x, data):
        traces.append(1)
        return bowl(x, data["centre"])

    for i in range(30):
        result = zq.minimize(
            loss,
            X0 + i,
            ({"centre": np.full(3, i / 10)},),
            method=zq.methods.RM(0.05 + i / 1000),
            bounds=(-5.0, 40.0 + i),
            projection=zq.constraints.l2_ball(100.0 + i),
            key=i,
            max_steps=400 + i,
        )
        np.testing.assert_allclose(result.x, i / 10, atol=1e-4)
        if i == 0:
            first, live = len(compilations), num_live_arrays()
    assert len(traces) == 30
    assert len(compilations) == first > 0
    assert num_live_arrays() <= live


@pytest.mark.parametrize(
    "numpy_only",
    [
        lambda x: np.linalg.norm(x),
        lambda x: float(x[0]),
        lambda x: x[0] if x[0] > 0 else -x[0],
        lambda x: x[x > 0].sum(),
        lambda x: x.__setitem__(0, 1.0),
    ],
)
def test_an_objective_that_cannot_be_traced_is_sent_to_the_host(numpy_only):
    with pytest.raises(TypeError, match="jit=False"):
        zq.minimize(numpy_only, X0)


def test_scalar_bounds_on_a_dict_and_mixed_types():
    x0 = {
        "list": [1, 2],
        "float": 3.0,
        "ints": np.arange(2),
        "half": jnp.ones(1, "float16"),
    }
    loss = lambda p: sum(bowl(leaf.astype(float), 0.5) for leaf in p.values())
    result = zq.minimize(
        loss, x0, method=zq.methods.RM(0.02), bounds=(0, 1), max_steps=500
    )
    assert {name: leaf.dtype.name for name, leaf in result.x.items()} == {
        **dict.fromkeys(x0, "float64"),
        "half": "float16",
    }
    assert result.x["list"].shape == (2,)
    assert result.value < 0.05


def test_scale_is_a_change_of_variables():
    scale = np.array([1e-3, 1.0, 1e4])
    scaled = zq.minimize(
        lambda x: bowl(x / scale), X0, method=RM, scale=scale, max_steps=20
    )
    plain = zq.minimize(bowl, X0, method=RM, max_steps=20)
    np.testing.assert_allclose(scaled.last_x, plain.last_x * scale, rtol=1e-5)


def test_probes_outside_a_projected_set_never_become_the_result():
    method = zq.methods.RM(
        0.05, smoothing=0.1, num_directions=3, directions="orthogonal"
    )
    ball = zq.constraints.l2_ball(1.0)
    result = zq.minimize(bowl, [5, 0, 0], method=method, projection=ball, max_steps=100)
    assert np.linalg.norm(result.x) <= 1 + 1e-12
    np.testing.assert_allclose(result.x, 3**-0.5, atol=0.03)


def test_with_a_prox_the_result_is_the_penalised_minimiser():
    method = zq.methods.RM(0.1, zq.constraints.l1_prox(1.0), directions="rademacher")
    result = zq.minimize(functools.partial(bowl, centre=1.0), 1.0, method=method)
    assert result.x == pytest.approx(0.5, abs=1e-5)
    assert result.success


def test_tol_ends_a_budgeted_solve_early():
    assert zq.minimize(bowl, X0, method=RM, max_steps=200).num_steps == 200
    result = zq.minimize(bowl, X0, method=RM, max_steps=200, tol=1e-3)
    assert result.status is Status.CONVERGED
    assert 1e-12 < result.value < 12e-3


def test_with_no_limit_an_unbounded_solve_ends_without_success():
    result = zq.minimize(jnp.sum, X0, method=RM)
    assert (result.status, result.num_evals) == (Status.MAX_EVALS, 13_000)
    assert len(result.history.steps) < 300
    assert (np.diff(result.history.steps) > 0).all()


def test_float32_far_from_zero(float32):
    loss = functools.partial(bowl, centre=10001.0)
    for method in (RM, zq.methods.ArmijoRM(), zq.methods.Adaptive()):
        result = zq.minimize(loss, 10000, method=method, max_evals=600)
        assert result.x.dtype == jnp.float32
        assert result.x == pytest.approx(10001, abs=0.01)
    erased = zq.minimize(loss, 10000, method=zq.methods.RM(0.05, smoothing=1e-6))
    assert erased.status is Status.FLAT
    assert "`smoothing` = 1e-06 is erased" in erased.message


def test_ctrl_c_keeps_the_best_point_and_the_checkpoint(tmp_path):
    def interrupt(result):
        if result.num_steps == 40:
            raise KeyboardInterrupt

    solve = functools.partial(zq.minimize, bowl, X0, method=RM, max_steps=100)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(callback=interrupt, checkpoint=tmp_path / "run")
    assert caught.value.partial_result.num_steps == 40
    steps = []
    resumed = solve(
        checkpoint=tmp_path / "run", callback=lambda r: steps.append(r.num_steps)
    )
    assert steps[0] == 41
    jax.tree.map(np.testing.assert_array_equal, resumed, solve())


def test_the_progress_bar_shows_only_when_wanted(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    zq.minimize(bowl, X0, method=RM, max_steps=100)
    assert sys.stderr.getvalue() == ""
    zq.minimize(bowl, X0, method=RM, max_steps=100, progress=True)
    assert "100/100" in sys.stderr.getvalue()


@given(st.integers(0, 2**31 - 2))
def test_history_rows_are_consecutive_and_bounded(step):
    row = int(row_of(jnp.int32(step)))
    assert row + 1 == num_rows(step) <= 864
    assert num_rows(step + 1) - num_rows(step) in (0, 1)


def test_the_summary_and_the_plot():
    results = {
        f"$h_{h}$$": zq.minimize(bowl, X0, method=zq.methods.RM(h), max_steps=50)
        for h in (0.01, 0.05)
    }
    first = next(iter(results.values()))
    assert str(first).splitlines()[:3] == [
        f"MAX_STEPS. {first.message}",
        f"  value        {first.value:.6g}, from 12",
        "  evaluations  101 in 50 steps",
    ]
    from matplotlib.figure import Figure

    ax = zq.plot(results, ax=Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(results)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), first.history.best_value)
    assert first.plot(Figure().subplots()).get_yscale() == "log"
