"""Where `aggregate_sources` breaks: one thing at a time is changed in the `majority` world.

Each line gives the clairvoyant run, ours without faults, and ours under the worst of `--faults`.
They are means over the seeds, each of which draws its own federation.
"""

import dataclasses

import jax
import numpy as np

from benchmarks.sources.hard_cases import flagged, verdict
from benchmarks.sources.runs import clairvoyant, ours
from benchmarks.support.common import Table, arguments
from jax_oblivious.problems import digits, federated_runs
from jax_oblivious.problems.federation import FAULTS, STEPS, load_data, make_world

CHANGES = {  # name: (arguments of the world, and of the run)
    "alpha 0.2": ({"alpha": 0.2}, {}),
    "alpha 0.1": ({"alpha": 0.1}, {}),
    "alpha 0.05": ({"alpha": 0.05}, {}),
    "5 trusted": ({"trusted": 5}, {}),
    "10 trusted": ({"trusted": 10}, {}),
    "100 trusted": ({"trusted": 100}, {}),
    "1 of 4 sources": ({"sources": 4, "alpha": 0.25}, {}),
    "2 of 4 sources": ({"sources": 4, "alpha": 0.5}, {}),
    "3 of 4, nothing trusted": ({"sources": 4, "alpha": 0.75}, {"trusted": False}),
    "3 of 10 sources": ({"sources": 10}, {}),
    "1,000 sources": ({"sources": 1000, "examples": 3}, {}),
    "4 of 40 a round": ({}, {"sampled": 4}),
    "10 of 100 a round": ({"sources": 100}, {"sampled": 10}),
    "40 of 400 a round": ({"sources": 400}, {"sampled": 40}),
    "200 of 10,000 a round": ({"sources": 10_000}, {"sampled": 200}),
    "5 local steps": ({"local_steps": 5}, {}),
    "1 image a row": ({"examples": 1}, {}),
    "2 images a row": ({"examples": 2}, {}),
    "skew 0.3": ({"skew": 0.3}, {}),
    "skew 0.1": ({"skew": 0.1}, {}),
    "3,000 steps": ({}, {"steps": 3000}),
    "digits": ({"data": digits.load_digits}, {}),
}


def runner(worlds, aggregator, **options):
    """`run(fault)`: the `Outcome` in each seed's world, stacked. It compiles once."""

    @jax.jit
    def once(seed, honest, shards, fault):
        world = dataclasses.replace(next(iter(worlds.values())), honest=honest, shards=shards)
        own, key = jax.random.split(jax.random.key(seed))
        return federated_runs.train(key, world, aggregator(world)(own), fault, **options)

    def run(fault):
        found = [once(seed, x.honest, x.shards, FAULTS.index(fault)) for seed, x in worlds.items()]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

    return run


def main():
    args = arguments(
        __doc__,
        changes=list(CHANGES),
        faults=["flipped-labels", "sign-flip", "little-is-enough", "sleepers", "mixed"],
        seeds=3,
    )
    if args.quick:
        args.changes, args.faults, args.seeds = ["4 of 40 a round"], ["mixed"], 1
    table, seeds = Table(args, "source-limits"), range(args.seed, args.seed + args.seeds)
    for name in args.changes:
        shape, options = (dict(part) for part in CHANGES[name])
        data = shape.pop("data")() if "data" in shape else load_data(shape.pop("trusted", 30))
        worlds = {seed: make_world(**shape, data=data, seed=seed) for seed in seeds}
        options = {"trusted": True, "steps": 2 if args.quick else STEPS} | options
        run = runner(worlds, ours, **options)
        found = {fault: run(fault) for fault in args.faults}
        worst = min(found, key=lambda fault: found[fault].accuracy.mean())
        ceilings = runner(worlds, clairvoyant, **options)("none").accuracy
        found["none"] = run("none")
        verdicts = [
            verdict(accuracy, best, flagged(statuses))
            for each in found.values()
            for accuracy, best, statuses in zip(each.accuracy, ceilings, each.statuses, strict=True)
        ]
        table.add(
            {"change": name, "clairvoyant": ceilings.mean()}
            | {"no fault": found["none"].accuracy.mean()}
            | {"worst": found[worst].accuracy.mean(), "under": worst}
            | {"runs": len(verdicts)}
            | {kind: verdicts.count(kind) for kind in ("flagged", "SILENT", "ALARM")}
        )


if __name__ == "__main__":
    main()
