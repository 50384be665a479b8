"""`rm_auto` and `AutoRM`, beyond the contract that every optimiser meets."""

from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zoquasar as zq

RANDOM = np.random.default_rng(0)
INPUTS = RANDOM.normal(size=(200, 4))
TRUTH = {"b": RANDOM.normal(size=3), "w": RANDOM.normal(size=(4, 3))}
START = {"b": np.zeros(3), "w": RANDOM.normal(size=(4, 3))}
SAMPLE = Path(__file__).parents[1] / "samples" / "rm-auto-state-v1.npz"


def error(p, rows=slice(None), noise=0.0):
    x = jnp.asarray(INPUTS)[rows]
    return jnp.mean((x @ (p["w"] - TRUTH["w"]) + p["b"] - TRUTH["b"] + noise) ** 2)


def train(loss, start, steps, state=None, **keywords):
    opt = zq.rm_auto(**keywords)

    def step(_, carry):
        updates, state = opt.update(None, carry[1], carry[0], value_fn=loss)
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, step, (start, state or opt.init(start)))


@jax.jit
def in_units(start, units, scale, offset, steps):
    """The end of a run on the same problem, in other units."""
    back = lambda p: jax.tree.map(jnp.divide, p, units)
    start = jax.tree.map(jnp.multiply, start, units)
    return back(train(lambda p: scale * error(back(p)) + offset, start, steps)[0])


def test_the_steps_do_not_depend_on_the_units_of_the_loss_or_of_a_leaf():
    start = {**START, "b": np.ones(3)}
    expected = in_units(start, {"b": 1.0, "w": 1.0}, 1.0, 0.0, 20)
    assert error(expected) < 0.01 * error(start)
    for scale, offset in [(1e-30, 0.0), (1e30, -3e31)]:
        found = in_units(start, {"b": 1e-7, "w": 3e5}, scale, offset, 20)
        chex.assert_trees_all_close(found, expected, atol=1e-8)


@pytest.mark.parametrize("b", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("w", [1e-4, 1e4])
@pytest.mark.parametrize("all_zero", [False, True])
def test_leaves_at_zero_find_their_units(b, w, all_zero):
    start = {**START, "w": START["w"] * (not all_zero)}
    assert error(in_units(start, {"b": b, "w": w}, 1.0, 0.0, 150)) < 1e-6


def on_batches(p, key):
    rows, noise = jax.random.split(key)
    rows = jax.random.randint(rows, (8,), 0, 200)
    return error(p, rows, jax.random.normal(noise, (8, 3)))


def own_number(p):
    """Uniform, and different at every point: no key can cancel it."""
    return (1e7 * jnp.sin(p["w"].sum() + p["b"].sum())) % 1


HARD = {
    "mini-batches": (on_batches, 0.01),
    "noise": (lambda p: error(p) + own_number(p), 0.01),
    "flat steps": (lambda p: jnp.ceil(5 * error(p)), 0.2),
    "failures": (lambda p: jnp.where(own_number(p) < 0.1, jnp.nan, error(p)), 1e-8),
    "a wall": (lambda p: jnp.where(p["w"].max() > 2.5, jnp.inf, error(p)), 1e-8),
}


@pytest.mark.parametrize("name", HARD)
def test_the_parameters_themselves_settle(name):
    loss, tolerance = HARD[name]
    params, state = train(loss, START, 1000)
    assert error(params) < tolerance
    chex.assert_tree_all_finite((params, state.memory.lead, state.memory.smoothing))


def test_a_projection_and_a_mask_hold_exactly_with_low_rank_and_chunks():
    mask = {"b": False, "w": np.arange(3) > 0}
    loss = lambda p: ((p["w"] - 2 * TRUTH["w"]) ** 2).sum() + p["b"].sum()
    start = {"b": np.full(3, 0.1), "w": np.full((4, 3), 0.2)}
    box = zq.constraints.box(-1, 1)
    params, state = train(
        loss, start, 600, mask=mask, projection=box, rank=1, chunk_size=5
    )
    expected = np.where(mask["w"], np.clip(2 * TRUTH["w"], -1, 1), 0.2)
    np.testing.assert_allclose(params["w"], expected, atol=0.05)
    assert np.abs(params["w"]).max() <= 1
    assert (params["w"][:, 0] == 0.2).all()
    assert (params["b"] == 0.1).all()
    assert state.memory.lead["b"] is None


def test_a_leaf_that_the_loss_ignores_stays_within_reach(float32):
    start = [jnp.ones(2), jnp.ones(2), jnp.zeros(2)]
    (used, *unused), _ = train(lambda p: ((p[0] - 2) ** 2).sum(), start, 5000)
    np.testing.assert_allclose(used, 2, atol=1e-5)
    assert np.abs(unused).max() < 100


def test_a_linear_loss_settles_on_the_edge_of_a_ball():
    x, _ = train(jnp.sum, jnp.ones(4), 3000, projection=zq.constraints.l2_ball(1.0))
    np.testing.assert_allclose(x, -0.5, atol=0.01)


def test_a_loop_can_log_the_step_size_which_suits_the_curvature():
    _, state = train(lambda x: 50 * (x**2).sum(), jnp.ones(2000), 30)
    [rate], [smoothing] = (optax.tree.get(state, n) for n in ("rate", "smoothing"))
    assert 0.3 < rate * (100 * 2000) / 16 < 1.5  # the best is t / trace
    assert 0 < smoothing < 0.15
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 2 * 2000 + 100


@pytest.mark.parametrize(("jit", "rank"), [(True, None), (False, None), (False, 1)])
def test_the_method_takes_the_same_steps(jit, rank):
    method = zq.methods.AutoRM(num_directions=4, rank=rank)
    result = zq.minimize(jax.jit(error), START, method=method, max_steps=8, jit=jit)
    expected, _ = train(error, START, 8, num_directions=4, rank=rank)
    chex.assert_trees_all_close(result.last_x, expected, atol=1e-9)
    assert result.num_evals == 8 * 11 + 1


@pytest.mark.parametrize(
    ("loss", "status", "value"),
    [
        (lambda x: 1e9 + ((x - 2) ** 2).sum(), "CONVERGED", 1e9),
        (lambda x: (np.floor(x) ** 2).sum(), "CONVERGED", 0),
        (lambda x: 1.0, "FLAT", 1),
    ],
)
def test_the_method_stops_with_a_true_status(loss, status, value):
    result = zq.minimize(loss, [5.5, 5.5], method=zq.methods.AutoRM(), jit=False)
    assert result.status.name == status
    np.testing.assert_allclose(result.value, value, rtol=0, atol=1e-5)


def test_a_stored_state_of_version_1_goes_on():
    """The sample holds the parameters and the state after 10 steps on `error`."""
    with np.load(SAMPLE) as stored:
        paths, structure = jax.tree.flatten_with_path((START, zq.rm_auto().init(START)))
        assert len(paths) == len(stored)
        names = (jax.tree_util.keystr(path) for path, _ in paths)
        params, state = structure.unflatten([stored[name] for name in names])
    after, state = train(error, params, 50, state)
    assert (state.version, state.count) == (1, 60)
    assert error(after) < 1e-4 * error(params)
