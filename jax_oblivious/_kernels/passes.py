"""One pass over a `(rows, coordinates)` sample: the sum of a term, down or along its rows.

An accelerator fuses the term into a plain reduction. The CPU would first store it at full size,
and does not vectorise an integer reduction, so there the same sums are arranged differently.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_oblivious._jax import loops
from jax_oblivious._jax.numerics import matmul

_SLABS = 16  # of rows, which one CPU kernel adds entry by entry
_NARROW = 512  # with fewer coordinates, that arrangement costs more to compile than it saves
_CACHED, _MOST_ROWS = 2**20, 16  # entries and rows of a block that the CPU works on at a time


def down_at_once(term: Callable[..., Any], *arrays: Array) -> Any:
    return jax.tree.map(lambda x: x.sum(0, dtype=x.dtype), term(*arrays))


def down_in_slabs(term: Callable[..., Any], *arrays: Array) -> Any:
    """Add the terms of equal slabs of rows in one loop, which threads share, and then the rest."""
    size, left = divmod(len(arrays[0]), _SLABS)
    slabs = [term(*(x[i * size : (i + 1) * size] for x in arrays)) for i in range(_SLABS)]
    sums = jax.tree.map(lambda *each: functools.reduce(lax.add, each), *slabs)
    sums = jax.tree.map(lambda x: x.sum(0, dtype=x.dtype), lax.optimization_barrier(sums))
    if not left:
        return sums
    return jax.tree.map(lax.add, sums, down_at_once(term, *(x[-left:] for x in arrays)))


def sum_down(term: Callable[..., Any], sample: Array, *others: Array) -> Any:
    """For each coordinate, the sum over the rows of each array in `term(sample, *others)`.

    `others` have one entry per row on axis 0, and `term` must treat each row by itself.
    """
    if sample.shape[1] < _NARROW or len(sample) < 2 * _SLABS:
        return down_at_once(term, sample, *others)
    cpu, default = (functools.partial(f, term) for f in (down_in_slabs, down_at_once))
    return lax.platform_dependent(sample, *others, cpu=cpu, default=default)


def in_cached_blocks(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, a few rows at a time. The last two blocks may overlap."""
    rows, width = len(arrays[0]), sum(math.prod(x.shape[1:]) for x in arrays)
    size = min(max(_CACHED // width, 1), _MOST_ROWS, rows)
    like = jax.eval_shape(function, *(x[:size] for x in arrays))

    def block(number: Array, results: Array) -> Array:
        part = function(*(lax.dynamic_slice_in_dim(x, number * size, size) for x in arrays))
        return lax.dynamic_update_slice_in_dim(results, part, number * size, 0)

    blank = jnp.zeros((rows, *like.shape[1:]), like.dtype)
    return loops.wide_loop(-(-rows // size), block, blank)


def map_rows(function: Callable[..., Array], sample: Array, *others: Array) -> Array:
    """`function(sample, *others)`, for a function that treats each row by itself."""
    if sample.size <= _CACHED or sample.shape[1] < _NARROW or len(sample) == 1:
        return function(sample, *others)
    cpu = functools.partial(in_cached_blocks, function)
    return lax.platform_dependent(sample, *others, cpu=cpu, default=function)


def mean_along(term: Callable[[Array], Array], sample: Array) -> Array:
    """For each row, the mean over the coordinates of `term(sample)`."""
    shares = jnp.full(sample.shape[1], 1 / sample.shape[1], sample.dtype)
    return map_rows(lambda rows: matmul(term(rows), shares), sample)


def row_distances(sample: Array, centre: Array) -> Array:
    """Return each row's mean absolute offset from `centre`."""
    return mean_along(lambda rows: jnp.abs(rows - centre[None]), sample)
