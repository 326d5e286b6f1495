"""One-dimensional windows. Most kernels work along the last axis, on any batch of coordinates.

An entry that is not finite lies outside every window.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_oblivious._jax.numerics import matmul, ratio, working_dtype
from jax_oblivious._kernels.passes import sum_down

BAND = 5  # P-hat(i) looks this many bins to either side of i


class Moments(NamedTuple):
    rows: Array
    mean: Array  # measured from the window's centre
    variance: Array  # of one entry


def pack_counts(conditions: list[Array], rows: int) -> list[Array]:
    """Integers that can be added up over so many `rows`. A count needs few bits, so they share."""
    bits = rows.bit_length()
    fields = 32 // bits
    each = [x.astype(jnp.uint32) << bits * (i % fields) for i, x in enumerate(conditions)]
    return [functools.reduce(jnp.add, each[i : i + fields]) for i in range(0, len(each), fields)]


def unpack_counts(sums: list[Array], count: int, rows: int, dtype: Any) -> Array:
    """The `count` totals in sums of `pack_counts`, stacked."""
    bits = rows.bit_length()
    fields = 32 // bits
    counts = (sums[i // fields] >> bits * (i % fields) & 2**bits - 1 for i in range(count))
    return jnp.stack([x.astype(jnp.int32).astype(dtype) for x in counts])


def count_each(conditions: Callable[..., list[Array]], sample: Array, *others: Array) -> Array:
    """For each coordinate, how many rows satisfy each of `conditions(sample, *others)`.

    It takes one pass over the rows. The counts are floats, of at least 32 bits.
    """
    rows, count = len(sample), len(jax.eval_shape(conditions, sample, *others))
    sums = sum_down(lambda *x: pack_counts(conditions(*x), rows), sample, *others)
    return unpack_counts(sums, count, rows, working_dtype(sample.dtype))


def counts_within(
    sample: Array, among: Array, centre: Array, width: Array, edges: tuple[int, ...]
) -> Array:
    """Count the entries within each of `edges` times `width` of `centre`, down the rows `among`.

    The sample has its rows on axis 0, and may have less precision than `centre`.
    """

    def within(rows: Array, widths: Array) -> list[Array]:
        distances = jnp.abs(rows.astype(centre.dtype) - centre[None])
        return [distances <= edge * widths[:, None] for edge in edges]

    # If the distances were masked instead, XLA would store every comparison on a GPU.
    return count_each(within, sample, jnp.where(among, width, -1))


def sum_within(sample: Array, among: Array, centre: Array, radius: Array) -> Array:
    """Add up the offsets from `centre` that are within `radius`, down the rows `among`."""

    def inside(rows: Array, counted: Array) -> Array:
        offsets = rows.astype(centre.dtype) - centre[None]
        return jnp.where(counted[:, None] & (jnp.abs(offsets) <= radius), offsets, 0)

    return sum_down(inside, sample, among)


def conditional_mean(x: Array, centre: Array, radius: Array) -> Moments:
    """The moments of the entries within `radius` of `centre`."""
    chex.assert_shape([centre, radius], x.shape[:-1])
    offsets = x - centre[..., None]
    inside = jnp.abs(offsets) <= radius[..., None]
    offsets = jnp.where(inside, offsets, 0)
    ones = jnp.ones(x.shape[-1], x.dtype)  # on the CPU a product is faster than a sum
    count = matmul(inside.astype(x.dtype), ones)
    mean = ratio(matmul(offsets, ones), count)
    variance = ratio(matmul(offsets**2, ones) - count * mean**2, count - 1)
    return Moments(count, mean, variance.clip(0))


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


def interval_masses(x: Array, width: Array, size: int) -> Array:
    """Return the share of the rows with `|x|` in `[b, b + 1) * width`, for each `b < size`.

    Unlike its neighbours, it has the rows on axis 0 of `x`, and the bins on axis 0 of its result.
    Adjacent threads of a GPU then add to different counts, and this plain scatter is four to seven
    times as fast there as sorting the rows.
    """
    chex.assert_shape(width, x.shape[1:])
    bins = jnp.floor(jnp.abs(x) / width[None]).reshape(len(x), width.size)
    bins = jnp.where(bins < size, bins, size).astype(jnp.uint32)
    columns = jnp.arange(width.size, dtype=jnp.uint32)[None]
    counts = jnp.zeros((size, width.size), jnp.int32).at[bins, columns].add(1, mode="drop")
    return counts.reshape(size, *width.shape).astype(x.dtype) / len(x)


def p_hat(masses: Array) -> Array:
    """The paper's P-hat(i), for every `i` whose band lies within the histogram.

    It is the mass in bins `[i - 5, i + 5)` plus, for each `1 <= j < i`, the mass in bins
    `[j - 4, j + 5)` over `(i - j)^2`. That sum is a convolution, done by FFT.
    """
    chex.assert_axis_dimension_gt(masses, -1, BAND)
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


@functools.cache
def p_hat_of_shells(edges: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """P-hat at each edge but the last, and its sum up to there, as matrices.

    They multiply the masses between successive `edges`, from zero. P-hat is linear, so this is
    exact if each mass lies evenly on its bins.
    """
    bins, widths = np.arange(edges[-1]), np.diff(edges, prepend=0)
    spread = np.repeat(np.diag(1 / widths), widths, axis=0)
    gaps = bins[None] - bins[:, None]
    near, sources = ((gaps >= low) & (gaps < BAND) for low in (-BAND, 1 - BAND))
    decay = np.where((gaps < 0) & (bins > 0), 1 / np.maximum(gaps**2, 1), 0)
    bound = near @ spread + decay @ (sources @ spread)
    return bound[list(edges[:-1])], bound.cumsum(axis=0)[list(edges[:-1])]


def choose_k(bound: Array, ks: tuple[int, ...], eta: float) -> tuple[Array, Array]:
    """The first of `ks` with `k * P(k) < eta * sum(P(j), j <= k)`, or else the nearest miss.

    Also returns that `k`'s ratio of the two sides without `eta`.
    """
    chex.assert_axis_dimension_gt(bound, -1, max(ks))
    at = np.asarray(ks, np.int32)
    total = jnp.cumsum(bound, axis=-1)[..., at]
    edge = bound[..., at] * jnp.broadcast_to(at.astype(bound.dtype), total.shape)
    ratios = jnp.where(total > 0, ratio(edge, total), jnp.inf)
    best = jnp.where(ratios < eta, 0, ratios).argmin(axis=-1)
    return jnp.asarray(at)[best], jnp.take_along_axis(ratios, best[..., None], -1)[..., 0]
