import cma
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from zoquasar._status import Status
from zoquasar.experiments._solvers import Budget, gradient_descent, prepare_cma_es
from zoquasar.problems import Problem

CURVATURES = np.array([1.0, 3.0, 10.0])
X0 = np.array([1.0, -2.0, 0.5])
KEY = jax.random.key(0)


def bowl(x):
    return (CURVATURES * x**2).sum() / 2


def problem(loss=bowl, **fields):
    return Problem(Partial(loss), jnp.asarray(X0), **fields)


def test_fixed_steps_follow_the_closed_form():
    found = gradient_descent(problem(), KEY, Budget(2000, 0), learning_rate=1e-3)
    expected = [bowl((1 - 1e-3 * CURVATURES) ** int(k) * X0) for k in found.steps]
    np.testing.assert_allclose(found.values, expected, rtol=1e-10)
    assert (found.steps[0], found.steps[-1], found.num_evals) == (0, 2000, 2001)


def test_projected_armijo_steps_follow_a_plain_loop():
    project = lambda x: x.clip(np.array([0.3, -5, -5]), 5)
    x, evals = X0, 1
    for _ in range(6):
        gradient = CURVATURES * x
        for h in 0.5 ** np.arange(30):
            trial, evals = project(x - h * gradient), evals + 1
            if bowl(trial) <= bowl(x) + 1e-4 * gradient @ (trial - x):
                break
        x = trial
    found = gradient_descent(
        problem(projection=project), KEY, Budget(6, 0), learning_rate=1.0, armijo=True
    )
    np.testing.assert_allclose(found.last_x, x)
    assert found.num_evals == evals > 7


def test_descent_that_diverges_stops_and_keeps_its_best_point():
    found = gradient_descent(problem(), KEY, Budget(10_000, 0), learning_rate=5.0)
    assert found.status == Status.DIVERGED
    assert found.num_steps < 200
    np.testing.assert_array_equal(found.x, X0)


def test_cma_es_is_the_cma_package_and_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    solve = prepare_cma_es(problem(), Budget(0, 200), sigma=0.5, population=6)
    found = solve(problem(), KEY)
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002
    assert not list(tmp_path.iterdir())

    random = np.random.default_rng([0, 0])
    options = {"popsize": 6, "verbose": -9, "seed": np.nan}
    options["randn"] = lambda *shape: random.standard_normal(shape)
    strategy = cma.CMAEvolutionStrategy(X0, 0.5, options)
    for _ in range(33):
        points = strategy.ask()
        strategy.tell(points, [bowl(x) for x in points])
    assert found.num_evals == 1 + strategy.countevals <= 200
    assert bowl(found.x) == pytest.approx(strategy.result.fbest)


def test_cma_es_survives_failed_evaluations():
    holed = problem(lambda x: jnp.where(x[0] > 1.1, jnp.nan, bowl(x)))
    found = prepare_cma_es(holed, Budget(0, 600), sigma=0.5, population=6)(holed, KEY)
    assert bowl(found.x) < 1e-4
