"""`RobustFedAvg` beside Flower's own strategies, each run by Flower's loop on the same nodes.

Every node takes five local steps a round on its share of MNIST. Flower's strategies are told the
true number of faulty nodes; they cannot use the trusted images, which we get in the majority world.
"""

import functools
import logging

import jax
import numpy as np
from flwr.serverapp import strategy

from benchmarks.support.common import Table, arguments
from benchmarks.support.local_grid import LocalGrid, arrays_of, content, record
from jax_oblivious.flower import RobustFedAvg
from jax_oblivious.problems import federation

LOCAL_STEPS, STEP = 5, 0.5  # a report is the mean of five gradients, taken at rate 0.1


def strategies(world):
    nodes, bad = len(world.honest), int((~world.honest).sum())
    trusted = jax.jit(world.trusted)

    def trusted_update(arrays):
        flat = arrays_of(arrays)["flat"]
        return record({"flat": flat - STEP * np.asarray(trusted(flat))})

    return {
        "ours": functools.partial(
            RobustFedAvg, world.alpha, trusted_update if world.alpha <= 0.5 else None
        ),
        "FedAvg": strategy.FedAvg,
        "FedMedian": strategy.FedMedian,
        "FedTrimmedAvg": functools.partial(strategy.FedTrimmedAvg, beta=min(bad / nodes, 0.45)),
        "Krum": functools.partial(strategy.Krum, num_malicious_nodes=bad),
        "MultiKrum": functools.partial(
            strategy.MultiKrum, num_malicious_nodes=bad, num_nodes_to_select=nodes - bad
        ),
    }


def accuracy(world, rows, make, nodes, fault, rounds, seed):
    sent = {}

    def answer(node, model, now):
        if now not in sent:  # all at once, since colluders read the honest rows
            key = jax.random.fold_in(jax.random.key(seed), now)
            step = now * federation.STEPS // rounds
            sent[now] = np.asarray(rows(key, model["flat"], step, federation.FAULTS.index(fault)))
        return content({"flat": model["flat"] - STEP * sent[now][node]})

    start = record({"flat": np.asarray(world.start)})
    result = make(fraction_evaluate=0.0).start(LocalGrid(nodes.tolist(), answer), start, rounds)
    return float(world.accuracy(arrays_of(result.arrays)["flat"]))


def main():
    faults = ["none", "flipped-labels", "sign-flip", "inner-product", "little-is-enough", "mixed"]
    args = arguments(__doc__, rounds=60, faults=faults, worlds=["minority-skewed", "majority"])
    if args.quick:
        args.rounds, args.faults, args.worlds = 2, ["mixed"], ["majority"]
    logging.getLogger("flwr").setLevel(logging.ERROR)
    table = Table(args, "flower")
    for name in args.worlds:
        world = federation.make_world(**federation.WORLDS[name], local_steps=LOCAL_STEPS)
        run = functools.partial(
            accuracy, world, jax.jit(world.rows), rounds=args.rounds, seed=args.seed
        )
        clairvoyant = run(strategy.FedAvg, np.flatnonzero(world.honest), "none")
        for fault in args.faults:
            everyone = np.arange(len(world.honest))
            found = {key: run(make, everyone, fault) for key, make in strategies(world).items()}
            table.add({"world": name, "fault": fault, "clairvoyant": clairvoyant} | found)


if __name__ == "__main__":
    main()
