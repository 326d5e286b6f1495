"""How many random instances of the paper's model `minimize` solves, and which it misses.

Seeds below 1,000 were looked at while tuning.
"""

import collections

from benchmarks.oblivious import draw_cases
from benchmarks.support.common import Table, arguments


def main():
    args = arguments(
        __doc__,
        estimators=["joint", "paper"],
        widths=list(draw_cases.SHAPES),
        first=1000,
        draws=50,
        widened_draws=8,
    )
    if args.quick:
        args.estimators, args.widths, args.draws, args.widened_draws = ["joint"], [1], 1, 1
    misses, counts = Table(args, "model-draws-missed"), collections.defaultdict(list)
    for estimator in args.estimators:
        for width in args.widths:
            for index in range(args.draws + args.widened_draws):
                seed, widened = args.first + index, index >= args.draws
                case, excess, status = draw_cases.result(estimator, seed, width, widened)
                counts[estimator, widened].append(excess <= 1)
                if not excess <= 1:
                    row = {"estimator": estimator, "width": width, "seed": seed, "draw": str(case)}
                    misses.add(row | {"times what is allowed": excess, "status": status.name})
    table = Table(args, "model-draws")
    for (estimator, widened), solved in counts.items():
        row = {"estimator": estimator, "kind": "non-convex or Adam" if widened else "quadratic"}
        table.add(row | {"draws": len(solved), "solved": sum(solved)})


if __name__ == "__main__":
    main()
