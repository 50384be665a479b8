import collections
import decimal
import functools
import traceback
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import zoquasar as zq
from zoquasar import Status

BATCHED = zq.methods.RM(0.05, num_directions=4)
X0 = np.zeros(3)
solve = functools.partial(zq.minimize, jit=False, method=BATCHED)
assert_same = functools.partial(jax.tree.map, np.testing.assert_array_equal)


def bowl(x):
    return float(((x - 2) ** 2).sum())


def test_each_call_gets_its_own_numpy_copy_in_the_users_structure():
    def vandal(p):
        assert (type(p["a"]), p["a"].shape, p["b"][0].shape) == (np.ndarray, (2,), ())
        value = bowl(p["a"]) + bowl(p["b"][0])
        p["a"][:], p["b"][0][...] = np.nan, np.nan
        return value

    x0 = {"a": np.zeros(2), "b": (np.array(0.0),)}
    result = solve(vandal, x0, max_steps=100)
    np.testing.assert_allclose(result.x["a"], 2, atol=1e-3)
    assert not x0["a"].any()


def test_numbers_stay_numbers_so_that_updating_one_changes_no_alias():
    def counts_down(p):
        assert isinstance(p["b"][0], float)
        left = p["b"][0]
        left -= 2
        return bowl(p["a"]) + left * (p["b"][0] - 2) + left**2

    result = solve(counts_down, {"a": [0, 0], "b": (0,)}, max_steps=200)
    for x in (result.x, result.last_x):
        assert isinstance(x["b"][0], float)
        assert x["b"][0] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("method", [None, zq.methods.RM(0.1, smoothing=1e-2)])
def test_float64_is_kept_and_jax_is_left_alone(float32, method):
    doubled = jax.jit(lambda x: 2 * x)

    def black_box(x):
        assert x.dtype == np.float64
        assert doubled(x).dtype == jnp.float32
        return 1e9 + (x**2).sum()

    result = solve(black_box, [3.0, -1, 2], method=method, max_evals=400)
    assert result.x.dtype == np.float64
    assert np.abs(result.x).max() < 0.05
    assert not jax.config.jax_enable_x64


class Broken(Exception):
    pass


@pytest.mark.parametrize("error", [Broken("no licence"), KeyboardInterrupt()], ids=repr)
def test_an_exception_arrives_as_it_is_and_loses_nothing(error, tmp_path):
    values = []

    def flaky(x):
        if len(values) == 7 and not hasattr(error, "partial_result"):
            raise error
        values.append(bowl(x))
        return values[-1], {"call": len(values), "x": x, "note": "ok"}

    options = {"max_steps": 5, "has_aux": True, "checkpoint": tmp_path / "run"}
    with pytest.raises(type(error)) as caught:
        solve(flaky, X0, **options)
    assert caught.value is error
    assert traceback.extract_tb(error.__traceback__)[-1].name == "flaky"
    partial = error.partial_result
    assert (partial.num_evals, partial.value, partial.status) == (7, min(values), None)
    assert partial.aux["call"] == np.argmin(values) + 1

    resumed, unbroken = solve(flaky, X0, **options), solve(bowl, X0, max_steps=5)
    assert len(values) - 2 == resumed.num_evals == unbroken.num_evals
    assert_same((resumed.x, resumed.aux["x"]), (unbroken.x, unbroken.x))
    solve(flaky, X0, **options)
    assert len(values) == unbroken.num_evals + 2 * 2  # two checks at each resume


class Tensor:
    """As much of torch's as a solve meets."""

    dtype, shape = "torch.float32", ()

    def __init__(self, array):
        self.detach = lambda: types.SimpleNamespace(cpu=lambda: self)
        self.cpu, self.numpy = None, lambda: np.asarray(array)


@pytest.mark.parametrize("wrap", [Tensor, decimal.Decimal, lambda value: [value]])
def test_whatever_float_takes_is_a_value(wrap):
    start = iter([("w", Tensor(X0))])  # as `named_parameters()` gives them
    found = solve(lambda p: wrap(bowl(p["w"])), start, max_steps=3)
    assert found.value == solve(bowl, X0, max_steps=3).value


