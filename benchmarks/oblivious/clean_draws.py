"""How many ordinary training jobs end worse under `aggregate` or `minimize` than under the mean.

Seeds below 1,000 were looked at while tuning.
"""

import collections

import numpy as np

from benchmarks.oblivious import clean_cases
from benchmarks.support.common import Table, arguments

MEASURES = {"aggregate": ["aggregate"], "minimize": ["minimize, its list", "minimize, best()"]}


def main():
    args = arguments(
        __doc__, functions=list(MEASURES), widths=list(clean_cases.SHAPES), first=1000, draws=48
    )
    if args.quick:
        args.functions, args.widths, args.draws = ["aggregate"], [8], 1
    misses, counts = Table(args, "clean-draws-harmed"), collections.defaultdict(list)
    seeds = range(args.first, args.first + args.draws)
    for function in args.functions:
        for width in args.widths:
            runs = clean_cases.results(seeds, width, *clean_cases.SHAPES[width], function)
            for seed, job, corrupted, parts in runs:
                for name, part in zip(MEASURES[function], np.atleast_1d(parts), strict=True):
                    counts[name, corrupted > 0].append(harmed := not part <= clean_cases.HARM)
                    if harmed:
                        row = {"function": name, "width": width, "seed": seed, "job": job}
                        misses.add(row | {"corrupted": corrupted, "part lost": part})
    table = Table(args, "clean-draws")
    for (name, far), harmed in counts.items():
        row = {"function": name, "corruption": "far" if far else "none"}
        table.add(row | {"runs": len(harmed), "harmed": sum(harmed)})


if __name__ == "__main__":
    main()
