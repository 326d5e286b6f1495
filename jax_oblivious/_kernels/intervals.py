"""One-dimensional windows. Every kernel works along the last axis, on any batch of coordinates.

An entry that is not finite lies outside every window.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._kernels.numerics import matmul, ratio
from jax_oblivious._kernels.selection import sort

BAND = 5  # P-hat(i) looks this many bins to either side of i


class Moments(NamedTuple):
    rows: Array
    mean: Array  # measured from the window's centre
    variance: Array  # of one entry


def row_sum(x: Array) -> Array:
    """`x.sum(-1)` as a product, which is several times faster on the CPU."""
    return matmul(x, jnp.ones(x.shape[-1], x.dtype))


def count_within(x: Array, centre: Array, radius: Array) -> Array:
    return row_sum((jnp.abs(x - centre[..., None]) <= radius[..., None]).astype(x.dtype))


def window_moments(x: Array, centre: Array, radius: Array) -> Moments:
    """The conditional moments of the entries within `radius` of `centre`."""
    offsets = x - centre[..., None]
    inside = jnp.where(jnp.abs(offsets) <= radius[..., None], offsets, 0)
    count = count_within(x, centre, radius)
    mean = ratio(row_sum(inside), count)
    return Moments(count, mean, ratio(row_sum(inside**2) - count * mean**2, count - 1).clip(0))


def densest_interval(x: Array, count: int) -> tuple[Array, Array]:
    """The centre and half-width of the shortest interval holding `count` entries of sorted `x`."""
    low, high = x[..., : x.shape[-1] - count + 1], x[..., count - 1 :]
    finite = jnp.isfinite(low) & jnp.isfinite(high)
    low, high = jnp.where(finite, low, 0) / 2, jnp.where(finite, high, 0) / 2
    # Far enough out, rounding alone makes entries coincide; that is not density.
    widths = high - low + 4 * float(jnp.finfo(x.dtype).eps) * jnp.abs(high)
    best = jnp.where(finite, widths, jnp.inf).argmin(axis=-1, keepdims=True)
    centre, width = (jnp.take_along_axis(v, best, -1)[..., 0] for v in (low + high, widths))
    return centre, width


def histogram_scattered(bins: Array, size: int) -> Array:
    return jnp.zeros(size, jnp.int32).at[bins.astype(jnp.int32)].add(1, mode="drop")


def histogram_sorted(bins: Array, size: int) -> Array:
    """The same without a contended scatter."""
    zero = jnp.zeros_like(bins, shape=())  # inside `shard_map` it varies as `bins` does
    edges = jnp.searchsorted(sort(bins), zero + np.arange(size + 1, dtype=bins.dtype))
    return jnp.diff(edges).astype(jnp.int32)


def interval_masses(x: Array, width: Array, size: int) -> Array:
    """The fraction of entries with `|x|` in `[b, b + 1) * width`, for each `b < size`."""
    bins = jnp.floor(jnp.abs(x) / width[..., None])
    bins = jnp.where(bins < size, bins, size).reshape(-1, x.shape[-1])
    counts = lax.platform_dependent(
        bins,
        cpu=jax.vmap(lambda row: histogram_scattered(row, size)),
        default=jax.vmap(lambda row: histogram_sorted(row, size)),
    )
    return counts.reshape(*x.shape[:-1], size).astype(x.dtype) / x.shape[-1]


def crossing_bound(masses: Array) -> Array:
    """The paper's P-hat(i), for every `i` whose band lies within the histogram.

    It is the mass in bins `[i - 5, i + 5)` plus, for each `1 <= j < i`, the mass in bins
    `[j - 4, j + 5)` over `(i - j)^2`. That sum is a convolution, done by FFT.
    """
    size = masses.shape[-1] - BAND + 1
    padding = [(0, 0)] * (masses.ndim - 1) + [(BAND + 1, 0)]
    below = jnp.cumsum(jnp.pad(masses, padding), axis=-1)  # entry i: the bins before i - 5
    upper = below[..., 2 * BAND :]
    near = upper - below[..., :size]
    sources = (upper - below[..., 1 : size + 1]).at[..., 0].set(0)
    length = 1 << (2 * size).bit_length()
    kernel = np.fft.rfft(np.append(0, 1 / np.arange(1.0, size) ** 2), length)
    spectrum = jnp.fft.rfft(sources, length)
    spectrum *= jnp.broadcast_to(jnp.asarray(kernel, spectrum.dtype), spectrum.shape)
    return near + jnp.fft.irfft(spectrum, length)[..., :size].clip(0)


def choose_k(bound: Array, ks: tuple[int, ...], eta: float) -> tuple[Array, Array]:
    """The first of `ks` with `k * P(k) < eta * sum(P(j), j <= k)`, or else the nearest miss.

    Also returns that `k`'s ratio of the two sides without `eta`.
    """
    at = np.asarray(ks, np.int32)
    total = jnp.cumsum(bound, axis=-1)[..., at]
    edge = bound[..., at] * jnp.broadcast_to(at.astype(bound.dtype), total.shape)
    ratios = jnp.where(total > 0, ratio(edge, total), jnp.inf)
    best = jnp.where(ratios < eta, 0, ratios).argmin(axis=-1)
    return jnp.asarray(at)[best], jnp.take_along_axis(ratios, best[..., None], -1)[..., 0]
