"""Linear regression on scikit-learn's diabetes data, with solar flares added to 70% of the targets.

A wrong target adds a vector to the gradient that does not depend on the parameters, so the noise
is oblivious. The score is the mean squared error on clean held-out patients, of a target with
variance 1. The flares' median is `--scales` standard deviations of the target.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import jax_oblivious as jo
from benchmarks.support.common import Table, arguments, over_keys
from benchmarks.support.heavy_tails import solar_flares
from jax_oblivious.problems.defences import DEFENCES, defend

ALPHA, BATCH = 0.3, 256


def splits():
    """Training, trusted and test patients; the features include a constant."""
    x, y = load_diabetes(return_X_y=True)
    x, y = np.c_[x / x.std(0), np.ones(len(x))], (y - y.mean()) / y.std()
    parts = np.split(np.random.default_rng(0).permutation(len(y)), [300, 330])
    return [(jnp.asarray(x[part], "f"), jnp.asarray(y[part], "f")) for part in parts]


def error(weights, data):
    return jnp.mean((data[0] @ weights - data[1]) ** 2)


def main():
    args = arguments(__doc__, scales=[3.0, 30.0], trials=50)
    steps, keys = (2, 2) if args.quick else (200, args.trials)
    keys = jax.random.split(jax.random.key(args.seed), keys)
    (x, y), trusted, test = splits()
    flares, start = jnp.asarray(solar_flares()), jnp.zeros(x.shape[1])
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def oracle(scale, key, weights):
        patient, coin, flare = jax.random.split(key, 3)
        i = jax.random.randint(patient, (), 0, len(y))
        noise = jnp.where(
            jax.random.bernoulli(coin, ALPHA), 0, scale * jax.random.choice(flare, flares)
        )
        return x[i] * (x[i] @ weights - y[i] - noise)

    def ours(key, scale):
        solution = jo.minimize(
            key, functools.partial(oracle, scale), start, ALPHA, optimizer, steps, BATCH
        )
        return error(solution.best(lambda weights: error(weights, trusted)), test)

    def usual(batch, key, defence, scale):
        def step(state, key):
            rows = jax.vmap(oracle, (None, 0, None))(scale, jax.random.split(key, batch), state[0])
            updates, opt_state = optimizer.update(defend(defence, rows, ALPHA), state[1])
            return (state[0] + updates, opt_state), None

        return error(
            jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, steps))[0][0],
            test,
        )

    def mean_error(method):
        run = over_keys(method, len(keys))
        return lambda *shared: run(keys, *shared).mean()

    clairvoyant = mean_error(functools.partial(usual, round(ALPHA * BATCH)))(0, 0.0)
    run_ours, run_usual = mean_error(ours), mean_error(functools.partial(usual, BATCH))
    table = Table(args, "regression")
    for scale in args.scales:
        row = {"median flare": scale, "clairvoyant": clairvoyant, "ours": run_ours(scale)}
        table.add(row | {name: run_usual(index, scale) for index, name in enumerate(DEFENCES)})


if __name__ == "__main__":
    main()
