import dataclasses
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from zoquasar.systems import rollout, rollout_loss

ORDER = 4
WIDE = 130  # records: enough for probes to take turns on a CPU


def step(params, x, u, xp=jnp):
    return xp.tanh(params["A"] @ x + params["B"] @ u), x[:2] + u[0]


def by_hand(params, x, record):
    outputs = []
    for u in record:
        x, y = step(params, x, u, np)
        outputs.append(y)
    return np.array(outputs)


def draw(seed, records=WIDE, time=6):
    rng = np.random.default_rng(seed)
    params = {"A": rng.normal(size=(ORDER, ORDER)), "B": rng.normal(size=(ORDER, 3))}
    inputs, outputs = (rng.normal(size=(records, time, size)) for size in (3, 2))
    return params, rng.normal(size=ORDER), inputs, outputs


def plain_loss(params, state0, inputs, outputs):
    def one(record):
        return jax.lax.scan(Partial(step, params), state0, record)[1]

    return jnp.mean((jax.vmap(one)(inputs) - outputs) ** 2)


def stack(trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def tank(leak, level, inflow):
    return (1 - leak) * level + inflow, level


def test_rollout_keeps_the_layout_of_its_inputs():
    params, state0, inputs, _ = draw(0, records=2)
    expected = np.stack([by_hand(params, state0, record) for record in inputs])
    simulate = Partial(rollout, step, params, state0)
    np.testing.assert_allclose(simulate(inputs), expected, strict=True)
    np.testing.assert_allclose(simulate(inputs[0]), expected[0], strict=True)
    np.testing.assert_allclose(jax.vmap(simulate)(inputs), expected, strict=True)
    short, long = simulate([inputs[0, :4], inputs[1]])
    np.testing.assert_allclose(short, expected[0, :4], strict=True)
    np.testing.assert_allclose(long, expected[1], strict=True)


def test_states_and_outputs_are_trees_and_integer_starts_are_not_truncated():
    def delay(gain, state, u):
        following = {"a": gain * u, "b": state["a"], "count": state["count"] + 1}
        return following, (state["b"], state["count"])

    delayed, count = rollout(delay, 0.5, {"a": 0, "b": 0, "count": 0}, [1, 3, 0, 0])
    assert delayed.tolist() == [0, 0, 0.5, 1.5]
    np.testing.assert_array_equal(count, np.arange(4), strict=True)


@pytest.mark.parametrize("pack", [list, jnp.array])
def test_a_list_of_numbers_is_a_vector(pack):
    def swap(_, x, u):
        return pack([x[1], x[0]]), x @ np.array([1, 10])

    assert rollout(swap, None, [1, 2.0], [0, 0]).tolist() == [21, 12]


def test_a_start_is_never_rounded_to_a_narrower_type():
    def hold(_, x, u):
        return (u > 0).astype(int), x

    assert rollout(hold, None, 0.5, [1.0, -1.0, 0.0]).tolist() == [0.5, 1, 0]


@pytest.mark.parametrize("records", [3, WIDE])
def test_loss_on_unequal_records_with_missing_outputs(records):
    params, state0, inputs, outputs = draw(1, records, time=9)
    outputs[np.random.default_rng(0).random(outputs.shape) < 0.1] = np.nan
    lengths = 5 + np.arange(records) * 2 % 5
    inputs, outputs = (
        [record[:length] for record, length in zip(data, lengths, strict=True)]
        for data in (inputs, outputs)
    )
    errors = [
        (by_hand(params, state0, u) - y)[2:]
        for u, y in zip(inputs, outputs, strict=True)
    ]
    expected = np.nanmean(np.concatenate(errors) ** 2)

    loss = rollout_loss(step, state0, inputs, outputs, burn_in=2)
    assert loss(params) == pytest.approx(expected, rel=1e-12)
    assert np.sum(loss.residuals(params) ** 2) == pytest.approx(expected, rel=1e-12)
    assert loss.num_missing == np.isnan(np.concatenate(outputs)).sum() > 0
    assert np.isfinite(jax.grad(loss)(params)["A"]).all()


def test_probes_seeds_and_gradients_match_a_plain_scan():
    runs = [draw(seed) for seed in range(2)]
    losses = stack([rollout_loss(step, *run[1:]) for run in runs])
    data = stack([run[1:] for run in runs])
    probes = stack([draw(seed)[0] for seed in range(3)])

    def everything(loss):
        values = jax.vmap(loss)
        return (
            values(probes),
            jax.vmap(jax.grad(loss))(probes),
            jax.grad(lambda probes: values(probes).sum())(probes),
        )

    def plain(data):
        return everything(lambda params: plain_loss(params, *data))

    ours = jax.jit(jax.vmap(everything))(losses)
    expected = jax.jit(jax.vmap(plain))(data)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9)


def test_a_step_may_close_over_traced_values():
    params, state0, inputs, outputs = draw(2)

    def ours(a):
        def closure(b, x, u):
            return step({"A": a, "B": b}, x, u)

        return rollout_loss(closure, state0, inputs, outputs)(params["B"])

    def plain(a):
        return plain_loss({**params, "A": a}, state0, inputs, outputs)

    batch = np.stack([params["A"], -params["A"]])
    for wrap in (jax.vmap, lambda f: jax.vmap(jax.grad(f))):
        np.testing.assert_allclose(wrap(ours)(batch), wrap(plain)(batch), rtol=1e-9)


