"""One of two processes that share a solve. Arguments: the port, and its rank."""

import json
import sys

import jax
import numpy as np

import zoquasar as zq

address = f"127.0.0.1:{sys.argv[1]}"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize(
    address, 2, int(sys.argv[2]), coordinator_bind_address=address
)

mesh = jax.make_mesh((jax.device_count(),), ("probes",))
method = zq.methods.RM(0.05, num_directions=4, smoothing=1e-3, mesh=mesh)
result = zq.minimize(
    lambda x: ((x - 2) ** 2).sum(), np.zeros(5), method=method, max_steps=20
)
fits = zq.batch.least_squares(lambda x, y: x - y, 1.0, np.arange(5.0), mesh=mesh)
found = {"x": np.asarray(result.last_x).tolist(), "batch": fits.x.tolist()}
print(json.dumps({"devices": jax.device_count(), **found}))
