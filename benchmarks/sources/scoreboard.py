"""The scoreboard of `aggregate_sources`: test accuracy under 14 faults in four worlds.

The `majority` worlds have 12 honest sources of 40 and 30 trusted images; the `minority` worlds 10
of 14 and nothing trusted. The part `list` withholds the trusted gradient from a `majority` world,
trains every slot, and takes the one of lowest trusted loss.
"""

import numpy as np

import jax_oblivious as jo
from benchmarks.sources.runs import clairvoyant, ours, runner, world_named
from benchmarks.support.common import Table, arguments
from jax_oblivious._mean.candidates import default_list_size
from jax_oblivious.problems.federation import FAULTS, STEPS, WORLDS

ALLOWED = {"majority": 0.015, "majority-skewed": 0.025, "minority": 0.02, "minority-skewed": 0.02}


def ceiling(world, seeds, steps):
    return runner(world, clairvoyant(world), trusted=False, steps=steps)(
        seeds, "none"
    ).accuracy.mean()


def scoreboard(args, seeds, steps):
    table = Table(args, "sources")
    for name in args.worlds:
        world = world_named(name, args.world_seed)
        options = {"trusted": world.alpha <= 0.5, "steps": steps}
        told, halved = (runner(world, ours(world, share), **options) for share in (1, 0.5))
        plain = runner(world, lambda key: jo.baselines.mean(), **options)
        best = ceiling(world, seeds, steps)
        for fault in args.faults:
            found, low = told(seeds, fault), halved(seeds, fault).accuracy.mean()
            accuracy = found.accuracy.mean()
            met = accuracy >= best - ALLOWED[name] and low >= accuracy - 0.02
            mean = plain(seeds if fault == "none" else seeds[:1], fault).accuracy.mean()
            late = found.source_weights[:, -steps // 6 :]
            table.add(
                {"world": name, "fault": fault, "clairvoyant": best, "mean": mean}
                | {"ours": accuracy, "alpha halved": low}
                | {"faulty weight": late[..., ~world.honest].sum(-1).mean()}
                | {"flagged": np.mean(found.statuses != 0)}
                | {"targets met": met and (fault != "none" or accuracy >= mean - 0.01)}
            )


def best_slot(args, seeds, steps):
    table = Table(args, "sources-list")
    for name in args.list_worlds:
        world = world_named(name, args.world_seed)
        run, best = (
            runner(world, ours(world), trusted=False, steps=steps),
            ceiling(world, seeds, steps),
        )
        for fault in args.faults:
            found = [run(seeds, fault, slot) for slot in range(default_list_size(world.alpha))]
            losses = np.nan_to_num([outcome.trusted_loss for outcome in found], nan=np.inf)
            accuracies = np.array([outcome.accuracy for outcome in found])
            chosen = accuracies[losses.argmin(0), np.arange(len(seeds))].mean()
            table.add(
                {"world": name, "fault": fault, "clairvoyant": best}
                | {"lowest trusted loss": chosen, "within 3 points": chosen >= best - 0.03}
            )


def main():
    args = arguments(
        __doc__,
        parts=["scoreboard", "list"],
        worlds=list(WORLDS),
        list_worlds=["majority"],
        faults=list(FAULTS),
        seeds=5,
        world_seed=0,
    )
    if args.quick:
        args.worlds, args.faults, args.seeds = ["minority"], ["mixed"], 1
    seeds, steps = range(args.seed, args.seed + args.seeds), 6 if args.quick else STEPS
    for part in args.parts:
        {"scoreboard": scoreboard, "list": best_slot}[part](args, seeds, steps)


if __name__ == "__main__":
    main()
