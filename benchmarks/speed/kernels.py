"""Each kernel on its own, checked against NumPy on a few of its columns."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_oblivious as jo
from benchmarks.speed import torch_peers
from benchmarks.support import gpt2, numpy_steps
from benchmarks.support.timing import prepare, sample_on_device, seconds_per_call
from jax_oblivious._kernels import rotations, sums
from jax_oblivious._kernels.intervals import counts_within, sum_within
from jax_oblivious._kernels.pairwise_median import quantile_medians
from jax_oblivious._kernels.sketch import narrow
from jax_oblivious.paper._small_batch_1d import EDGES

SEED, WIDTH, RADIUS = np.uint32(1), np.float32(0.05), np.float32(3)
CHECKED = 32  # columns
TOLERANCE = {"float32": 1e-4, "bfloat16": 2e-2}  # of the largest entry


class Sizes(NamedTuple):
    median: tuple[int, int]
    step: tuple[int, int]  # of the rows of a paper's step
    shrink: int  # the printed schedule's samples have this many times fewer coordinates
    model: tuple[int, int, int, int]  # the arguments of `gpt2.shapes`


SIZES = {
    "accelerator": Sizes((256, 100_003), (256, 100_003), 1, (12, 768, 50_257, 1024)),
    "cpu": Sizes((256, 1009), (256, 100_003), 16, (2, 256, 5003, 256)),
    "quick": Sizes((32, 40), (32, 600), 1024, (0, 16, 101, 8)),
}


class Case(NamedTuple):
    """`compare(result)` returns a part of the result, and NumPy's value for that part."""

    name: str
    function: Callable
    args: tuple
    compare: Callable
    in_torch: Callable | None = None


def some(x):
    """Return the first few entries of the last axis, on the host."""
    return np.asarray(x[..., :CHECKED].astype(jnp.float32))


def named(name, x):
    return f"{name}, {' x '.join(f'{length:,}' for length in x.shape)}"


def differences(a, b):
    return (some(a)[:, None] - some(b)[None]).reshape(len(a) * len(b), -1)


def median(shape):
    a, b = (sample_on_device(seed, shape) for seed in range(2))
    yield Case(
        named("pairwise_median", a),
        jo.pairwise_median,
        (a, b),
        lambda found: (some(found), np.median(differences(a, b), 0)),
        torch_peers.median_of_all_differences,
    )


def masses(x, bins):
    def compare(found):
        index = np.floor(abs(some(x)) / 0.5)
        return some(found), np.stack([(index == b).mean(0) for b in range(bins)])

    function = functools.partial(jo.paper.interval_masses, width=0.5, bins=bins)
    return Case(f"{named('interval_masses', x)}, {bins:,} bins", function, (x,), compare)


def printed_steps(shrink):
    x = sample_on_device(0, (1024, 16, 4096 // shrink))
    yield masses(x, 64)
    inside = abs(some(x)) <= RADIUS
    yield Case(
        named("conditional_mean", x),
        lambda x: jo.paper.conditional_mean(x, RADIUS)[0],
        (x,),
        lambda found: (some(found), (some(x) * inside).sum(0) / inside.sum(0)),
    )
    case = masses(sample_on_device(1, (4096, 16, 1024 // shrink)), 1024)
    yield case
    shares = jax.jit(case.function)(*case.args)
    yield Case(
        named("p_hat", shares),
        jo.paper.p_hat,
        (shares,),
        lambda found: (some(found), numpy_steps.p_hat(some(shares))[: len(found)]),
    )


def parts_of_a_step(shape):
    x, dim = sample_on_device(0, shape), shape[1]
    among, centre = np.arange(len(x)) % 7 > 0, x[0]
    offsets = some(x)[among] - some(centre)
    signed = np.asarray(x[:2]) * np.asarray(rotations._signs(jnp.uint32(SEED), dim, x.dtype))
    padded = np.pad(signed, ((0, 0), (0, rotations.padded_size(dim) - dim)))
    yield Case(
        named("rotation in float32", x),
        rotations.to_coordinates,
        (SEED, x),
        lambda found: (found[:2], numpy_steps.transform(padded, dim)),
    )
    yield Case(
        named("counts within the edges", x),
        functools.partial(counts_within, edges=EDGES),
        (x, among, centre, WIDTH),
        lambda found: (some(found), np.stack([(abs(offsets) <= e * WIDTH).sum(0) for e in EDGES])),
    )
    yield Case(
        named("sum within a window", x),
        sum_within,
        (x, among, centre, RADIUS),
        lambda found: (some(found), np.where(abs(offsets) <= RADIUS, offsets, 0).sum(0)),
    )
    a, b = jnp.sort(x[:16], 0), jnp.sort(x[16:32], 0)
    yield Case(
        named("pairwise median of quantiles", a),
        quantile_medians,
        (a, b),
        lambda found: (some(found), np.sort(differences(a, b), 0)[127]),
    )


def passes_over_a_model(model):
    shapes = list(gpt2.shapes(*model).values())
    leaves = [sample_on_device(i, (16, *s), 1, "bfloat16") for i, s in enumerate(shapes)]
    weights, embedding = np.float32(np.arange(16) < 12), leaves[0]
    yield Case(
        f"weighted sum, 12 of 16 bfloat16 rows of {len(leaves)} leaves",
        sums.weighted_sum,
        (leaves, weights),
        lambda found: (some(found[0]), np.tensordot(weights, some(embedding), 1)),
    )

    def compare(found):
        """The sketch is linear, so NumPy needs only a column of its matrix, which is a gradient."""
        column = jax.grad(lambda row: narrow.sketch([row[None]], SEED, jnp.float32)[0, 0])
        column = np.asarray(jax.jit(column)(jnp.zeros(shapes[0])), float).ravel()
        return found[:, 0], [np.asarray(row, np.float32).ravel() @ column for row in embedding]

    yield Case(
        f"{named('sketch', embedding)} in bfloat16",
        lambda x, seed: narrow.sketch([x], seed, jnp.float32),
        (embedding, SEED),
        compare,
    )


def cases(scale):
    sizes = SIZES[scale]
    yield from median(sizes.median)
    yield from printed_steps(sizes.shrink)
    yield from parts_of_a_step(sizes.step)
    yield from passes_over_a_model(sizes.model)


def rows(scale, bandwidth):
    for case in cases(scale):
        call = prepare(case.function, *case.args)
        found, expected = map(np.asarray, case.compare(call()))
        error, seconds = abs(found - expected).max() / abs(expected).max(), seconds_per_call(call)
        inputs = jax.tree.leaves(call.args)
        theirs = case.in_torch and torch_peers.seconds(case.in_torch, *case.args)
        yield {
            "work": case.name,
            "ms": 1e3 * seconds,
            "reads of its input": seconds * bandwidth / sum(x.nbytes for x in inputs),
            "PyTorch, ms": theirs and 1e3 * theirs,
            "relative error": error,
            "right": error <= TOLERANCE[max(inputs, key=jnp.size).dtype.name],
        }
