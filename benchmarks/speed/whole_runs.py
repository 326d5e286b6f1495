"""Whole runs of `minimize` and `fit`, mapped over trials and spread over all of JAX's devices.

Each trial makes its own data from its key, inside the timed call, and returns its error.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jax_oblivious as jo
from benchmarks.support.timing import prepare, seconds_per_call

ALPHA, ROWS, UNKNOWNS, RATE = 0.25, 256, 32, 0.3
RIGHT = 0.3  # the share of a fit's examples
TOLERANCE = 0.05  # of the median trial's largest relative error


def oracle(alpha):
    """Return that of a bowl whose lowest point has every entry at 3."""
    corruption, noise = jo.problems.cauchy(1e3), jo.problems.gaussian(0.3)
    return jo.problems.corrupt(lambda key, x: x - 3, alpha, corruption, noise)


def minimize(key, steps, **options):
    settings = ALPHA, optax.sgd(RATE), steps, ROWS
    found = jo.minimize(key, oracle(ALPHA), jnp.zeros(UNKNOWNS), *settings, **options)
    return jnp.where(found.valid, abs(found.params / 3 - 1).max(1), jnp.inf).min()


def plain_sgd(key, steps):
    """This takes the mean of as many gradients, none of which is corrupted."""

    def step(x, key):
        return x - RATE * jax.vmap(oracle(1), (0, None))(jax.random.split(key, ROWS), x).mean(0), ()

    return abs(
        jax.lax.scan(step, jnp.zeros(UNKNOWNS), jax.random.split(key, steps))[0] / 3 - 1
    ).max()


def fit(key, predict, truth, start, inputs, noise):
    """Return the largest error of the fitted predictions, over the range of the true ones.

    `inputs` holds the number of examples, and the largest value of each feature.
    """
    keys, (count, largest) = jax.random.split(key, 4), inputs
    x = jax.random.uniform(keys[0], (count, len(largest))) * jnp.array(largest)
    exact = jax.vmap(predict, (None, 0))(jnp.array(truth), x)
    junk = jax.random.uniform(keys[1], exact.shape, minval=exact.min(0), maxval=exact.max(0))
    right = exact + noise * jax.random.normal(keys[2], exact.shape)
    y = jnp.where(jnp.arange(count)[:, None] < RIGHT * count, right, junk)
    found = jo.fit(keys[3], lambda w, e: predict(w, e[0]) - e[1], jnp.array(start), (x, y), ALPHA)
    return abs(jax.vmap(predict, (None, 0))(found.best(), x) - exact).max() / jnp.ptp(exact)


def project(h, point):
    landed = jnp.append(h, 1.0).reshape(3, 3) @ jnp.append(point, 1.0)
    return landed[:2] / landed[2]


FITS = {
    "homographies of 1,000 matches": functools.partial(
        fit,
        predict=project,
        truth=[0.9, -0.2, 60, 0.2, 0.9, -30, 2e-4, 1e-4],
        start=[1.0, 0, 0, 0, 1, 0, 0, 0],
        inputs=(1000, [1280, 720]),
        noise=1.0,
    ),
    "planes of 256 points": functools.partial(
        fit,
        predict=lambda w, x: w[:1] + x @ w[1:],
        truth=[1.0, 3, -2],
        start=[0.0, 0, 0],
        inputs=(256, [10, 10]),
        noise=0.1,
    ),
    "decays of 100 points": functools.partial(
        fit,
        predict=lambda w, t: w[0] * jnp.exp(-t / w[1]) + w[2],
        truth=[500.0, 25, 40],
        start=[300.0, 40, 0],
        inputs=(100, [100]),
        noise=2.0,
    ),
}


def cases(scale):
    """Return the name of each run, its function, and its number of trials on each device."""
    if scale == "quick":
        return [("minimize", functools.partial(minimize, steps=30, reanchor=False), 1)]
    trials, fits = ((1, 64, 1024), (4096, 16_384, 16_384)) if scale != "cpu" else ((16,), [64] * 3)
    runs = {
        "minimize": minimize,
        "minimize, the paper's": functools.partial(minimize, estimator="paper"),
        "plain SGD": plain_sgd,
    }
    found = [(name, run, count) for name, run in runs.items() for count in trials]
    for name in list(runs)[:2] if scale != "cpu" else ():
        found += [(f"{name}, one anchor", functools.partial(runs[name], reanchor=False), 1024)]
    found = [(name, functools.partial(run, steps=120), count) for name, run, count in found]
    found += [(f"fit, {name}", run, n) for (name, run), n in zip(FITS.items(), fits, strict=True)]
    return [*found, (*found[-len(FITS)][:2], 1)]


def compiled(run, each):
    mesh = jax.make_mesh((jax.device_count(),), ("trials",), axis_types=(AxisType.Auto,))
    keys = jax.random.split(jax.random.key(0), each * mesh.size)
    return prepare(
        jax.vmap(run), jax.device_put(keys, NamedSharding(mesh, PartitionSpec("trials")))
    )


def rows(scale, bandwidth):
    names, runs, counts = zip(*cases(scale), strict=True)
    with ThreadPoolExecutor() as pool:  # XLA compiles on one core, and such machines have many
        calls = list(pool.map(compiled, runs, counts))
    for name, call in zip(names, calls, strict=True):
        errors, seconds = np.asarray(call()), seconds_per_call(call)
        yield {
            "work": name,
            "trials": len(errors),
            "devices": jax.device_count(),
            "ms": 1e3 * seconds,
            "ms each": 1e3 * seconds / len(errors),
            "relative error": np.median(errors),
            "right": np.median(errors) <= TOLERANCE,
        }
