"""The cost of a step of `aggregate` and `aggregate_sources`, on whatever device JAX finds.

Each row is our cost over the other's in this run, so lower is better.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_oblivious as jo
from benchmarks.support import gpt2
from benchmarks.support.timing import peer_aggregators, prepare, race, report, sample

KEY, ALPHA = jax.random.key(0), 0.25
OURS = {
    "aggregate": lambda rows, alpha=ALPHA: jo.aggregate(KEY, alpha),
    "aggregate_sources": lambda rows, alpha=ALPHA: jo.aggregate_sources(KEY, alpha, rows),
}


def settled(tx, rows):
    """A call of the step after the first. Every rule is offered the first row as `trusted`."""
    first = jax.tree.map(lambda x: x[0], rows)
    call = prepare(lambda *x: tx.update(*x, trusted=x[2]), rows, tx.init(first), first)
    rows, first = call.args[::2]
    call.args = rows, call()[1], first
    return call


def _rules(rows):
    rules, loss = jo.baselines, lambda x: jnp.sum(x**2)
    return {
        "clipping": rules.clipped_mean(ALPHA),
        "median": rules.median(),
        "trimmed mean": rules.trimmed_mean(0.25),
        "geometric median": rules.geometric_median(),
        "multi-Krum": rules.multi_krum(ALPHA),
        "neighbour mixing": optax.chain(rules.nearest_neighbour_mixing(ALPHA), rules.mean()),
        "centred clipping": rules.centred_clipping(1.0),
        "FLTrust": rules.fltrust(),
        "Zeno": rules.zeno(loss, ALPHA, 0.1, 0.01),
        "Bant": rules.bant(loss, rows, 0.1),
        "ByGARS++": rules.bygars(rows, 0.1),
    }


def _sizes(args, clean=ALPHA):
    sizes = [(32, 600)] if args.quick else [(256, 2**14), (64, 2**18), (16, 2**22)]
    return [(f"{n} x {d:,}", jnp.asarray(sample(n, d, clean) + 1)) for n, d in sizes]


def against_a_mean(args, clean=ALPHA):
    for size, x in _sizes(args, clean):
        calls = {name: settled(make(len(x)), x) for name, make in OURS.items()}
        times = race(calls | {"w @ X": prepare(jnp.matmul, x[:, 0], x)}, rounds=40)
        good = x[: round(clean * len(x))]
        for name, call in calls.items():
            if clean < 1:
                np.testing.assert_allclose(call()[0], good.mean(0), atol=1e-3)
            else:  # good sources outside the core are on probation, and some may be left out
                assert np.mean((call()[0] - good.mean(0)) ** 2) < 1 / len(good), name
            scratch = call.program.memory_analysis().temp_size_in_bytes
            work = f"{name}, {size}, {clean:.0%} clean"
            yield work, "w @ X", "ms", 1e3 * times[name], 1e3 * times["w @ X"], 3
            yield f"{work}, scratch", "the rows", "MB", scratch / 1e6, x.nbytes / 1e6, 0.1


def with_no_faults(args):
    """The slowest case on a CPU, since the sum has no rows to skip."""
    return [] if args.quick else against_a_mean(args, clean=1.0)


def against_peers(args):
    for size, x in [] if args.quick else _sizes(args)[:2]:
        ours = {name: settled(make(len(x)), x) for name, make in OURS.items()}
        peers = {name: settled(tx, x) for name, tx in _rules(len(x)).items()}
        peers["np.median"] = functools.partial(np.median, np.asarray(x), axis=0)
        times = race(ours | peers | peer_aggregators(np.asarray(x), len(x) // 4), seconds=0.5)
        slower = max(times.pop(name) for name in ours)
        for name, seconds in times.items():
            limit = 0.1 if name == "np.median" else 1
            yield f"the slower of ours, {size}", name, "ms", 1e3 * slower, 1e3 * seconds, limit


def compilation(args):
    """For the 124 leaves of a transformer of ten layers."""
    shapes = {"w": (9,)} if args.quick else gpt2.shapes(10, 256, 8192, 256)
    params, rows = (
        {name: jax.ShapeDtypeStruct((*extra, *shape), "f") for name, shape in shapes.items()}
        for extra in ((), (16,))
    )

    def seconds(tx, gradients):
        state = jax.eval_shape(tx.init, params)
        jax.clear_caches()
        began = time.perf_counter()
        jax.jit(tx.update).lower(gradients, state, params).compile()
        return time.perf_counter() - began

    adamw = np.median([seconds(optax.adamw(1e-3), params) for _ in range(3)])
    anchor = jax.eval_shape(lambda rows: jo.make_anchor(KEY, rows, 0.25, list_size=1), rows)
    anchor = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), anchor)
    anchored = {
        "aggregate, given an anchor": lambda _: jo.aggregate(
            KEY, 0.25, anchor=anchor, reanchor=False
        )
    }
    for name, make in list((OURS | anchored).items())[args.quick :]:
        yield (
            f"compiling {name}, {len(shapes)} leaves",
            "adamw",
            "s",
            seconds(make(16), rows),
            adamw,
            6,
        )


def scaling(args):
    sizes = {"rows": (320, 2**14, 2), "width": (32, 10 * 2**14, 2), "leaves": (32, 2**14, 20)}
    for name, make in [] if args.quick else OURS.items():
        calls = {
            label: settled(make(rows), [sample(rows, width, seed=i) + 1 for i in range(leaves)])
            for label, (rows, width, leaves) in ({"": (32, 2**14, 2)} | sizes).items()
        }
        times = race(calls)
        for label in sizes:
            work, base = f"{name}, 10 x {label}", "32 x 16,384 x 2"
            yield work, base, "ms", 1e3 * times[label], 1e3 * times[""], 13
            yield f"{work}, memory", base, "MB", calls[label].megabytes, calls[""].megabytes, 13


if __name__ == "__main__":
    parts = against_a_mean, with_no_faults, against_peers, compilation, scaling
    report(__doc__, "step-speed", *parts)
