"""One command for any machine: check the kernels against NumPy on its device, and time them.

It then times a step of each estimator, and whole runs that are mapped over trials and spread over
all the devices that JAX finds. It writes `device.md`, `device.json` and `device.png`.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from matplotlib.figure import Figure

import jax_oblivious as jo
from benchmarks.support import numpy_steps
from benchmarks.support.common import Table, arguments
from benchmarks.support.timing import prepare, race, sample
from jax_oblivious._kernels import rotations
from jax_oblivious._kernels.pairwise_median import small_pairwise_median
from jax_oblivious.paper import _small_batch_1d as one_d

KEY, ALPHA, ROWS = jax.random.key(0), 0.25, 256
TOLERANCE = 1e-4  # of the largest entry of NumPy's result


def kernels(x):
    """Each kernel's name, its function and arguments, and the same work in NumPy."""
    dim, seed, width = x.shape[1], jnp.uint32(1), np.float32(0.05)
    centre, among = x[0], np.arange(len(x)) % 7 > 0
    signs = np.asarray(rotations._signs(seed, dim, x.dtype))
    a, b = np.sort(x[:16], 0), np.sort(x[16:32], 0)

    def rotated():
        padded = np.pad(x * signs, ((0, 0), (0, rotations.padded_size(dim) - dim)))
        return numpy_steps.transform(padded, dim)

    def median():
        return np.partition((a[:, None] - b[None]).reshape(256, dim), 127, 0)[127]

    def masses():
        distances = abs(x[among] - centre)
        return np.stack([np.count_nonzero(distances <= edge * width, 0) for edge in one_d._EDGES])

    def sums():
        offsets = x[among] - centre
        return np.where(abs(offsets) <= 3, offsets, 0).sum(0)

    yield "rotation", rotations.to_coordinates, (seed, x), rotated
    yield "pairwise median", small_pairwise_median, (a, b), median
    yield "interval masses", one_d._counts, (x, among, centre, width), masses
    yield "conditional mean", one_d._offsets, (x, among, centre, np.float32(3)), sums


def checked(name, found, expected, tolerance=TOLERANCE):
    error = float(abs(np.asarray(found) - expected).max() / abs(expected).max())
    if not error <= tolerance:
        raise SystemExit(f"The {name} differs from NumPy's by {error:.2g} of its largest entry.")
    return error


def kernel_rows(dim):
    for name, function, args, reference in kernels(sample(ROWS, dim)):
        call = prepare(function, *args)
        error, times = checked(name, call(), reference()), race({0: call, 1: reference}, 1)
        yield f"{name}, {ROWS} x {dim:,}", times[0], "NumPy", times[1], error


def step_rows(dim):
    first, rows = (sample(ROWS, dim, seed=seed) + np.float32(1) for seed in range(2))
    mean = prepare(lambda x: jnp.full(len(x), 1 / len(x)) @ x, rows)
    for name in ("joint", "paper"):
        tx = jo.aggregate(KEY, ALPHA, estimator=name)
        state = tx.init(rows[0])
        call = prepare(tx.update, rows, state)
        call.args = call.args[0], call.program(jnp.asarray(first), state)[1]
        error = checked(f"{name} step", call()[0], rows[: round(ALPHA * ROWS)].mean(0), 0.1)
        times = race({0: call, 1: mean}, 1)
        yield f"a step of {name!r}, {ROWS} x {dim:,}", times[0], "a mean", times[1], error


def trial(estimator, steps, key):
    """The best path's largest error in a fit of 32 unknowns, whose right values are 3."""
    corruption, noise = jo.problems.cauchy(1e3), jo.problems.gaussian(0.3)
    oracle = jo.problems.corrupt(lambda key, x: x - 3, ALPHA, corruption, noise)
    settings = ALPHA, optax.sgd(0.3), steps, ROWS
    found = jo.minimize(key, oracle, jnp.zeros(32), *settings, estimator=estimator, reanchor=False)
    return jnp.where(found.valid, abs(found.params - 3).max(1), jnp.inf).min()


def run_rows(each, steps, estimators):
    """`each` trials on every device, beside the same trials one after the other on the first."""
    count = jax.device_count()
    mesh = jax.make_mesh((count,), ("trials",), axis_types=(AxisType.Auto,))
    keys = jax.random.split(KEY, each * count)
    spread = jax.device_put(keys, NamedSharding(mesh, PartitionSpec("trials")))
    for name in estimators:
        one = functools.partial(trial, name, steps)
        mapped, alone = jax.jit(jax.vmap(one)), jax.jit(one)
        calls = {0: functools.partial(mapped, spread), 1: lambda f=alone: [f(key) for key in keys]}
        errors, _ = jax.device_get([call() for call in calls.values()])  # this compiles both
        times = race(calls, rounds=3)
        work = f"{len(keys)} runs of {name!r} on {count} device{'s' * (count > 1)}"
        yield work, times[0], "a loop", times[1], float(np.median(errors)) / 3


def plot(rows, title, path):
    figure = Figure((8, 1.2 + 0.35 * len(rows)), layout="constrained")
    ax, places = figure.subplots(), np.arange(len(rows))
    ax.barh(places - 0.2, [row["ms"] for row in rows], 0.4, label="ours", log=True)
    ax.barh(places + 0.2, [row["its ms"] for row in rows], 0.4, label="what it is set against")
    ax.set_yticks(places, [f"{row['work']} / {row['against']}" for row in rows], fontsize=8)
    ax.set(xlabel="milliseconds", title=title, ylim=(len(rows), -1))
    ax.legend(fontsize=8)
    figure.savefig(path)


def main():
    args = arguments(__doc__, dims=[2410, 100_003], trials_per_device=16, steps=30)
    estimators = ["joint", "paper"]
    if args.quick:
        args.dims, args.trials_per_device, estimators = [600], 1, ["joint"]
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    print(f"Devices: {devices}")
    parts = [*map(kernel_rows, args.dims), *map(step_rows, [] if args.quick else args.dims)]
    table = Table(args, "device")
    for part in (*parts, run_rows(args.trials_per_device, args.steps, estimators)):
        for work, ours, against, theirs, error in part:
            row = {"work": work, "ms": 1e3 * ours, "against": against, "its ms": 1e3 * theirs}
            table.add(row | {"ours over its": ours / theirs, "relative error": error})
    plot(table.rows, devices, args.output / "device.png")


if __name__ == "__main__":
    main()
