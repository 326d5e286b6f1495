"""Training problems on scikit-learn's handwritten digits, where most gradients are corrupted.

The data is the UCI optical recognition set of E. Alpaydin and C. Kaynak.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jax_oblivious import problems
from jax_oblivious._boundary.extras import require
from jax_oblivious._boundary.oracle import Oracle
from jax_oblivious._boundary.rows import PyTree

STEPS, BATCH, OPTIMIZER = 300, 256, optax.adam(1e-2)
ALPHAS = {  # each corruption, with its usual fraction of clean gradients
    "clean": 0.25,
    "cauchy": 0.25,
    "heavier-decoys": 0.2,
    "pareto-ray": 0.3,
    "broken-floats": 0.3,
    "mislabelled": 0.25,
}
_SOURCE_EXAMPLES = 64


class Split(NamedTuple):
    images: np.ndarray
    labels: np.ndarray


class Data(NamedTuple):
    train: Split
    trusted: Split  # 30 images, used only to choose among the candidates
    test: Split


def split_data(images: np.ndarray, labels: np.ndarray, train: int) -> Data:
    order = np.random.default_rng(0).permutation(len(labels))
    parts = np.split(order, [train, train + 30])
    return Data(*(Split(images[p].astype(np.float32), labels[p].astype(np.int32)) for p in parts))


@functools.cache
def load_digits() -> Data:
    images, labels = require("sklearn.datasets", "demo").load_digits(return_X_y=True)
    return split_data((images - images.mean(0)) / 16, labels, 1300)


def init(key: Array, widths: tuple[int, ...]) -> PyTree:
    keys = jax.random.split(key, len(widths) - 1)
    return [
        {"w": jax.random.normal(k, (a, b)) / math.sqrt(a), "b": jnp.zeros(b)}
        for k, (a, b) in zip(keys, itertools.pairwise(widths), strict=True)
    ]


def logits(params: PyTree, images: Array | np.ndarray) -> Array:
    for layer in params[:-1]:
        images = jnp.tanh(images @ layer["w"] + layer["b"][None])
    return images @ params[-1]["w"] + params[-1]["b"][None]


def loss(params: PyTree, images: Array | np.ndarray, labels: Array | np.ndarray) -> Array:
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, images), labels).mean()


def gradient(
    data: Data,
    key: Array,
    params: PyTree,
    examples: int = 1,
    relabel: Callable[[Array], Array] = lambda labels: labels,
) -> PyTree:
    rows = jax.random.randint(key, (examples,), 0, len(data.train.labels))
    images, labels = (jnp.asarray(x)[rows] for x in data.train)
    return jax.grad(loss)(params, images, relabel(labels))


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """`clean_oracle` is `oracle` without the oblivious noise."""

    name: str
    alpha: float
    data: Data
    widths: tuple[int, ...]
    oracle: Oracle
    clean_oracle: Oracle

    def init(self, key: Array) -> PyTree:
        return init(key, self.widths)

    def trusted_loss(self, params: PyTree) -> Array:
        return loss(params, *self.data.trusted)

    def accuracy(self, params: PyTree) -> Array:
        return (logits(params, self.data.test.images).argmax(-1) == self.data.test.labels).mean()


def _mislabelled(alpha: float, data: Data) -> Task:
    """Each gradient comes from one of three sources; only the first has the right labels.

    Under a linear head a wrong labelling adds a vector that does not depend on the parameters,
    so this is oblivious noise that nobody injected.
    """
    digits = np.arange(10)
    labellings = np.stack([digits, (digits + 1) % 10, 9 - digits])
    shares = np.array([alpha, 0.6 * (1 - alpha), 0.4 * (1 - alpha)])
    clean = functools.partial(gradient, data, examples=_SOURCE_EXAMPLES)

    def oracle(key: Array, params: PyTree) -> PyTree:
        batch, source = jax.random.split(key)
        labelling = jax.random.choice(source, jnp.asarray(labellings), p=jnp.asarray(shares))
        return clean(batch, params, relabel=lambda labels: labelling[labels])

    return Task("mislabelled", alpha, data, (data.train.images.shape[1], 10), oracle, clean)


def make_task(name: str, alpha: float | None = None, data: Data | None = None) -> Task:
    """One of `ALPHAS`. All but `mislabelled` add noise to a two-layer network's gradients."""
    alpha, data = ALPHAS[name] if alpha is None else alpha, data or load_digits()
    if name == "mislabelled":
        return _mislabelled(alpha, data)
    laws = {
        "cauchy": lambda key, dim: problems.cauchy(0.5 * math.sqrt(dim))(key, dim),
        "heavier-decoys": problems.atoms(60, 150),
        "pareto-ray": problems.pareto_ray(5, 0.7),
        "broken-floats": problems.broken_floats(),
    }
    clean = functools.partial(gradient, data)
    oracle = clean if name == "clean" else problems.corrupt(clean, alpha, laws[name])
    return Task(name, alpha, data, (data.train.images.shape[1], 32, 10), oracle, clean)
