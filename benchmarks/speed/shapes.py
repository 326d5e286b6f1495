"""A settled step against `weights @ rows`, at random shapes and on the trees of real models.

Rows run from 8 to 256 and widths from 10,000 to 5 million, both log-uniformly, within 2^27 entries.
Widths are prime, odd or round in turn, and every third shape is bfloat16. A quarter of the rows are
clean, and `aggregate_sources` gets a trusted row.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.speed.step import ALPHA, OURS, settled
from benchmarks.support import gpt2
from benchmarks.support.common import Table, arguments
from benchmarks.support.timing import prepare, race


def _next_prime(n):
    return next(k for k in itertools.count(n) if all(k % f for f in range(2, math.isqrt(k) + 1)))


def random_shapes(seed, count):
    rng, kinds = (
        np.random.default_rng(seed),
        (_next_prime, lambda n: n | 1, lambda n: n >> 10 << 10),
    )
    draws = (
        np.exp(rng.uniform(np.log([8, 10_240]), np.log([257, 5e6]))) for _ in itertools.count()
    )
    fitting = (map(int, draw) for draw in draws if draw.prod() <= 2**27)
    for number, (rows, width) in enumerate(itertools.islice(fitting, count)):
        width, dtype = kinds[number % 3](width), "bfloat16" if number // 3 % 3 == 2 else "float32"
        yield f"{rows} x {width:,}, {dtype}", rows, [(width,)], dtype


def resnet_18():
    """The shapes of its 62 weights, for 1,000 classes."""
    shapes, inputs = [(7, 7, 3, 64), (64,), (64,), (512, 1000), (1000,)], 64
    for outputs in (64, 64, 128, 128, 256, 256, 512, 512):
        kernels = [(3, 3, inputs, outputs), (3, 3, outputs, outputs)]
        kernels += [(1, 1, inputs, outputs)] * (inputs != outputs)
        shapes, inputs = shapes + kernels + [(outputs,)] * (2 * len(kernels)), outputs
    return shapes


def _rows(count, shapes, dtype):
    rng, clean = np.random.default_rng(0), max(round(ALPHA * count), 3)

    def leaf(shape):
        x = rng.random((count, *shape), np.float32)
        x[clean:] *= 100 * rng.standard_cauchy((count - clean, *[1] * len(shape))).astype("f")
        return jnp.asarray(x, dtype)

    return [leaf(shape) for shape in shapes]


def ratios(count, shapes, dtype):
    rows, weights = _rows(count, shapes, dtype), jnp.ones(count)
    calls = {name: settled(make(count, max(ALPHA, 3 / count)), rows) for name, make in OURS.items()}
    product = prepare(lambda w, rows: [jnp.tensordot(w, x, 1) for x in rows], weights, rows)
    times = race(calls | {"product": product}, seconds=0.7)
    assert all(call()[1].rows_used > 0 for call in calls.values())  # a blank step would be quick
    return {name: times[name] / times["product"] for name in OURS}


def main():
    args = arguments(__doc__, shapes=30)
    cases = list(random_shapes(args.seed, args.shapes))
    cases += [("ResNet-18, 16 rows", 16, resnet_18(), "float32")]
    cases += [
        ("DistilGPT2, 8 rows", 8, list(gpt2.shapes(6, 768, 50_257, 1024).values()), "float32")
    ]
    table = Table(args, "step-shapes")
    for name, *case in [("quick", 12, [(601,)], "float32")] if args.quick else cases:
        table.add({"shape": name} | ratios(*case))
        jax.clear_caches()
    found = {name: [row[name] for row in table.rows] for name in OURS}
    for label, summary in ("median", np.median), ("worst", np.max):
        table.add({"shape": label} | {name: summary(values) for name, values in found.items()})


if __name__ == "__main__":
    main()
