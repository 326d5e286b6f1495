"""Fair timing, its report, and the optional peers."""

import importlib
import time

import jax
import numpy as np

from benchmarks.support.common import Table, arguments


def sample(rows, dim, alpha=0.25, seed=0):
    """Standard normal rows; all but the first `alpha` of them get one-sided Cauchy noise."""
    rng = np.random.default_rng(seed)
    x, clean = rng.standard_normal((rows, dim), np.float32), round(alpha * rows)
    x[clean:] += 100 * np.abs(np.tan(np.pi * rng.random((rows - clean, dim), np.float32)))
    return x


class Call:
    """A compiled program, and its arguments on the device."""

    def __init__(self, program, args):
        self.program, self.args = program, args

    def __call__(self):
        return self.program(*self.args)

    @property
    def megabytes(self):
        memory = self.program.memory_analysis()
        return (memory.temp_size_in_bytes + memory.argument_size_in_bytes) / 1e6


def prepare(function, *args):
    args = jax.device_put(args)
    return Call(jax.jit(function).lower(*args).compile(), args)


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


def plot(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 1 + 0.22 * len(rows)), layout="constrained")
    ax, labels = figure.subplots(), [f"{row['work']} / {row['against']}" for row in rows]
    ax.barh(
        labels,
        [row["ratio"] for row in rows],
        color=["C0" if row["met"] else "C3" for row in rows],
        log=True,
    )
    ax.scatter([row["at most"] for row in rows], labels, marker="|", color="black", label="target")
    ax.set(xlabel="our cost over the other's", ylim=(len(rows), -1))
    ax.tick_params(labelsize=8)
    ax.legend()
    figure.savefig(path)


def report(description, name, *parts):
    """Run parts that yield (work, against, unit, our cost, theirs, the largest ratio wanted)."""
    parts = {part.__name__: part for part in parts}
    args = arguments(description, parts=list(parts))
    jax.config.update("jax_enable_compilation_cache", False)
    table = Table(args, name)
    for part in args.parts:
        for work, against, unit, ours, other, limit in parts[part](args):
            row = {"work": work, "against": against, "unit": unit, "ours": ours, "other": other}
            table.add(row | {"ratio": ours / other, "at most": limit, "met": ours / other <= limit})
    plot(table.rows, args.output / f"{name}.png")
