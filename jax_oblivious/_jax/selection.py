"""Sorting and order statistics, through the integer image of floats.

XLA's CPU backend sorts integers four times faster than floats, and counts faster still.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._jax import hashing, loops
from jax_oblivious._jax.bits import from_bits, to_bits
from jax_oblivious._jax.numerics import matmul


def _flip_negatives(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def to_ordinal(x: Array) -> Array:
    """Integers in the same order as the floats `x`."""
    return _flip_negatives(to_bits(x))


def from_ordinal(ordinal: Array) -> Array:
    """The inverse of `to_ordinal`."""
    return from_bits(_flip_negatives(ordinal))


def midpoint(low: Array, high: Array) -> Array:
    """`(low + high) // 2` for integers, without overflow."""
    return (low & high) + ((low ^ high) >> 1)


def sort(x: Array) -> Array:
    """Sort NaN-free floats along the last axis."""
    return from_ordinal(lax.sort(to_ordinal(x), is_stable=False))


def indices_of(mask: Array, padding: int) -> Array:
    """Where `mask` holds, and then its length; `jnp.nonzero` takes four times the kernels."""
    indices = jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), len(mask))
    return jnp.pad(lax.sort(indices, is_stable=False), (0, padding), constant_values=len(mask))


def _extremes(x: Array) -> tuple[Array, Array]:
    """The least and greatest integer along the last axis: one CPU kernel, where two take seven."""
    info = jnp.iinfo(x.dtype)
    return lax.reduce(
        (x, x),
        (x.dtype.type(info.max), x.dtype.type(info.min)),
        lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])),
        [x.ndim - 1],
    )


def _kth_by_counting(x: Array, k: Array, exact: bool) -> Array:
    ordinals = to_ordinal(x)
    ones = jnp.ones(x.shape[-1], jnp.float32)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = midpoint(low, high)
        enough = matmul((ordinals <= middle[..., None]).astype(jnp.float32), ones) >= k
        above = jnp.minimum(middle + 1, high)
        return jnp.where(enough, low, above), jnp.where(enough, middle, high)

    steps = 8 * x.dtype.itemsize if exact else jnp.finfo(x.dtype).nexp + 8
    return from_ordinal(loops.fori_loop(0, steps, halve, _extremes(ordinals))[1])


def _kth_by_sorting(x: Array, k: Array) -> Array:
    index = (jnp.ceil(k).astype(jnp.int32) - 1).clip(0, x.shape[-1] - 1)
    return jnp.take_along_axis(sort(x), jnp.broadcast_to(index, x.shape[:-1])[..., None], -1)[
        ..., 0
    ]


def kth_smallest(x: Array, k: Array | int, *, exact: bool = True) -> Array:
    """The `k`-th smallest (from 1) of NaN-free floats along the last axis.

    The CPU counts, and with `exact=False` it takes half the passes and may be up to 1% too high.
    On an accelerator one sort launches far fewer kernels than those passes would.
    """
    cpu, rank = functools.partial(_kth_by_counting, exact=exact), jnp.asarray(k).astype(jnp.float32)
    return lax.platform_dependent(x, rank, cpu=cpu, default=_kth_by_sorting)


def spread_indices(seed: Array, allowed: Array, count: int) -> Array:
    """`count` random indices where `allowed` holds, one from each equal stretch of them.

    Stratifying keeps the sample fair when the rows come sorted or interleaved.
    """
    ranks = jnp.cumsum(allowed.astype(jnp.int32))
    edges = jnp.arange(count + 1, dtype=jnp.float32) * (ranks[-1].astype(jnp.float32) / count)
    edges = edges.astype(jnp.int32)
    widths = jnp.diff(edges).astype(jnp.float32)
    jitter = (hashing.uniform(seed, (count,)) * widths).astype(jnp.int32)
    return (ranks[None] > (edges[:-1] + jitter)[:, None]).argmax(axis=1)


def spread_rows(rows: int, count: int) -> np.ndarray:
    """The same for up to `count` of all rows, and fixed, so that no kernel has to draw them."""
    edges = np.arange(min(rows, count) + 1) * rows // min(rows, count)
    return np.random.default_rng(0).integers(edges[:-1], edges[1:]).astype(np.int32)


def quantile(x: Array, among: Array, level: float | Array) -> Array:
    """The quantile of `x` where `among` holds, along the last axis; zero if it holds nowhere."""
    ordered = sort(jnp.where(jnp.broadcast_to(among, x.shape), x, jnp.inf))
    count = among.sum(dtype=x.dtype)
    rank = (level * (count - 1)).clip(0)
    low, high = (
        lax.dynamic_index_in_dim(ordered, rounded.astype(jnp.int32), -1, keepdims=False)
        for rounded in (jnp.floor(rank + 1e-3), jnp.ceil(rank - 1e-3))
    )
    return jnp.where(count > 0, low + (rank - jnp.floor(rank + 1e-3)).clip(0) * (high - low), 0)
