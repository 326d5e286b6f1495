"""Test accuracy of `paper.noisy_grad_desc` on the six digits tasks, and on MNIST.

It gets 256 rows, `list_decode_mean` and Adam, and no sigma. The trusted images choose the path.
Seeds below 40 were looked at while tuning.
"""

import jax
import numpy as np

import jax_oblivious as jo
from benchmarks.support.common import Table, arguments
from benchmarks.support.mnist import load_mnist
from jax_oblivious.problems import digits, oracle_runs


def accuracy(task, key, steps, rows):
    start, key = jax.random.split(key)
    options = {"learner": digits.OPTIMIZER, "steps": steps, "rows": rows}
    found = jo.paper.noisy_grad_desc(
        key, task.oracle, task.init(start), task.alpha, decoder=jo.list_decode_mean, **options
    )
    best = np.where(found.valid, jax.vmap(task.trusted_loss)(found.params), np.inf).argmin()
    return task.accuracy(jax.tree.map(lambda leaf: leaf[best], found.params))


def main():
    args = arguments(__doc__, tasks=[*digits.ALPHAS, "mnist-cauchy"], seeds=[40, 41, 42])
    steps, rows = digits.STEPS, digits.BATCH
    if args.quick:
        args.tasks, args.seeds, steps, rows = ["mislabelled"], [10], 2, 32
    table, keys = Table(args, "paper-training"), [jax.random.key(seed) for seed in args.seeds]
    for name in args.tasks:
        data = load_mnist() if name.startswith("mnist-") else None
        task = digits.make_task(name.removeprefix("mnist-"), data=data)
        clairvoyant = oracle_runs.clairvoyant(task, steps, rows)
        best = np.mean([clairvoyant(key)[-1] for key in keys])
        ours = np.array([accuracy(task, key, steps, rows) for key in keys])
        row = {"task": name, "clairvoyant": best, "paper": ours.mean(), "worst seed": ours.min()}
        table.add(row | {"within 2 points": ours.mean() >= best - 0.02})


if __name__ == "__main__":
    main()
