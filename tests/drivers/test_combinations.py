"""Random combinations of features, across the change of engine."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import zoquasar as zq

M = zq.methods
METHODS = {
    "RM": M.RM(0.05, num_directions=2),
    "ArmijoRM": M.ArmijoRM(0.3, num_directions=2),
    "Adaptive": M.Adaptive(),
    "GaussNewton": M.GaussNewton(),
    "Global": M.Global(),
}
# Compiling is what a case costs, so only the first few change their engine.
NUM_COMPILED = 7
CASES = [(name, seed) for seed, name in enumerate([*METHODS] * 5)]
assert_same = functools.partial(jax.tree.map, np.testing.assert_array_equal)


@pytest.mark.parametrize(("name", "seed"), CASES)
def test_what_holds_for_every_solve(name, seed, tmp_path, monkeypatch, compilations):
    rng, method = np.random.default_rng(seed), METHODS[name]
    jit, x64, dtype = bool(seed % 2), bool(rng.integers(2)), ["f4", "f8"][seed // 2 % 2]
    changes = seed < NUM_COMPILED
    steps, jit = (1 if jit else 0.25) if changes else 10**6, jit and changes
    monkeypatch.setattr(type(method), "numpy_steps", steps)
    size = 6 if rng.integers(2) else 3
    as_tree = (lambda v: dict(zip("abcdef", v, strict=True))) if size == 6 else np.array
    flat = lambda x, xp: xp.stack(jax.tree.leaves(x)).ravel()
    lower, centre = rng.uniform(-1, -0.1, size), rng.normal(size=size)
    upper, frozen = lower + rng.uniform(0.5, 2, size), rng.integers(2 * size)
    upper[frozen:][:1] = lower[frozen:][:1]
    calls, wall = [], rng.choice([np.inf, 0.4])

    def misfit(x):
        xp = jnp if jit else np
        v = flat(x, xp)
        jax.debug.callback(calls.append, v) if jit else calls.append(v)
        return xp.where(v[0] > wall, np.nan, xp.sinh(v - centre)), {"v": v}

    def solve(max_evals, **options):
        return zq.least_squares(misfit, start, max_evals=max_evals, **fixed, **options)

    start = as_tree(np.zeros(size, dtype))
    fixed = {
        **{"method": method, "jit": jit, "has_aux": True, "key": seed, "record": True},
        "bounds": (as_tree(lower), as_tree(upper)),
        "scale": as_tree(rng.uniform(0.5, 2, size)) if rng.integers(2) else None,
    }
    with jax.enable_x64(x64):
        result = solve(budget := 150 if name == "Global" else 60)
        jax.effects_barrier()
        points, x = np.array(calls), flat(result.x, np)
        assert not changes or (compilations and result.num_steps > 1)
        assert len(points) == result.num_evals <= budget
        # Rounding the bounds to the parameters' type must not let a call past them.
        assert np.all(points >= np.minimum(lower, lower.astype(points.dtype)))
        assert np.all(points <= np.maximum(upper, upper.astype(points.dtype)))
        assert_same(np.asarray(result.aux["v"]), x)
        exact = np.sum(np.sinh(x - centre) ** 2)
        assert result.value == pytest.approx(
            exact, rel=100 * float(np.finfo(x.dtype).eps)
        )
        assert np.nanmin(result.evaluations.value) == result.value

        assert_same(solve(budget, callback=lambda _: None), result)

        def stop(so_far):
            return so_far.num_steps in (1, 3)

        for _ in range(3):
            resumed = solve(budget, callback=stop, checkpoint=tmp_path / "run")
        assert_same(resumed, result)
