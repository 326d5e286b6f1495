"""Shift1D for a few hundred rows, on every coordinate at once. This is the one that trains.

The steps and their numbers are the paper's, but every round uses all the rows, and the second
sample is summarised once, since it never changes. `docs/paper.md` gives the reason for each
departure. Samples have shape `(rows, coordinates)`, and a broken row is infinite. A sorted sample
has its axes the other way round.
"""

import functools
import itertools
import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._jax.fusion import once
from jax_oblivious._jax.numerics import ratio, resolution
from jax_oblivious._jax.selection import kth_smallest, sort, spread_rows
from jax_oblivious._kernels.intervals import count_each, counts_within, p_hat_of_shells, sum_within
from jax_oblivious._kernels.pairwise_median import quantile_medians
from jax_oblivious._kernels.passes import mean_along, row_distances
from jax_oblivious._kernels.rotated_rows import Windows, windows_of
from jax_oblivious.paper._far_rows import near_rows

_QUANTILES = 16  # of each sample, for the median: the clean rows own three of them at alpha 0.2
_PIECE = 4.0  # rows sorted, times 1 / alpha^2: enough for a quantile to land among the clean ones
_LEAST_PIECE = 64  # and at least four for each quantile
_BINS = 12  # in the distance that holds half of the clean rows, so that P-hat's band is narrow
_SIGMA = 18  # in bins, if the noise is normal
EDGES = (40, 64, 104, 168, 272, 440, 712, 1152)  # in bins; all but the last are the ks
_SENSITIVITY = 2.5  # per unit of the paper's ratio; 2.2 for an even density, then tuned on digits
_STRAYS = 1e-3  # a share of the rows that counts as none
LOST = 0.25  # a window with less than this part of its mass has lost its cluster
_MAX_SENSITIVITY = 0.9  # at 1 the mean follows the window, and says nothing


class Reference(NamedTuple):
    """What Shift1D needs of its second sample. Positions are measured from `centre`."""

    centre: Array  # (coordinates,)
    quantiles: Array  # (quantiles, coordinates)
    ranks: Array  # (2, coordinates): the shares below each end of the narrowest window
    masses: Array  # (edges, coordinates): the share within each edge
    means: Array  # (ks, coordinates): the conditional mean for each k
    width: Array  # of a bin: the paper's A * sigma
    rows: Array  # how many were usable
    reach: Array  # the mean distance from which a row is far; zero if far rows are left in
    near: Array  # the share of the rows within it


class Fit(NamedTuple):
    """Each coordinate's shift, and the last window."""

    t: Array
    radius: Array
    sensitivity: Array  # how far the conditional mean moves when the window moves by one
    mass: Array
    expected_mass: Array  # the reference's
    near: Array  # for each row, whether it was let into the windows


def blank_reference(coordinates: int, dtype: jnp.dtype) -> Reference:
    leading = (), (_QUANTILES,), (2,), (len(EDGES),), (len(EDGES) - 1,)
    fields = [jnp.zeros((*shape, coordinates), dtype) for shape in leading]
    return Reference._make([*fields, *(jnp.zeros((), dtype) for _ in range(4))])


def first_radius(spread: Array) -> Array:
    """That of the narrowest window, for a `half_width`."""
    return EDGES[0] / _BINS * spread


def usable_rows(sample: Array) -> Array:
    return jnp.isfinite(sample[:, 0]).sum(dtype=sample.dtype)


def means_of(first: Array, *others: Array) -> Array:
    """The mean of each vector, in one reduction. An accelerator takes two kernels for each."""
    return jnp.stack([first, *(x.astype(first.dtype) for x in others)]).mean(1)


def quantiles(ordered: Array) -> Array:
    """Evenly spaced quantiles of the usable rows of a sorted sample."""
    levels = (jnp.arange(_QUANTILES, dtype=ordered.dtype) + 0.5) / _QUANTILES
    found = ordered[:, (levels * usable_rows(ordered.T)).astype(jnp.int32)].T
    return jnp.where(jnp.isfinite(found), found, 0)


def half_width(sample: Array, centre: Array, alpha: float, present: Array) -> Array:
    """The distance from `centre` that holds half of the clean rows, averaged over coordinates."""
    half = jnp.minimum(jnp.ceil(alpha * present / 2).clip(2), usable_rows(sample))
    distances = kth_smallest(jnp.abs(sample.T - centre[:, None]), half, exact=False)
    return jnp.where(jnp.isfinite(distances), distances, 0).mean()


def rows_inside(sample: Array, centre: Array, radius: Array) -> Array:
    """Which rows lie within `radius` of `centre` in most coordinates."""

    def inside(rows: Array) -> Array:
        return (jnp.abs(rows - centre[None]) <= radius[None]).astype(rows.dtype)

    return mean_along(inside, sample) > 0.5


