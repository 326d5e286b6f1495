"""Test accuracy as alpha varies, with 64 clean rows a batch, on digits and MNIST.

Wrong paths are dropped by the trusted loss after a tenth of the steps.
"""

import itertools

import jax

from benchmarks.common import Table, arguments
from benchmarks.mnist import load_mnist
from benchmarks.training import final_accuracies
from jax_oblivious._demo import digits, training


def main():
    args = arguments(
        __doc__,
        data=["digits", "mnist"],
        noises=["cauchy", "heavier-decoys"],
        alphas=[0.05, 0.3, 0.9],
        seeds=1,
        pooling=2,
    )
    steps = digits.STEPS
    if args.quick:
        args.data, args.noises, args.alphas, steps = ["mnist"], ["cauchy"], [0.9], 2
    table = Table(args, "alpha-sweep")
    keys = jax.random.split(jax.random.key(args.seed), args.seeds)
    for name, noise, alpha in itertools.product(args.data, args.noises, args.alphas):
        task = digits.make_task(noise, alpha, load_mnist(args.pooling) if name == "mnist" else None)
        batch = round(64 / alpha)
        ceiling = final_accuracies(training.clairvoyant(task, steps, batch), keys).mean()
        ours = final_accuracies(
            training.ours(task, steps, batch, trusted_loss=task.trusted_loss), keys
        ).mean()
        table.add(
            {
                "data": name,
                "noise": noise,
                "alpha": alpha,
                "clairvoyant": ceiling,
                "ours": ours,
                "target met": ours >= ceiling - 0.02,
            }
        )


if __name__ == "__main__":
    main()
