"""Sweep the clean share and the corruption's scale, with one compilation for each method.

The task is a linear regression whose gradients get one-sided Cauchy noise. Every method is told
only that a fifth of them are clean. A GPU runs 1,000 trials, and a CPU 40. It needs the `plots`
extra, and writes `sweep.png`.
"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jax_oblivious as jo

TRUTH, START = jnp.linspace(-1, 1, 10), jnp.zeros(10)
ALPHA, OPTIMIZER, STEPS, ROWS = 0.2, optax.sgd(0.2), 60, 256
SCALES = jnp.array([1.0, 3, 10, 100, 1000])
if jax.default_backend() == "cpu":
    SHARES, REPEATS = jnp.array([0.2, 0.5]), 4
else:
    SHARES, REPEATS = jnp.array([0.2, 0.3, 0.5, 0.8]), 50


def gradient(key, w):
    x, noise = jnp.split(jax.random.normal(key, (len(w) + 1,)), [len(w)])
    return x * (x @ (w - TRUTH) + 0.1 * noise)


def distance(w):
    return jnp.linalg.norm(w - TRUTH)


def ours(estimator, key, oracle):
    solution = jo.minimize(key, oracle, START, ALPHA, OPTIMIZER, STEPS, ROWS, estimator=estimator)
    return solution.best()


def usual(defence, key, oracle):
    tx = optax.chain(defence, OPTIMIZER)

    def step(carry, key):
        rows = jax.vmap(oracle, (0, None))(jax.random.split(key, ROWS), carry[0])
        update, state = tx.update(rows, carry[1])
        return (carry[0] + update, state), None

    return jax.lax.scan(step, (START, tx.init(START)), jax.random.split(key, STEPS))[0][0]


def sweep(method):
    """Return the distances from the truth, with the shape (shares, scales, repeats)."""

    def trial(key, share, scale):  # both numbers are traced
        return distance(
            method(key, jo.problems.corrupt(gradient, share, jo.problems.cauchy(scale)))
        )

    shares, scales, _ = jnp.meshgrid(SHARES, SCALES, jnp.arange(REPEATS), indexing="ij")
    keys = jax.random.split(jax.random.key(0), shares.size)
    return jax.jit(jax.vmap(trial))(keys, shares.ravel(), scales.ravel()).reshape(shares.shape)


errors = {
    "the default estimator": sweep(functools.partial(ours, "joint")),
    "the paper's estimator": sweep(functools.partial(ours, "paper")),
    "coordinate median": sweep(functools.partial(usual, jo.baselines.median())),
    "clipping": sweep(functools.partial(usual, jo.baselines.clipped_mean(ALPHA))),
}

figure, axes = plt.subplots(1, len(SHARES), figsize=(10, 3.4), sharey=True, layout="constrained")
for index, ax in enumerate(axes):
    for name, found in errors.items():
        low, middle, high = jnp.quantile(found[index], jnp.array([0.1, 0.5, 0.9]), axis=1)
        ax.loglog(SCALES, middle, "o-", label=name)
        ax.fill_between(SCALES, low, high, alpha=0.2)
    ax.axhline(distance(START), color="0.5", linestyle=":", label="the start")
    ax.set(title=f"{SHARES[index]:.0%} clean", xlabel="scale of the corruption")
axes[0].set_ylabel("distance from the truth")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
figure.savefig("sweep.png")

for name, found in errors.items():
    print(f"{name}: median distance {jnp.median(found):.3g}")
assert jnp.median(errors["the default estimator"]) < 0.2