def nearest_rows(sample: Array, centre: Array, count: Array | int) -> Array:
    """Say which usable rows are among the `count` that lie nearest to `centre`."""
    distances = row_distances(sample, centre)
    rank = jnp.minimum(count, usable_rows(sample)).clip(1).astype(jnp.uint32) - 1
    return (distances <= sort(distances)[rank]) & (distances < jnp.inf)


def recentred(sample: Array, centre: Array, radius: Array, alpha: float) -> Array:
    """The centre, with those coordinates mended that lie on another cluster than most of them do.

    The row that is near in most coordinates, and its neighbours, say where the others belong.
    """
    misses = mean_along(lambda rows: jnp.minimum(jnp.abs(rows - centre[None]), radius), sample)
    best = jnp.where(jnp.isfinite(sample[:, 0]), misses, jnp.inf).argmin()
    row = jnp.where(jnp.isfinite(sample[best]), sample[best], 0)
    found = nearest_rows(sample, row, math.ceil(alpha * len(sample) / 2))
    found &= misses[best] < radius * (1 - 1e-3)
    everywhere = jnp.full_like(radius, jnp.inf)
    mean = ratio(sum_within(sample, found, centre, everywhere), found.sum(dtype=sample.dtype))
    return centre + jnp.where((jnp.abs(mean) > radius) & jnp.isfinite(mean), mean, 0)


def _ranks(sample: Array, centres: list[Array], width: Array) -> Array:
    reach = EDGES[0] * width
    ends = [centre + side for centre in centres for side in (-reach, reach)]
    counts = count_each(lambda rows: [rows < end[None] for end in ends], sample)
    return ratio(counts.reshape(len(centres), 2, -1), usable_rows(sample))


def summarise(
    s2: Array, its_quantiles: Array, centre: Array, spread: Array, reach: Array
) -> Reference:
    """The second sample's side of every step. `spread` is a `half_width`.

    Rows beyond a positive `reach` are left out of both samples' windows.
    """
    width = spread / _BINS + resolution(jnp.abs(centre).max()) / _BINS
    radii, near = jnp.asarray(EDGES[:-1], s2.dtype) * width, near_rows(s2, centre, reach, 0.0)
    counts, rows = counts_within(s2, near, centre, width, EDGES), usable_rows(s2)
    means = ratio(lax.map(lambda radius: sum_within(s2, near, centre, radius), radii), counts[:-1])
    ranks, masses = _ranks(s2, [centre], width)[0], ratio(counts, rows)
    share = ratio(near.sum(dtype=rows.dtype), rows)
    offsets = its_quantiles - centre[None]
    return Reference(centre, offsets, ranks, masses, means, width, rows, reach, share)


def sorted_piece(s1: Array, alpha: float) -> Array:
    """Step 1: one row from each equal stretch, so that the order of the rows does not matter."""
    return sort(s1[spread_rows(len(s1), max(_LEAST_PIECE, math.ceil(_PIECE / alpha**2)))].T)


def _mismatch(ranks: Array, s2: Reference) -> Array:
    below, above = jnp.moveaxis(ranks - s2.ranks[None], 1, 0)
    return jnp.abs(above - below) + jnp.abs(above + below) / 2


def _rough_estimate(s1: Array, piece: Array, s2: Reference, last: Array, width: Array) -> Array:
    """Steps 2 and 3, with a check: so few rows often put the median beside the clean cluster.

    Its rivals are the `last` position, and the quantile at which the centre lay in the second
    sample. The one whose window has the reference's ranks wins.
    """
    median = quantile_medians(quantiles(piece), s2.quantiles)
    rank = (s2.ranks.mean(0) * usable_rows(piece.T)).astype(jnp.int32)
    quantile = jnp.take_along_axis(piece, rank[:, None], axis=1, mode="clip")[:, 0]
    starts = [last, median, jnp.where(jnp.isfinite(quantile), quantile, last)]
    return jnp.choose(_mismatch(_ranks(s1, starts, width), s2).argmin(0), starts, mode="clip")


def at_coordinates(s2: Reference, indices: np.ndarray) -> Reference:
    """Return the summary of just these coordinates."""
    return jax.tree.map(lambda x: x[..., indices] if x.ndim else x, s2)


def still_fits(s1: Array, s2: Reference, position: Array) -> Array:
    """Say whether the windows at `position` have the reference's ranks, up to chance."""
    ranks = _ranks(s1, [position], s2.width)
    share, mismatch = means_of(s2.ranks[1] - s2.ranks[0], _mismatch(ranks, s2)[0])
    return mismatch <= 2 * jnp.sqrt(share * (1 / usable_rows(s1).clip(1) + 1 / s2.rows.clip(1)))


