"""Which rows the small-batch steps leave out of every coordinate's window.

A far row lies inside the windows of a few coordinates, where it adds a noise that an optimiser
cannot average out. But rare, hard examples are far too, and leaving them out is a bias that more
rows do not remove. So where a cluster ends at a gap, all of its rows stay in.

Samples have shape `(rows, coordinates)`, and a broken row is infinite.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._cluster import gaps
from jax_oblivious._cluster.choice import bias_threshold, doubts
from jax_oblivious._cluster.sample import FARTHEST, fewest_clean
from jax_oblivious._jax import loops
from jax_oblivious._jax.fusion import totals
from jax_oblivious._jax.numerics import ratio, resolution, squared_norm
from jax_oblivious._jax.selection import sort
from jax_oblivious._kernels.passes import mean_along, row_distances
from jax_oblivious._kernels.sketch.narrow import SKETCH_SIZE

_FAR = 4.0  # without a gap, a far row lies this many times farther than the median clean one...
_MANY = 32  # ...given so many coordinates that the clean rows lie at much the same distance
_ROOM = 16.0  # past a gap, the reach is at most this many times the cluster's own
_SAME = 32  # two counts of one cluster may differ by one row in so many
_LOOSEST = 4.0  # over alpha: how much farther out than its densest rows a cluster's median can be
_HEAVIEST = 8.0  # and how much farther than that its root mean square
_WIDENINGS = 3  # gaps that a cluster may grow past; unlike noise leaves one between the samples


class Extent(NamedTuple):
    """Of the rows around a centre."""

    reach: Array  # the mean distance from which a row is far; zero if none counts as far
    spread: Array  # the deviation of a coordinate of the others; zero unless they end at a gap


def _ends(ordered: Array, unit: Array) -> Array:
    """After which of the ascending distances a gap comes, or the last row."""
    squares = (ordered / unit).clip(1 / FARTHEST, FARTHEST) ** 2
    return gaps.cluster_ends(jnp.where(ordered < jnp.inf, squares, jnp.inf))[0]


def _nearby_steps(ordered: Array, ends: Array, first: Array) -> Array:
    """A gap may hold strays, so it shows from a few rows before its place.

    For the ends from `first` up to there, this is the next distance over their own. Others get 0.
    """
    largest = float(jnp.finfo(ordered.dtype).max)
    steps = jnp.append(ratio(ordered[1:], ordered[:-1].clip(max=largest)), jnp.inf)
    index = jnp.arange(len(ordered))
    nearby = ends & (index >= first) & (index <= first + first // _SAME)
    return jnp.where(nearby & (ordered < jnp.inf), steps, 0)


def _widest_step(ordered: Array, ends: Array, first: Array) -> Array:
    return _nearby_steps(ordered, ends, first).argmax()


def _first_wide_step(ordered: Array, ends: Array, first: Array) -> Array:
    """The first that is half as wide, in log distance, as the widest one or as a clear gap."""
    steps = _nearby_steps(ordered, ends, first).clip(max=math.exp(gaps.CLEAR))
    return (steps**2 >= steps.max()).argmax()


def _half_of_the_clean(ordered: Array, clean: Array) -> Array:
    usable = (ordered < jnp.inf).sum(dtype=clean.dtype)
    distance = ordered[jnp.minimum(jnp.ceil(clean / 2), usable).astype(jnp.int32).clip(1) - 1]
    return jnp.where(distance < jnp.inf, distance, 0)


def extent(sample: Array, centre: Array, mass: Array, alpha: float, present: Array) -> Extent:
    """That of a candidate which has this `mass` of the `present` rows behind it."""
    floor = resolution(jnp.abs(centre).max())
    distances = row_distances(sample, centre) + floor
    ordered = sort(distances)
    median = _half_of_the_clean(ordered, alpha * present)
    misses = jnp.abs(gaps.counts_of(ordered) - mass * present)
    ends = _ends(ordered, median + floor)
    misses = jnp.where(ends, misses, jnp.inf)
    end = _first_wide_step(ordered, ends, misses.argmin())  # a given mass may be a little off
    ended = misses.min() <= mass * present / _SAME + 1
    reach, spread = extent_of(sample, centre, distances <= ordered[end], ended)
    otherwise = _FAR * median if len(centre) >= _MANY else 0
    return Extent(jnp.where(ended, reach, otherwise), jnp.where(ended, spread, 0))


def extent_of(sample: Array, centre: Array, members: Array, at_gap: Array) -> Extent:
    """That of these rows, with their spread whether or not they end `at_gap`."""
    distances = row_distances(sample, centre) + resolution(jnp.abs(centre).max())
    members &= distances < jnp.inf
    last = jnp.where(members, distances, 0).max()
    beyond = jnp.where(distances > last, distances, jnp.inf).min()
    squares = mean_along(lambda rows: ratio(rows - centre[None], last) ** 2, sample)
    count, square = totals(last.dtype, members, jnp.where(members, squares, 0))
    reach = jnp.minimum(last / 2 + beyond / 2, _ROOM * last)
    otherwise = _FAR * last if len(centre) >= _MANY else 0
    return Extent(jnp.where(at_gap, reach, otherwise), last * jnp.sqrt(ratio(square, count)))


def reach_for(sample: Array, distances: Array, reach: Array, expected: Array | float) -> Array:
    """`reach`; or infinity if under half of the `expected` share are near, as if the noise grew."""
    near, usable = totals(sample.dtype, distances <= reach, jnp.isfinite(sample[:, 0]))
    return jnp.where((near >= expected * usable / 2) & (reach > 0), reach, jnp.inf)


def near_rows(sample: Array, centre: Array, reach: Array, expected: Array | float) -> Array:
    """Which rows are usable and not far."""
    distances = row_distances(sample, centre)
    return jnp.isfinite(sample[:, 0]) & (distances <= reach_for(sample, distances, reach, expected))


def common_cluster(
    offsets: tuple[Array, Array], floor: Array, alpha: float
) -> tuple[list[Array], Array]:
    """The rows of two aligned samples that form one cluster, or none; and the doubt about it.

    `offsets` are measured from the samples' centres, and `floor` is their rounding. Of several gaps
    this takes the first whose shift agrees with that of all the wider ones, as in Lepski's method.
    The doubt is how far the shift of wider sets lies from the one chosen, if they hint at a bias.
    """
    each = [row_distances(x, jnp.zeros_like(x[0])) + floor for x in offsets]
    distances, rows = jnp.concatenate(each), sum(map(len, each))
    order = jnp.argsort(distances)
    ordered, given = distances[order], jnp.asarray(rows, distances.dtype)
    unit = _half_of_the_clean(ordered, alpha * given) + floor
    ends = _ends(ordered, unit) & (gaps.counts_of(ordered) >= fewest_clean(alpha, given))

    # The running shift and its variance, from the nearest row outwards, in a few coordinates.
    points = jnp.concatenate([x[:, :SKETCH_SIZE] for x in offsets])[order] / unit
    points = jnp.where(ordered[:, None] < jnp.inf, points.clip(-FARTHEST, FARTHEST), 0)
    sides = jnp.stack([order < len(each[0]), order >= len(each[0])]).astype(points.dtype)
    counts = jnp.cumsum(sides, axis=1)
    means = ratio(jnp.cumsum(sides[..., None] * points[None], axis=1), counts[..., None])
    squares = ratio(jnp.cumsum(sides * squared_norm(points)[None], axis=1), counts)
    shifts, variances = means[0] - means[1], ratio(squares, counts).sum(axis=0)
    ends &= counts.min(axis=0) >= 2

    first = _widest_step(ordered, ends, ends.argmax())
    median = ordered[first // 2] / unit
    tight = median <= _LOOSEST / alpha
    tight &= squares[:, first].mean() <= (_HEAVIEST * median) ** 2 * points.shape[1]

    def widen(_: int, end: Array) -> Array:
        price = jnp.log(ratio(variances, variances[end]).clip(1))
        disagrees = squared_norm(shifts - shifts[end][None]) > bias_threshold(price) * variances
        wider = ends & disagrees & (jnp.arange(rows) > end)
        return jnp.where(wider.any(), _widest_step(ordered, ends, wider.argmax()), end)

    last = loops.fori_loop(0, _WIDENINGS, widen, first)
    found = ends.any() & tight
    chosen = jnp.where(found, last, jnp.ceil(alpha * given).astype(last.dtype) - 1)
    disagreement = squared_norm(shifts - jnp.where(found, shifts[last], 0)[None])
    others = (jnp.arange(rows) > chosen) & (ends | ~found)
    doubt = jnp.where(others, doubts(disagreement, variances[chosen], variances), 0)
    doubt = unit * jnp.sqrt(doubt.max() * offsets[0].shape[1] / points.shape[1])
    return [found & (x <= ordered[last]) for x in each], doubt
