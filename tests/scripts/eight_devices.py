"""Solves on one and on eight simulated devices, and prints what it finds as JSON."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import zoquasar as zq

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 8)

ORACLE = {"num_directions": 10, "smoothing": 1e-3}  # 11 points: no multiple of 8
X0, DATA = np.zeros((3, 8)), np.linspace(1, 2, 24).reshape(3, 8)


def loss(x, data=DATA):
    return ((x - data) ** 2).sum()


def optax_step(mesh, auto=False):
    opt = zq.rm_auto(mesh=mesh) if auto else zq.rm(0.02, mesh=mesh, **ORACLE)
    return jax.jit(lambda x: opt.update(None, opt.init(x), x, value_fn=loss)[0])


def solve(method, x0=X0, key=0):
    return zq.minimize(loss, x0, (DATA,), method=method, max_steps=3, key=key).last_x


def rm(mesh, x0=X0, key=0):
    return solve(zq.methods.RM(0.02, mesh=mesh, **ORACLE), x0, key)


def adaptive(mesh, x0=X0):
    return solve(zq.methods.Adaptive(mesh=mesh), x0)


def gauss_newton(mesh, x0=X0):
    method = zq.methods.GaussNewton(mesh=mesh)
    return zq.least_squares(lambda x: x - DATA, x0, method=method, max_steps=2).last_x


def low_rank(mesh, x0=X0):
    network = lambda w: jnp.tanh(DATA.T @ w).sum()
    estimate = zq.value_and_grad(network, rank=1, mesh=mesh, **ORACLE)
    return jax.jit(estimate)(0, x0)[1]


faces = {
    "rank": low_rank,
    "optax": lambda mesh: optax_step(mesh)(X0),
    "auto": lambda mesh: optax_step(mesh, auto=True)(X0),
    "RM": rm,
    "ArmijoRM": lambda mesh: solve(
        zq.methods.ArmijoRM(mesh=mesh, chunk_size=1, **ORACLE)
    ),
    "vmap": lambda mesh: jax.vmap(lambda key: rm(mesh, key=key))(jnp.arange(2)),
    "Adaptive": adaptive,
    "GaussNewton": gauss_newton,
}
line = jax.make_mesh((8,), ("probes",))
found = {
    name: [face(None).tolist(), face(line).tolist()] for name, face in faces.items()
}

program = optax_step(line).lower(X0).compile().as_text()
collectives = r"= (\w+\[[\d,]*\])\S* (all-[a-z-]+|collective-[a-z-]+|reduce-scatter)\("
found["collectives"] = [
    [name, shape] for shape, name in re.findall(collectives, program)
]

for axis_type in (AxisType.Auto, AxisType.Explicit):
    grid = jax.make_mesh((2, 4), ("probes", "model"), (axis_type,) * 2)
    sharded = jax.device_put(X0, NamedSharding(grid, PartitionSpec(None, "model")))
    for suffix, mesh in [("", None), (", mesh", grid)]:
        for name, x, expected in [
            ("optax", optax_step(mesh)(sharded), found["optax"][0]),
            ("auto", optax_step(mesh, auto=True)(sharded), found["auto"][0]),
            ("rank", low_rank(mesh, sharded), found["rank"][0]),
            ("minimize", rm(mesh, sharded), found["RM"][0]),
        ]:
            error = np.abs(np.asarray(x) - expected).max()
            found[f"{axis_type.name}: {name}{suffix}"] = (
                x.sharding.shard_shape(x.shape),
                error,
            )

ROWS = np.array([2, 0])


def look_up(w, **where):
    return jnp.tanh(w.at[ROWS].get(**where) * (w * w).sum() ** -0.5).sum()


def tied(w):
    return jnp.tanh(w[ROWS] @ jnp.sin(w).T / 10).sum()


def low_rank_estimate(loss, x):
    return jax.jit(zq.value_and_grad(loss, rank=1, **ORACLE))(0, x)[1].tolist()


for name, plain, explicit in [
    ("look-up", look_up, lambda w: look_up(w, out_sharding=PartitionSpec())),
    ("auto_axes", tied, jax.sharding.auto_axes(tied, out_sharding=PartitionSpec())),
]:
    found[f"Explicit: {name}"] = [low_rank_estimate(plain, DATA)]
    with jax.set_mesh(grid):
        weights = jax.device_put(DATA, PartitionSpec(None, "model"))
        found[f"Explicit: {name}"].append(low_rank_estimate(explicit, weights))

for name, face in [("Adaptive", adaptive), ("GaussNewton", gauss_newton)]:
    found[f"Explicit: {name}"] = [found[name][0], face(grid, sharded).tolist()]

found["batch"] = []
for count in 3, 10_001:
    means = np.linspace(1, 2, count)
    fits = zq.batch.least_squares(lambda x, y: x - y, 0.0, means, mesh=grid)
    found["batch"].append(np.abs(fits.x - means).max())
print(json.dumps(found))
