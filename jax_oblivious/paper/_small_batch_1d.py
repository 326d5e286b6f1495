"""Shift1D for a few hundred rows, on every coordinate at once. This is the one that trains.

The steps and their numbers are the paper's, but every round uses all the rows, and the second
sample is summarised once, since it never changes. `docs/paper.md` gives the reason for each
departure. Samples have shape `(coordinates, rows)`, and a broken row is infinite.
"""

import math
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_oblivious._jax.numerics import matmul, normalized, ratio, resolution
from jax_oblivious._jax.selection import kth_smallest, sort
from jax_oblivious._kernels.intervals import conditional_mean, count_each, p_hat_of_shells
from jax_oblivious._kernels.pairwise_median import small_pairwise_median
from jax_oblivious.paper._far_rows import near_rows, row_distances

_QUANTILES = 16  # of each sample, for the median: the clean rows own three of them at alpha 0.2
_PIECE = 4.0  # rows sorted, times 1 / alpha^2: enough for a quantile to land among the clean ones
_LEAST_PIECE = 64  # and at least four for each quantile
_BINS = 12  # in the distance that holds half of the clean rows, so that P-hat's band is narrow
_SIGMA = 18  # in bins, if the noise is normal
_EDGES = (40, 64, 104, 168, 272, 440, 712, 1152)  # in bins; all but the last are the ks
_SENSITIVITY = 2.5  # per unit of the paper's ratio; 2.2 for an even density, then tuned on digits
_STRAYS = 1e-3  # a share of the rows that counts as none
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


def blank_reference(coordinates: int, dtype: jnp.dtype) -> Reference:
    leading = (), (_QUANTILES,), (2,), (len(_EDGES),), (len(_EDGES) - 1,)
    fields = [jnp.zeros((*shape, coordinates), dtype) for shape in leading]
    return Reference._make([*fields, *(jnp.zeros((), dtype) for _ in range(4))])


def first_radius(spread: Array) -> Array:
    """That of the narrowest window, for a `half_width`."""
    return _EDGES[0] / _BINS * spread


def usable_rows(sample: Array) -> Array:
    return jnp.isfinite(sample[0]).sum(dtype=sample.dtype)


def quantiles(ordered: Array) -> Array:
    """Evenly spaced quantiles of the usable rows of a sorted sample."""
    levels = (jnp.arange(_QUANTILES, dtype=ordered.dtype) + 0.5) / _QUANTILES
    found = ordered[:, (levels * usable_rows(ordered)).astype(jnp.int32)].T
    return jnp.where(jnp.isfinite(found), found, 0)


def half_width(sample: Array, centre: Array, alpha: float, present: Array) -> Array:
    """The distance from `centre` that holds half of the clean rows, averaged over coordinates."""
    half = jnp.minimum(jnp.ceil(alpha * present / 2).clip(2), usable_rows(sample))
    distances = kth_smallest(jnp.abs(sample - centre[:, None]), half, exact=False)
    return jnp.where(jnp.isfinite(distances), distances, 0).mean()


def rows_inside(sample: Array, centre: Array, radius: Array) -> Array:
    """Which rows lie within `radius` of `centre` in most coordinates."""
    inside = (jnp.abs(sample - centre[:, None]) <= radius[:, None]).astype(sample.dtype)
    return matmul(jnp.ones_like(centre), inside) > len(centre) / 2


def recentred(sample: Array, centre: Array, radius: Array, alpha: float) -> Array:
    """The centre, with those coordinates mended that lie on another cluster than most of them do.

    The row that is near in most coordinates, and its neighbours, say where the others belong.
    """
    offsets, ones = sample - centre[:, None], jnp.ones_like(centre)
    misses = matmul(ones, jnp.minimum(jnp.abs(offsets), radius))
    best = jnp.where(jnp.isfinite(sample[0]), misses, jnp.inf).argmin()
    distances = row_distances(sample, jnp.where(jnp.isfinite(sample[:, best]), sample[:, best], 0))
    half = jnp.minimum(math.ceil(alpha * sample.shape[1] / 2), usable_rows(sample))
    found = (distances <= kth_smallest(distances, half.clip(1))) & (distances < jnp.inf)
    found &= misses[best] < len(centre) * radius * (1 - 1e-3)
    mean = matmul(jnp.where(found[None], offsets, 0), normalized(found.astype(sample.dtype)))
    return centre + jnp.where((jnp.abs(mean) > radius) & jnp.isfinite(mean), mean, 0)


def _masses(sample: Array, centre: Array, width: Array, rows: Array) -> Array:
    distances = jnp.abs(sample - centre[:, None])
    counts = count_each([distances <= edge * width for edge in _EDGES])
    return ratio(counts.astype(sample.dtype), rows)


def _ranks(sample: Array, centres: list[Array], width: Array) -> Array:
    reach = _EDGES[0] * width
    ends = [centre + side for centre in centres for side in (-reach, reach)]
    counts = count_each([sample < end[:, None] for end in ends]).reshape(len(centres), 2, -1)
    return ratio(counts.astype(sample.dtype), usable_rows(sample))