@pytest.mark.parametrize("kind", [dict, types.SimpleNamespace])
def test_an_aux_that_is_filled_again_stays_the_best_points(kind):
    aux = kind()
    fields = lambda aux: aux if kind is dict else vars(aux)

    def reusing(x):
        fields(aux)["value"] = bowl(x)
        return bowl(x), aux

    result = solve(reusing, X0, max_steps=3, has_aux=True, method=zq.methods.RM(9.0))
    assert fields(result.aux)["value"] == result.value < fields(aux)["value"]


def test_a_bare_nan_is_a_failure_under_has_aux():
    run = zq.AskTell(X0, BATCHED, has_aux=True)
    run.tell([(bowl(x), "ok") for x in run.ask()[:-1]] + [np.nan])
    assert (run.result.num_failed, run.result.aux) == (1, "ok")


def test_a_numpy_loss_under_jit_names_the_cure():
    with pytest.raises(TypeError, match=r"`loss`.*jit=False"):
        zq.least_squares(lambda x: x - 1, X0, loss=lambda z: np.log1p(z))


def test_a_vectorized_objective_gets_whole_batches():
    shapes = set()

    def batch(points):
        shapes.add(points.shape)
        return ((points - 2) ** 2).sum(1)

    assert_same(
        solve(batch, X0, max_steps=9, vectorized=True), solve(bowl, X0, max_steps=9)
    )
    assert shapes == {(5, 3), (1, 3)}
    with pytest.raises(ValueError, match="each of the 5 points"):
        solve(bowl, X0, max_steps=9, vectorized=True)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_masked_value_is_a_failure(vectorized):
    logarithm = lambda x: np.ma.log(x[..., 0] - 1)
    result = solve(logarithm, X0, max_steps=9, vectorized=vectorized)
    assert (result.status, result.num_failed) == (Status.NON_FINITE, result.num_evals)


def test_scipys_pairs_are_noticed_and_may_be_transposed():
    pairs = [(None, -1), (3, None)]
    run = zq.AskTell([0, 0], BATCHED, bounds=tuple(zip(*pairs, strict=True)))
    assert run.ask()[0].tolist() == [-1, 3]
    with pytest.raises(UserWarning, match="SciPy"):
        zq.AskTell([0, 0], BATCHED, bounds=[(0, 1), (0, 10)])


def test_a_projection_written_in_numpy():
    onto_ball = lambda x: x / max(1.0, np.linalg.norm(x))
    found = solve(bowl, X0, projection=onto_ball, max_steps=4)
    expected = solve(bowl, X0, projection=zq.constraints.l2_ball(1.0), max_steps=4)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-4)


def test_residuals_may_be_a_tree_and_a_failure_one_nan():
    calls = []

    def residuals(x):
        calls.append(x)
        return np.nan if len(calls) in (1, 4) else {"a": x - 2, "b": [0.0]}

    result = zq.least_squares(residuals, X0, jit=False, max_evals=100)
    np.testing.assert_allclose(result.x, 2, atol=1e-6)
    assert (result.num_failed, result.num_evals) == (2, len(calls))
    with pytest.raises(ValueError, match="3 residuals after 4"):
        zq.least_squares(
            lambda x: np.ones(3 if x.any() else 4), X0, jit=False, max_evals=100
        )


