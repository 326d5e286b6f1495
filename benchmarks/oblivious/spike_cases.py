"""Small networks that train on a few microbatches a step, some of which go wrong.

Each draw has one kind of fault at a random rate and size. A run is *harmed* if its test loss is
over 1.25 times that of the run that leaves out exactly the bad microbatches.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

SHAPES = (8, 16, 0.6), (16, 4, 0.7), (32, 8, 0.6)  # microbatches, examples in each, and alpha
# `new-data` is no fault: from step 100 on, the inputs are three times as large.
FAULTS = "none", "scaled", "reversed", "noise", "wild-inputs", "bit-flip", "whole-step", "new-data"
STEPS, INPUTS, HIDDEN, OUTPUTS, HARM = 400, 12, 32, 4, 1.25
ADAM = optax.adam(optax.warmup_cosine_decay_schedule(0, 0.02, 20, STEPS), b2=0.99)


class Draw(NamedTuple):
    fault: int
    rate: float
    size: float  # the faults are between this and ten times this
    classify: bool
    onset: int

    def is_a(self, name):
        return self.fault == FAULTS.index(name)


def draw(seed, rows):
    rng = np.random.default_rng([seed, rows])
    onset, rate = int(rng.choice([0, 100])), rng.uniform(0.01, 0.2)
    return Draw(seed % len(FAULTS), rate, 10 ** rng.uniform(0.8, 2.5), rng.random() < 0.5, onset)


def normal(key, *shape):
    """It is drawn as a vector, since a CPU is slow to compile the draw of a small matrix."""
    return jax.random.normal(key, (np.prod(shape),)).reshape(shape)


def network(key):
    a, b = jax.random.split(key)
    inner, outer = normal(a, INPUTS, HIDDEN) / INPUTS**0.5, normal(b, OUTPUTS, HIDDEN) / HIDDEN**0.5
    return {"inner": inner, "bias": jnp.zeros(HIDDEN), "outer": outer.T}


def predict(params, x):
    return jax.nn.gelu(x @ params["inner"] + params["bias"]) @ params["outer"]


def loss(params, x, y, classify):
    out = predict(params, x)
    entropy = optax.softmax_cross_entropy_with_integer_labels(out, y.argmax(1)).mean()
    return jnp.where(classify, entropy, ((out - y) ** 2).mean())


def examples(case, key, step, teacher, *shape):
    x, error = jnp.split(normal(key, *shape, INPUTS + OUTPUTS), [INPUTS], -1)
    x *= jnp.where(case.is_a("new-data") & (step >= 100), 3, 1)
    return x, 3 * predict(teacher, x) + 0.3 * error


def microbatches(case, key, step, params, teacher, rows, each):
    """Return the stacked gradients, and which of them are bad."""
    data, coins, sizes, noise = jax.random.split(key, 4)
    bad = jax.random.bernoulli(coins, case.rate, (rows,))
    bad = jnp.where(case.is_a("whole-step"), step % 60 == 59, bad)
    bad &= (step >= case.onset) & ~case.is_a("none") & ~case.is_a("new-data")
    size = case.size * 10 ** jax.random.uniform(sizes, (rows, 1))
    x, y = examples(case, data, step, teacher, rows, each)
    x = jnp.where(
        (bad & case.is_a("wild-inputs"))[:, None, None], size[..., None] * x[::-1, ::-1], x
    )
    flat = jax.vmap(lambda x, y: ravel_pytree(jax.grad(loss)(params, x, y, case.classify))[0])(x, y)
    faulty = {
        "scaled": size * flat,
        "reversed": -size * flat,
        "noise": flat + size * normal(noise, *flat.shape) * jnp.sqrt((flat**2).mean()),
        "bit-flip": flat.at[:, step % flat.shape[1]].multiply(2.0 ** (16 << step % 3)),
        "whole-step": size[0] * flat[:, ::-1],
    }
    chosen = jnp.stack([faulty.get(name, flat) for name in FAULTS])[case.fault]
    return jax.vmap(ravel_pytree(params)[1])(jnp.where(bad[:, None], chosen, flat)), bad


def train(case, key, guard, rows, each):
    """Return the test loss. Without a `guard`, the good microbatches are averaged."""
    own, other, test, key = jax.random.split(key, 4)
    start, teacher, first = network(own), network(other), guard or optax.identity()

    def step(carry, number):
        params, seen, moments = carry
        own = jax.random.fold_in(key, number)
        found, bad = microbatches(case, own, number, params, teacher, rows, each)
        if guard is None:
            good = jax.vmap(optax.tree.where)(bad, optax.tree.zeros_like(found), found)
            found = jax.tree.map(lambda x: x.sum(0) / (~bad).sum().clip(1), good)
        found, seen = first.update(found, seen, params)
        updates, moments = ADAM.update(found, moments)
        return (optax.apply_updates(params, updates), seen, moments), None

    end = jax.lax.scan(step, (start, first.init(start), ADAM.init(start)), jnp.arange(STEPS))[0][0]
    return loss(end, *examples(case, test, STEPS, teacher, 8192), case.classify)


@functools.partial(jax.jit, static_argnums=(2, 3))
def loss_with(case, key, make, shape):
    """Return the test loss under the guard `make(key, alpha, rows)`, which takes stacked rows."""
    rows, each, alpha = shape
    return train(case, key, make and make(key, alpha, rows), rows, each)


def excess(make, seed, shape):
    """Return the draw, and its test loss over that of leaving out exactly the bad microbatches."""
    case, key = draw(seed, shape[0]), jax.random.key(seed)
    return case, float(loss_with(case, key, make, shape) / loss_with(case, key, None, shape))