def summarise(
    s2: Array, its_quantiles: Array, centre: Array, spread: Array, reach: Array
) -> Reference:
    """The second sample's side of every step. `spread` is a `half_width`.

    Rows beyond a positive `reach` are left out of both samples' windows.
    """
    width = spread / _BINS + resolution(jnp.abs(centre).max()) / _BINS
    radii, near = jnp.asarray(_EDGES[:-1], s2.dtype) * width, near_rows(s2, centre, reach, 0.0)
    share = ratio(usable_rows(near), usable_rows(s2))
    radii = jnp.broadcast_to(radii[:, None], (len(radii), len(centre)))
    means = lax.map(lambda radius: conditional_mean(near, centre, radius).mean, radii)
    ranks, masses = _ranks(s2, [centre], width)[0], _masses(near, centre, width, usable_rows(s2))
    offsets = its_quantiles - centre[None]
    return Reference(centre, offsets, ranks, masses, means, width, usable_rows(s2), reach, share)


def sorted_piece(s1: Array, alpha: float) -> Array:
    """Step 1: one row from each equal stretch, so that the order of the rows does not matter."""
    rows = s1.shape[1]
    size = min(rows, max(_LEAST_PIECE, math.ceil(_PIECE / alpha**2)))
    edges = np.arange(size + 1) * rows // size
    return sort(s1[:, np.random.default_rng(0).integers(edges[:-1], edges[1:]).astype(np.int32)])


def _rough_estimate(s1: Array, piece: Array, s2: Reference, last: Array, width: Array) -> Array:
    """Steps 2 and 3, with a check: so few rows often put the median beside the clean cluster.

    Its rivals are the `last` position, and the quantile at which the centre lay in the second
    sample. The one whose window has the reference's ranks wins.
    """
    median = small_pairwise_median(quantiles(piece), s2.quantiles)
    rank = (s2.ranks.mean(0) * usable_rows(piece)).astype(jnp.int32)
    quantile = jnp.take_along_axis(piece, rank[:, None], axis=1, mode="clip")[:, 0]
    starts = [last, median, jnp.where(jnp.isfinite(quantile), quantile, last)]
    below, above = jnp.moveaxis(_ranks(s1, starts, width) - s2.ranks[None], 1, 0)
    mismatch = jnp.abs(above - below) + jnp.abs(above + below) / 2
    return jnp.choose(mismatch.argmin(0), starts, mode="clip")


def choose_k(masses: Array, rows: Array) -> tuple[Array, Array]:
    """Steps 7 to 9: the index of the k of least risk, and that window's sensitivity.

    The paper's ratio `k * P(k) / sum(P(j), j <= k)` measures the mass that can cross the edge,
    which amplifies every error of the conditional mean. The risk is that amplified variance, plus
    the square of the most bias that cutting the noise at `k` can cause.
    """
    shells = jnp.diff(masses, axis=0, prepend=jnp.zeros_like(masses[:1]))
    p_hat, total = (matmul(jnp.asarray(m, shells.dtype), shells) for m in p_hat_of_shells(_EDGES))
    k = jnp.asarray(_EDGES[:-1], shells.dtype)[:, None]
    sensitivity = (_SENSITIVITY * ratio(k * p_hat, total)).clip(max=_MAX_SENSITIVITY)

    middles = (np.array(_EDGES) + np.array((0, *_EDGES[:-1]))) / 2
    squares = matmul(jnp.asarray(np.tri(len(k), len(middles)) * middles**2, k.dtype), shells)
    variance = ratio(squares, rows * masses[:-1] ** 2) / (1 - sensitivity) ** 2
    risk = jnp.where(rows * masses[:-1] > 1, variance + (_SIGMA**2 / k) ** 2, jnp.inf)
    index = risk.argmin(0)
    return index, _at(sensitivity, index)


def _holds_the_cluster(s2: Reference) -> Array:
    """Whether the widest windows have nothing at their edges, and the candidate as their mean.

    They then hold no corruption that would have to cancel, and any other k could only add a bias.
    """
    return ((s2.masses[-1] - s2.masses[-2] < _STRAYS) & (jnp.abs(s2.means[-1]) <= s2.width)).all()


def _at(table: Array, index: Array) -> Array:
    return jnp.where(
        jnp.arange(len(table), dtype=index.dtype)[:, None] == index[None], table, 0
    ).sum(0)


def shift_1d(s1: Array, piece: Array, s2: Reference, last: Array, alpha: float) -> Fit:
    """Each coordinate's shift from `s2` to `s1`, given the `last` one and a `sorted_piece`."""
    chex.assert_shape([s1, piece], (len(s2.centre), None))
    chex.assert_equal_shape([last, s2.centre])
    position = s2.centre + last
    # Step 4: A is fixed, unless the rows lie so far out that rounding blurs its bins.
    middle = jnp.abs(quantiles(piece)).min(0).max()
    width = jnp.maximum(s2.width, resolution(middle) / _BINS)
    position = _rough_estimate(s1, piece, s2, position, width)
    position = recentred(s1, position, _EDGES[0] * width, alpha)

    # Step 5 has one round, since each query goes on from the last. Step 6: centre the windows.
    near = near_rows(s1, position, s2.reach, s2.near)
    masses = _masses(near, position, width, usable_rows(s1))
    index, sensitivity = choose_k((masses + s2.masses) / 2, usable_rows(s1))
    index = jnp.where(_holds_the_cluster(s2), len(s2.means) - 1, index)
    # Step 10: add the difference of the conditional means.
    radius = jnp.asarray(_EDGES, width.dtype)[index] * width
    inside = conditional_mean(near, position, radius)
    t = position - s2.centre + jnp.where(inside.rows > 0, inside.mean - _at(s2.means, index), 0)
    return Fit(t, radius, sensitivity, _at(masses, index), _at(s2.masses, index))