class TestAskTell:
    def finish(self, run):
        while not run.done:
            run.tell([bowl(x) for x in run.ask()])
        return run.result

    @pytest.mark.parametrize("method", [None, BATCHED])
    def test_equals_the_host_loop(self, method):
        result = self.finish(zq.AskTell(X0, method, max_evals=60))
        assert_same(result, solve(bowl, X0, method=method, max_evals=60))

    def test_takes_residuals_for_gauss_newton(self):
        run = zq.AskTell(X0, zq.methods.GaussNewton(), max_evals=100)
        while not run.done:
            run.tell([x - 2 for x in run.ask()])
        np.testing.assert_allclose(run.result.x, 2, atol=1e-6)

    def test_ctrl_c_while_the_method_works_loses_nothing(self, monkeypatch):
        def interrupt(*_):
            raise KeyboardInterrupt

        run = zq.AskTell(X0, BATCHED, max_steps=3)
        with monkeypatch.context() as patch:
            patch.setattr("zoquasar.drivers.engine._step.log_step", interrupt)
            with pytest.raises(KeyboardInterrupt):
                run.tell([bowl(x) for x in run.ask()])
        assert run.result.num_evals == 5
        assert_same(self.finish(run), solve(bowl, X0, max_steps=3))

    def test_misuse_raises_and_changes_nothing(self):
        run = zq.AskTell(X0, BATCHED, max_steps=3)
        with pytest.raises(RuntimeError, match="`ask`"):
            run.tell([1.0])
        points = run.ask()
        assert_same(run.ask(), points)
        for wrong in ([1.0], [1.0] * 6, [1.0] * 4 + [None], 1.0):
            with pytest.raises((TypeError, ValueError), match=r"`values`|None"):
                run.tell(wrong)
        assert (run.result.num_evals, run.result.status) == (0, None)
        run.tell(bowl(x) for x in points)
        with pytest.raises(RuntimeError, match="`ask`"):
            run.tell([1.0] * 5)
        assert_same(self.finish(run), solve(bowl, X0, max_steps=3))
        with pytest.raises(RuntimeError, match="ended"):
            run.ask()

    @pytest.mark.parametrize("method", [None, BATCHED])
    def test_can_be_saved_between_any_two_calls(self, method, tmp_path):
        def reloaded(run):
            run.save(tmp_path / "run")
            fresh = zq.AskTell(X0, method, max_evals=30)
            fresh.restore(tmp_path / "run")
            return fresh

        run = reloaded(zq.AskTell(X0, method, max_evals=30))
        while not run.done:
            values = [bowl(x) for x in run.ask()]
            run = reloaded(run)
            run.tell(values)
            run = reloaded(run)
        assert_same(run.result, solve(bowl, X0, method=method, max_evals=30))


class TestScipy:
    def minimize(self, **keywords):
        shifted = lambda x, shift: bowl(x - shift)
        return scipy.optimize.minimize(shifted, X0, (1.0,), zq.scipy_method, **keywords)

    @pytest.mark.parametrize(
        "bounds",
        [
            [(None, 1), (0, None), (0, 5)],
            scipy.optimize.Bounds(-np.inf, [1, np.inf, 5]),
        ],
    )
    def test_args_and_bounds(self, bounds):
        found = self.minimize(bounds=bounds, options={"maxfev": 1000})
        assert isinstance(found, scipy.optimize.OptimizeResult)
        np.testing.assert_allclose(found.x, [1, 3, 3], atol=1e-4)
        assert (found.success, found.status) == (True, 0)
        assert found.fun == pytest.approx(4)

    def test_both_kinds_of_callback(self):
        points, options = [], {"method": BATCHED, "maxiter": 4}
        found = self.minimize(callback=points.append, options=options)
        assert (np.shape(points), found.nit, found.nfev) == ((4, 3), 4, 21)

        def stop(intermediate_result):
            if intermediate_result.nit == 2:
                raise StopIteration

        stopped = self.minimize(callback=stop, options=options)
        assert (stopped.status, stopped.nit, stopped.success) == (
            Status.CALLBACK,
            2,
            False,
        )

    def test_what_is_not_supported_is_said(self):
        with pytest.raises(ValueError, match="cannot take `constraints`"):
            self.minimize(
                constraints={"type": "eq", "fun": np.sum}, options={"method": BATCHED}
            )
        with pytest.raises(ValueError, match="`bounds`"):
            self.minimize(bounds=[(0, 1)] * 2)
        with pytest.warns(scipy.optimize.OptimizeWarning, match="maxfun"):
            self.minimize(options={"maxfun": 3, "method": BATCHED, "maxiter": 1})

    @pytest.mark.parametrize("collect", [list, np.array, iter])
    def test_takes_the_odd_forms_that_slsqp_takes(self, collect):
        args = collections.namedtuple("Args", "a b")(1.0, 2.0)
        limit = {"type": "ineq", "fun": lambda x, c, d: c - d * x[0]}
        limit["args"] = np.array([1.0, 4.0])
        bounds = [(np.zeros(1), np.ones(1)), (None, np.array([1.5]))]

        def solved(method):
            return scipy.optimize.minimize(
                lambda x, a, b=9: [(x[0] - a) ** 2 + (x[1] - b / 2) ** 2],
                [0, 0],
                args,
                method,
                bounds=bounds,
                constraints=collect([limit]),
            ).x

        np.testing.assert_allclose(solved(zq.scipy_method), solved("SLSQP"), atol=1e-4)
