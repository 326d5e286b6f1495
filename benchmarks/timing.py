"""Fair timing, and the optional peers."""

import importlib
import time

import jax
import numpy as np


def prepare(function, *args):
    """A call of `function` with its compilation already done; the program is in `.program`."""
    args = jax.device_put(args)
    program = jax.jit(function).lower(*args).compile()

    def call():
        return program(*args)

    call.program = program
    return call


def race(contenders, seconds=2.0, rounds=15):
    """Each contender's median seconds per call.

    They take turns, so that a change in the machine's speed hits all alike. One that has used
    its `seconds` sits out. Each turn is two calls, and only the second counts, unless the first
    was slow enough for caches and sleeping threads not to matter.
    """
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            if sum(times[name]) >= seconds:
                continue
            for _ in range(2):
                began = time.perf_counter()
                jax.block_until_ready(call())
                took = time.perf_counter() - began
                if took > 0.2:
                    break
            times[name].append(took)
    return {name: float(np.median(values)) for name, values in times.items()}


def peer(module):
    """The module, or None with a word."""
    try:
        return importlib.import_module(module)
    except ImportError:
        print(f"(skipping {module}: it does not import)")
        return None


def peer_aggregators(rows, corrupted):
    """Calls of other libraries' aggregators on a NumPy array of rows."""
    calls = {}
    if flower := peer("flwr.server.strategy.aggregate"):
        results = [([row], 1) for row in rows]
        calls["Flower median"] = lambda: flower.aggregate_median(results)
        calls["Flower trimmed mean"] = lambda: flower.aggregate_trimmed_avg(results, 0.25)
        calls["Flower Krum"] = lambda: flower.aggregate_krum(results, corrupted, 0)
    if byzfl := peer("byzfl"):
        calls["ByzFL median"] = lambda: byzfl.Median()(rows)
        calls["ByzFL Krum"] = lambda: byzfl.Krum(corrupted)(rows)
    return calls
