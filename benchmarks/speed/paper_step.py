"""The paper's estimator beside NumPy and SciPy, and beside the default estimator.

A step is that of `aggregate`, on 256 rows for each of s paths. A run is `minimize` on the `cauchy`
digits task, with and without its compilation.
"""

import functools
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


def contenders(rows):
    """Calls that take one step on one path."""
    calls, stack = {}, jnp.asarray(rows)
    for name in ("joint", "paper"):
        tx = jo.aggregate(KEY, ALPHA, estimator=name)
        update = jax.jit(tx.update)
        state = update(stack, tx.init(rows[0]))[1]
        calls[name] = functools.partial(update, stack, state)
    signs = np.asarray(rotations._signs(state.anchor.shared, rows.shape[1], rows.dtype))
    memory = jax.device_get(state.anchor.tracks.memory)
    return calls | {"NumPy": functools.partial(numpy_steps.step, rows, signs, memory, ALPHA)}


def steps(args):
    """On a CPU the library takes the paths one at a time, and so does this."""
    table = Table(args, "paper-step")
    for dim in args.dims:
        calls = contenders(sample(digits.BATCH, dim))
        for paths in args.paths:
            times = race(
                {n: lambda f=f, s=paths: [f() for _ in range(s)] for n, f in calls.items()}, 1
            )
            row = {"d": dim, "s": paths, "ms": 1e3 * times["paper"]}
            row |= {
                "ns for each path and entry": 1e9 * times["paper"] / (paths * dim * digits.BATCH)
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
    args = arguments(__doc__, dims=[2410, 100_003], paths=[1, 4, 16])
    if args.quick:
        args.dims, args.paths = [70], [1]
    steps(args)
    if not args.quick:
        whole_runs(args)


if __name__ == "__main__":
    main()
