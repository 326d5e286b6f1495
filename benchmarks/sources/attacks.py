"""Attacks on `aggregate_sources`, each at the strength that hurts it most.

The attackers see the honest rows and know the method, but not the key or the trusted images. The
strength is searched on the first seed, and the worst is then run on every seed. The mimic attack is
that of Karimireddy, He and Jaggi (arXiv 2006.09365). The last four attacks hide in the attacker's
own honest gradient, so that its size and noise look right.
"""

import functools

import jax
import jax.numpy as jnp

from benchmarks.sources.runs import clairvoyant, ours, runner, world_named
from benchmarks.support.common import Table, arguments
from jax_oblivious.problems.federation import FAULTS, STEPS

STRENGTHS = {
    "inner product": [0.01, 0.1, 0.5, 1, 10],
    "a little is enough": [0.05, 0.2, 0.5, 1, 3],
    "mimic": range(10),  # which honest client is copied
    "mimic with noise": [0.03, 0.1, 0.3],
    "hidden drift": [0.03, 0.1, 0.2, 0.4],
    "hidden inner product": [0.5, 1, 2, 4],
    "diluted wrong labels": [0.03, 0.1, 0.3, 1],
    "sign flip from this share of the run": [0.1, 0.33, 0.6, 0.9],
}


def forgery(world, attack, strength):
    honest, share = world.honest[:, None], jnp.asarray(world.honest / world.honest.sum(), "f")

    def length(rows):
        return jnp.linalg.norm(rows, axis=1, keepdims=True)

    def forge(key, own, params, step):
        mean = share @ own

        def deviation():
            return jnp.sqrt(share @ (own - mean) ** 2)

        def noisy(row):
            noise = jax.random.normal(key, own.shape) / own.shape[1] ** 0.5
            return row + strength * jnp.linalg.norm(row) * noise

        def diluted():
            wrong = world.rows(key, params, step, FAULTS.index("flipped-labels"))
            blend = (1 - strength) * own + strength * wrong
            return blend * (share @ length(own)) / length(blend)

        lies = [
            lambda: -strength * mean,
            lambda: mean - strength * deviation(),
            lambda: own[jnp.flatnonzero(world.honest, size=10)[strength.astype(int)]],
            lambda: noisy(own[jnp.argmax(world.honest)]),
            lambda: own - strength * deviation(),
            lambda: own - strength * mean,
            diluted,
            lambda: jnp.where(step >= strength * STEPS, -own, own),
        ]
        return jax.lax.switch(
            attack, [lambda lie=lie: jnp.where(honest, own, lie()) for lie in lies]
        )

    return forge


def main():
    args = arguments(
        __doc__, worlds=["majority", "minority-skewed"], attacks=list(STRENGTHS), seeds=2
    )
    if args.quick:
        args.worlds, args.attacks, args.seeds = ["minority"], ["hidden drift"], 1
    seeds, table = range(args.seed, args.seed + args.seeds), Table(args, "source-attacks")
    for name in args.worlds:
        world = world_named(name)
        options = {"trusted": world.alpha <= 0.5, "steps": 2 if args.quick else STEPS}
        ceiling = runner(world, clairvoyant(world), **options)(seeds, "none").accuracy.mean()
        run = runner(world, ours(world), functools.partial(forgery, world), **options)
        for attack in args.attacks:
            index = list(STRENGTHS).index(attack)
            tried = {s: run(seeds[:1], "none", index, float(s)).accuracy for s in STRENGTHS[attack]}
            strength = min(tried, key=tried.get)
            found = run(seeds, "none", index, float(strength))
            table.add(
                {"world": name, "attack": attack, "strength": strength, "clairvoyant": ceiling}
                | {"ours": found.accuracy.mean()}
                | {"faulty weight": found.source_weights[..., ~world.honest].sum(-1).mean()}
            )


if __name__ == "__main__":
    main()
