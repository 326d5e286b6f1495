"""One step of the paper's estimator in vectorised NumPy and SciPy, for timing and for tests.

It shares the anchor's summary and the constants with the library, but none of its kernels.
"""

import math

import jax
import numpy as np
import scipy.fft

from jax_oblivious._cluster.agreement import SHARE
from jax_oblivious._kernels import rotations
from jax_oblivious._tracking import packed_memory
from jax_oblivious.paper import _small_batch_1d as ours
from jax_oblivious.paper._small_batch_high_d import _SEARCHED, WIDE

EDGES = np.array(ours.EDGES)


def p_hat(masses):
    """Return P-hat as it is printed, for masses that have their bins on axis 0."""
    bins, below = len(masses), np.concatenate([0 * masses[:1], masses.cumsum(0, dtype=float)])

    def between(low, high):
        return below[np.clip(high, 0, bins)] - below[np.clip(low, 0, bins)]

    i, j = np.arange(bins), np.arange(1, bins)
    decay = np.where(j[None] < i[:, None], (i[:, None] - j[None]).clip(1) ** -2.0, 0)
    return between(i - 5, i + 5) + np.tensordot(decay, between(j - 4, j + 5), 1)


def _p_hat_matrices():
    """P-hat at each k and its sum up to k, for unit mass in each shell."""
    widths = np.diff(EDGES, prepend=0)
    bound = p_hat(np.repeat(np.diag(1 / widths), widths, 0))
    return np.float32(bound[EDGES[:-1]]), np.float32(bound.cumsum(0)[EDGES[:-1]])


P_HAT, TOTAL = _p_hat_matrices()


def transform(x, dim):
    lengths = rotations._factors(dim)
    x = x.reshape(-1, *lengths)
    turned = scipy.fft.dctn(x, 4, axes=range(1, x.ndim), norm="ortho", workers=-1)
    return turned.reshape(len(x), -1)


def _rough_estimate(x, s2, last, alpha):
    rows = len(x)
    size = min(rows, max(ours._LEAST_PIECE, math.ceil(ours._PIECE / alpha**2)))
    ends = np.arange(size + 1) * rows // size
    piece = np.sort(x[np.random.default_rng(0).integers(ends[:-1], ends[1:])].T, axis=1).T
    quantiles = piece[((np.arange(len(s2.quantiles)) + 0.5) / len(s2.quantiles) * size).astype(int)]
    table = (quantiles.T[:, :, None] - s2.quantiles.T[:, None]).reshape(x.shape[1], -1)
    median = np.partition(table, table.shape[1] // 2 - 1)[:, table.shape[1] // 2 - 1]
    rank = (s2.ranks.mean(0) * size).astype(int).clip(max=size - 1)
    starts = np.stack([last, median, np.take_along_axis(piece, rank[None], 0)[0]])
    below, above = (
        np.stack([np.count_nonzero(x < start + side * s2.width, 0) for start in starts])
        / np.float32(rows)
        - rank
        for side, rank in zip(np.float32([-EDGES[0], EDGES[0]]), s2.ranks, strict=True)
    )
    best = np.choose((abs(above - below) + abs(above + below) / 2).argmin(0), starts)
    radius = np.float32(EDGES[0]) * s2.width
    misses = np.minimum(abs(x - best), radius).sum(1)
    distances = abs(x - x[misses.argmin()]).mean(1)
    found = distances <= np.sort(distances)[math.ceil(alpha * rows / 2) - 1]
    found &= misses.min() < x.shape[1] * radius * (1 - 1e-3)
    mean = x[found].mean(0) if found.any() else best
    return np.where(abs(mean - best) > radius, mean, best)


def _mean_of_nearest_rows(x, s2, last, alpha):
    few = np.linspace(0, len(last) - 1, _SEARCHED).astype(int)
    own = s2._replace(quantiles=s2.quantiles[:, few], ranks=s2.ranks[:, few])
    distances = abs(x[:, few] - _rough_estimate(x[:, few], own, last[few], alpha)).mean(1)
    return x[distances.argsort()[: math.ceil(SHARE * alpha * len(x))]].mean(0)


def _still_fits(x, s2, start):
    reach, share = np.float32(EDGES[0]) * s2.width, s2.ranks[1] - s2.ranks[0]
    ranks = np.stack([np.count_nonzero(x < end, 0) for end in (start - reach, start + reach)])
    below, above = ranks / np.float32(len(x)) - s2.ranks
    mismatch = (abs(above - below) + abs(above + below) / 2).mean()
    held = (np.diff(ranks, axis=0) / len(x) > ours.LOST * share).all()
    return held and mismatch <= 2 * np.sqrt(share.mean() * (1 / len(x) + 1 / s2.rows))


def memory_of(state):
    """That of an `AggregateState`, as NumPy arrays."""
    anchor = state.anchor
    return jax.device_get(packed_memory.unpack(anchor.tracks.memory, anchor.model.size, np.float32))


def step(rows, signs, memory, alpha):
    """The gradient behind finite `(rows, dim)`, for a path's `memory` as NumPy arrays."""
    (count, dim), s2 = rows.shape, memory.reference
    x = transform(np.pad(rows * signs, ((0, 0), (0, len(s2.centre) - dim))), dim)
    position = s2.centre + memory.shift
    if len(position) < WIDE:
        position = _rough_estimate(x, s2, position, alpha)
    elif not _still_fits(x, s2, position):
        position = _mean_of_nearest_rows(x, s2, position, alpha)

    offsets = x - position
    distances = abs(offsets)
    near = distances.mean(1) <= s2.reach
    if s2.reach > 0 and near.sum() >= s2.near * count / 2:
        offsets, distances = offsets[near], distances[near]
    counts = np.stack([np.count_nonzero(distances <= np.float32(e) * s2.width, 0) for e in EDGES])
    masses = np.float32(counts / count + s2.masses) / 2
    shells, k = np.diff(masses, axis=0, prepend=0), EDGES[:-1, None]
    with np.errstate(all="ignore"):
        sensitivity = ours._SENSITIVITY * k * (P_HAT @ shells) / (TOTAL @ shells)
        squares = (((EDGES - np.diff(EDGES, prepend=0) / 2) ** 2)[:, None] * shells).cumsum(0)[:-1]
        variance = squares / (count * masses[:-1] ** 2) / (1 - sensitivity.clip(max=0.9)) ** 2
    risk = np.where(count * masses[:-1] > 1, variance + (ours._SIGMA**2 / k) ** 2, np.inf)
    index = risk.argmin(0)
    if (s2.masses[-1] - s2.masses[-2]).max() < ours._STRAYS and abs(s2.means[-1]).max() <= s2.width:
        index[:] = len(k) - 1

    inside = distances <= np.float32(EDGES[index]) * s2.width
    mean = np.einsum("rd,rd->d", offsets, inside) / np.count_nonzero(inside, 0).clip(1)
    estimate = position + mean - np.take_along_axis(s2.means, index[None], 0)[0]
    return transform(estimate, dim)[0, :dim] * signs
