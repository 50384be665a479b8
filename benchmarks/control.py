"""Time to a given return on gymnax environments, against evosax.

`python -m benchmarks.control --tune` searches the grid again, on other seeds.
"""

import argparse
import functools
import itertools
import math
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnax
import jax
import jax.numpy as jnp
import optax
from evosax.algorithms import Open_ES
from flax import linen as nn

import zoquasar as zq
from benchmarks._timing import table


class Settings(NamedTuple):
    population: int
    smoothing: float
    rate: float


class Outcome(NamedTuple):
    seconds: float  # infinite if the return was not reached
    steps: int
    compile_seconds: float


GOALS = {"CartPole-v1": 475, "Acrobot-v1": -100}
GRID = [
    Settings(*values)
    for values in itertools.product((16, 8, 32, 64), (0.1, 0.03), (0.03, 0.01))
]
BEST = {  # ours, and evosax's
    "CartPole-v1": (Settings(8, 0.03, 0.01), Settings(16, 0.03, 0.03)),
    "Acrobot-v1": (Settings(8, 0.03, 0.03), Settings(8, 0.03, 0.03)),
}
SEEDS, TUNING_SEEDS = range(9), range(100, 103)
NUM_TEST_EPISODES, MAX_SECONDS = 16, 30


class Policy(nn.Module):
    num_actions: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(2):
            x = nn.tanh(nn.Dense(256)(x))
        return nn.Dense(self.num_actions)(x).argmax()


class Task:
    def __init__(self, name: str) -> None:
        self.env, self.physics = gymnax.make(name)
        self.policy, self.goal = Policy(self.env.num_actions), GOALS[name]
        episodes = jax.random.split(jax.random.key(2**31 - 1), NUM_TEST_EPISODES)
        self.score = jax.jit(
            lambda p: -jax.vmap(self.loss, (None, 0))(p, episodes).mean()
        )

    def start(self, key: jax.Array) -> Any:
        return self.policy.init(key, self.env.reset(key, self.physics)[0])

    def loss(self, params: Any, key: jax.Array) -> jax.Array:
        """Minus the return of one episode."""

        def step(carry: Any) -> Any:
            seen, state, total, _ = carry
            action = self.policy.apply(params, seen)
            seen, state, reward, *ends, _ = self.env.step(
                key, state, action, self.physics
            )
            return seen, state, total + reward, jnp.array(ends).any()

        start = *self.env.reset(key, self.physics), 0.0, False
        return -jax.lax.while_loop(lambda carry: ~carry[3], step, start)[2]


# Each gives `init(key, params) -> state` and `step(key, state) -> params, state`.
def ours(task: Task, population: int, smoothing: Any, rate: Any) -> tuple[Any, Any]:
    def make(key: jax.Array) -> Any:
        estimator = zq.estimate_gradient(
            key=key,
            num_directions=population // 2,
            smoothing=smoothing,
            difference="central",
            shaping="ranks",
            rank=1,
        )
        return optax.chain(estimator, optax.adam(rate))

    def step(key: jax.Array, state: Any) -> Any:
        params, inner = state
        updates, inner = make(key).update(
            None, inner, params, value_fn=task.loss, key=key
        )
        params = optax.apply_updates(params, updates)
        return params, (params, inner)

    return lambda key, params: (params, make(key).init(params)), step


def evosax(task: Task, population: int, smoothing: Any, rate: Any) -> tuple[Any, Any]:
    strategy = Open_ES(
        population_size=population,
        solution=task.start(jax.random.key(0)),
        optimizer=optax.adam(rate),
        std_schedule=lambda _: smoothing,
    )
    settings = strategy.default_params

    def step(key: jax.Array, state: Any) -> Any:
        points, state = strategy.ask(jax.random.fold_in(key, 1), state, settings)
        values = jax.vmap(task.loss, (0, None))(points, key)
        state = strategy.tell(key, points, values, state, settings)[0]
        return strategy.get_mean(state), state

    return lambda key, params: strategy.init(key, params, settings), step


ENTRANTS = {"`rank=1`": ours, "evosax": evosax}


@functools.cache
def compiled(task: Task, entrant: Callable[..., Any], population: int) -> Any:
    """One program for every smoothing and rate, and the time that it took to make."""

    def init(key: jax.Array, *knobs: float) -> Any:
        return entrant(task, population, *knobs)[0](key, task.start(key))

    def step(key: jax.Array, count: int, state: Any, *knobs: float) -> Any:
        key = jax.random.fold_in(key, count)
        return entrant(task, population, *knobs)[1](key, state)

    key, init = jax.random.key(0), jax.jit(init)
    state = init(key, 0.1, 0.1)
    began = time.perf_counter()
    step = jax.jit(step).lower(key, 0, state, 0.1, 0.1).compile()
    return init, step, time.perf_counter() - began


def train(
    task: Task, entrant: Callable[..., Any], settings: Settings, seed: int, limit: float
) -> Outcome:
    """Only the steps are timed, and not the test episodes after each."""
    init, step, compile_seconds = compiled(task, entrant, settings.population)
    key, knobs = jax.random.key(seed), settings[1:]
    state, seconds = jax.block_until_ready(init(key, *knobs)), 0.0
    for count in itertools.count():
        began = time.perf_counter()
        params, state = jax.block_until_ready(step(key, count, state, *knobs))
        seconds += time.perf_counter() - began
        if seconds > limit:
            break
        if task.score(params) >= task.goal:
            return Outcome(seconds, count + 1, compile_seconds)
    return Outcome(math.inf, count, compile_seconds)


def tuned(task: Task, entrant: Callable[..., Any]) -> Settings:
    """The settings with the least total time. A slower one is dropped early."""
    best, least = GRID[0], float(MAX_SECONDS)
    for settings in GRID:
        total = 0.0
        for seed in TUNING_SEEDS:
            total += train(task, entrant, settings, seed, least - total).seconds
        if total < least:
            best, least = settings, total
    return best


def rows(name: str, tune: bool) -> list[list[object]]:
    task, found = Task(name), []
    for (label, entrant), settings in zip(ENTRANTS.items(), BEST[name], strict=True):
        settings = tuned(task, entrant) if tune else settings
        runs = [train(task, entrant, settings, seed, MAX_SECONDS) for seed in SEEDS]
        seconds, steps, compiling = map(statistics.median, zip(*runs, strict=True))
        times = f"{seconds:.2f}", f"{seconds + compiling:.1f}"
        described = ", ".join(map(str, settings))
        found.append([f"{name} to {task.goal}", label, described, steps, *times])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true", help="search the grid first")
    tune = parser.parse_args().tune
    header = [
        "return",
        "",
        "population, smoothing, rate",
        "steps",
        "s",
        "with compiling",
    ]
    print(f"""## Time to a return

A policy with two hidden layers of 256, in gymnax, trained with Adam on ranks until
{NUM_TEST_EPISODES} other episodes reach the return. Each side has its best of \
{len(GRID)} settings,
chosen on other seeds. Medians of {len(SEEDS)} seeds.

{table(header, [row for name in GOALS for row in rows(name, tune)])}""")


if __name__ == "__main__":
    main()
