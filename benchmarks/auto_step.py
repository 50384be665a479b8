"""What a step of `rm_auto` costs, against a step of `rm` on as many directions."""

from collections.abc import Callable
from typing import Any

import jax
import optax

import zoquasar as zq
from benchmarks import _training_tasks as tasks
from benchmarks._timing import race, table
from benchmarks.networks import MLP, Transformer


def steps(opt: Any, loss: Any, start: Any, count: int) -> Callable[[], Any]:
    def step(_: int, carry: Any) -> Any:
        updates, state = opt.update(None, carry[1], carry[0], value_fn=loss)
        return optax.apply_updates(carry[0], updates), state

    run = jax.jit(lambda carry: jax.lax.fori_loop(0, count, step, carry))
    carry = jax.device_put((start, opt.init(start)))
    return lambda: run(carry)


def network(model: Any, rows: jax.Array) -> tuple[Any, Any]:
    def loss(params: Any) -> jax.Array:
        return -jax.nn.log_softmax(model.apply(params, rows))[..., 0].mean()

    return loss, jax.jit(model.init)(jax.random.key(0), rows)


def cases() -> dict[str, tuple[Any, ...]]:
    """The loss, the start, the rank, and how many steps to time."""
    key = jax.random.key(1)
    mlp = network(MLP(), jax.random.normal(key, (32, 256)))
    transformer = network(Transformer(), jax.random.randint(key, (8, 8), 0, 256))
    small = tasks.bowl, tasks.cross_entropy, tasks.pendulum, tasks.rnn
    return {
        **{
            make.__name__.replace("_", " "): (task.loss, task.start, None, 100)
            for make in small
            for task in [make()]
        },
        "MLP, 32 rows": (*mlp, None, 2),
        "MLP, 32 rows, `rank=1`": (*mlp, 1, 10),
        "transformer, 64 tokens, `rank=1`": (*transformer, 1, 3),
    }


def row(name: str, loss: Any, start: Any, rank: int | None, count: int) -> list[str]:
    fixed = zq.rm(1e-6, num_directions=16, difference="central", rank=rank)
    optimisers = {"auto": zq.rm_auto(rank=rank), "rm": fixed}
    work = {n: steps(opt, loss, start, count) for n, opt in optimisers.items()}
    auto, rm = race(work).values()
    return [
        name,
        f"{auto.seconds / count * 1e3:.3g}",
        f"{auto.seconds / rm.seconds:.2f}×",
        f"{auto.compile_seconds:.1f}, {rm.compile_seconds:.1f}",
    ]


if __name__ == "__main__":
    header = ["loss", "ms a step", "against `rm`", "compile, s: `rm_auto`, `rm`"]
    print(f"""## The cost of `rm_auto`

Both take 16 central differences, which is 35 evaluations for `rm_auto` and 33 for `rm`.
Medians, in a compiled loop.

{table(header, [row(name, *case) for name, case in cases().items()])}""")
