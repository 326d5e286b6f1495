"""What each rule of `aggregate_sources` is worth: switch it off, and run the hard federations."""

import numpy as np

from benchmarks.sources import hard_cases
from benchmarks.support.common import Table, arguments
from jax_oblivious._sources.tuning import Tuning
from jax_oblivious.problems.federation import STEPS

NEVER = 1e9
WITHOUT = {
    "nothing": {},
    "the test of copies": {"copy_distance": 0.0},
    "the test of length": {"length": NEVER, "longest": NEVER},
    "the test of outliers": {"outlier": NEVER},
    "the test of reversal": {"reversal": NEVER},
    "the growth of a source's rows": {"growth": 0.0},
    "the core's price of exclusion": {"exclusion_price": 0.0},
    "the other sources in the consensus": {"peer_weight": 0.0},
    "saved evidence": {"most_evidence": 1.1 * Tuning().reversal},
    "strictness under an alarm": {"alarm": NEVER},
}


def main():
    args = arguments(
        __doc__,
        worlds=["skewed", "two-examples", "minority-skewed-warm"],
        faults=[*hard_cases.FAULTS, "stale", "mixed"],
        seeds=[300, 301],
    )
    if args.quick:
        args.worlds, args.faults, args.seeds = ["minority"], ["none", "mixed"], [0]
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
        harm = 100 * (
            np.array([run.mean("none") for run in runs]) - ours[:, args.faults.index("none")]
        )
        table.add(
            {"without": name, "runs": lost.size, "within 2 points": (lost <= 2).sum()}
            | {"mean points lost": lost.clip(0).mean(), "worst": lost.max()}
            | {"worst with no fault, against the mean": harm.max()}
        )


if __name__ == "__main__":
    main()
