"""One command for any machine: check the kernels against NumPy on its device, and time them.

It then times a step of each aggregator, and whole runs that are mapped over trials and spread over
all the devices that JAX finds. It writes `kernels`, `steps` and `runs`, as Markdown and as JSON.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jax_oblivious as jo
from benchmarks.speed import kernels
from benchmarks.support.common import Table, arguments
from benchmarks.support.timing import Loop, bandwidth, prepare, race, sample

KEY, ALPHA, ROWS = jax.random.key(0), 0.25, 256
AGGREGATORS = {
    "aggregate": lambda: jo.aggregate(KEY, ALPHA),
    "aggregate, paper": lambda: jo.aggregate(KEY, ALPHA, estimator="paper"),
    "aggregate_sources": lambda: jo.aggregate_sources(KEY, ALPHA, ROWS),
}


def compiled_together(function, items):
    """XLA compiles on one core, and a machine with an accelerator has many."""
    with ThreadPoolExecutor() as pool:
        return list(pool.map(function, items))


def checked(name, found, expected, tolerance):
    error = float(abs(np.asarray(found) - expected).max() / abs(expected).max())
    if not error <= tolerance:
        raise SystemExit(f"The {name} differs from NumPy's by {error:.2g} of its largest entry.")
    return error


def kernel_rows(dim, speed):
    cases = list(kernels.cases(sample(ROWS, dim)))
    loops = compiled_together(lambda case: Loop.of(case.function, *case.args), cases)
    for case, loop in zip(cases, loops, strict=True):
        error, seconds = checked(case.name, loop(1), case.in_numpy(), 1e-4), loop.seconds()
        yield {
            "kernel": case.name,
            "coordinates": dim,
            "ms": 1e3 * seconds,
            "share of bandwidth": sum(x.nbytes for x in case.args) / seconds / speed,
            "relative error": error,
        }


def steps_of(tx, batches, trusted):
    """A loop of steps that carries the state on. Each reads another batch than the one before."""

    def two_steps(carry, first, second, trusted):
        earlier, state = tx.update(first, carry[1], trusted=trusted)
        later, state = tx.update(second, state, trusted=trusted)
        return (earlier + later) / 2, state

    return Loop(two_steps, (trusted, tx.init(trusted)), *batches, trusted)


def step_rows(dim, speed):
    batches = [sample(ROWS, dim, seed=seed) + np.float32(1) for seed in range(2)]
    clean = np.mean([batch[: round(ALPHA * ROWS)].mean(0) for batch in batches], 0)
    batches, trusted = jax.device_put((batches, np.ones(dim, np.float32)))
    loops = compiled_together(lambda make: steps_of(make(), batches, trusted), AGGREGATORS.values())
    weighted_sum = Loop.of(jnp.matmul, batches[0][:, 0], batches[0]).seconds()
    for name, loop in zip(AGGREGATORS, loops, strict=True):
        loop.start = loop(1)  # so that the first anchor is not timed
        error, seconds = checked(name, loop.start[0], clean, 0.1), loop.seconds() / 2
        yield {
            "step": name,
            "coordinates": dim,
            "ms": 1e3 * seconds,
            "weighted sums": seconds / weighted_sum,
            "share of bandwidth": batches[0].nbytes / seconds / speed,
            "relative error": error,
        }


def trial(estimator, steps, key):
    """The best path's largest relative error in a fit of 32 unknowns, which should all be 3."""
    corruption, noise = jo.problems.cauchy(1e3), jo.problems.gaussian(0.3)
    oracle = jo.problems.corrupt(lambda key, x: x - 3, ALPHA, corruption, noise)
    settings = ALPHA, optax.sgd(0.3), steps, ROWS
    found = jo.minimize(key, oracle, jnp.zeros(32), *settings, estimator=estimator, reanchor=False)
    return jnp.where(found.valid, abs(found.params / 3 - 1).max(1), jnp.inf).min()


def line_fit(key):
    """The largest relative error of 3 unknowns, from 256 examples of which 30% are right."""
    x, noise, junk = jax.random.normal(key, (3, ROWS, 3))
    y = jnp.where(jnp.arange(ROWS) < 0.3 * ROWS, 3 * x.sum(1) + 0.1 * noise[:, 0], 20 * junk[:, 0])
    found = jo.fit(key, lambda w, example: example[0] @ w - example[1], jnp.zeros(3), (x, y), ALPHA)
    return abs(found.best() / 3 - 1).max()


def run_rows(runs, each):
    """`each` trials on every device, beside one trial on the first."""
    devices = jax.device_count()
    mesh = jax.make_mesh((devices,), ("trials",), axis_types=(AxisType.Auto,))
    keys = jax.random.split(KEY, each * devices)
    spread = jax.device_put(keys, NamedSharding(mesh, PartitionSpec("trials")))
    programs = [pair for run in runs.values() for pair in ((jax.vmap(run), spread), (run, KEY))]
    calls = compiled_together(lambda pair: prepare(*pair), programs)
    for name, mapped, alone in zip(runs, calls[::2], calls[1::2], strict=True):
        times = race({"mapped": mapped, "alone": alone}, rounds=3)
        yield {
            "run": name,
            "trials": len(keys),
            "devices": devices,
            "ms alone": 1e3 * times["alone"],
            "ms each, mapped": 1e3 * times["mapped"] / len(keys),
            "relative error": float(np.median(mapped())),
        }


def main():
    on_a_cpu = jax.default_backend() == "cpu"
    args = arguments(
        __doc__,
        dims=[2410, 100_003],
        step_dims=[2410, 100_003] + [1_000_003] * (not on_a_cpu),
        trials_per_device=16 if on_a_cpu else 256,
        steps=30,
    )
    runs = {
        "minimize": functools.partial(trial, "joint", args.steps),
        "minimize, paper": functools.partial(trial, "paper", args.steps),
        "fit": line_fit,
    }
    if args.quick:
        args.dims, args.step_dims, args.trials_per_device = [600], [], 1
        runs = {"minimize": runs["minimize"]}
    speed = bandwidth(2**22 if args.quick else 2**26 if on_a_cpu else 2**28)
    print(f"{jax.device_count()} x {jax.devices()[0].device_kind}, {speed / 1e9:.0f} GB/s each")
    tables = {
        "kernels": (row for dim in args.dims for row in kernel_rows(dim, speed)),
        "steps": (row for dim in args.step_dims for row in step_rows(dim, speed)),
        "runs": run_rows(runs, args.trials_per_device),
    }
    for name, rows in tables.items():
        table = Table(args, name)
        for row in rows:
            table.add(row)


if __name__ == "__main__":
    main()
