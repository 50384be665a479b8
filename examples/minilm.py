"""The sentence encoder all-MiniLM-L6-v2, in plain JAX. Nothing here knows of zoquasar.

The model is by the Sentence Transformers project, under the Apache 2.0 licence.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

NAME = "sentence-transformers/all-MiniLM-L6-v2"
NUM_LAYERS, NUM_HEADS, NUM_TOKENS, PADDING = 6, 12, 12, 0

Weights = dict[str, jax.Array]


def load() -> tuple[Weights, Any]:
    stored = load_file(hf_hub_download(NAME, "model.safetensors"))
    tokenizer = Tokenizer.from_file(hf_hub_download(NAME, "tokenizer.json"))
    if hasattr(tokenizer, "compile"):  # from version 1.0 on
        tokenizer = tokenizer.compile()
    floats = {name: w for name, w in stored.items() if w.dtype == np.float32}
    return jax.device_put(floats), tokenizer


def tokenize(tokenizer: Any, texts: Iterable[str]) -> np.ndarray:
    """Each text, cut or padded to `NUM_TOKENS`."""
    rows = []
    for text in texts:
        *words, closing = [k for k in tokenizer.encode(text).ids if k != PADDING]
        row = [*words[: NUM_TOKENS - 1], closing]
        rows.append(row + [PADDING] * (NUM_TOKENS - len(row)))
    return np.array(rows)


def embed(weights: Weights, tokens: jax.Array) -> jax.Array:
    """A unit vector for each row of tokens."""

    def affine(name: str, x: jax.Array) -> jax.Array:
        return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    def normalised(name: str, x: jax.Array) -> jax.Array:
        x = jax.nn.standardize(x, epsilon=1e-12)
        return (
            x * weights[f"{name}.LayerNorm.weight"] + weights[f"{name}.LayerNorm.bias"]
        )

    def added(name: str, x: jax.Array, inner: jax.Array) -> jax.Array:
        return normalised(name, x + affine(f"{name}.dense", inner))

    is_word = tokens != PADDING
    x = weights["embeddings.word_embeddings.weight"][tokens]
    x += weights["embeddings.position_embeddings.weight"][: tokens.shape[1]]
    x = normalised(
        "embeddings", x + weights["embeddings.token_type_embeddings.weight"][0]
    )
    for layer in (f"encoder.layer.{k}" for k in range(NUM_LAYERS)):
        heads = (
            affine(f"{layer}.attention.self.{part}", x).reshape(
                *tokens.shape, NUM_HEADS, -1
            )
            for part in ("query", "key", "value")
        )
        mixed = jax.nn.dot_product_attention(*heads, mask=is_word[:, None, None])
        x = added(f"{layer}.attention.output", x, mixed.reshape(x.shape))
        hidden = affine(f"{layer}.intermediate.dense", x)
        x = added(f"{layer}.output", x, jax.nn.gelu(hidden, approximate=False))
    total = jnp.sum(x * is_word[..., None], axis=1)
    return total / jnp.linalg.norm(total, axis=1, keepdims=True)


def check(weights: Weights, tokenizer: Any) -> None:
    """Compare with the similarities in the Sentence Transformers quickstart."""
    texts = "The weather is lovely today.", "It's so sunny outside!"
    vectors = embed(weights, tokenize(tokenizer, [*texts, "He drove to the stadium."]))
    similarities = (vectors @ vectors.T)[np.triu_indices(3, 1)]
    np.testing.assert_allclose(similarities, [0.6660, 0.1046, 0.1411], atol=1e-4)
