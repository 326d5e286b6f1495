"""The paper's estimator beside NumPy and SciPy, and beside the default estimator.

A step is that of `aggregate`, on a batch for each of s paths; after a shift of 30 the
rough estimate has to run. A run is `minimize` on the `cauchy`
digits task, with and without its compilation.
"""

import functools
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np

import jax_oblivious as jo
from benchmarks.support import numpy_steps
from benchmarks.support.common import Table, arguments
from benchmarks.support.timing import race, sample
from jax_oblivious._kernels import rotations
from jax_oblivious.problems import digits, oracle_runs

KEY, ALPHA = jax.random.key(0), 0.25
UPDATES = {x: jax.jit(jo.aggregate(KEY, ALPHA, estimator=x).update) for x in ("joint", "paper")}


def batch_size(dim):
    return digits.BATCH if dim < 10**6 else 64  # NumPy's version holds many copies of the rows


def contenders(dim, shift):
    """Calls that take one step on one path, on fresh rows that have moved by `shift`."""
    first, rows = (sample(batch_size(dim), dim, seed=seed) for seed in range(2))
    calls, rows = {}, rows + np.float32(shift)
    for name, update in UPDATES.items():
        state = update(first, jo.aggregate(KEY, ALPHA, estimator=name).init(rows[0]))[1]
        calls[name] = functools.partial(update, jnp.asarray(rows), state)
    signs = np.asarray(rotations._signs(state.anchor.seed, dim, rows.dtype))
    memory = numpy_steps.memory_of(state)
    return calls | {"NumPy": functools.partial(numpy_steps.step, rows, signs, memory, ALPHA)}


def steps(args):
    """On a CPU the library takes the paths one at a time, and so does this."""
    table = Table(args, "paper-step")
    for dim, shift in itertools.product(args.dims, (0, 30)):
        calls = contenders(dim, shift)
        for paths in args.paths:
            times = race(
                {n: lambda f=f, s=paths: [f() for _ in range(s)] for n, f in calls.items()}, 1
            )
            row = {"d": dim, "shift": shift, "s": paths, "ms": 1e3 * times["paper"]}
            row |= {
                "ns for each path and entry": 1e9 * times["paper"] / (paths * dim * batch_size(dim))
            }
            row |= {"NumPy / ours": times["NumPy"] / times["paper"]}
            table.add(row | {"ours / default": times["paper"] / times["joint"]})


def whole_runs(args):
    table, task = Table(args, "paper-run"), digits.make_task("cauchy")
    for name in ("joint", "paper"):
        began = time.perf_counter()
        run = (
            oracle_runs.ours(task, digits.STEPS, digits.BATCH, estimator=name).lower(KEY).compile()
        )
        compiled = time.perf_counter()
        accuracy = float(run(KEY)[-1])
        seconds = {"compiling": compiled - began, "running": time.perf_counter() - compiled}
        table.add({"estimator": name, "accuracy": accuracy} | seconds)


def main():
    args = arguments(__doc__, dims=[2410, 32_768, 100_003, 10**6], paths=[1, 4, 16], whole_runs=1)
    if args.quick:
        args.dims, args.paths = [70], [1]
    steps(args)
    if args.whole_runs and not args.quick:
        whole_runs(args)


if __name__ == "__main__":
    main()
