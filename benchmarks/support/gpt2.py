"""GPT-2 in JAX, with the weights' names and layout as on the Hugging Face hub.

`python -m benchmarks.support.gpt2 [model]` checks its logits against those of `transformers`, which
needs that package and PyTorch.
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

DEFAULT = "distilbert/distilgpt2"


class Shape(NamedTuple):
    layers: int
    heads: int


def _file(model, name):
    if Path(model).is_dir():
        return str(Path(model) / name)
    from huggingface_hub import hf_hub_download

    return hf_hub_download(model, name)


def load(model):
    """The shape, weights and tokeniser of a model on the hub or in a folder."""
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    config = json.loads(Path(_file(model, "config.json")).read_text())
    params = {
        name.removeprefix("transformer."): np.float32(weight)
        for name, weight in load_file(_file(model, "model.safetensors")).items()
        if not name.endswith((".attn.bias", ".masked_bias", "lm_head.weight"))
    }
    tokenizer = Tokenizer.from_file(_file(model, "tokenizer.json"))
    if hasattr(tokenizer, "compile"):  # from tokenizers 1.0 on
        tokenizer = tokenizer.compile()
    return Shape(config["n_layer"], config["n_head"]), params, lambda s: tokenizer.encode(s).ids


def shapes(layers, width, vocabulary, positions):
    """Each weight's shape, by name."""
    matrices = {"attn.c_attn": (1, 3), "attn.c_proj": (1, 1)}
    matrices |= {"mlp.c_fc": (1, 4), "mlp.c_proj": (4, 1)}
    found = {"wte.weight": (vocabulary, width), "wpe.weight": (positions, width)}
    for norm in ["ln_f", *(f"h.{i}.ln_{j}" for i in range(layers) for j in (1, 2))]:
        found |= {f"{norm}.weight": (width,), f"{norm}.bias": (width,)}
    for layer in range(layers):
        for name, (inputs, outputs) in matrices.items():
            found[f"h.{layer}.{name}.weight"] = inputs * width, outputs * width
            found[f"h.{layer}.{name}.bias"] = (outputs * width,)
    return found


def tiny(seed):
    """The same three for a small random model that reads bytes."""
    rng = np.random.default_rng(seed)
    params = {
        name: np.float32(0.02 * rng.normal(size=shape) + ("ln_" in name and "weight" in name))
        for name, shape in shapes(1, 16, 256, 128).items()
    }
    return Shape(layers=1, heads=2), params, lambda text: list(text.encode())


def logits(shape, params, tokens):
    """For `tokens` of shape `(sequences, length)`."""

    def dense(name, x):
        return x @ params[f"{name}.weight"] + params[f"{name}.bias"]

    def norm(name, x):
        scaled = jax.nn.standardize(x, variance=x.var(-1, keepdims=True), epsilon=1e-5)
        return scaled * params[f"{name}.weight"] + params[f"{name}.bias"]

    x = params["wte.weight"][tokens] + params["wpe.weight"][: tokens.shape[1]]
    for block in (f"h.{layer}" for layer in range(shape.layers)):
        joined = dense(f"{block}.attn.c_attn", norm(f"{block}.ln_1", x))
        heads = (v.reshape(*tokens.shape, shape.heads, -1) for v in jnp.split(joined, 3, -1))
        mixed = jax.nn.dot_product_attention(*heads, is_causal=True)
        x += dense(f"{block}.attn.c_proj", mixed.reshape(x.shape))
        hidden = jax.nn.gelu(dense(f"{block}.mlp.c_fc", norm(f"{block}.ln_2", x)))
        x += dense(f"{block}.mlp.c_proj", hidden)
    return jnp.einsum("slw,vw->slv", norm("ln_f", x), params["wte.weight"])


def loss(shape, params, tokens):
    found = logits(shape, params, tokens[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(found, tokens[:, 1:]).mean()


def check(model=DEFAULT):
    import torch
    from transformers import AutoModelForCausalLM

    shape, params, encode = load(model)
    tokens = np.array([encode(__doc__)])
    reference = AutoModelForCausalLM.from_pretrained(model).eval()(torch.tensor(tokens)).logits
    ours, reference = np.asarray(logits(shape, params, tokens)), reference.detach().numpy()
    print(f"Logits up to {abs(reference).max():.0f} differ by {abs(ours - reference).max():.1g}.")
    np.testing.assert_allclose(ours, reference, atol=2e-3)


if __name__ == "__main__":
    check(*sys.argv[1:])