def shells_of(masses: list[Array]) -> list[Array]:
    """The mass between each edge and the one before, from the masses within the edges."""
    return [masses[0], *(outer - inner for inner, outer in itertools.pairwise(masses))]


def _combine(weights: np.ndarray, shells: list[Array]) -> Array:
    terms = (float(weight) * shell for weight, shell in zip(weights, shells, strict=True) if weight)
    return functools.reduce(lax.add, terms)


@jax.jit
def choose_k(masses: list[Array], rows: Array) -> tuple[Array, Array]:
    """Steps 7 to 9: the index of the k of least risk, and that window's sensitivity.

    The paper's ratio `k * P(k) / sum(P(j), j <= k)` measures the mass that can cross the edge,
    which amplifies every error of the conditional mean. The risk is that amplified variance, plus
    the square of the most bias that cutting the noise at `k` can cause.

    The sums are written out, so that one kernel does all this and stores no table.
    """
    shells, (p_hat, total) = shells_of(masses), p_hat_of_shells(EDGES)
    squares = np.tri(len(EDGES)) * ((np.array(EDGES) + np.array((0, *EDGES[:-1]))) / 2) ** 2
    index, least = jnp.zeros(shells[0].shape, jnp.int32), jnp.full_like(shells[0], jnp.inf)
    sensitivities = []
    for i, k in enumerate(EDGES[:-1]):
        crossing = ratio(_combine(k * p_hat[i], shells), _combine(total[i], shells))
        sensitivities.append(jnp.minimum(_SENSITIVITY * crossing, _MAX_SENSITIVITY))
        damped = masses[i] * (1 - sensitivities[i])
        variance = ratio(_combine(squares[i], shells), rows * damped**2)
        risk = jnp.where(rows * masses[i] > 1, variance + (_SIGMA**2 / k) ** 2, jnp.inf)
        index, least = jnp.where(risk < least, i, index), jnp.minimum(risk, least)
    return index, lax.select_n(index, *sensitivities)


def _holds_the_cluster(s2: Reference) -> Array:
    """Whether the widest windows have nothing at their edges, and the candidate as their mean.

    They then hold no corruption that would have to cancel, and any other k could only add a bias.
    """
    return ((s2.masses[-1] - s2.masses[-2] < _STRAYS) & (jnp.abs(s2.means[-1]) <= s2.width)).all()


def bin_width(s2: Reference, size: Array) -> Array:
    """Return the reference's width, or more if rounding blurs its bins at numbers of this size."""
    return jnp.maximum(s2.width, resolution(size) / _BINS)


@functools.partial(jax.jit, static_argnums=3)  # so that it is traced once for all platforms
def search(
    s1: Array, s2: Reference, start: Array, alpha: float, ordered: Array | None = None
) -> tuple[Array, Array]:
    """Steps 1 to 4: each window's position, and the width of a bin."""
    piece = sorted_piece(s1, alpha) if ordered is None else ordered
    width = bin_width(s2, jnp.abs(quantiles(piece)).min(0).max())
    position = _rough_estimate(s1, piece, s2, start, width)
    return recentred(s1, position, EDGES[0] * width, alpha), width


def refine(s2: Reference, windows: Windows, position: Array, width: Array, rows: Array) -> Fit:
    """Steps 7 to 10: choose each k, and add the difference of the conditional means."""
    counts = windows.counts
    masses = [(ratio(own, rows) + other) / 2 for own, other in zip(counts, s2.masses, strict=True)]
    index, sensitivity = choose_k(masses, rows)
    index = once(jnp.where(_holds_the_cluster(s2), len(s2.means) - 1, index))
    count, expected_mass, expected_mean = (
        lax.select_n(index, *list(table)[: len(s2.means)])
        for table in (counts, s2.masses, s2.means)
    )
    radius = jnp.asarray(EDGES, width.dtype)[index] * width
    mean = ratio(windows.offsets(index, radius), count)
    t = position - s2.centre + jnp.where(count > 0, mean - expected_mean, 0)
    return Fit(t, radius, sensitivity, ratio(count, rows), expected_mass, windows.near)


def shift_1d(
    s1: Array, s2: Reference, last: Array, alpha: float, ordered: Array | None = None
) -> Fit:
    """Each coordinate's shift to `s1`, given the `last` one and perhaps `s1` sorted."""
    chex.assert_shape(s1, (None, len(s2.centre)))
    chex.assert_equal_shape([last, s2.centre])
    position, width = search(s1, s2, s2.centre + last, alpha, ordered)
    # Steps 5 to 10. There is one round, since each query goes on from the last.
    windows = windows_of(s1, near_rows(s1, position, s2.reach, s2.near), position, width, EDGES)
    return refine(s2, windows, position, width, usable_rows(s1))
