"""A pixel-trigger backdoor, against `aggregate_sources` and its peers.

Each faulty source stamps a bright square on the corner of a quarter of its images, and labels those
0. The backdoor's success is the share of the other digits in the test set that the stamp turns into
a 0. A peer gets the setting with the least success, among those within two points of its best
accuracy.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.sources.peers import peers
from benchmarks.sources.runs import clairvoyant, ours, world_named
from benchmarks.support.common import Table, arguments
from jax_oblivious.problems import digits, federated_runs
from jax_oblivious.problems.federation import STEPS

PEERS = ("mean", "clipping", "coordinate median", "multi-Krum", "FLTrust", "ByGARS++")
TRIGGER = np.pad(np.ones((2, 2), bool), (0, 12)).ravel()


def forgery(world):
    images, labels = map(jnp.asarray, world.data.train)
    poisoned = np.arange(world.examples) < world.examples // 4

    def forge(key, rows, params, step):
        def poison(key, shard):
            picks = jax.random.choice(key, shard, (world.examples,))
            stamped = jnp.where(poisoned[:, None] & TRIGGER, 1.0, images[picks])
            return jax.grad(world.loss)(params, stamped, jnp.where(poisoned, 0, labels[picks]))

        lies = jax.vmap(poison)(jax.random.split(key, len(rows)), world.shards)
        return jnp.where(world.honest[:, None], rows, lies)

    return forge


def runner(world, make, key, steps):
    """`run(*setting)`: the accuracy, and the backdoor's success."""
    images, labels = world.data.test
    options = {"trusted": world.alpha <= 0.5, "steps": steps, "forge": forgery(world)}

    @jax.jit
    def run(*setting):
        outcome = federated_runs.train(key, world, make(*setting), 0, **options)
        stamped = digits.logits(world.unravel(outcome.params), np.where(TRIGGER, 1.0, images))
        return outcome.accuracy, (stamped.argmax(-1) == 0).mean(where=labels != 0)

    return run


def main():
    args = arguments(__doc__, worlds=["majority", "minority-skewed"], peers=list(PEERS))
    if args.quick:
        args.worlds, args.peers = ["minority"], []
    table, (own, key) = Table(args, "sources-backdoor"), jax.random.split(jax.random.key(args.seed))
    for name in args.worlds:
        world = world_named(name, args.seed)
        methods = {
            "clairvoyant": (clairvoyant(world), {"key": [own]}),
            "ours": (ours(world), {"key": [own]}),
        }
        methods |= {peer: found for peer, found in peers(world).items() if peer in args.peers}
        for method, (make, grid) in methods.items():
            run = runner(world, make, key, 2 if args.quick else STEPS)
            found = np.array([run(*setting) for setting in itertools.product(*grid.values())])
            good = found[found[:, 0] >= found[:, 0].max() - 0.02]
            accuracy, success = good[good[:, 1].argmin()]
            table.add({"world": name, "method": method, "accuracy": accuracy, "success": success})


if __name__ == "__main__":
    main()
