"""What each rule of `aggregate_sources` is worth: switch it off, with faults and without."""

import numpy as np

from benchmarks.sources import fault_cases, hard_cases, honest_cases
from benchmarks.support.common import Table, arguments
from jax_oblivious._sources.tuning import Tuning
from jax_oblivious.problems.federation import STEPS

NEVER = 1e9
WITHOUT = {
    "nothing": {},
    "the test of copies": {"copy_distance": 0.0},
    "the test of length": {"length": NEVER, "longest": NEVER},
    "longer limits for noisy rows": {"jitter": NEVER},
    "the test of outliers": {"outlier": NEVER},
    "the need for confirmation": {"offset": -1.0},
    "the test of reversal": {"reversal": NEVER},
    "the core's price of exclusion": {"exclusion_price": 0.0},
    "the pooled evidence": {"pools": 0.0},
}


def main():
    args = arguments(
        __doc__,
        worlds=["skewed", "two-examples", "minority-skewed-warm"],
        faults=[*hard_cases.FAULTS, "stale", "mixed"],
        seeds=[300, 301],
        honest_draws=20,
        fault_draws=12,
    )
    if args.quick:
        args.worlds, args.faults, args.seeds = ["minority"], ["none", "mixed"], [0]
        args.honest_draws = args.fault_draws = 0
    steps, table = 2 if args.quick else STEPS, Table(args, "sources-ablation")
    runs = [
        hard_cases.Federation(hard_cases.WORLDS[name], seed, steps)
        for name in args.worlds
        for seed in args.seeds
    ]
    for name, change in WITHOUT.items():
        tuning = Tuning(**change)
        ours = np.array([[run.ours(fault, tuning)[0] for fault in args.faults] for run in runs])
        lost = 100 * (np.array([run.clairvoyant for run in runs])[:, None] - ours)
        harmed = [
            honest_cases.result(seed, shape, tuning=tuning)[1] > honest_cases.HARM
            for seed in range(2000, 2000 + args.honest_draws)
            for shape in honest_cases.SHAPES[:4:3]
        ]
        short = [
            fault_cases.loss(fault_cases.ours, shape, seed, (tuning,))[0] > fault_cases.HOLDS
            for seed in range(300, 300 + args.fault_draws)
            for shape in fault_cases.SHAPES[1::2]
        ]
        table.add(
            {"without": name, "runs": lost.size, "within 2 points": (lost <= 2).sum()}
            | {"mean points lost": lost.clip(0).mean(), "worst": lost.max()}
            | {"fault draws": len(short), "short": sum(short)}
            | {"honest draws": len(harmed), "harmed": sum(harmed)}
        )


if __name__ == "__main__":
    main()