def test_records_may_be_traced():
    params, state0, inputs, outputs = draw(3, records=2)
    outputs[0, 1, 1] = np.nan
    traced = jax.jit(lambda u, y: rollout_loss(step, state0, u, y, 1)(params))
    expected = float(rollout_loss(step, state0, inputs, outputs, 1)(params))
    assert traced(list(inputs), outputs) == pytest.approx(expected, rel=1e-12)


def test_new_data_compiles_nothing():
    traces = []

    def counted(offset, params, x, u):
        traces.append(None)
        return step(params, x, u + offset)

    evaluate = jax.jit(lambda loss, params: loss(params))
    for seed in range(3):
        params, state0, inputs, outputs = draw(seed, records=2)
        outputs[0, :seed] = np.nan
        loss = rollout_loss(Partial(counted, 1.0 * seed), state0, inputs, outputs)
        predicted = [by_hand(params, state0, u + seed) for u in inputs]
        expected = np.nanmean((predicted - outputs) ** 2)
        assert evaluate(loss, params) == pytest.approx(expected, rel=1e-12)
        assert seed == 0 or not traces
        traces.clear()


def test_steps_and_parameters_may_hold_functions():
    class Cell(eqx.Module):
        gain: jax.Array
        activation: object

        def __call__(self, params, x, u):
            return self.activation(self.gain * u), params["read"](x)

    @dataclasses.dataclass
    class Unhashable:
        gain: float

        def __call__(self, params, x, u):
            return jnp.abs(self.gain * u), params["read"](x)

    for cell in (Cell(jnp.array(2.0), jnp.abs), Unhashable(2.0)):
        loss = rollout_loss(cell, 0.0, [-1.0, 0.0], [0.0, 0.0])
        assert loss({"read": jnp.square}) == 8


@pytest.mark.parametrize("shape", [(5,), (5, 1), (1, 5, 1)])
@pytest.mark.parametrize("state0", [0.0, np.zeros(1)])
def test_one_channel_is_never_broadcast_against_time(shape, state0):
    outputs = np.array([0, 1, 0.5, 0.25, 1.125]).reshape(shape)
    assert rollout_loss(tank, state0, [1, 0, 0, 0, 0], outputs)(0.5) == 0.2


@pytest.mark.parametrize(
    ("bad_step", "error", "message"),
    [
        (lambda p, x, u: (x, x), ValueError, r"\(9, 2\).*`outputs` has shape \(9,\)"),
        (lambda p, x, u: (x[0], u), ValueError, r"`state0` has shape \(2,\).*\(\)"),
        (lambda p, x, u: x, TypeError, r"must be .* -> \(state, y\)"),
        (lambda p, x, u: (x, {"y": u}), TypeError, "y as one array"),
        (None, TypeError, "`step` must be a function"),
    ],
)
def test_bad_steps(bad_step, error, message):
    with pytest.raises(error, match=message):
        rollout_loss(bad_step, np.zeros(2), np.ones(9), np.ones(9))(0.0)


def test_a_simulation_that_fails_is_not_masked():
    loss = rollout_loss(lambda p, x, u: (x, jnp.log(u)), 0.0, [1.0, -1.0], [0.0, 0.0])
    assert np.isnan(loss(None))


@pytest.mark.parametrize("x64", [False, True])
def test_float32_stays_float32(x64):
    run = draw(4)
    params, *data = jax.tree.map(lambda x: x.astype(np.float32), run)
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        value = rollout_loss(step, *data)(params)
    assert value.dtype == np.float32
    assert value == pytest.approx(float(plain_loss(*run)), rel=1e-5)


def test_a_gpu_gets_all_probes_at_once_and_at_full_precision():
    params, *data = draw(5)
    batched = jax.jit(jax.vmap(rollout_loss(step, *data)))
    cpu, cuda = (
        jax.export.export(batched, platforms=[name])(stack([params] * 64)).mlir_module()
        for name in ("cpu", "cuda")
    )
    assert cpu.count("stablehlo.while") == 2
    assert cuda.count("stablehlo.while") == 1
    assert f"tensor<64x{ORDER}x{WIDE}xf64>" in cuda
    assert cuda.count("stablehlo.dot_general") == cuda.count("[HIGHEST, HIGHEST]") > 0


def test_the_gradient_ignores_what_would_follow_a_short_record():
    def tank(leak, level, inflow):  # without inflow it soon drains below zero
        return level - leak * jnp.sqrt(level) + inflow, level

    def total(u, y):
        return sum(map(len, u)) * jax.grad(rollout_loss(tank, 1.0, u, y))(0.1)

    u, y = [np.zeros(5), np.ones(100)], [np.ones(5), np.ones(100)]
    assert total(u, y) == pytest.approx(total(u[:1], y[:1]) + total(u[1:], y[1:]))


@pytest.mark.parametrize("records", [1, 600])
def test_a_step_is_seen_as_it_stands_and_its_data_is_let_go(records):
    now = {"helper": jnp.square, "gain": 1.0, "table": np.ones(3)}

    def drifting(params, x, u):
        return x, now["helper"](now["gain"] * u) + jnp.sum(now["table"] * u)

    inputs = np.full((records, 2, 1), 2.0)
    loss = rollout_loss(drifting, 0.0, inputs, 0 * inputs)

    def assert_output(expected):
        np.testing.assert_allclose(rollout(drifting, None, 0.0, inputs), expected)
        assert loss(None) == pytest.approx(expected**2)

    assert_output(10)
    now["helper"] = jnp.negative
    assert_output(4)
    now["gain"] = 2.0
    assert_output(2)
    now["table"][:] = 2
    assert_output(8)
    references = [weakref.ref(thing) for thing in (drifting, now["table"])]
    drifting = loss = now = None
    gc.collect()
    assert [reference() for reference in references] == [None, None]
