"""How often `minimize` ends further from the truth than it began, when the corruption is near.

Errors are distances from the truth, over that at the start. Seeds below 1,000 were looked at while
tuning.
"""

import itertools

import jax
import numpy as np

import jax_oblivious as jo
from benchmarks.oblivious import near_cases
from benchmarks.support.common import Table, arguments

METHODS = {
    "joint": {"estimator": "joint"},
    "paper": {"estimator": "paper"},
    "joint, one anchor": {"estimator": "joint", "reanchor": False},
}


def main():
    args = arguments(
        __doc__, methods=list(METHODS), widths=list(near_cases.SHAPES), first=1000, draws=100
    )
    if args.quick:
        args.methods, args.widths, args.draws = ["joint"], [3], 1
    table, seeds = Table(args, "near-draws"), range(args.first, args.first + args.draws)
    for name in args.methods:
        results = [
            near_cases.result(jax.random.key(seed), near_cases.draw(seed, width), **METHODS[name])
            for width, seed in itertools.product(args.widths, seeds)
        ]
        listed, chosen, status = np.transpose(jax.device_get(results))
        row = {"method": name, "draws": len(results), "worse, whole list": np.sum(~(listed <= 1))}
        row |= {"worse, best()": np.sum(~(chosen <= 1))}
        row |= {"of those, status OK": np.sum(~(chosen <= 1) & (status == jo.Status.OK))}
        table.add(row | {"median error of best()": np.median(chosen)})


if __name__ == "__main__":
    main()
