"""The time of the paper's algorithms against coordinates, candidates and trials."""

import functools

import jax
import jax.numpy as jnp

import jax_oblivious as jo
from benchmarks.support.common import Table, arguments
from benchmarks.support.timing import prepare, race, sample

KEY, ROWS = jax.random.key(0), 2000
SHIFT = functools.partial(jo.paper.shift_high_d, alpha=0.5, sigma=1.0, delta=0.05)


def descend(candidates, key, start):
    oracle = jo.problems.corrupt(lambda key, x: x - 3, 0.5, jo.problems.cauchy(100.0))
    decoder = functools.partial(jo.paper.subsample_list_decode, list_size=candidates)
    options = {"smoothness": 1.0, "steps": 1, "rows": ROWS, "decoder": decoder}
    return jo.paper.noisy_grad_desc(key, oracle, start, 0.5, 1.0, **options)


def _pair(trials, dim):
    return [sample(trials * ROWS, dim, 0.5, seed).reshape(ROWS, trials, dim) for seed in (0, 1)]


# name: (sizes, a function and its arguments at each)
CASES = {
    "shift_high_d, coordinates": (
        (100, 1000),
        lambda n: (SHIFT, KEY, *(x[:, 0] for x in _pair(1, n))),
    ),
    "noisy_grad_desc, candidates": (
        (12, 240),
        lambda n: (functools.partial(descend, n), KEY, jnp.zeros(10)),
    ),
    "shift_high_d, trials": (
        (10, 100),
        lambda n: (jax.vmap(SHIFT, (0, 1, 1)), jax.random.split(KEY, n), *_pair(n, 10)),
    ),
}


def main():
    args = arguments(__doc__)
    table = Table(args, "batching")
    for name, (sizes, call) in list(CASES.items())[: 1 if args.quick else None]:
        sizes = (2,) if args.quick else sizes
        for size, seconds in race({size: prepare(*call(size)) for size in sizes}).items():
            table.add(
                {"work": name, "size": size, "ms": 1e3 * seconds, "each": 1e3 * seconds / size}
            )


if __name__ == "__main__":
    main()
