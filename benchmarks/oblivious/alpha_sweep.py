"""Test accuracy as alpha varies, with 64 clean rows a batch, on digits and MNIST.

Wrong paths are dropped by the trusted loss after five steps. Trials are vmapped in
groups whose batches hold `--entries` numbers, and at least in pairs. The usual defences get the
first trial, and only the two cheap ones run where one batch exceeds `--defence-entries`.
"""

import functools
import itertools

import jax

import jax_oblivious as jo
from benchmarks.support.common import Table, arguments, even_groups, over_keys
from benchmarks.support.mnist import load_mnist
from jax_oblivious.problems import digits, oracle_runs
from jax_oblivious.problems.defences import DEFENCES

CLEAN_ROWS = 64
PRUNE_AFTER = 5  # at alpha 0.05 each class inside a decoy is a candidate, and costs a path
CHEAP_DEFENCES = ("mean", "clipping")
DATA = {"digits": digits.load_digits, "mnist": functools.cache(load_mnist)}


def ours(task, steps, batch, key):
    start, key = jax.random.split(key)
    solution = jo.minimize(
        key,
        task.oracle,
        task.init(start),
        task.alpha,
        digits.OPTIMIZER,
        steps,
        batch,
        trusted_loss=task.trusted_loss,
        prune_after=PRUNE_AFTER,
    )
    return task.accuracy(solution.best(task.trusted_loss))


@functools.cache
def clairvoyant(name, steps, seed, trials):
    """Each trial's accuracy. With a fixed number of clean rows it needs no alpha and no noise."""
    run = oracle_runs.clairvoyant(digits.make_task("clean", 1.0, DATA[name]()), steps, CLEAN_ROWS)
    keys = jax.random.split(jax.random.key(seed), trials)
    return over_keys(lambda key: run(key)[-1], even_groups(trials, 5))(keys)


def main():
    args = arguments(
        __doc__,
        data=list(DATA),
        noises=["cauchy", "heavier-decoys"],
        alphas=[0.05, 0.3, 0.9],
        trials=50,
        entries=2**21,
        defence_entries=2**22,
    )
    steps = digits.STEPS
    if args.quick:
        args.data, args.noises, args.alphas, args.trials, steps = ["mnist"], ["cauchy"], [0.9], 2, 2
    table = Table(args, "alpha-sweep")
    keys = jax.random.split(jax.random.key(args.seed), args.trials)
    for name, noise, alpha in itertools.product(args.data, args.noises, args.alphas):
        task, batch = digits.make_task(noise, alpha, DATA[name]()), round(CLEAN_ROWS / alpha)
        entries = batch * sum(leaf.size for leaf in jax.tree.leaves(task.init(keys[0])))
        run = functools.partial(ours, task, steps, batch)
        found = over_keys(run, even_groups(len(keys), max(args.entries // entries, 2)))(keys)
        ceiling = clairvoyant(name, steps, args.seed, args.trials).mean()
        row = {"data": name, "noise": noise, "alpha": alpha, "clairvoyant": ceiling}
        row |= {"ours": found.mean(), "worst trial": found.min()}
        row["target met"] = found.mean() >= ceiling - 0.02
        defended = oracle_runs.defended(task, steps, batch)
        for index, defence in enumerate(DEFENCES):
            affordable = entries <= args.defence_entries or defence in CHEAP_DEFENCES
            row[defence] = defended(keys[0], index)[-1] if affordable else "not run"
        table.add(row)


if __name__ == "__main__":
    main()
