import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from zoquasar import constraints
from zoquasar.constraints._limits import nearest_point

vectors = arrays(float, 5, elements=st.floats(-10, 10, allow_subnormal=False))
apply = jax.jit(lambda function, *args: function(*args))

# Each set, how far a point lies outside it, and the most that <g, z> can be within it.
SETS = {
    "box": (
        constraints.box(-1, 2),
        lambda p: max((-1 - p).max(), (p - 2).max()),
        lambda g: np.maximum(-g, 2 * g).sum(),
    ),
    "l1": (
        constraints.l1_ball(3.0),
        lambda p: np.abs(p).sum() - 3,
        lambda g: 3 * np.abs(g).max(),
    ),
    "l2": (
        constraints.l2_ball(3.0),
        lambda p: np.linalg.norm(p) - 3,
        lambda g: 3 * np.linalg.norm(g),
    ),
    "simplex": (
        constraints.simplex(),
        lambda p: max(abs(p.sum() - 1), -p.min()),
        np.max,
    ),
}


@pytest.mark.parametrize("name", SETS)
@given(x=vectors)
def test_a_projection_gives_the_nearest_point_of_a_whole_tree(name, x):
    projection, violation, support = SETS[name]
    tree = apply(projection, {"a": x[:4].reshape(2, 2), "b": x[4]})
    p = np.append(tree["a"], tree["b"])
    assert violation(p) <= 1e-12
    assert support(x - p) <= (x - p) @ p + 1e-10


@pytest.mark.parametrize("name", SETS)
def test_huge_points_land_in_the_set_and_keep_their_type(name):
    projection, violation, _ = SETS[name]
    p = projection(jnp.array([3e30, -1e30, 2.0], jnp.float32))
    assert p.dtype == jnp.float32
    assert violation(np.asarray(p)) <= 1e-6
    assert p[0] >= 1


@pytest.mark.parametrize("ball", [constraints.l1_ball, constraints.l2_ball])
def test_radius_zero(ball):
    for x in ([1.0, -2.0], [0.0, 0.0]):
        np.testing.assert_array_equal(ball(0)(jnp.array(x)), 0)


def test_box_limits_may_be_trees_lists_or_missing():
    box = constraints.box({"a": [0, 1], "b": None}, 2)
    p = box({"a": jnp.array([-5.0, -5.0]), "b": (jnp.array(-5.0), jnp.array(5.0))})
    assert (p["a"].tolist(), *map(float, p["b"])) == ([0, 1], -5, 2)


def test_rounding_never_widens_a_box():
    p = constraints.box(0.7, 1.1)(jnp.array([0.0, 2.0], jnp.float32))
    assert 0.7 <= float(p[0]) < float(p[1]) <= 1.1


@given(x=st.floats(-5, 5), step=st.floats(0.1, 2))
def test_proximal_maps_solve_their_defining_problem(x, step):
    for prox, l2 in [
        (constraints.l1_prox(0.7), 0),
        (constraints.elastic_net_prox(0.7, 2), 2),
    ]:
        cost = lambda z, l2=l2: 0.7 * abs(z) + l2 * z**2 / 2 + (z - x) ** 2 / (2 * step)
        expected = scipy.optimize.minimize_scalar(cost, (-6, 6), tol=1e-12).x
        assert apply(prox, x, step) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("scale", [None, np.array([1.0, 5.0, 0.5])])
def test_a_set_with_limits_and_a_scale_matches_scipy(scale):
    x, lower, upper = np.array([2.0, 1.5, -1.0]), np.full(3, -0.2), np.full(3, 0.7)
    expected = scipy.optimize.minimize(
        lambda z: (((z - x) / (1 if scale is None else scale)) ** 2).sum(),
        np.zeros(3),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(lower, upper),
        constraints={"type": "ineq", "fun": lambda z: 0.8**2 - z @ z},
        tol=1e-14,
    ).x
    found = nearest_point(jnp.array(x), constraints.l2_ball(0.8), (lower, upper), scale)
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: constraints.box(1, 0), "box"),
        (lambda: constraints.box(np.nan, 0), "box"),
        (lambda: constraints.box([0, 0], 1)(jnp.zeros(3)), "box"),
        (lambda: constraints.l1_ball(-1), "radius"),
        (lambda: constraints.l2_ball("1"), "radius"),
        (lambda: constraints.l1_prox(-1), "weight"),
        (lambda: constraints.elastic_net_prox(1, -1), "l2"),
    ],
)
def test_bad_input_is_named(make, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        make()
