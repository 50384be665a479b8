"""`rm_auto` with no settings, against tuned Adam and against others' defaults."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import SNES, Sep_CMA_ES
from jax.flatten_util import ravel_pytree

import zoquasar as zq
from benchmarks._timing import table
from benchmarks._training_tasks import DEVELOPMENT, HELD_OUT, Task

EVALUATIONS, NUM_SEEDS = 14_000, 3
RATES, SMOOTHINGS = np.logspace(-3.5, 0, 8), (0.001, 0.01, 0.03, 0.1, 0.3)


def train(task: Task, opt: Any, cost: int) -> jax.Array:
    def step(_: int, carry: Any) -> Any:
        updates, state = opt.update(None, carry[1], carry[0], value_fn=loss)
        return optax.apply_updates(carry[0], updates), state

    def loss(params: Any, key: jax.Array) -> jax.Array:
        return task.loss(params, key)

    start = jax.tree.map(jnp.asarray, task.start)
    end, _ = jax.lax.fori_loop(0, EVALUATIONS // cost, step, (start, opt.init(start)))
    return task.score(end)


def auto(task: Task, seed: jax.Array) -> jax.Array:
    return train(task, zq.rm_auto(key=seed), 35)


def adam(task: Task, seed: jax.Array) -> jax.Array:
    def run(rate: jax.Array, smoothing: jax.Array) -> jax.Array:
        estimator = zq.estimate_gradient(
            key=seed, smoothing=smoothing, num_directions=16, difference="central"
        )
        return train(task, optax.chain(estimator, optax.adam(rate)), 33)

    return jax.vmap(run)(*jnp.array(list(itertools.product(RATES, SMOOTHINGS))).T)


def evosax(algorithm: Any) -> Callable[[Task, jax.Array], jax.Array]:
    def run(task: Task, seed: jax.Array) -> jax.Array:
        start, root = jax.tree.map(jnp.asarray, task.start), jax.random.key(seed)
        strategy = algorithm(population_size=32, solution=start)
        settings = strategy.default_params

        def step(count: int, state: Any) -> Any:
            keys = jax.random.split(jax.random.fold_in(root, count), 3)
            points, state = strategy.ask(keys[0], state, settings)
            values = jax.vmap(task.loss, (0, None))(points, keys[1])
            values = jnp.where(jnp.isnan(values), jnp.inf, values)
            return strategy.tell(keys[2], points, values, state, settings)[0]

        state = strategy.init(root, start, settings)
        state = jax.lax.fori_loop(0, EVALUATIONS // 32, step, state)
        return task.score(strategy.get_mean(state))

    return run


def spsa(task: Task, seed: jax.Array) -> jax.Array:
    """Spall's gains, with 25 pairs of probes to make the first step 2π/10 long."""
    start, unravel = ravel_pytree(task.start)

    def probe(x: jax.Array, count: Any, width: Any) -> tuple[jax.Array, jax.Array]:
        draw, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), count))
        u = jax.random.rademacher(draw, x.shape, x.dtype)
        up, down = (task.loss(unravel(x + s * width * u), key) for s in (1, -1))
        return jnp.nan_to_num((up - down) / (2 * width), posinf=0, neginf=0), u

    slopes = jax.vmap(lambda count: probe(start, count, 0.2)[0])(jnp.arange(25))
    gain = 0.2 * jnp.pi / jnp.abs(slopes).mean()

    def step(k: int, x: jax.Array) -> jax.Array:
        slope, u = probe(x, 25 + k, 0.2 / k**0.101)
        return x - gain / k**0.602 * slope * u

    return task.score(unravel(jax.lax.fori_loop(1, EVALUATIONS // 2 - 24, step, start)))


PEERS = {
    "Adam, best of 40": adam,
    "SNES": evosax(SNES),
    "Sep-CMA-ES": evosax(Sep_CMA_ES),
    "SPSA": spsa,
}


def final_score(entrant: Callable[..., jax.Array], task: Task) -> float:
    """The geometric mean over seeds, at the best setting. At worst, the start's."""
    run = jax.jit(lambda seed: entrant(task, seed))
    scores = np.fmin([run(seed) for seed in range(NUM_SEEDS)], task.score(task.start))
    return float(np.exp(np.log(scores).mean(axis=0).min()))


def rows(title: str, makers: Any) -> list[list[str]]:
    found, ratios = [], []
    for make in makers:
        task = make()
        ours, *theirs = (final_score(e, task) for e in (auto, *PEERS.values()))
        ratios.append(ours / np.array(theirs))
        name = make.__name__.replace("_", " ")
        found.append([name, *(f"{score:.3g}" for score in (ours, *theirs))])
    means = np.exp(np.log(ratios).mean(axis=0))
    return [*found, [f"**{title}**", "", *(f"**{mean:.2f}**" for mean in means)]]


def report(found: list[list[str]]) -> str:
    return f"""## Training with no settings

The final loss after {EVALUATIONS:,} evaluations, as a geometric mean of {NUM_SEEDS} \
seeds.
Adam runs on `estimate_gradient` with 16 central differences, at each task's best of 8
rates and 5 smoothings. evosax's strategies have their defaults and a population of 32,
and SPSA calibrates its gain. A run that ends above its start counts as its start. The
bold rows are geometric means of `rm_auto`'s loss over the peer's. Its constants were
chosen without the last six tasks.

{table(["task", "`rm_auto`", *PEERS], found)}"""


if __name__ == "__main__":
    print(report(rows("development", DEVELOPMENT) + rows("held out", HELD_OUT)))
