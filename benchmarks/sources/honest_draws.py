"""How many random federations with no faulty source `aggregate_sources` harms, and how often it
gives an honest source a low score.

Seeds below 4,000 were looked at while tuning.
"""

import numpy as np

from benchmarks.sources import honest_cases
from benchmarks.support.common import Table, arguments

SCORES, SPELLS = (0.5, 0.1), (1, 30, 100, 300)


def longest_spells(low):
    """For each column, the most consecutive rows that are True."""
    steps = np.arange(1, len(low) + 1)[:, None]
    return (steps - np.maximum.accumulate(np.where(low, 0, steps))).max(0)


def main():
    args = arguments(__doc__, first=4000, draws=30)
    shapes, steps = honest_cases.SHAPES, honest_cases.STEPS
    if args.quick:
        shapes, steps, args.draws = shapes[:1], 6, 1
    harmed, summary, spells = Table(args, "honest-draws-harmed"), [], {x: [] for x in SCORES}
    for index, shape in enumerate(shapes):
        ratios, flagged = [], 0
        for seed in args.first + index * args.draws + np.arange(args.draws):
            case, ratio, outcome = honest_cases.result(int(seed), shape, steps)
            ratios.append(ratio)
            flagged += not outcome.fine
            for score in SCORES:
                spells[score].extend(longest_spells(np.asarray(outcome.scores) < score))
            if not ratio <= honest_cases.HARM:
                row = {"shape": str(shape), "seed": seed, "draw": str(case), "loss ratio": ratio}
                harmed.add(row | {"share kept": outcome.kept, "status OK": outcome.fine})
        count = sum(not ratio <= honest_cases.HARM for ratio in ratios)
        row = {"shape": str(shape), "draws": len(ratios), "harmed": count, "flagged": flagged}
        summary.append(row | {"median loss ratio": np.median(ratios)})
    table = Table(args, "honest-draws")
    for row in summary:
        table.add(row)
    table = Table(args, "honest-draws-false-alarms")
    for score, found in spells.items():
        shares = {f"for {spell} steps": np.mean(np.array(found) >= spell) for spell in SPELLS}
        table.add({"score under": score, "sources": len(found)} | shares)


if __name__ == "__main__":
    main()
