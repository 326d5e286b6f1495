"""Fair timing, its report, and the optional peers."""

import functools
import importlib
import math
import time

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.support.common import Table, arguments


def sample(rows, dim, alpha=0.25, seed=0):
    """Standard normal rows; all but the first `alpha` of them get one-sided Cauchy noise."""
    rng = np.random.default_rng(seed)
    x, clean = rng.standard_normal((rows, dim), np.float32), round(alpha * rows)
    x[clean:] += 100 * np.abs(np.tan(np.pi * rng.random((rows - clean, dim), np.float32)))
    return x


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def sample_on_device(seed, shape, alpha=0.25, dtype="float32"):
    """Return rows like those of `sample`, for sizes that the host would be slow to draw."""
    keys, flat = (
        jax.random.split(jax.random.key(seed, impl="rbg")),
        (shape[0], math.prod(shape[1:])),
    )
    x, xi = jax.random.normal(keys[0], flat), 100 * abs(jax.random.cauchy(keys[1], flat))
    corrupted = jnp.arange(len(x))[:, None] >= round(alpha * len(x))
    return jnp.where(corrupted, x + xi, x).astype(dtype).reshape(shape)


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


def seconds_per_call(call, wait=jax.block_until_ready):
    """Return the median of five blocks of calls after a warm-up.

    A block lasts about a tenth of a second. Only its last result is awaited, as in training.
    """

    def block(calls):
        began = time.perf_counter()
        for _ in range(calls):
            result = call()
        wait(result)
        return (time.perf_counter() - began) / calls

    block(1)
    calls = math.ceil(0.1 / block(1))
    return float(np.median([block(calls) for _ in range(5)]))


def bandwidth(entries):
    """The bytes a second that the device reads and writes when it updates a large array."""
    x, update = jnp.linspace(1, 2, entries), jax.jit(lambda x: 3 - x, donate_argnums=0)

    def twenty_times():
        nonlocal x
        for _ in range(20):
            x = update(x)
        return x

    return 2 * 20 * x.nbytes / race({0: twenty_times}, rounds=5)[0]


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
    if table.rows:
        plot(table.rows, args.output / f"{name}.png")
