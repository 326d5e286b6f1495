"""How many training runs with spikes each guard harms.

Beside ours are what people use today: clipping the mean, and skipping a microbatch that is twice as
long as the running median. Seeds below 1,000 were looked at while tuning.
"""

import collections
import itertools

import jax
import jax.numpy as jnp
import optax

import jax_oblivious as jo
from benchmarks.oblivious import spike_cases
from benchmarks.support.common import Table, arguments


def accumulate(key, alpha, rows):
    guard = jo.accumulate(alpha)

    def update(stack, state, params=None):
        return guard.finish(jax.lax.scan(lambda x, row: (guard.add(x, row), None), state, stack)[0])

    return optax.GradientTransformation(guard.init, update)


def clip(key, alpha, rows):
    mean = optax.stateless(lambda rows, _: jax.tree.map(lambda x: x.mean(0), rows))
    return optax.chain(mean, optax.clip_by_global_norm(1.0), optax.zero_nans())


def skip(key, alpha, rows):
    def update(stack, recent, params=None):
        lengths = jax.vmap(optax.tree.norm)(stack)
        recent = jnp.append(recent, lengths)[-len(recent) :]
        kept = lengths <= 2 * jnp.nanmedian(recent)
        shares = kept / kept.sum().clip(1)
        return jax.tree.map(lambda x: jnp.tensordot(shares, jnp.nan_to_num(x), 1), stack), recent

    return optax.GradientTransformation(lambda _: jnp.full(128, jnp.nan), update)


GUARDS = {
    "accumulate": accumulate,
    "aggregate": lambda key, alpha, rows: jo.aggregate(key, alpha),
    "aggregate_sources": jo.aggregate_sources,
    "clip": clip,
    "skip": skip,
}


def main():
    args = arguments(__doc__, guards=list(GUARDS), first=1000, draws=32)
    shapes, seeds = spike_cases.SHAPES, range(args.first, args.first + args.draws)
    if args.quick:
        args.guards, shapes, seeds = ["accumulate"], shapes[:1], seeds[:1]
    misses, harmed = Table(args, "spike-draws-harmed"), collections.Counter()
    for name, shape, seed in itertools.product(args.guards, shapes, seeds):
        case, excess = spike_cases.excess(GUARDS[name], seed, shape)
        if not excess <= spike_cases.HARM:
            harmed[name] += 1
            row = {"guard": name, "microbatches": shape[0], "seed": seed}
            misses.add(row | {"fault": spike_cases.FAULTS[case.fault], "times the loss": excess})
    table = Table(args, "spike-draws")
    for name in args.guards:
        table.add({"guard": name, "runs": len(shapes) * len(seeds), "harmed": harmed[name]})


if __name__ == "__main__":
    main()
