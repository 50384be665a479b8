import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import zoquasar as zq
from zoquasar.oracle import direction, key_data

X = jnp.array([0.5, -1.0, 2.0])


def bowl(x):
    return (np.array([1.0, 4.0, 9.0]) * (x - 1) ** 2).sum()


def iterates(opt, loss, steps, x=X, **keywords):
    def step(carry, _):
        updates, state = opt.update(None, carry[1], carry[0], value_fn=loss, **keywords)
        return (carry[0] + updates, state), (carry[0] + updates, state)

    return jax.lax.scan(step, (x, opt.init(x)), length=steps)[1]


def directions(step, count):
    return np.array(
        [direction("gaussian", X, key_data(0), step, i) for i in range(count)]
    )


def test_rm_with_schedules_and_a_projection_is_the_plain_loop():
    rate, mu = (lambda k: 0.05 / (1 + k)), (lambda k: 0.1 * 0.5**k)
    opt = zq.rm(
        rate, smoothing=mu, num_directions=2, projection=zq.constraints.box(-1, 1.5)
    )
    x = np.array(X)
    for k, found in enumerate(iterates(opt, bowl, 6)[0]):
        g = [(bowl(x + mu(k) * u) - bowl(x)) / mu(k) * u for u in directions(k, 2)]
        x = np.clip(x - rate(k) * np.mean(g, 0), -1, 1.5)
        np.testing.assert_allclose(found, x, rtol=1e-6)


def test_armijo_is_the_plain_loop_along_the_natural_gradient():
    b = np.array([1.0, 4.0, 0.25])
    opt = zq.rm_armijo(1.0, smoothing=1e-4, num_directions=2, precision=b)
    x = np.array(X)
    for k, found in enumerate(iterates(opt, bowl, 6)[0]):
        u = directions(k, 2) / np.sqrt(b)
        slopes = np.array([(bowl(x + 1e-4 * row) - bowl(x)) / 1e-4 for row in u])
        h, d = 1.0, slopes @ u / 2
        while bowl(x - h * d) > bowl(x) - 1e-4 * h * np.mean(slopes**2):
            h /= 2
        x = x - h * d
        np.testing.assert_allclose(found, x, rtol=1e-7)


def test_armijo_moves_in_many_dimensions():
    square = lambda x: (x**2).sum()
    x0 = jnp.ones(100_000)
    assert square(iterates(zq.rm_armijo(), square, 10, x0)[0][-1]) < square(x0) - 1


def test_armijo_rejects_nan_trials_and_never_goes_uphill():
    loss = lambda x: (x - jnp.log(x)).sum()
    path, states = iterates(zq.rm_armijo(50.0), loss, 100, jnp.array([5.0]))
    assert (np.diff(states.loss) <= 1e-15).all()
    np.testing.assert_allclose(path[-1], 1, atol=1e-4)


def test_armijo_stays_when_no_trial_passes():
    path, _ = iterates(zq.rm_armijo(), lambda x: jnp.abs(x - X).sum(), 3)
    np.testing.assert_array_equal(path[-1], X)


def test_prox_has_the_penalised_minimiser_as_its_fixed_point():
    opt = zq.rm(
        0.1, prox=zq.constraints.l1_prox(0.5), num_directions=2, directions="orthogonal"
    )
    loss = lambda x: ((x - jnp.array([1.0, 0.2])) ** 2).sum() / 2
    np.testing.assert_allclose(
        iterates(opt, loss, 300, X[:2])[0][-1], [0.5, 0], atol=1e-6
    )


@pytest.mark.parametrize("make", [zq.rm, zq.rm_armijo])
def test_a_masked_entry_stays_put_under_a_projection(make):
    options = {
        "num_directions": 2,
        "directions": "orthogonal",
        "mask": [False, True, True],
    }
    opt = make(0.02, projection=zq.constraints.l2_ball(1.0), **options)
    path, _ = iterates(opt, lambda x: ((x - 3) ** 2).sum(), 200, jnp.array([0.6, 0, 0]))
    assert (path[:, 0] == 0.6).all()
    np.testing.assert_allclose(path[-1, 1:], 0.8 / np.sqrt(2), atol=1e-5)


def test_the_loss_gets_the_keywords_that_it_names():
    seen = {}

    def named(x, batch, *, gain=1.0):
        seen["named"] = batch, gain
        return x.sum()

    def greedy(x, **rest):
        seen["greedy"] = set(rest)
        return x.sum()

    opt = zq.estimate_gradient()
    for loss in (named, greedy):
        opt.update(
            None, opt.init(X), X, value_fn=loss, batch=1, gain=2, value=3, grad=4, z=5
        )
    assert seen == {"named": (1, 2), "greedy": {"batch", "gain", "z"}}


def test_noise_from_the_key_cancels_within_a_step_and_changes_between_steps():
    noisy = lambda x, key: bowl(x) + 100 * jax.random.normal(key)
    opt = zq.rm(0.01, smoothing=1e-4)
    path, states = iterates(opt, noisy, 20)
    np.testing.assert_allclose(path, iterates(opt, bowl, 20)[0], atol=1e-7)
    assert np.std(states.loss) > 50
    assert np.std(iterates(opt, noisy, 20, key=jax.random.key(0))[1].loss) < 10


