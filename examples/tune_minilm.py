"""Tune a pretrained encoder on its accuracy, which has no gradient.

The task: from the first line of a SciPy docstring, name the subpackage. The answer is
the topic whose embedding is nearest. Run `python -m examples.tune_minilm` after
`pip install ".[pretrained]"`. It downloads 90 MB.
"""

import importlib
import inspect
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import zoquasar as zq
from examples import minilm

TOPICS = {
    "integrate": "integration and differential equations",
    "interpolate": "interpolation and splines",
    "linalg": "linear algebra and matrices",
    "ndimage": "image processing",
    "optimize": "optimization and root finding",
    "signal": "signal processing and filters",
    "special": "special mathematical functions",
    "stats": "statistics and probability",
}
BATCH, STEPS = 32, 800
TUNED = "encoder.layer.5.output."


def summaries(seed: int) -> tuple[list[str], np.ndarray]:
    """The docstrings' distinct first lines and their topics, shuffled."""
    topic_of = {}
    for topic, name in enumerate(TOPICS):
        module = importlib.import_module(f"scipy.{name}")
        for member in sorted(module.__all__):
            thing = getattr(module, member)
            if callable(thing) and (text := inspect.getdoc(thing)):
                paragraphs = text.split("\n\n")
                has_signature = paragraphs[0].startswith(f"{member}(")
                while has_signature and "(" in paragraphs[0] and paragraphs[1:]:
                    paragraphs.pop(0)
                topic_of[paragraphs[0].splitlines()[0]] = topic
    texts = np.random.default_rng(seed).permutation(list(topic_of)).tolist()
    return texts, np.array([topic_of[text] for text in texts])


def main(
    steps: int = STEPS, smoothing: float = 0.1, rate: float = 0.01, seed: int = 0
) -> tuple[float, float]:
    """The accuracy on held-out lines, before and after."""
    weights, tokenizer = minilm.load()
    minilm.check(weights, tokenizer)
    anchors = minilm.embed(weights, minilm.tokenize(tokenizer, TOPICS.values()))
    texts, topics = summaries(seed)
    tokens, cut = minilm.tokenize(tokenizer, texts), len(texts) // 3
    held_out, training = (tokens[:cut], topics[:cut]), (tokens[cut:], topics[cut:])
    params = {name: w for name, w in weights.items() if name.startswith(TUNED)}

    @jax.jit
    def error_rate(
        params: dict, frozen: dict, tokens: jax.Array, topics: jax.Array
    ) -> jax.Array:
        scores = minilm.embed(frozen | params, tokens) @ anchors.T
        return jnp.mean(scores.argmax(axis=1) != topics)

    probes = {"num_directions": 32, "difference": "central", "smoothing": smoothing}
    opt = optax.chain(
        zq.estimate_gradient(rank=1, key=seed, **probes),
        optax.adam(optax.cosine_decay_schedule(rate, steps)),
    )

    @jax.jit
    def step(params: dict, state: optax.OptState, **batch: object) -> tuple:
        updates, state = opt.update(None, state, params, value_fn=error_rate, **batch)
        return optax.apply_updates(params, updates), state

    before = 1 - float(error_rate(params, weights, *held_out))
    print(f"Tuning {optax.tree.size(params):,} weights on {len(texts) - cut} lines.")
    print(f"Accuracy on {cut} others: {before:.1%} before.")
    state, rng, began = opt.init(params), np.random.default_rng(seed), time.monotonic()
    for count in range(1, steps + 1):
        rows = rng.choice(len(texts) - cut, BATCH, replace=False)
        batch = {"tokens": training[0][rows], "topics": training[1][rows]}
        params, state = step(params, state, frozen=weights, **batch)
        if count % 100 == 0 or count == steps:
            after = 1 - float(error_rate(params, weights, *held_out))
            print(f"{after:.1%} after {count} steps, {time.monotonic() - began:.0f} s.")
    return before, after


if __name__ == "__main__":
    main()
