import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from zoquasar.systems import LinearSystem, linear_loss
from zoquasar.systems._linear._loss import _Compressed, _Spectral, _Stepped
from zoquasar.systems._linear._triangle import compress

# The form that each shape should get: records, time, inputs, outputs.
SHAPES = [
    (_Compressed, (30, 200, 1, 1)),
    (_Compressed, (20, 33, 2, 3)),
    (_Spectral, (1, 1501, 1, 1)),
    (_Spectral, (2, 300, 3, 2)),
    (_Stepped, (1, 60, 5, 4)),
]
each_shape = pytest.mark.parametrize(("form", "shape"), SHAPES)


def random_system(rng, inputs=1, outputs=1, order=5, radius=0.95):
    a = rng.normal(size=(order, order))
    a *= radius / np.abs(np.linalg.eigvals(a)).max()
    shapes = (order, inputs), (outputs, order), (outputs, inputs)
    return LinearSystem(a, *(rng.normal(size=shape) for shape in shapes))


def companion(rng, smallest):
    poles = rng.uniform(smallest, 0.95, 10) * np.exp(1j * rng.uniform(0, np.pi, 10))
    a = np.eye(20, k=1)
    a[-1] = -np.poly([*poles, *poles.conj()]).real[:0:-1]
    c, d = rng.normal(size=(1, 20)), rng.normal(size=(1, 1))
    return LinearSystem(a, np.eye(20)[:, -1:], c, d)


def by_hand(system, inputs):
    a, b, c, d = system
    x, outputs = np.zeros((len(inputs), len(a))), []
    for u in inputs.swapaxes(0, 1):
        outputs.append(x @ c.T + u @ d.T)
        x = x @ a.T + u @ b.T
    return np.stack(outputs, axis=1)


def error_by_hand(system, inputs, outputs, burn_in=0):
    return np.nanmean((by_hand(system, inputs) - outputs)[:, burn_in:] ** 2)


def draw(shape, seed=0, noise=0.01):
    rng = np.random.default_rng(seed)
    system = random_system(rng, *shape[2:])
    inputs = rng.normal(size=shape[:3])
    outputs = by_hand(system, inputs)
    return system, inputs, outputs + noise * rng.normal(size=outputs.shape)


def test_simulate_matches_scipy():
    system, inputs, _ = draw((2, 40, 3, 2))
    starts = np.random.default_rng(1).normal(size=(2, 5))
    expected = [
        scipy.signal.dlsim((*system, 1), u, x0=x0)[1]
        for u, x0 in zip(inputs, starts, strict=True)
    ]
    np.testing.assert_allclose(system.simulate(inputs, starts), expected, strict=True)
    alone = system.simulate(inputs[1], starts[1])
    np.testing.assert_allclose(alone, expected[1], strict=True)
    short, _ = system.simulate([inputs[0, :7], inputs[1]], starts)
    np.testing.assert_allclose(short, expected[0][:7], strict=True)


def test_vectors_and_numbers_stand_for_matrices():
    system = LinearSystem([[0, 1], [0, 0]], [0, 1], [2, 3], 4)
    assert system.simulate([1, 0, 0, 0]).tolist() == [4, 3, 2, 0]
    assert system.simulate([[1], [0]]).tolist() == [[4], [3]]
    two_outputs = system._replace(C=np.eye(2), D=[0, 0])
    assert two_outputs.simulate([1, 0]).tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize(
    ("change", "inputs", "state0", "message"),
    [
        ({"B": np.ones((2, 5))}, (9, 2), None, r"shapes \(5, 5\), \(2, 5\)"),
        ({"D": np.ones(2)}, (9, 2), None, r"\(2, 5\), \(2,\)"),
        ({"D": 1.0}, (9, 2), None, r"\(2, 5\), \(\)"),
        ({}, (2, 9), None, r"`inputs` has shape \(2, 9\).*`B` has shape \(5, 2\)"),
        ({}, (9, 2), np.ones(1), r"`state0` has shape \(1,\)"),
    ],
)
def test_bad_shapes(change, inputs, state0, message):
    system = random_system(np.random.default_rng(0), 2, 2)._replace(**change)
    with pytest.raises(ValueError, match=message):
        system.simulate(np.ones(inputs), state0)


def test_the_loss_refuses_a_system_with_other_channels():
    system, inputs, outputs = draw((1, 9, 1, 2))
    with pytest.raises(ValueError, match=r"are \(2, 1\).*records' are \(1, 1\)"):
        linear_loss(inputs, outputs[..., :1])(system)
    with pytest.raises(TypeError, match="LinearSystem"):
        linear_loss(inputs, outputs)(system._asdict())


