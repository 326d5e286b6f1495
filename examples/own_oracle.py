"""The paper's algorithm on an oracle of your own, mapped over trials.

The task is a linear regression. Seven answers in ten get a fixed decoy or Cauchy noise added.
"""

import jax
import jax.numpy as jnp
import optax

import jax_oblivious as jo

TRUTH = jnp.linspace(-1, 1, 10)


def loss(w, key, examples):
    # Drawn as a vector: under vmap, the CPU takes minutes to compile the draw of this small matrix.
    x = jax.random.normal(key, (examples * len(w),)).reshape(examples, -1)
    return jnp.mean((x @ (w - TRUTH)) ** 2) / 2


def oracle(key, w):
    """One noisy gradient. The corruption may be anything that does not depend on `w`."""
    data, kind, noise = jax.random.split(key, 3)
    corruptions = jnp.stack([0 * w, 0 * w + 40, 100 * jax.random.cauchy(noise, w.shape)])
    corruption = jax.random.choice(kind, corruptions, p=jnp.array([0.3, 0.4, 0.3]))
    return jax.grad(loss)(w, data, 8) + corruption


def trial(key):
    options = {"learner": optax.sgd(0.2), "steps": 60, "rows": 256, "decoder": jo.list_decode_mean}
    found = jo.paper.noisy_grad_desc(key, oracle, jnp.zeros(10), alpha=0.3, **options)
    # One model in the list is right, and a few trusted examples tell which.
    losses = jax.vmap(loss, (0, None, None))(found.params, jax.random.key(1), 30)
    return found.params[jnp.where(found.valid, losses, jnp.inf).argmin()]


models = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), 8))
errors = jnp.linalg.norm(models - TRUTH, axis=1)
print("distance from the truth in each trial:", errors.round(3))
assert errors.max() < 0.2