def test_value_and_grad_is_the_first_step_of_the_transformation():
    opt = zq.estimate_gradient(key=3, num_directions=2)
    updates, _ = opt.update(None, opt.init(X), X, value_fn=bowl)
    np.testing.assert_array_equal(
        updates, zq.value_and_grad(bowl, num_directions=2)(3, X)[1]
    )


def test_integer_leaves_are_left_alone():
    params, opt = {"w": X, "count": jnp.array(3)}, zq.rm(0.1)
    updates, _ = opt.update(
        None, opt.init(params), params, value_fn=lambda p: p["count"] * p["w"].sum()
    )
    assert updates["count"] == 0
    assert updates["w"].all()


def test_float32_far_from_zero(float32):
    loss, x0 = (lambda x: ((x - 10001) ** 2).sum()), jnp.array([10000.0])
    np.testing.assert_allclose(
        iterates(zq.rm(0.05), loss, 300, x0)[0][-1], 10001, atol=0.1
    )
    with pytest.warns(UserWarning, match="`smoothing`.*erased"):
        zq.rm(0.05, smoothing=1e-6).init(x0)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="`learning_rate`"):
        zq.rm(-0.1)
    with pytest.raises(ValueError, match="`max_learning_rate`"):
        zq.rm_armijo(-0.1)
    with pytest.raises(TypeError, match="`projection`"):
        zq.rm(0.1, projection=(0, 1))
    with pytest.raises(ValueError, match="`projection` must return"):
        iterates(zq.rm(0.1, projection=lambda x: x[:2]), bowl, 1)
    with pytest.raises(TypeError, match="static_args"):
        iterates(optax.inject_hyperparams(zq.rm)(0.1, chunk_size=1), bowl, 1)


def test_a_stored_state_continues_as_it_did():
    """The fields, and the directions that a key gives, are part of a stored format."""
    opt = zq.estimate_gradient(key=7, directions="rademacher", smoothing=1.0)
    x = jnp.zeros(8)
    state = opt.init(x)._replace(count=jnp.int32(40))
    assert state._fields == ("count", "key", "loss", "slopes")
    updates, _ = opt.update(None, state, x, value_fn=lambda x: x[0])
    assert updates.tolist() == [1, -1, -1, 1, -1, -1, -1, -1]


def test_a_line_search_projects_a_start_that_is_lower_than_the_whole_set():
    opt = zq.rm_armijo(projection=zq.constraints.box(-1, 0))
    path, _ = iterates(opt, bowl, 3, x=jnp.full(3, 0.5))
    assert path.max() <= 0


@pytest.mark.parametrize("make", [zq.rm, zq.rm_armijo])
def test_an_aux_is_dropped(make):
    with_aux = lambda x: (bowl(x), {"note": "any object", "x": x})
    np.testing.assert_array_equal(
        iterates(make(0.1, has_aux=True), with_aux, 3)[0],
        iterates(make(0.1), bowl, 3)[0],
    )
    with pytest.raises(TypeError, match="pass `has_aux=True`"):
        iterates(make(0.1), with_aux, 1)
    with pytest.raises(TypeError, match="must return a pair"):
        iterates(make(0.1, has_aux=True), bowl, 1)


@pytest.mark.parametrize("rank", [None, 1])
@pytest.mark.parametrize(
    "loss", [lambda x: np.asarray(x).sum(), lambda x: float(x.sum())]
)
def test_a_numpy_loss_is_sent_to_the_faces_that_take_one(loss, rank):
    opt, x = zq.rm(0.1, rank=rank), jnp.ones((2, 2))
    with pytest.raises(
        jax.errors.JAXTypeError, match=r"on_host.*minimize\(jit=False\).*AskTell"
    ):
        opt.update(None, opt.init(x), x, value_fn=loss)


def test_updates_that_bfloat16_would_lose_are_warned_of_and_the_cure_works():
    with pytest.warns(UserWarning, match="round away.*float32"):
        zq.rm(1e-3).init(jnp.ones(10, jnp.bfloat16))
    loss = lambda p: ((p.astype(jnp.bfloat16).astype(jnp.float32) - 1.25) ** 2).sum()
    opt = zq.rm(1e-3, smoothing=0.02)
    path, _ = iterates(opt, loss, 3000, jnp.ones(10, jnp.float32))
    np.testing.assert_allclose(path[-1], 1.25, atol=0.02)


def test_large_probes_go_one_at_a_time_to_the_same_estimate():
    params = {"free": jnp.zeros(2**15), "frozen": jnp.ones(3)}
    loss = lambda p: jnp.sin(p["free"]).sum() * p["frozen"].sum()
    keywords = {"num_directions": 5, "mask": {"free": True, "frozen": False}}
    alone, together = (
        jax.jit(zq.value_and_grad(loss, chunk_size=size, **keywords))(0, params)[1]
        for size in (None, 6)
    )
    np.testing.assert_allclose(alone["free"], together["free"], atol=1e-6)
    assert not alone["frozen"].any()