@each_shape
def test_loss_equals_a_plain_loop(form, shape):
    truth, inputs, complete = draw(shape)
    other = random_system(np.random.default_rng(1), *shape[2:])
    gaps = np.random.default_rng(2).random(complete.shape) < 0.1
    for outputs in (complete, np.where(gaps, np.nan, complete)):
        loss = linear_loss(inputs, outputs, burn_in=7)
        assert type(loss.form) is form
        assert loss.num_missing == np.isnan(outputs).sum()
        for system in (truth, other):
            expected = pytest.approx(error_by_hand(system, inputs, outputs, 7), 1e-10)
            assert loss(system) == expected
            assert np.sum(loss.residuals(system) ** 2) == expected


@each_shape
def test_an_unstable_system_never_looks_good(form, shape):
    truth, inputs, outputs = draw(shape)
    loss = linear_loss(inputs, outputs, burn_in=7)
    for growth in (1.06, 1.2, 3.0, 1e3, 1e200, np.nan):
        system = truth._replace(A=growth * truth.A)
        with np.errstate(all="ignore"):
            expected = np.mean((by_hand(system, inputs) - outputs)[:, 7:] ** 2)
        if expected < 1e290:
            assert loss(system) == pytest.approx(expected, rel=1e-7)
        else:
            assert not loss(system) < 1e280


@pytest.mark.parametrize(("form", "shape"), SHAPES[1::2])
def test_gradient_equals_that_of_a_plain_scan(form, shape):
    truth, inputs, outputs = draw(shape)
    system = truth._replace(A=0.9 * truth.A)
    ours = jax.grad(linear_loss(inputs, outputs))(system)
    plain = jax.grad(lambda s: jnp.mean((s.simulate(inputs) - outputs) ** 2))(system)
    for a, b in zip(ours, plain, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8)


