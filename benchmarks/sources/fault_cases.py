"""Random federations with a faulty majority and 30 trusted images, from silos to devices.

A run *holds* if its test accuracy on MNIST ends within five points of the honest sources' mean.
It is *silent* if it ends over ten points under that, and its status was OK in most of the last
hundred steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jax_oblivious._training.aggregate_sources import with_tuning
from jax_oblivious.problems.federation import half_size_mnist

FAULTS = (
    "flipped-labels",
    "shifted-labels",
    "random-labels",
    "sign-flip",
    "late-sign-flip",
    "scrambled-inputs",
)
ALPHA, STEPS, SHARD, ADAM = 0.3, 300, 60, optax.adam(5e-3)
HOLDS, SILENT = 0.05, 0.1


class Shape(NamedTuple):
    sources: int
    sampled: int
    examples: int

    def __str__(self):
        return f"{self.sampled} of {self.sources:,} sources, {self.examples} a row"


SHAPES = Shape(40, 40, 16), Shape(60, 60, 1), Shape(400, 40, 4), Shape(8000, 60, 16)


class Draw(NamedTuple):
    shards: np.ndarray  # the indices of each source's images
    honest: np.ndarray
    trusted: np.ndarray
    test: np.ndarray
    skew: float
    fault: int
    pixels: np.ndarray  # the order in which a source with scrambled inputs reads them

    def __str__(self):
        return f"skew {self.skew:g}, {FAULTS[self.fault]}"


@functools.lru_cache(256)
def draw(seed, sources):
    rng, labels = np.random.default_rng([seed, sources]), half_size_mnist()[1]
    train, trusted, test = np.split(rng.permutation(len(labels)), [3970, 4000])
    skew = rng.choice([100, 1, 0.3, 0.1])
    chances = rng.dirichlet(np.full(10, skew), sources)[:, labels[train]] + 1e-12
    shards = np.stack([rng.choice(train, SHARD, p=p / p.sum()) for p in chances])
    honest = rng.permutation(sources) < rng.uniform(ALPHA, 0.45) * sources
    return Draw(shards, honest, trusted, test, skew, seed % len(FAULTS), rng.permutation(196))


def _logits(params, images):
    return jnp.tanh(images @ params["hidden"]) @ params["out"] + params["bias"]


def _loss(params, images, labels, sign=1):
    losses = optax.softmax_cross_entropy_with_integer_labels(_logits(params, images), labels)
    return sign * losses.mean()


def _start(key):
    hidden, out = jax.random.split(key)
    return {
        "hidden": jax.random.normal(hidden, (196, 32)) / 14,
        "out": jax.random.normal(out, (32, 10)) / 6,
        "bias": jnp.zeros(10),
    }


def _rows(case, params, ids, picks, step):
    """What the sources `ids` send, when their batches hold the images `picks`."""

    def has(name):
        return ~case.honest[ids, None] & (case.fault == FAULTS.index(name))

    x, y = (jnp.asarray(part)[picks] for part in half_size_mnist())
    wrong = [9 - y, (y + 1 + ids[:, None] % 3) % 10, picks * 7919 % 1009 % 10]
    y = jnp.select([has(name) for name in FAULTS[:3]], wrong, y)
    x = jnp.where(has("scrambled-inputs")[..., None], x[..., case.pixels], x)
    flipped = has("sign-flip") | has("late-sign-flip") & (step > STEPS // 3)
    return jax.vmap(jax.grad(_loss), (None, 0, 0, 0))(params, x, y, 1 - 2 * flipped[:, 0])


def ours(key, case, trusted_loss, tuning=None):
    return with_tuning(key, ALPHA, len(case.honest), None, None, tuning)


def clairvoyant(key, case, trusted_loss):
    def update(rows, state, params, *, source_ids, **_):
        shares = case.honest[source_ids] / case.honest[source_ids].sum()
        return jax.tree.map(lambda leaf: jnp.tensordot(shares, leaf, 1), rows), state

    return optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _train(make, shape, steps, key, case, settings):
    images, labels = map(jnp.asarray, half_size_mnist())

    def trusted_loss(params):
        return _loss(params, images[case.trusted], labels[case.trusted])

    rule, start = make(key, case, trusted_loss, *settings), _start(key)

    def step(carry, count):
        params, state, moments = carry
        who, which = jax.random.split(jax.random.fold_in(key, count))
        ids = jax.random.choice(who, shape.sources, (shape.sampled,), replace=False)
        picks = jax.random.randint(which, (shape.sampled, shape.examples), 0, SHARD)
        rows = _rows(case, params, ids, jnp.take_along_axis(case.shards[ids], picks, 1), count)
        trusted = jax.grad(trusted_loss)(params)
        update, state = rule.update(rows, state, params, trusted=trusted, source_ids=ids)
        update, moments = ADAM.update(update, moments)
        return (optax.apply_updates(params, update), state, moments), getattr(state, "status", 0)

    carry = start, rule.init(start), ADAM.init(start)
    (end, *_), statuses = jax.lax.scan(step, carry, jnp.arange(steps))
    return (_logits(end, images[case.test]).argmax(-1) == labels[case.test]).mean(), statuses


def accuracy(make, shape, seed, settings=(), steps=STEPS):
    """The test accuracy with the rule that `make` gives, and the status of each step."""
    case = draw(seed, shape.sources)
    found, statuses = _train(make, shape, steps, jax.random.key(seed), case, settings)
    return float(found), np.asarray(statuses)


@functools.cache
def _ceiling(shape, seed, steps):
    return accuracy(clairvoyant, shape, seed, steps=steps)[0]


def loss(make, shape, seed, settings=(), steps=STEPS):
    """The accuracy lost to the honest sources' mean, and the status of each step."""
    found, statuses = accuracy(make, shape, seed, settings, steps)
    return _ceiling(shape, seed, steps) - found, statuses
