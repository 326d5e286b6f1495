"""100,000 steps of `aggregate` and SGD on a quadratic, with bursts of unusable batches.

In every thousand steps, 50 batches are all NaN and 20 hold corrupted rows only. Drift would show
as a growing error, and a leak as growing memory. Each step is a separate call from Python.
"""

import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jax_oblivious as jo
from benchmarks.support.common import Table, arguments

ROWS, DIM, ALPHA = 64, 16, 0.3


def main():
    args = arguments(__doc__, steps=100_000)
    block = 100 if args.quick else args.steps // 5
    tx = optax.chain(jo.aggregate(jax.random.key(args.seed), ALPHA), optax.sgd(0.05))
    noise = jo.problems.cauchy(300.0)
    law = jo.problems.oblivious(ALPHA, noise, jo.problems.gaussian())

    @jax.jit
    def step(index, params, state):
        keys = jax.random.split(jax.random.fold_in(jax.random.key(args.seed + 1), index), ROWS)
        phase = index % 1000
        usual, junk = (jax.vmap(draw, (0, None))(keys, DIM) for draw in (law, noise))
        rows = jnp.where(
            phase >= 950, jnp.nan, jnp.where((phase >= 500) & (phase < 520), junk, usual)
        )
        updates, state = tx.update(rows + params - 3, state)
        return params + updates, state, jnp.linalg.norm(params - 3)

    params, table = jnp.zeros(DIM), Table(args, "soak")
    state = tx.init(params)
    for first in range(0, 5 * block, block):
        errors, statuses = np.zeros(block), np.zeros(block, int)
        for i in range(block):
            params, state, errors[i] = step(first + i, params, state)
            statuses[i] = state[0].status
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            2**20 if sys.platform == "darwin" else 2**10
        )
        row = {
            "steps": first + block,
            "RMS error": np.sqrt(np.mean(errors[block // 10 :] ** 2)),
            "peak MB": round(peak),
        }
        shown = jo.Status.NO_USABLE_ROWS, jo.Status.NO_MATCH, jo.Status.NOISE_CHANGED
        table.add(row | {status.name: np.sum(statuses == status) for status in shown})


if __name__ == "__main__":
    main()
