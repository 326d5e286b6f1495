"""Whole runs of the paper's algorithm, mapped over 1 to 256 trials on whatever device JAX finds.

The task is a linear regression in which three quarters of the gradients get Cauchy noise. Peak
memory is the device's own count where it keeps one, and otherwise the compiled program's.
"""

import jax
import jax.numpy as jnp
import optax

import jax_oblivious as jo
from benchmarks.support.common import Table, arguments
from benchmarks.support.timing import prepare, race


def trial(key, dim, steps):
    """The distance from the truth, which starts at 1, of the best path."""
    truth = jo.problems.direction(dim)

    def gradient(key, w):
        x = jax.random.normal(key, w.shape)
        return x * (x @ (w - truth))

    oracle = jo.problems.corrupt(gradient, 0.25, jo.problems.cauchy(1e3))
    options = {"learner": optax.sgd(0.2), "steps": steps, "rows": 256}
    found = jo.paper.noisy_grad_desc(
        key, oracle, jnp.zeros(dim), 0.25, decoder=jo.list_decode_mean, **options
    )
    return jnp.where(found.valid, jnp.linalg.norm(found.params - truth, axis=1), jnp.inf).min()


def main():
    args = arguments(__doc__, trials=[1, 4, 16, 64, 256], dim=32, steps=30)
    if args.quick:
        args.trials, args.steps = [2], 2
    table, run = Table(args, "trials"), jax.vmap(lambda key: trial(key, args.dim, args.steps))
    for trials in args.trials:
        call = prepare(run, jax.random.split(jax.random.key(args.seed), trials))
        errors, seconds = call().block_until_ready(), race({"run": call}, rounds=3)["run"]
        peak = (jax.devices()[0].memory_stats() or {}).get(
            "peak_bytes_in_use", 1e6 * call.megabytes
        )
        row = {"trials": trials, "trials per second": trials / seconds, "peak MB": peak / 1e6}
        table.add(row | {"median error": jnp.median(errors)})


if __name__ == "__main__":
    main()
