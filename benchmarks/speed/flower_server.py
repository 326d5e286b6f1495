"""A Flower server's round with `Robust`, beside `FedAvg`'s: its time, and its peak memory.

Each runs in a process of its own, on the same replies. The peak is that process's resident memory,
which includes the replies and, for ours, JAX.
"""

import logging
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from flwr.app import ConfigRecord
from flwr.serverapp.strategy import FedAvg

from benchmarks.support.local_grid import LocalGrid, content, record


def serve(guarded, clients, size):
    """The median seconds of the rounds after the first, and the peak in MB."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    strategy, rng = FedAvg(), np.random.default_rng(0)
    if guarded:
        from jax_oblivious.flower import Robust

        strategy = Robust(strategy, 0.7)
    shape, times = (size // 10_000, 1000), []
    noise = rng.standard_normal(size + clients * 7919, np.float32)

    def answer(node, model, now):
        own = noise[node * 7919 :][:size].reshape(10, *shape)
        return content({name: 1 + own[int(name)] for name in model})

    start, grid = (
        record({str(i): np.zeros(shape, "f") for i in range(10)}),
        LocalGrid(range(clients), answer),
    )
    replies = grid.send_and_receive(strategy.configure_train(1, start, ConfigRecord(), grid))
    for now in range(1, 5):
        began = time.perf_counter()
        strategy.configure_train(now, start, ConfigRecord(), grid)
        metrics = strategy.aggregate_train(now, replies)[1]
        times.append(time.perf_counter() - began)
        assert all(share > 0 for name, share in metrics.items() if name.startswith("weight-"))
    return np.median(times[1:]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main():
    from benchmarks.support.common import Table, arguments  # FedAvg's process must not load JAX

    args, found = arguments(__doc__, clients=100, parameters=10**7), []
    sizes = (4, 10**4) if args.quick else (args.clients, args.parameters)
    for guarded in (True, False):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found.append(pool.submit(serve, guarded, *sizes).result())
    table = Table(args, "flower-server")
    for measure, ours, theirs in zip(("seconds", "peak MB"), *found, strict=True):
        table.add({"measure": measure, "Robust": ours, "FedAvg": theirs, "ratio": ours / theirs})


if __name__ == "__main__":
    main()
