"""`aggregate_sources` and its alarm on the hard federations, one line for each run.

Seeds below 300 were looked at while tuning, so ours start there. A run that ends ten points
under the clairvoyant one without a flag is SILENT; one within two points with a flag is an ALARM.
"""

import collections

from benchmarks.sources import hard_cases
from benchmarks.support.common import Table, arguments
from jax_oblivious.problems import federation

WORLDS = hard_cases.WORLDS | {f"usual-{name}": x for name, x in federation.WORLDS.items()}


def main():
    args = arguments(__doc__, worlds=list(hard_cases.WORLDS), seeds=list(range(300, 305)), only="")
    if args.quick:
        args.worlds, args.seeds = ["minority"], [10]
    table, verdicts = Table(args, "sources-hard"), collections.Counter()
    for name in args.worlds:
        for seed in args.seeds:
            run = hard_cases.Federation(WORLDS[name], seed, 2 if args.quick else federation.STEPS)
            for fault in hard_cases.FAULTS if name in hard_cases.WORLDS else federation.FAULTS:
                if args.only not in ("", fault):
                    continue
                ours, flagged = run.ours(fault)
                verdict = hard_cases.verdict(ours, run.clairvoyant, flagged)
                verdicts[verdict] += 1
                row = {"world": name, "seed": seed, "fault": fault, "ours": ours}
                row |= {"clairvoyant": run.clairvoyant, "mean": run.mean(fault)}
                table.add(row | {"verdict": verdict})
    print(dict(verdicts))


if __name__ == "__main__":
    main()
