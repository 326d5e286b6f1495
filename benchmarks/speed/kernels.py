"""Each kernel of a step, beside the same work in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_oblivious as jo
from benchmarks.support import numpy_steps
from jax_oblivious._kernels import rotations, sums
from jax_oblivious._kernels.pairwise_median import quantile_medians
from jax_oblivious._kernels.sketch import narrow
from jax_oblivious.paper import _small_batch_1d as one_d

SEED, WIDTH = np.uint32(1), np.float32(0.05)


class Case(NamedTuple):
    name: str
    function: Callable
    args: tuple
    in_numpy: Callable


def differences(a, b):
    return (a.T[:, :, None] - b.T[:, None]).reshape(a.shape[1], -1)


def cases(x):
    dim, centre, among = x.shape[1], x[0], np.arange(len(x)) % 7 > 0
    signs = np.asarray(rotations._signs(jnp.uint32(SEED), dim, x.dtype))
    a, b = np.sort(x[:16], 0), np.sort(x[16:32], 0)
    weights = np.float32(among)

    def rotated():
        padded = np.pad(x * signs, ((0, 0), (0, rotations.padded_size(dim) - dim)))
        return numpy_steps.transform(padded, dim)

    def masses():
        distances = abs(x[among] - centre)
        return np.stack([np.count_nonzero(distances <= edge * WIDTH, 0) for edge in one_d.EDGES])

    def offsets():
        each = x[among] - centre
        return np.where(abs(each) <= 3, each, 0).sum(0)

    yield Case(
        "weighted sum", lambda x, w: sums.weighted_sum([x], w)[0], (x, weights), lambda: weights @ x
    )

    def sketched():
        """The sketch is linear, so NumPy needs only its matrix, which is its derivative."""
        matrix = jax.jit(
            jax.jacrev(lambda row: narrow.sketch([row[None]], jnp.uint32(SEED), x.dtype)[0])
        )(x[0])
        return x @ np.asarray(matrix).T

    yield Case("sketch", lambda x, seed: narrow.sketch([x], seed, x.dtype), (x, SEED), sketched)
    yield Case("rotation", rotations.to_coordinates, (SEED, x), rotated)
    yield Case("interval masses", one_d._counts, (x, among, centre, WIDTH), masses)
    yield Case("conditional mean", one_d._offsets, (x, among, centre, np.float32(3)), offsets)
    yield Case(
        "pairwise median of 16 quantiles",
        quantile_medians,
        (a, b),
        lambda: np.partition(differences(a, b), 127)[:, 127],
    )
    yield Case(
        "pairwise_median of 32 rows",
        jo.pairwise_median,
        (x[:32], x[32:64]),
        lambda: np.median(differences(x[:32], x[32:64]), 1),
    )
