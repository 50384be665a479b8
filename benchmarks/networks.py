"""One step on unchanged flax models, against evosax and against plain inference."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from evosax.algorithms import Open_ES
from flax import linen as nn

import zoquasar as zq
from benchmarks._timing import race, table

EVALUATIONS, SMOOTHING, RATE = 256, 1e-2, 1e-4
WIDTH, TOKENS, VOCABULARY = 128, 8, 256

Loss = Callable[[Any], jax.Array]


class MLP(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(2):
            x = nn.relu(nn.Dense(512)(x))
        return nn.Dense(10)(x)


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        embedding = nn.Embed(VOCABULARY, WIDTH)
        x = embedding(tokens) + nn.Embed(TOKENS, WIDTH)(jnp.arange(TOKENS))
        for _ in range(2):
            attention = nn.MultiHeadDotProductAttention(num_heads=4)
            x += attention(nn.LayerNorm()(x), mask=nn.make_causal_mask(tokens))
            x += nn.Dense(WIDTH)(nn.gelu(nn.Dense(4 * WIDTH)(nn.LayerNorm()(x))))
        return embedding.attend(nn.LayerNorm()(x))


def ours(loss: Loss, params: Any, rank: int | None) -> tuple[Any, ...]:
    opt = zq.rm(RATE, num_directions=EVALUATIONS - 1, smoothing=SMOOTHING, rank=rank)

    def step(params: Any, state: Any, rows: jax.Array) -> Any:
        updates, state = opt.update(None, state, params, value_fn=loss, rows=rows)
        return optax.apply_updates(params, updates), state

    return step, params, opt.init(params)


def evosax(loss: Loss, params: Any) -> tuple[Any, ...]:
    strategy = Open_ES(
        population_size=EVALUATIONS,
        solution=params,
        optimizer=optax.sgd(RATE),
        std_schedule=optax.constant_schedule(SMOOTHING),
        fitness_shaping_fn=lambda population, fitness, state, params: fitness,
    )
    settings, key = strategy.default_params, jax.random.key(0)

    def step(key: jax.Array, state: Any, rows: jax.Array) -> Any:
        points, state = strategy.ask(key, state, settings)
        values = jax.vmap(loss, (0, None))(points, rows)
        return strategy.tell(key, points, values, state, settings)[0]

    return step, key, strategy.init(key, params, settings)


def entrants(model: nn.Module, every_row: jax.Array) -> dict[str, tuple[Any, ...]]:
    """A function and its arguments, for each."""
    rows = every_row[: len(every_row) // EVALUATIONS]
    params = jax.jit(model.init)(jax.random.key(0), rows)

    def loss(params: Any, rows: jax.Array) -> jax.Array:
        return -nn.log_softmax(model.apply(params, rows))[..., 0].mean()

    return {
        "inference": (loss, params, every_row),
        "`rank=1`": (*ours(loss, params, 1), rows),
        "full rank": (*ours(loss, params, None), rows),
        "evosax": (*evosax(loss, params), rows),
    }


def cases() -> dict[str, tuple[nn.Module, jax.Array]]:
    key = jax.random.key(1)
    tokens = jax.random.randint(key, (EVALUATIONS, TOKENS), 0, VOCABULARY)
    return {
        "MLP, 1 row": (MLP(), jax.random.normal(key, (EVALUATIONS, 256))),
        "MLP, 8 rows": (MLP(), jax.random.normal(key, (8 * EVALUATIONS, 256))),
        f"transformer, {TOKENS} tokens": (Transformer(), tokens),
    }


def measure(case: str, model: nn.Module, every_row: jax.Array) -> list[list[str]]:
    calls, scratch = {}, {}

    def call(name: str, function: Any, *args: Any) -> Callable[[], Any]:
        jitted = jax.jit(function)
        calls[name] = jitted, args
        return lambda: jitted(*args)

    work = {name: call(name, *e) for name, e in entrants(model, every_row).items()}
    # The quick ones apart: after a slow one they would start with a cold cache.
    timings = race({name: work[name] for name in ("inference", "`rank=1`")}, 31)
    timings |= race({name: work[name] for name in ("full rank", "evosax")}, 3)
    for name, (jitted, args) in calls.items():
        memory = jitted.lower(*args).compile().memory_analysis()
        scratch[name] = memory.temp_size_in_bytes
    return [
        [
            case,
            name,
            f"{timing.seconds * 1e3:.1f}",
            f"{timings['evosax'].seconds / timing.seconds:.1f}×",
            f"{timings['inference'].seconds / timing.seconds:.1%}",
            f"{scratch[name] / 2**20:.0f}",
            f"{timing.compile_seconds:.1f}",
        ]
        for name, timing in timings.items()
    ]


def run() -> str:
    rows = [row for case, setup in cases().items() for row in measure(case, *setup)]
    header = [
        *("model", "step", "ms", "against evosax", "share of inference"),
        *("scratch, MB", "compile, s"),
    ]
    return (
        "## A step on a network\n\n"
        f"{EVALUATIONS} evaluations a step in float32, medians, JAX {jax.__version__}. "
        "The MLP is 256-512-512-10, or 400,000 weights; the transformer has two layers "
        f"of width {WIDTH} and tied embeddings. evosax's `Open_ES` runs at its "
        "fastest: plain SGD, and no ranking of values. Inference is the loss on "
        f"{EVALUATIONS} times as many rows. Probes share their rows, and so the MLP's "
        "first product, which inference cannot.\n\n" + table(header, rows)
    )


if __name__ == "__main__":
    print(run())