@pytest.mark.parametrize("shape", [(20, 500, 1), (11, 3000, 1)])
def test_companion_matrices_with_poles_up_to_095(shape):
    """Their powers grow to 1e6 before they decay, which ruins repeated squaring."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=shape)
    systems = [companion(rng, smallest) for smallest in (0, 0.5, 0.95) * 4]
    systems.append(systems[0]._replace(A=np.eye(20) / 2))  # safe to square
    outputs = by_hand(systems[0], inputs) + 0.01 * rng.normal(size=shape)
    loss = linear_loss(inputs, outputs, burn_in=125)
    expected = [error_by_hand(system, inputs, outputs, 125) for system in systems]
    np.testing.assert_allclose([loss(s) for s in systems], expected, rtol=1e-7)
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *systems)
    np.testing.assert_allclose(jax.vmap(loss)(batch), expected, rtol=1e-7)


@pytest.mark.parametrize("kind", ["constant", "sine", "smooth", "very smooth", "late"])
def test_poor_inputs_lose_no_accuracy(kind):
    truth, white, _ = draw((30, 200, 1, 1))
    smooth = lambda order: scipy.signal.lfilter(
        *scipy.signal.butter(order, 0.2), white, axis=1
    )
    time = np.arange(200)[:, None]
    inputs = {
        "constant": np.ones_like(white),
        "sine": np.sin(0.3 * time + white[:, :1]),
        "smooth": smooth(1),
        "very smooth": smooth(6),
        "late": white * (time > 20),
    }[kind]
    outputs = by_hand(truth, inputs) + 1e-5 * white[::-1]
    expected = error_by_hand(truth, inputs, outputs, 7)
    loss = linear_loss(inputs, outputs, 7)
    np.testing.assert_allclose(loss(truth), expected, rtol=1e-8)
    nearby = truth._replace(A=(1 + 1e-5) * truth.A)
    expected = error_by_hand(nearby, inputs, outputs, 7)
    np.testing.assert_allclose(loss(nearby), expected, rtol=1e-8)


def test_a_perfect_fit_is_not_lost_in_rounding():
    truth, inputs, outputs = draw((30, 200, 1, 1), noise=0)
    assert 0 <= linear_loss(inputs, outputs)(truth) < 1e-26


def test_units_do_not_matter():
    truth, inputs, outputs = draw((20, 33, 2, 3))
    units = np.array([1e-6, 1e5])
    loss = linear_loss(inputs * units, outputs * 1e-6)
    system = LinearSystem(
        truth.A, truth.B / units, truth.C * 1e-6, truth.D / units * 1e-6
    )
    assert type(loss.form) is _Compressed
    expected = error_by_hand(truth, inputs, outputs)
    assert loss(system) * 1e12 == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("lengths", [(80, 150, 400), (30, 12, 25, 7)])
def test_records_of_unequal_length(lengths):
    truth, inputs, outputs = draw((len(lengths), max(lengths), 1, 1))
    cut = lambda data: [x[:n, 0] for x, n in zip(data, lengths, strict=True)]
    errors = [e[10:] for e in cut(by_hand(truth, inputs) - outputs)]
    loss = linear_loss(cut(inputs), cut(outputs), burn_in=10)
    assert loss(truth) == pytest.approx(np.mean(np.concatenate(errors) ** 2), rel=1e-9)
    assert loss.num_missing == 0


@pytest.mark.parametrize(("time", "order"), [(1, 1), (2, 2), (3, 5), (17, 14)])
def test_very_short_records(time, order):
    _, inputs, outputs = draw((4, time, 1, 1))
    system = random_system(np.random.default_rng(0), order=order)
    expected = error_by_hand(system, inputs, outputs)
    assert linear_loss(inputs, outputs)(system) == pytest.approx(expected, rel=1e-10)


@given(
    time=st.integers(1, 12),
    channels=st.tuples(st.integers(1, 3), st.integers(1, 3)),
    missing=st.sampled_from([0, 0.3]),
    seed=st.integers(0, 999),
)
def test_the_triangle_keeps_every_sum_of_squares(time, channels, missing, seed):
    rng = np.random.default_rng(seed)
    inputs, outputs = (rng.normal(size=(25, time, size)) for size in channels)
    scored = rng.random(outputs.shape) >= missing
    factor, target, floor = compress(inputs, outputs, scored)

    response = rng.normal(size=(channels[1], time, channels[0]))
    predicted = np.zeros_like(outputs)
    for lag in range(time):
        predicted[:, lag:] += inputs[:, : time - lag] @ response[:, lag].T
    short = np.einsum("ok,okw->ow", response.reshape(target.shape), factor) - target
    expected = np.sum((predicted - outputs)[scored] ** 2)
    assert np.sum(short**2) + floor @ floor == pytest.approx(expected, rel=1e-10)


def test_compressed_residuals_are_short():
    truth, inputs, outputs = draw((30, 200, 1, 1))
    assert linear_loss(inputs, outputs, 7).residuals(truth).shape == (201,)


def test_new_data_compiles_nothing_and_may_be_traced():
    traces = []

    @jax.jit
    def evaluate(loss, system):
        traces.append(None)
        return loss(system)

    for seed in range(3):
        truth, inputs, outputs = draw((20, 33, 2, 3), seed)
        outputs[0, :seed, 1] = np.nan
        expected = pytest.approx(error_by_hand(truth, inputs, outputs), rel=1e-9)
        assert evaluate(linear_loss(inputs, outputs), truth) == expected
    assert len(traces) == 1
    assert jax.jit(lambda u, y: linear_loss(u, y)(truth))(inputs, outputs) == expected


@pytest.mark.parametrize(("form", "shape"), SHAPES[1::2])
def test_float32(form, shape, float32):
    truth, inputs, outputs = draw(shape)
    with jax.numpy_dtype_promotion("strict"):
        value = linear_loss(inputs, outputs)(truth)
    assert value.dtype == np.float32
    assert value == pytest.approx(error_by_hand(truth, inputs, outputs), rel=1e-3)


@each_shape
def test_lowers_for_cuda_at_full_precision(form, shape):
    truth, inputs, outputs = draw(shape)
    export = jax.export.export(
        jax.jit(linear_loss(inputs, outputs)), platforms=["cuda"]
    )
    text = export(truth).mlir_module()
    assert text.count("stablehlo.dot_general") == text.count("[HIGHEST, HIGHEST]") > 0
    assert "callback" not in text


def test_long_records_are_compressed_with_a_slow_pole_and_gaps():
    rng = np.random.default_rng(0)
    system, inputs = random_system(rng, radius=0.9999), rng.normal(size=(40, 1500, 1))
    outputs = by_hand(system, inputs) + 1e-3 * rng.normal(size=inputs.shape)
    outputs[:, 700:720] = outputs[3, 900] = np.nan
    loss = linear_loss(inputs, outputs, burn_in=300)
    assert len(loss.residuals(system)) < 2000
    expected = error_by_hand(system, inputs, outputs, 300)
    assert loss(system) == pytest.approx(expected, rel=1e-7)


def test_a_loud_burn_in_costs_no_accuracy():
    system, inputs, _ = draw((40, 60, 1, 1))
    inputs[:, 0] *= 1e7
    outputs = by_hand(system, inputs) + 1
    other = system._replace(D=system.D + 1)
    expected = error_by_hand(other, inputs, outputs, 10)
    assert linear_loss(inputs, outputs, 10)(other) == pytest.approx(expected, rel=1e-7)
