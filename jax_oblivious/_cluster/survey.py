"""A sample summarised as a few weighted clusters."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_oblivious._cluster import gaps
from jax_oblivious._cluster.sample import ABOUT, Sample, fewest_clean, thin
from jax_oblivious._jax import loops
from jax_oblivious._jax.hashing import branch
from jax_oblivious._jax.numerics import matmul, normalized, ratio, rounding
from jax_oblivious._jax.selection import kth_smallest, sort, spread_indices

_PROBES = 10  # per 1 / alpha: all of them miss the clean rows with probability exp(-10)
_CLUSTER_REACH = 1.3  # covers a high-dimensional cluster, but not a neighbour two sigma away
_CHEBYSHEV_REACH = 7.0  # sigmas from a typical clean row that hold nearly all the others
_FEWEST_DENSE = 8, 1 / 32  # a density means something from so many rows, plus this of the clean
_WIDE_GAP = 0.8 * gaps.CLEAR  # to speak against alpha, a gap must be nearly as clear as any
_NEARLY_ALL = 0.9  # of the clean rows, which Chebyshev's inequality puts within that reach
_BALL = 0.7  # of the fewest clean rows, so that a ball on any of them holds clean rows alone
_UNCOVERED = 0.75  # of a ball's rows must be new, or it repeats an earlier cluster
_JOINING = 4.0, 2.0  # rows join a cluster within so many of its ball's radii, or of its spreads


class Clusters(NamedTuple):
    centres: Array  # (clusters, columns)
    spreads: Array  # mean squared distance of a cluster's rows from its centre
    masses: Array  # fractions of the rows present; zero for unused slots


class Survey(NamedTuple):
    clusters: Clusters
    support: Array  # the least fraction of the rows that the clean ones can be taken to make up
    overstated: Array  # whether alpha is larger than the rows bear out


def probe(seed: Array, sample: Sample, alpha: float) -> Array:
    """Enough random usable rows that some of them are clean."""
    count = min(len(sample.points), math.ceil(_PROBES / alpha))
    return sample.points[spread_indices(seed, sample.usable, count)]


def _support(
    distances: Array, sample: Sample, alpha: float, sigma: Array | None
) -> tuple[Array, Array]:
    """How many rows to rely on, and whether that is well short of what alpha promises.

    Without sigma the only evidence against alpha is a dense group that ends, at a wide gap,
    before it has its share of the rows, while no compact cluster has that share.
    """
    promised = fewest_clean(alpha, sample.present)
    needed = jnp.minimum(promised, sample.usable_rows).clip(1)
    dense = jnp.minimum(needed, _FEWEST_DENSE[0] + needed * _FEWEST_DENSE[1])
    outward = sort(distances[kth_smallest(distances, dense, exact=False).argmin()])
    inside, exact = gaps.counts_of(outward), outward == 0
    outward += rounding(sample.points).min()
    ends = (gaps.clarity(outward) > _WIDE_GAP) & ~exact & (inside >= dense) & (inside < needed)
    group = ends.argmax().astype(jnp.int32)
    closes, tails = gaps.cluster_ends(outward, group)
    others = (closes & (tails <= gaps.COMPACT) & (inside >= needed)).any()
    short = ends.any() & ~(others & (inside[group] < ABOUT * needed))
    # A group with about its share gets a candidate but raises no alarm: the rest may be rare.
    about = sample.present if alpha == 1 else ABOUT * alpha * sample.present
    overstated = short & (inside[group] < about)
    if sigma is not None:
        reach = (_CHEBYSHEV_REACH * sigma) ** 2 + rounding(sample.points).min()
        held = (distances <= reach).sum(axis=1, dtype=needed.dtype).max()
        overstated = short = held < jnp.ceil(_NEARLY_ALL * needed)
        # If the clean rows are a few short, a window of `needed` rows would take in others.
        needed = jnp.where(short, needed, jnp.minimum(needed, held))
    support = jnp.where(short & ends.any(), inside[group], needed)
    return support, overstated | (sample.usable_rows < promised)


def cover(balls: Array, radii: Array, least: Array, slots: int) -> tuple[Array, Array]:
    """Take the tightest ball that still has `least` uncovered rows, `slots` times."""

    def take_next(free: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        open_ = matmul(balls, free) >= least
        best = jnp.where(open_, radii, jnp.inf).argmin()
        members = jnp.where(open_.any(), balls[best] * free, 0)
        return free - members, (members, radii[best])

    return loops.scan(take_next, jnp.ones(balls.shape[1], balls.dtype), length=slots)[1]


def survey(seed: Array, sample: Sample, alpha: float, sigma: Array | None, slots: int) -> Survey:
    """Summarise the sample as up to `slots` clusters, the tightest first.

    A cluster starts from a ball of about half the clean rows' share, so that wherever the clean
    rows are, some cluster is among them. A large cluster may become several clusters.
    """
    sample = thin(branch(seed, 0), sample, alpha)
    dtype, probes = sample.points.dtype, probe(branch(seed, 1), sample, alpha)
    distances = sample.distances(probes)
    support, overstated = _support(distances, sample, alpha, sigma)

    size = jnp.minimum(jnp.ceil(_BALL * support).clip(2), sample.usable_rows)
    radii = kth_smallest(distances, size, exact=False) + rounding(probes)
    balls = (distances <= _CLUSTER_REACH**2 * radii[:, None]) & sample.usable[None]
    members, radii = cover(balls.astype(dtype), radii, jnp.maximum(_UNCOVERED * size, 1), slots)
    used = members.any(axis=1)
    centres = matmul(normalized(members), sample.points)

    distances = jnp.where(used[:, None], sample.distances(centres), jnp.inf)
    spreads = jnp.sum(normalized(members) * jnp.where(members > 0, distances, 0), axis=1)
    # The rows that no ball covered join the nearest cluster, so that masses are the clusters' own.
    # Among identical rows the spread is the centre's own rounding, which can exceed the radius.
    reach = jnp.where(used, jnp.maximum(_JOINING[0] ** 2 * radii, _JOINING[1] ** 2 * spreads), -1)
    near = jnp.where(distances <= reach[:, None], distances, jnp.inf)
    joined = (jnp.arange(slots)[:, None] == near.argmin(axis=0)[None]) & jnp.isfinite(near)
    masses = ratio(joined.sum(axis=1, dtype=dtype), sample.present)
    clusters = Clusters(centres, spreads + rounding(centres), masses)
    return Survey(clusters, ratio(support, sample.present), overstated)
