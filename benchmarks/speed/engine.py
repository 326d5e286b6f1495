"""The first call of `minimize`, its mapped trials, and a settled step of `aggregate`.

Each is measured beside release 0.4.0, in fresh processes. That needs the project's git history.
"""

import numpy as np

from benchmarks.support import releases
from benchmarks.support.timing import report

ESTIMATORS = {"joint": (1 / 2.5, 15), "paper": (1 / 2, 20)}  # the limits of the first two parts
_START = """
import time, jax, jax.numpy as jnp, numpy as np, optax, jax_oblivious as jo
def seconds(call, *args, turns=3):
    times = []
    for _ in range(turns + 1):
        began = time.perf_counter()
        jax.block_until_ready(call(*args))
        times.append(time.perf_counter() - began)
    return np.median(times[1:])
"""
_TRIALS = """
laws = jo.problems.atoms(20, 50), jo.problems.gaussian(0.3)
oracle, start = jo.problems.corrupt(lambda key, x: x - 3, 0.25, *laws), jnp.zeros(7)
def step(w, key):
    return w - 0.3 * jax.vmap(oracle, (0, None))(jax.random.split(key, 200), w).mean(0), None
plain = lambda key: jax.lax.scan(step, start, jax.random.split(key, 120))[0]
ours = lambda key: jo.minimize(key, oracle, start, 0.25, optax.sgd(0.3), 120, 200, estimator='{}')
keys = jax.random.split(jax.random.key(0), 48)
print(seconds(jax.jit(jax.vmap(ours)), keys) / seconds(jax.jit(jax.vmap(plain)), keys))
"""
_STEPS = """
for alpha, estimator, clean, count, width in {}:
    rows = np.random.default_rng(0).normal(size=(count, width)).astype("f")
    rows[round(clean * count):] *= 100
    tx, rows = jo.aggregate(jax.random.key(0), alpha, estimator=estimator), jnp.asarray(rows)
    update = jax.jit(tx.update)
    state = update(rows, tx.init(rows[0]))[1]
    print(1e3 * seconds(update, rows, state, turns=40 if width < 10**5 else 7))
"""
_SHAPES = [
    (0.25, "joint", 0.25, 16, 10_007),
    (0.25, "joint", 0.25, 256, 16_384),
    (0.25, "joint", 0.25, 64, 262_144),
    (0.75, "joint", 0.75, 256, 16_384),
    *(
        (0.25, "paper", clean, *shape)
        for shape in [(256, 2410), (256, 32_768), (240, 100_003), (64, 10**6)]
        for clean in (0.3, 1)
    ),
]


def first_call(args):
    if not args.quick:
        with releases.earlier() as old:
            for estimator, (limit, _) in ESTIMATORS.items():
                call = releases.MINIMIZE.format(estimator)
                times = releases.first_calls([(releases.TODAY, call), (old, call)])
                yield f"the first call on a line, {estimator}", "0.4.0", "s", *times, limit


def mapped_trials(args):
    """48 trials of three clusters in 7 dimensions, with 120 steps of 200 rows."""
    if not args.quick:
        with releases.earlier() as old:
            for estimator, (_, limit) in ESTIMATORS.items():
                program = _START + _TRIALS.format(estimator)
                ours, theirs = (releases.numbers(at, program)[0] for at in (releases.TODAY, old))
                yield (
                    f"48 trials, {estimator}",
                    "0.4.0",
                    "runs of SGD",
                    ours,
                    theirs,
                    limit / theirs,
                )


def settled_steps(args):
    if not args.quick:
        with releases.earlier() as old:
            program = _START + _STEPS.format(_SHAPES)
            turns = [
                [releases.numbers(at, program) for at in (releases.TODAY, old)] for _ in range(2)
            ]
        for shape, pair in zip(_SHAPES, np.min(turns, axis=0).T, strict=True):
            name = "aggregate, alpha {}, {}, {:.0%} clean, {} x {:,}".format(*shape)
            wide = shape[1] == "paper" and shape[-1] >= 30_000
            yield name, "0.4.0", "ms", *pair, 1 / (1.5 if shape[2] == 1 else 2.5) if wide else 1


def main():
    report(__doc__, "engine", first_call, mapped_trials, settled_steps)


if __name__ == "__main__":
    main()
