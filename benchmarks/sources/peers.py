"""Each usual defence's worst accuracy over the 14 faults, with its settings tuned for that.

A peer gets the trusted images where we do. Its settings are chosen in hindsight, on the first
seed's test accuracy; a setting is given up at the first fault that puts it below the best so far,
or near chance. Then the chosen setting's two worst faults are run on every seed. Both shortcuts
can only flatter the peer.
"""

import itertools

import jax.numpy as jnp
import optax

from benchmarks.sources.runs import runner, world_named
from benchmarks.support.common import Table, arguments
from jax_oblivious import baselines as usual
from jax_oblivious.problems.federation import FAULTS, STEPS, WORLDS

CHANCE = 0.15


def with_momentum(sources, momentum, *rules):
    """Each source's running mean in place of its row, as the papers on these rules advise."""

    def update(rows, last, params=None):
        return (momentum * last + (1 - momentum) * rows,) * 2

    averaged = optax.GradientTransformation(lambda x: jnp.zeros((sources, x.size)), update)
    return optax.chain(averaged, *rules)


def peers(world):
    """name: (its transformation, given settings; the values to try for each setting)."""
    count, alpha, loss = len(world.honest), world.alpha, world.trusted_loss
    shares = [alpha, 0.75 * alpha, (1 + alpha) / 2]

    def anonymous(*rules, **grid):
        def make(momentum, *values):
            return with_momentum(count, momentum, *(rule(*values) for rule in rules))

        return make, {"momentum": [0.9, 0.0]} | grid

    found = {
        "mean": (usual.mean, {}),
        "clipping": anonymous(usual.clipped_mean, alpha=shares),
        "coordinate median": anonymous(usual.median),
        "geometric median": anonymous(usual.geometric_median),
        "multi-Krum": anonymous(usual.multi_krum, alpha=shares),
        "trimmed mean": anonymous(usual.trimmed_mean, trim=[1 - share for share in shares]),
        "mixing, then trimmed mean": anonymous(
            usual.nearest_neighbour_mixing, lambda a: usual.trimmed_mean(1 - a), alpha=shares
        ),
        "centred clipping": anonymous(usual.centred_clipping, radius=[0.1, 0.01, 1.0]),
    }
    trusting = {
        "FLTrust": (usual.fltrust, {}),
        "Zeno": (
            lambda step, penalty: usual.zeno(loss, alpha, step, step * penalty),
            {"step": [0.1, 0.01, 1.0], "penalty / step": [0.003, 0.03, 0.3]},
        ),
        "Bant": (
            lambda step, rate: usual.bant(loss, count, step, rate),
            {"step": [0.1, 0.01, 1.0], "rate": [0.01, 0.1, 0.5]},
        ),
        "ByGARS++": (lambda rate: usual.bygars(count, rate), {"rate": [0.003, 0.001, 0.01, 0.1]}),
    }
    return found | (trusting if alpha <= 0.5 else {})


def tune(run, seed, grid, faults):
    """The best setting, and its faults from the worst."""
    best, order = (-1, None, None), sorted(faults, key=lambda fault: fault != "sign-flip")
    for setting in itertools.product(*grid.values()):
        scores = {}
        for fault in order:
            scores[fault] = run([seed], fault, *setting).accuracy[0]
            if scores[fault] <= max(best[0], CHANCE):
                break
        order.sort(key=lambda fault: scores.get(fault, 1))
        if min(scores.values()) > best[0]:
            best = min(scores.values()), setting, order[: min(len(scores), 2)]
    return best[1:]


def main():
    args = arguments(__doc__, worlds=list(WORLDS), faults=list(FAULTS), seeds=5, world_seed=0)
    if args.quick:
        args.worlds, args.faults, args.seeds = ["majority"], ["mixed"], 1
    seeds, table = range(args.seed, args.seed + args.seeds), Table(args, "source-peers")
    for name in args.worlds:
        world = world_named(name, args.world_seed)
        for peer, (make, grid) in list(peers(world).items())[-2 if args.quick else 0 :]:
            run = runner(
                world,
                lambda key, *setting, make=make: make(*setting),
                trusted=world.alpha <= 0.5,
                steps=2 if args.quick else STEPS,
            )
            setting, faults = tune(run, seeds[0], grid, args.faults)
            worst, fault = min((run(seeds, f, *setting).accuracy.mean(), f) for f in faults)
            chosen = ", ".join(f"{k} {v:.3g}" for k, v in zip(grid, setting, strict=True))
            table.add(
                {"world": name, "peer": peer, "settings": chosen, "worst": worst, "under": fault}
            )


if __name__ == "__main__":
    main()
