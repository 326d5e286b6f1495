"""Test accuracy on the six digits tasks, with the library's defaults, beside the usual defences.

Ours and the clairvoyant run are means over `--seeds` seeds; the defences get the first seed.
"""

import functools

import jax
import numpy as np

from benchmarks.support.common import Table, arguments
from jax_oblivious.problems import digits, oracle_runs
from jax_oblivious.problems.defences import DEFENCES


def final_accuracies(run, keys):
    return np.array([run(key)[-1] for key in keys])


def main():
    args = arguments(__doc__, tasks=list(digits.ALPHAS), seeds=3, estimator="joint")
    steps, batch = digits.STEPS, digits.BATCH
    if args.quick:
        args.tasks, args.seeds = ["mislabelled"], 1
        steps, batch = 2, 32
    keys = jax.random.split(jax.random.key(args.seed), args.seeds)

    table = Table(args, "training")
    for task in map(digits.make_task, args.tasks):
        ceiling = final_accuracies(oracle_runs.clairvoyant(task, steps, batch), keys).mean()
        run = functools.partial(oracle_runs.ours, task, steps, batch, estimator=args.estimator)
        ours = final_accuracies(run(), keys)
        halved = final_accuracies(run(alpha=task.alpha / 2), keys)
        target = 0.9 if task.name == "pareto-ray" else ceiling - 0.02
        met = (
            ours.mean() >= target
            and ours.min() >= target - 0.05
            and halved.mean() >= ours.mean() - 0.02
        )
        row = {
            "task": task.name,
            "clairvoyant": ceiling,
            "ours": ours.mean(),
            "worst seed": ours.min(),
        }
        row |= {"alpha halved": halved.mean(), "targets met": met}
        defended = oracle_runs.defended(task, steps, batch)
        table.add(row | {name: defended(keys[0], i)[-1] for i, name in enumerate(DEFENCES)})


if __name__ == "__main__":
    main()
